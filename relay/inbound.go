package relay

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

const maxMessageID = 1 << 10

// Inbound is the settings of a handler of webhooks. Verify is required.
type Inbound struct {
	// Verify checks each request's signature.
	Verify Verifier
	// Source names the sender. Give one to each handler when several feed the same
	// workflow or signal, so that their message IDs cannot collide.
	Source string

	// Rate is how many requests a caller may make in each Per, and in one burst.
	// Zero is no limit, and a zero Per is a second. Signed requests are counted apart
	// from all others, so a flood of those never costs a signed one its turn.
	Rate int
	Per  time.Duration
	// Caller names who a request counts against. By default that is its remote IPv4
	// address or IPv6 /64, which behind a proxy is the proxy's.
	Caller func(*http.Request) string

	// DropLate makes a [SignalHandler] answer 204, rather than 409, to a new message
	// for a run that has finished. A failed run may be retried, so it still gives 409.
	DropLate bool
	// Logger gets the signed messages that were not stored. Nil is [slog.Default].
	Logger *slog.Logger
}

// errIgnored means that the application does not want a message.
var errIgnored = errors.New("ignored")

// webhook is a handler that verifies a request and has its payload stored.
type webhook[T any] struct {
	Inbound
	signed, unsigned *limiter
	// store returns the run that has the message. key is the same for its repeats.
	store func(ctx context.Context, key string, payload T) (runID string, err error)
}

func newWebhook[T any](in Inbound, fault error, store func(context.Context, string, T) (string, error)) (http.Handler, error) {
	if in.Verify == nil {
		fault = errors.Join(fault, httpwire.Invalid("Inbound.Verify is nil; get one from QStash or StandardWebhooks"))
	}
	if in.Rate < 0 || in.Per < 0 {
		fault = errors.Join(fault, httpwire.Invalid("Inbound.Rate and Inbound.Per must not be negative"))
	}
	if fault != nil {
		return nil, fmt.Errorf("relay: %w", fault)
	}
	if in.Caller == nil {
		in.Caller = remoteNetwork
	}
	per := cmp.Or(in.Per, time.Second)
	return &webhook[T]{Inbound: in, signed: newLimiter(in.Rate, per), unsigned: newLimiter(in.Rate, per), store: store}, nil
}

func (h *webhook[T]) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	// The signature comes before the rate: behind a proxy, nothing else tells the
	// sender from a stranger.
	id, body, refused := h.verify(req)
	limit := h.signed
	if refused != nil {
		limit = h.unsigned
	}
	if wait, ok := limit.take(h.Caller(req), time.Now()); !ok {
		w.Header().Set("Retry-After", strconv.FormatFloat(max(1, math.Ceil(wait.Seconds())), 'f', 0, 64))
		refused = refuse(http.StatusTooManyRequests, "too many requests")
	}
	if refused != nil {
		refused.write(w)
		return
	}

	runID, err := h.accept(req.Context(), id, body)
	switch {
	case err == nil:
		respond(w, http.StatusOK, map[string]string{"runId": runID})
	case errors.Is(err, errIgnored):
		w.WriteHeader(http.StatusNoContent)
	case errors.As(err, &refused):
		h.warn(req.Context(), "relay: a signed webhook was refused", id, refused.text)
		refused.write(w)
	default:
		unavailable(h.Logger, req, err).write(w)
	}
}

func (h *webhook[T]) verify(req *http.Request) (id string, body []byte, refused *refusal) {
	if body, refused = readBody(req, defaultMaxBody); refused != nil {
		return "", nil, refused
	}
	id, err := h.Verify(req.Header, body)
	if err != nil && !errors.As(err, &refused) {
		// Another verifier's error may hold the signature that it expected.
		refused = refuse(http.StatusUnauthorized, "the signature is missing or not valid")
	}
	return id, body, refused
}

func (h *webhook[T]) accept(ctx context.Context, id string, body []byte) (runID string, err error) {
	if id == "" || len(id) > maxMessageID {
		return "", refuse(http.StatusBadRequest, "the message needs an ID, of up to %d bytes, by which to know its repeats", maxMessageID)
	}
	payload, err := decodePayload[T](body)
	if err != nil {
		return "", refuse(http.StatusBadRequest, "the body is not the JSON that is expected: %.200v", err)
	}
	if h.Source != "" {
		id = h.Source + ":" + id
	}
	runID, err = h.store(ctx, id, payload)
	if errors.Is(err, durable.ErrInvalid) {
		err = refuse(http.StatusUnprocessableEntity, "%.400v", err)
	}
	return runID, err
}

func (in *Inbound) warn(ctx context.Context, text, id, reason string) {
	cmp.Or(in.Logger, slog.Default()).WarnContext(ctx, text, "message", id[:min(len(id), maxMessageID)], "reason", reason)
}

// decodePayload allows unknown fields, which senders add without notice, but
// alters nothing: neither bytes that are not UTF-8, nor the digits of a number.
func decodePayload[T any](body []byte) (payload T, err error) {
	if raw, ok := any(&payload).(*[]byte); ok {
		*raw = body
		return payload, nil
	}
	switch {
	case len(body) == 0:
		return payload, nil
	case !utf8.Valid(body):
		return payload, errors.New("it is not UTF-8")
	case !json.Valid(body):
		return payload, json.Unmarshal(body, new(json.RawMessage)) // For the place of the fault.
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	err = decoder.Decode(&payload)
	return payload, err
}
