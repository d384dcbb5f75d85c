package relay_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/relay"
)

const (
	secret      = "whsec_dGhlLXNlY3JldC1vZi10aGUtdGVzdHM="
	otherSecret = "whsec_YW5vdGhlci1zZWNyZXQtb2YtdGVzdHM="
)

// signed returns the headers of a Standard Webhook.
func signed(t *testing.T, secret, id, body string, at time.Time) http.Header {
	hook, err := standardwebhooks.NewWebhook(secret)
	require.NoError(t, err)
	signature, err := hook.Sign(id, at, []byte(body))
	require.NoError(t, err)
	return http.Header{"Webhook-Id": {id}, "Webhook-Timestamp": {fmt.Sprint(at.Unix())}, "Webhook-Signature": {signature}}
}

func TestQStashSignatures(t *testing.T) {
	const url = "https://localhost/hook"
	verify, err := relay.QStash(url, key, nextKey)
	require.NoError(t, err)
	sum, now := sha256.Sum256([]byte("body")), time.Now().Unix()
	header := func(method jwt.SigningMethod, key any, changes jwt.MapClaims) http.Header {
		claims := jwt.MapClaims{"iss": "Upstash", "sub": url, "exp": now + 300, "nbf": now, "jti": "j", "body": base64.URLEncoding.EncodeToString(sum[:])}
		maps.Copy(claims, changes)
		maps.DeleteFunc(claims, func(_ string, v any) bool { return v == nil })
		token, err := jwt.NewWithClaims(method, claims).SignedString(key)
		require.NoError(t, err)
		return http.Header{"Upstash-Signature": {token}, "Upstash-Message-Id": {"m"}}
	}
	changed := func(name string, value any) http.Header {
		return header(jwt.SigningMethodHS256, []byte(key), jwt.MapClaims{name: value})
	}
	noID := changed("iat", now)
	noID.Del("Upstash-Message-Id")

	for name, c := range map[string]struct {
		header http.Header
		id     string
	}{
		"current key":         {changed("iat", now), "m"},
		"next key":            {header(jwt.SigningMethodHS256, []byte(nextKey), nil), "m"},
		"a clock a bit ahead": {changed("nbf", now+20), "m"},
		"with a query":        {changed("sub", "https://LOCALHOST:443/hook?a=b"), "m"},
		"a signed ID wins":    {changed("mid", "signed"), "signed"},
		"no ID":               {noID, "j"},

		"missing":         {http.Header{}, ""},
		"not a token":     {http.Header{"Upstash-Signature": {"a.b.c"}}, ""},
		"another key":     {header(jwt.SigningMethodHS256, []byte(token), nil), ""},
		"another method":  {header(jwt.SigningMethodHS512, []byte(key), nil), ""},
		"no method":       {header(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, nil), ""},
		"expired":         {changed("exp", now-1), ""},
		"never expires":   {changed("exp", nil), ""},
		"not yet":         {changed("nbf", now+200), ""},
		"another issuer":  {changed("iss", "Other"), ""},
		"another URL":     {changed("sub", url+"/admin"), ""},
		"no URL":          {changed("sub", nil), ""},
		"another body":    {changed("body", "AAAA"), ""},
		"no hash of body": {changed("body", nil), ""},
	} {
		id, err := verify(c.header, []byte("body"))
		assert.Equal(t, c.id, id, name)
		assert.Equal(t, c.id == "", err != nil, name)
	}

	oneKey, err := relay.QStash(url, key, "")
	require.NoError(t, err)
	_, err = oneKey(header(jwt.SigningMethodHS256, []byte{}, nil), []byte("body"))
	assert.Error(t, err, "an empty next key is not a key")
}

func TestStandardWebhooksSignatures(t *testing.T) {
	verify, err := relay.StandardWebhooks(otherSecret, secret)
	require.NoError(t, err)
	now := time.Now()
	for _, s := range []string{secret, otherSecret} {
		id, err := verify(signed(t, s, "m", "body", now), []byte("body"))
		require.NoError(t, err)
		assert.Equal(t, "m", id)
	}
	renamed := signed(t, secret, "m", "body", now)
	renamed.Set("Webhook-Id", "n")
	for i, header := range []http.Header{
		{}, renamed, signed(t, "AAAA", "m", "body", now), signed(t, secret, "m", "other", now),
		signed(t, secret, "m", "body", now.Add(-6*time.Minute)), signed(t, secret, "m", "body", now.Add(time.Hour)),
	} {
		_, err := verify(header, []byte("body"))
		assert.Error(t, err, i)
	}
}

func TestVerifiersNeedSecrets(t *testing.T) {
	fault := func(_ relay.Verifier, err error) error { return err }
	for i, err := range []error{
		fault(relay.QStash("https://localhost", "", nextKey)), fault(relay.QStash("", key, "")), fault(relay.QStash(key, nextKey, "")),
		fault(relay.StandardWebhooks()), fault(relay.StandardWebhooks("")), fault(relay.StandardWebhooks("whsec_")), fault(relay.StandardWebhooks(secret, key)),
	} {
		require.ErrorIs(t, err, durable.ErrInvalid, i)
		assert.NotContains(t, err.Error(), key)
	}
}
