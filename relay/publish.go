package relay

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// Receipt says that a message is stored.
type Receipt struct {
	// MessageID is also the ID of the message's run.
	MessageID string `json:"messageId"`
	// Deduplicated means that the message was dropped as a repeat of the one with MessageID.
	Deduplicated bool `json:"deduplicated,omitempty"`
}

// publication is what identifies a call of Publish in a workflow. Runs in flight
// depend on its fields.
type publication struct {
	URL, Method, DedupID string
	Body                 []byte
}

// Publish stores a message, and returns once it is on disk. A URL outside
// [Config.Allow] gives [ErrNotAllowed], and any other fault in the message
// [durable.ErrInvalid].
//
// In a workflow's own code, Publish is a step that takes opts: it stores the
// message once, crash or not. The step's input is the URL, the method, the body and
// the DedupID, so headers and times may differ on replay.
func (r *Relay) Publish(ctx context.Context, m Message, opts ...durable.CallOption) (Receipt, error) {
	// Inside another step's function, the key is that step's, and not this call's.
	nested := durable.Info(ctx).IdempotencyKey != ""
	return durable.NewTask(r.workflow.Name()+" publish", func(ctx context.Context, _ publication) (Receipt, error) {
		call := durable.Info(ctx).IdempotencyKey
		if call == "" || nested {
			call = rand.Text()
		}
		receipt, err := r.publish(ctx, &letter{Message: m}, call)
		if err != nil {
			err = fmt.Errorf("relay: %w", err)
		}
		if errors.Is(err, durable.ErrInvalid) || errors.Is(err, ErrNotAllowed) {
			err = durable.Permanent(err)
		}
		return receipt, err
	}).Call(ctx, publication{m.URL, m.Method, m.DedupID, m.Body}, opts...)
}

// publish stores a message. call is the same only when one call is made again after a crash.
func (r *Relay) publish(ctx context.Context, m *letter, call string) (Receipt, error) {
	to, err := r.admit(m)
	if err != nil {
		return Receipt{}, err
	}
	return r.store(ctx, m, to, call)
}

// store records a message that has been admitted.
func (r *Relay) store(ctx context.Context, m *letter, to *destination, call string) (Receipt, error) {
	id, earlier, err := r.identify(ctx, &m.Message, to, call, m.created)
	if err != nil || earlier {
		return Receipt{MessageID: id, Deduplicated: earlier}, err
	}
	sealed, err := r.seal(id, m, to.origin())
	if err != nil {
		return Receipt{}, err
	}
	when := durable.Delay(m.Delay)
	if !m.NotBefore.IsZero() {
		when = durable.At(m.NotBefore)
	}
	queue, err := r.place(ctx, m)
	if err != nil {
		return Receipt{}, err
	}
	where := durable.QueueKey(to.origin())
	if queue != nil {
		where = durable.OnQueue(queue)
	}
	// With the call for a fingerprint, the store says in one atomic write whether
	// another call has taken the ID.
	_, err = r.workflow.Start(ctx, r.engine, sealed, durable.RunID(id), durable.Fingerprint(call), where, when)
	repeat := errors.Is(err, durable.ErrInputChanged)
	if err != nil && !repeat {
		return Receipt{}, err
	}
	return Receipt{MessageID: id, Deduplicated: repeat}, nil
}

// identify returns a message's ID. Repeats get the same one for as long as the
// signing key and the period of DedupWindow stay the same. Across a change of
// either, it looks for an earlier message, and returns that one's.
func (r *Relay) identify(ctx context.Context, m *Message, to *destination, call string, now time.Time) (id string, earlier bool, err error) {
	identity := m.identity(to)
	if identity == nil {
		sum := sha256.Sum256([]byte(call))
		return messageID(sum[:]), false, nil
	}
	window, periods := r.window, []int64{0}
	if m.DedupID == "" {
		window = cmp.Or(window, contentWindow)
	}
	if window > 0 {
		// Period 0 has the messages that were published without a window.
		current := now.UnixNano() / int64(window)
		periods = []int64{current, current - 1, 0}
	}
	var ids []string
	for _, signingKey := range r.keys {
		// The hash is keyed, so that an ID is no help in guessing the secrets that went into it.
		key, err := derive(signingKey, "dedup v1")
		if err != nil {
			return "", false, err
		}
		for _, period := range periods {
			mac := hmac.New(sha256.New, key)
			mac.Write(httpwire.Frame(r.workflow.Name(), strconv.FormatInt(period, 10)))
			mac.Write(identity)
			ids = append(ids, messageID(mac.Sum(nil)))
		}
	}
	for _, id := range ids[1:] {
		switch run, err := r.engine.Get(ctx, id); {
		case errors.Is(err, durable.ErrNotFound):
		case err != nil:
			return "", false, err
		case window == 0 || now.Sub(run.Created) < window:
			return id, true, nil
		}
	}
	return ids[0], false, nil
}

// identity returns what the message shares with its repeats, or nil if it has none.
func (m *Message) identity(to *destination) []byte {
	target := to.origin() + to.url.RequestURI()
	switch {
	case m.DedupID != "":
		return httpwire.Frame("id", target, m.DedupID)
	case !m.DedupContent:
		return nil
	}
	parts := []string{"content", target, m.Method, string(m.Body)}
	for _, name := range slices.Sorted(maps.Keys(m.Header)) {
		for _, value := range m.Header[name] {
			parts = append(parts, name, value)
		}
	}
	return httpwire.Frame(parts...)
}

func messageID(sum []byte) string { return "msg_" + hex.EncodeToString(sum[:16]) }
