package relay

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/httpcall"
	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	headerSignature    = "Upstash-Signature"
	headerMessageID    = "Upstash-Message-Id"
	headerRetried      = "Upstash-Retried"
	headerScheduleID   = "Upstash-Schedule-Id"
	headerNonRetryable = "Upstash-NonRetryable-Error"
	statusNonRetryable = 489

	deliverStep   = "deliver"
	maxRetryAfter = 24 * time.Hour
	// maxAnswer is how much of a refusal is kept, for whoever inspects the dead letter.
	maxAnswer = 4 << 10
	// requeueDelay is safely more than the shortest wait for which a worker suspends
	// a run. Only a suspended run passes through its queue's rate again.
	requeueDelay = 2 * time.Second
)

// delivered is the output of a message's run.
type delivered struct {
	Status int `json:"status,omitempty"`
	// Message is the ID of the callback or, for a schedule's tick, of what it published.
	Message string `json:"message,omitempty"`
}

// attemptError is the failure of an attempt. The engine records its fields, so the
// steps that follow the last one read the same on every replay.
type attemptError struct {
	Err     error
	Retried int
	// Mark is unique to the attempt, since the numbers start again when a dead letter is replayed.
	Mark string
	// Callback is the ID of the message that tells of the attempt.
	Callback string
}

func (e *attemptError) Error() string { return e.Err.Error() }
func (e *attemptError) Unwrap() error { return e.Err }

// deliver is the workflow. A run has one executor, and a step one attempt at a
// time, which is why a slow delivery is never sent twice at once.
func (r *Relay) deliver(ctx context.Context, e envelope) (delivered, error) {
	if e.Tick != "" {
		return r.tick(ctx, e)
	}
	r.await(ctx, e.After)
	out, err := durable.Step(ctx, deliverStep, func(ctx context.Context) (delivered, error) { return r.attempt(ctx, e) },
		durable.Retries(e.Retries), durable.Timeout(min(cmp.Or(e.Timeout, r.timeout), r.timeout)), durable.RetryIf(nil),
		durable.Backoff(backoff.Func(func(attempt int) time.Duration { return r.pace(e, r.backoff.Delay(attempt)) })))
	callbacks := []string{out.Message}
	if last, ok := errors.AsType[*attemptError](err); ok {
		if callbacks[0] = last.Callback; e.TellsFailure {
			callbacks = append(callbacks, r.tellFailure(ctx, e, last))
		}
	}
	if e.Ordered {
		r.await(ctx, callbacks...)
	}
	return out, err
}

// await waits until messages have finished, in whatever way, or are gone.
func (r *Relay) await(ctx context.Context, ids ...string) {
	for _, id := range ids {
		if id != "" {
			// If it is this run that was stopped, the engine acts on that without being told.
			_, _ = r.workflow.Handle(r.engine, id).Wait(ctx)
		}
	}
}

// pace lengthens a wait that would let a retry pass its queue by.
func (r *Relay) pace(e envelope, wait time.Duration) time.Duration {
	if (r.queued || e.Ordered || e.Limited) && wait != backoff.Stop {
		return max(wait, requeueDelay)
	}
	return wait
}

func (r *Relay) attempt(ctx context.Context, e envelope) (delivered, error) {
	info := durable.Info(ctx)
	failure := &attemptError{Retried: info.Attempt - 1, Mark: rand.Text()}
	m, err := r.open(info.RunID, e)
	if err != nil {
		return delivered{}, err // It is retried: in a rolling deploy, the next worker may have the key.
	}
	req, err := r.request(ctx, m)
	if failure.Err = err; err != nil {
		return delivered{}, durable.Permanent(failure)
	}
	got, err := r.send(req, m)
	// An attempt that was interrupted or cancelled has no outcome to tell.
	if m.Callback != "" && (err == nil || !errors.Is(ctx.Err(), context.Canceled)) {
		var untold error
		if failure.Callback, untold = r.tellAttempt(ctx, m, got, err, failure); untold != nil {
			failure.Err = errors.Join(err, untold)
			return delivered{}, failure
		}
	}
	if failure.Err = err; err != nil {
		return delivered{}, failure
	}
	if got.status/100 == 2 {
		return delivered{Status: got.status, Message: failure.Callback}, nil
	}
	failure.Err = &httpcall.StatusError{
		Method: req.Method, Origin: e.Origin, StatusCode: got.status,
		Header: keptHeader(got.header, m.Header), Body: got.body[:min(len(got.body), maxAnswer)], Truncated: got.cut || len(got.body) > maxAnswer,
	}
	if got.status == statusNonRetryable && strings.EqualFold(got.header.Get(headerNonRetryable), "true") {
		return delivered{}, durable.Permanent(failure)
	}
	if wait, ok := askedWait(got.header, time.Now()); ok {
		return delivered{}, durable.RetryAfter(failure, r.pace(e, wait))
	}
	return delivered{}, failure
}

// answer is a destination's response.
type answer struct {
	status int
	header http.Header
	body   []byte
	// cut means that body is not the whole.
	cut bool
}

func (r *Relay) send(req *http.Request, m *letter) (answer, error) {
	// A transport, unlike a client, follows no redirect and keeps no cookie.
	resp, err := r.transport.RoundTrip(req)
	if err != nil {
		return answer{}, httpwire.Redact(err, req.Method, req.URL)
	}
	defer resp.Body.Close()
	limit := maxAnswer
	if m.Callback != "" {
		limit = maxToldAnswer
	}
	// The status stands even if its body breaks off.
	body, more, err := httpwire.ReadAtMost(resp.Body, limit)
	return answer{status: resp.StatusCode, header: resp.Header, body: body, cut: more || err != nil}, nil
}

// askedWait returns the wait that a response asks for, in any of the ways that QStash
// reads. Of several rate limits, the last to be reset counts.
func askedWait(h http.Header, now time.Time) (wait time.Duration, asked bool) {
	read := func(name string) (time.Duration, bool) {
		value := strings.TrimSpace(h.Get(name))
		if d, ok := httpwire.RetryAfter(http.Header{"Retry-After": {value}, "Date": h["Date"]}, now, 2*maxRetryAfter); ok {
			return d, true
		}
		if strings.Trim(value, "0123456789.") == "" {
			value += "s"
		}
		d, err := time.ParseDuration(value)
		return d, err == nil && d >= 0
	}
	if d, ok := read("Retry-After"); ok {
		return min(d, maxRetryAfter), true
	}
	for _, name := range []string{"X-Ratelimit-Reset", "X-Ratelimit-Reset-Requests", "X-Ratelimit-Reset-Tokens"} {
		// Many services put a Unix time here, which is no reason to wait a day.
		if d, ok := read(name); ok && d <= maxRetryAfter {
			wait, asked = max(wait, d), true
		}
	}
	return wait, asked
}

// request returns an attempt's request, freshly signed. Trying again cannot mend its error.
func (r *Relay) request(ctx context.Context, m *letter) (*http.Request, error) {
	info := durable.Info(ctx)
	to, err := r.allow.admit(m.URL)
	if err != nil {
		return nil, err
	}
	signature, err := sign(r.keys[0], info.RunID, m.URL, m.Body, time.Now())
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, m.Method, to.url.String(), bytes.NewReader(m.Body))
	if err != nil {
		return nil, httpwire.Redact(err, m.Method, to.url)
	}
	req.Header = m.Header.Clone()
	req.Header.Set(headerSignature, signature)
	req.Header.Set(headerMessageID, info.RunID)
	req.Header.Set(headerRetried, strconv.Itoa(info.Attempt-1))
	if m.schedule != "" {
		req.Header.Set(headerScheduleID, m.schedule)
	}
	for name, value := range map[string]string{httpwire.IdempotencyKey: info.RunID, "User-Agent": "durable-relay"} {
		if req.Header.Get(name) == "" {
			req.Header.Set(name, value)
		}
	}
	return req, nil
}
