package relay

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	issuer        = "Upstash"
	signatureLife = 5 * time.Minute
	// clockSkew is how far a receiver's clock may be behind its sender's.
	clockSkew = 30 * time.Second
)

// A Verifier checks a webhook's signature, and returns the ID that its sender gives
// the message on every attempt. Any error makes the answer 401; its text is neither
// sent nor logged, unless it is this package's. It must be safe for concurrent use.
//
// Write one to receive from a service that signs in another way.
type Verifier func(header http.Header, body []byte) (messageID string, err error)

// claims are those of an Upstash-Signature.
type claims struct {
	jwt.RegisteredClaims
	Body string `json:"body"`
	// MessageID is the relay's addition. QStash does not sign the ID.
	MessageID string `json:"mid,omitempty"`
}

// GetNotBefore allows for a sender whose clock is ahead. The parser's own leeway
// would accept expired signatures as well.
func (c claims) GetNotBefore() (*jwt.NumericDate, error) {
	if c.NotBefore == nil {
		return nil, nil
	}
	return jwt.NewNumericDate(c.NotBefore.Add(-clockSkew)), nil
}

func sign(key, messageID, url string, body []byte, now time.Time) (string, error) {
	return jwt.NewWithClaims(jwt.SigningMethodHS256, claims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: issuer, Subject: url, ID: "jwt_" + rand.Text(), IssuedAt: jwt.NewNumericDate(now),
			// QStash's own receivers allow for no skew by default.
			NotBefore: jwt.NewNumericDate(now.Add(-clockSkew)), ExpiresAt: jwt.NewNumericDate(now.Add(signatureLife)),
		},
		Body: bodyHash(body), MessageID: messageID,
	}).SignedString([]byte(key))
}

func bodyHash(body []byte) string {
	sum := sha256.Sum256(body)
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func unauthorized(text string) error { return refuse(http.StatusUnauthorized, "%s", text) }

// QStash returns a verifier of the Upstash-Signature that a [Relay] or QStash puts on
// a delivery, under either key. nextKey may be empty.
//
// url is the handler's address as publishers write it. A signature for another is
// refused, so that a message for one endpoint cannot be played to the next. Queries
// are left out of the comparison.
func QStash(url, currentKey, nextKey string) (Verifier, error) {
	want, err := parseDestination(url)
	if currentKey == "" {
		err = httpwire.Invalid("the current signing key is empty, so anyone could sign with it")
	}
	if err != nil {
		return nil, fmt.Errorf("relay: QStash: %w", err)
	}
	keys := jwt.VerificationKeySet{Keys: []jwt.VerificationKey{[]byte(currentKey), []byte(cmp.Or(nextKey, currentKey))}}
	parser := jwt.NewParser(jwt.WithValidMethods([]string{jwt.SigningMethodHS256.Alg()}), jwt.WithIssuer(issuer), jwt.WithExpirationRequired())

	return func(header http.Header, body []byte) (string, error) {
		token := header.Get(headerSignature)
		if token == "" {
			return "", unauthorized("the header " + headerSignature + " is missing")
		}
		var c claims
		_, err := parser.ParseWithClaims(token, &c, func(*jwt.Token) (any, error) { return keys, nil })
		switch {
		case errors.Is(err, jwt.ErrTokenExpired), errors.Is(err, jwt.ErrTokenNotValidYet):
			return "", unauthorized("the signature has expired, or is not valid yet; check both clocks")
		case err != nil:
			return "", unauthorized("the signature is not valid; check the signing keys")
		case strings.TrimRight(c.Body, "=") != bodyHash(body):
			return "", unauthorized("the signature is for another body")
		case !want.sameEndpoint(c.Subject):
			return "", unauthorized("the signature is for another URL than the one that the receiver was given")
		}
		return cmp.Or(c.MessageID, header.Get(headerMessageID), c.ID), nil
	}, nil
}

func (d *destination) sameEndpoint(url string) bool {
	url, _, _ = strings.Cut(url, "?")
	other, err := parseDestination(url)
	return err == nil && other.origin() == d.origin() && cmp.Or(other.url.EscapedPath(), "/") == cmp.Or(d.url.EscapedPath(), "/")
}

// StandardWebhooks returns a verifier of the Standard Webhooks scheme. A secret is
// base64, with or without "whsec_" before it; give two while one replaces the
// other. A timestamp more than five minutes from now is refused.
func StandardWebhooks(secrets ...string) (Verifier, error) {
	if len(secrets) == 0 {
		return nil, httpwire.Invalid("relay: StandardWebhooks needs a secret")
	}
	hooks := make([]*standardwebhooks.Webhook, len(secrets))
	for i, secret := range secrets {
		var err error
		if hooks[i], err = standardwebhooks.NewWebhook(secret); err != nil {
			return nil, httpwire.Invalid(`relay: StandardWebhooks: secret %d is empty or is not base64; copy it as the sender shows it, "whsec_..."`, i+1)
		}
	}
	return func(header http.Header, body []byte) (string, error) {
		id := header.Get(standardwebhooks.HeaderWebhookID)
		for _, hook := range hooks {
			switch err := hook.Verify(body, header); {
			case err == nil:
				return id, nil
			case errors.Is(err, standardwebhooks.ErrRequiredHeaders):
				return "", unauthorized("one of the headers webhook-id, webhook-timestamp and webhook-signature is missing")
			case errors.Is(err, standardwebhooks.ErrMessageTooOld), errors.Is(err, standardwebhooks.ErrMessageTooNew):
				return "", unauthorized("the timestamp is more than five minutes from now; check both clocks")
			}
		}
		return "", unauthorized("the signature is not valid; check the secret")
	}, nil
}
