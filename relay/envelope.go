package relay

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/json"
	"errors"

	"github.com/durable/durable/internal/addon/httpwire"
)

// envelope is a message as it is stored: the input of its run.
type envelope struct {
	Method  string         `json:"method"`
	Origin  string         `json:"origin"`
	Body    httpwire.Bytes `json:"body,omitempty"`
	Retries int            `json:"retries"`
	// Sealed is the secrets, under AES-256-GCM. It also vouches for the ID, the
	// method and the body, so that whoever can write to the store cannot have a
	// message of their own signed.
	Sealed []byte `json:"sealed"`
}

// secrets are the parts of a message where credentials go.
type secrets struct {
	URL    string          `json:"url"`
	Header httpwire.Header `json:"header,omitempty"`
}

var errSealed = errors.New("no key of the relay opens the message, or it was altered; " +
	"put the signing key that it was published under in Config.OtherKeys, and replay it")

// derive returns a key for one purpose, which tells nothing of the signing key.
func derive(signingKey, purpose string) ([]byte, error) {
	return hkdf.Key(sha256.New, []byte(signingKey), nil, "durable/relay "+purpose, 32)
}

// cipherFor gives each message ID its own key, so that random nonces put no limit
// on the number of messages.
func cipherFor(signingKey, id string) (cipher.AEAD, error) {
	key, err := derive(signingKey, "seal v1 "+id)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func (e *envelope) vouched() []byte { return httpwire.Frame(e.Method, string(e.Body)) }

// seal returns the stored form of a message that has been admitted.
func (r *Relay) seal(id string, m *Message, to *destination) (envelope, error) {
	e := envelope{Method: m.Method, Origin: to.origin(), Body: m.Body, Retries: *m.Retries}
	plain, err := json.Marshal(secrets{URL: m.URL, Header: httpwire.Pack(m.Header)})
	if err != nil {
		return e, err
	}
	aead, err := cipherFor(r.keys[0], id)
	if err != nil {
		return e, err
	}
	e.Sealed = aead.Seal(nil, nil, plain, e.vouched())
	return e, nil
}

// open undoes seal. With errSealed, it returns what is stored in clear.
func (r *Relay) open(id string, e envelope) (Message, error) {
	m := Message{URL: e.Origin, Method: e.Method, Body: e.Body, Retries: &e.Retries}
	for _, key := range r.keys {
		aead, err := cipherFor(key, id)
		if err != nil {
			return m, err
		}
		if plain, err := aead.Open(nil, nil, e.Sealed, e.vouched()); err == nil {
			var s secrets
			err := json.Unmarshal(plain, &s)
			m.URL, m.Header = s.URL, s.Header.Unpack()
			return m, err
		}
	}
	return m, errSealed
}
