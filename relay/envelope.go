package relay

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"time"

	"github.com/durable/durable/internal/addon/httpwire"
)

// envelope is a message as it is stored: the input of its run.
type envelope struct {
	Method  string         `json:"method"`
	Origin  string         `json:"origin"`
	Body    httpwire.Bytes `json:"body,omitempty"`
	Retries int            `json:"retries"`
	Timeout time.Duration  `json:"timeout,omitempty"`

	// The steps of a run depend on these alone, since its key may be missing.

	// Ordered means that it is on a named queue, and Limited under flow control.
	Ordered bool `json:"ordered,omitempty"`
	Limited bool `json:"limited,omitempty"`
	// TellsFailure means that it has a failure callback.
	TellsFailure bool   `json:"tellsFailure,omitempty"`
	After        string `json:"after,omitempty"`
	// Tick is the ID of a schedule. The run does not deliver the message, but publishes it.
	Tick string `json:"tick,omitempty"`

	// Sealed is the secrets, under AES-256-GCM. It also vouches for the ID, the
	// method and the body, so that whoever can write to the store cannot have a
	// message of their own signed.
	Sealed []byte `json:"sealed"`
}

// secrets are the parts of a message where credentials go, and the settings that
// nobody needs without them.
type secrets struct {
	URL    string          `json:"url"`
	Header httpwire.Header `json:"header,omitempty"`
	// Body is that of a schedule, whose record is not a run's input.
	Body httpwire.Bytes `json:"body,omitempty"`

	Callback        string   `json:"callback,omitempty"`
	FailureCallback string   `json:"failureCallback,omitempty"`
	OnAttempt       callback `json:"onAttempt,omitzero"`
	OnFailure       callback `json:"onFailure,omitzero"`

	Queue     string        `json:"queue,omitempty"`
	Flow      flowControl   `json:"flow,omitzero"`
	Schedule  string        `json:"schedule,omitempty"`
	Created   time.Time     `json:"created,omitzero"`
	Delay     time.Duration `json:"delay,omitempty"`
	NotBefore time.Time     `json:"notBefore,omitzero"`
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

// subject is what the envelope of a run is sealed for. All ticks of a schedule have the same.
func (e *envelope) subject(runID string) string {
	if e.Tick != "" {
		return "schedule " + e.Tick
	}
	return runID
}

// seal returns the stored form of a message that has been admitted. Without an ID, it
// is that of the message's schedule.
func (r *Relay) seal(id string, m *letter, origin string) (envelope, error) {
	e := envelope{Method: m.Method, Origin: origin, Retries: *m.Retries, Timeout: m.Timeout}
	s := secrets{
		URL: m.URL, Header: httpwire.Pack(m.Header),
		Callback: m.Callback, FailureCallback: m.FailureCallback, OnAttempt: m.onAttempt, OnFailure: m.onFailure,
		Queue: m.Queue, Flow: m.flow, Schedule: m.schedule, Created: m.created.UTC(), Delay: m.Delay,
	}
	if m.NotBefore.After(time.Unix(0, 0)) {
		s.NotBefore = m.NotBefore.UTC()
	}
	if id == "" {
		e.Tick, s.Body = m.schedule, m.Body
	} else {
		e.Body, e.Ordered, e.Limited, e.TellsFailure, e.After = m.Body, m.Queue != "", m.flow.Key != "", m.FailureCallback != "", m.after
	}
	plain, err := json.Marshal(s)
	if err != nil {
		return e, err
	}
	aead, err := cipherFor(r.keys[0], e.subject(id))
	if err != nil {
		return e, err
	}
	e.Sealed = aead.Seal(nil, nil, plain, e.vouched())
	return e, nil
}

// open undoes seal. With errSealed, it returns what is stored in clear.
func (r *Relay) open(id string, e envelope) (*letter, error) {
	m := &letter{Message: Message{URL: e.Origin, Method: e.Method, Body: e.Body, Retries: &e.Retries, Timeout: e.Timeout}, schedule: e.Tick}
	for _, key := range r.keys {
		aead, err := cipherFor(key, e.subject(id))
		if err != nil {
			return m, err
		}
		plain, err := aead.Open(nil, nil, e.Sealed, e.vouched())
		if err != nil {
			continue
		}
		var s secrets
		err = json.Unmarshal(plain, &s)
		m.URL, m.Header = s.URL, s.Header.Unpack()
		m.Callback, m.FailureCallback, m.onAttempt, m.onFailure = s.Callback, s.FailureCallback, s.OnAttempt, s.OnFailure
		m.Queue, m.flow, m.schedule, m.created, m.Delay, m.NotBefore = s.Queue, s.Flow, s.Schedule, s.Created, s.Delay, s.NotBefore
		if e.Tick != "" {
			m.Body = s.Body
		}
		return m, err
	}
	return m, errSealed
}
