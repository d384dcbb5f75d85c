package relay

import (
	"bytes"
	"context"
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
	Status int `json:"status"`
}

// deliver is the workflow. A run has one executor, and a step one attempt at a
// time, which is why a slow delivery is never sent twice at once.
func (r *Relay) deliver(ctx context.Context, e envelope) (delivered, error) {
	return durable.Step(ctx, deliverStep, func(ctx context.Context) (delivered, error) { return r.attempt(ctx, e) },
		durable.Retries(e.Retries), durable.Timeout(r.timeout), durable.RetryIf(nil),
		durable.Backoff(backoff.Func(func(attempt int) time.Duration { return r.pace(r.backoff.Delay(attempt)) })))
}

// pace lengthens a wait that would let a retry pass the queue by.
func (r *Relay) pace(wait time.Duration) time.Duration {
	if r.queued && wait != backoff.Stop {
		return max(wait, requeueDelay)
	}
	return wait
}

func (r *Relay) attempt(ctx context.Context, e envelope) (delivered, error) {
	req, err := r.request(ctx, e)
	if err != nil {
		return delivered{}, err
	}
	// A transport, unlike a client, follows no redirect and keeps no cookie.
	resp, err := r.transport.RoundTrip(req)
	if err != nil {
		return delivered{}, httpwire.Redact(err, req.Method, req.URL)
	}
	defer resp.Body.Close()
	// The status stands even if its body breaks off.
	answer, more, readErr := httpwire.ReadAtMost(resp.Body, maxAnswer)
	if resp.StatusCode/100 == 2 {
		return delivered{Status: resp.StatusCode}, nil
	}
	// The answer's header is left out: a redirect's often repeats the path and the query.
	err = &httpcall.StatusError{Method: req.Method, Origin: e.Origin, StatusCode: resp.StatusCode, Body: answer, Truncated: more || readErr != nil}
	if resp.StatusCode == statusNonRetryable && strings.EqualFold(resp.Header.Get(headerNonRetryable), "true") {
		return delivered{}, durable.Permanent(err)
	}
	if wait, ok := httpwire.RetryAfter(resp.Header, time.Now(), maxRetryAfter); ok {
		return delivered{}, durable.RetryAfter(err, r.pace(wait))
	}
	return delivered{}, err
}

// request returns an attempt's request, freshly signed.
func (r *Relay) request(ctx context.Context, e envelope) (*http.Request, error) {
	info := durable.Info(ctx)
	m, err := r.open(info.RunID, e)
	if err != nil {
		return nil, err // It is retried: in a rolling deploy, the next worker may have the key.
	}
	to, err := r.allow.admit(m.URL)
	if err != nil {
		return nil, durable.Permanent(err)
	}
	signature, err := sign(r.keys[0], info.RunID, m.URL, m.Body, time.Now())
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, m.Method, to.url.String(), bytes.NewReader(m.Body))
	if err != nil {
		return nil, durable.Permanent(httpwire.Redact(err, m.Method, to.url))
	}
	req.Header = m.Header
	req.Header.Set(headerSignature, signature)
	req.Header.Set(headerMessageID, info.RunID)
	req.Header.Set(headerRetried, strconv.Itoa(info.Attempt-1))
	for name, value := range map[string]string{httpwire.IdempotencyKey: info.RunID, "User-Agent": "durable-relay"} {
		if req.Header.Get(name) == "" {
			req.Header.Set(name, value)
		}
	}
	return req, nil
}
