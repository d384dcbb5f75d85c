// Package httpcall makes an HTTP request a step of a workflow.
//
// The response is checkpointed, so a replay sends nothing. The request carries the
// step's Idempotency-Key, so a service can recognise the one that was in flight at
// a crash.
//
//	2xx, or a 3xx that the client does not follow   the step's result
//	network error, 408, 429, 5xx                    retried, after Retry-After if there is one
//	429, with [Throttle]                            holds back all such calls, and spends no attempt
//	409, if the request had a key                   the same: an earlier one may still be running
//	any other 4xx                                   a permanent [*StatusError]
//	a 301 or 302 that would turn a write into a GET the same
//	a body over [MaxBody]                           a permanent [ErrTooLarge]
//
// Nothing of the request is stored, and errors name only its method, scheme and host.
package httpcall

import (
	"errors"
	"net/http"
	"time"

	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	// defaultMaxBody fits the engine's default MaxPayload in either stored form.
	defaultMaxBody       = 8 << 20
	defaultMaxRetryAfter = time.Hour
	defaultTimeout       = time.Minute
)

// Client sends requests as steps. It is a plain value, safe for concurrent use.
// Make one with [New]; a nil *Client is New(nil).
type Client struct {
	http          *http.Client
	prepare       []func(*http.Request) error
	maxBody       int
	maxRetryAfter time.Duration
	keepCookies   bool
	// throttle is the pause after a 429 that names none, or zero if a 429 is an ordinary failure.
	throttle time.Duration
	// retryStatuses is nil for the default.
	retryStatuses []int
	err           error
}

// An Option is a setting of a [Client].
type Option interface{ apply(*Client) }

type option func(*Client)

func (o option) apply(c *Client) { o(c) }

// New returns a client that sends through a copy of hc, with its transport,
// timeout, cookie jar and policy on redirects. A nil hc is the default transport
// with a timeout of one minute. A fault in an option is an error from each call.
func New(hc *http.Client, opts ...Option) *Client {
	own := http.Client{Timeout: defaultTimeout}
	if hc != nil {
		own = *hc
	}
	own.Transport = httpwire.Once(own.Transport)
	c := &Client{http: &own, maxBody: defaultMaxBody, maxRetryAfter: defaultMaxRetryAfter}
	for _, o := range opts {
		if o != nil {
			o.apply(c)
		}
	}
	return c
}

func (c *Client) refuse(format string, args ...any) {
	c.err = errors.Join(c.err, httpwire.Invalid(format, args...))
}

// Prepare lets fn change each attempt's request just before it is sent, for
// instance to add a fresh token. What it changes is neither stored nor
// fingerprinted, and it is not called on replay. Its error fails the attempt. It
// may be given more than once.
func Prepare(fn func(*http.Request) error) Option {
	return option(func(c *Client) {
		if c.prepare = append(c.prepare, fn); fn == nil {
			c.refuse("Prepare was given a nil function")
		}
	})
}

// MaxBody sets the limit on a response's body, after decompression. The default is
// 8 MiB. With a higher one, raise the engine's MaxPayload too, to twice as much.
func MaxBody(bytes int) Option {
	return option(func(c *Client) {
		if c.maxBody = bytes; bytes < 0 || bytes > 256<<20 {
			c.refuse("MaxBody(%d) is out of range; use 0 to 256 MiB", bytes)
		}
	})
}

// MaxRetryAfter sets the longest wait that a server can ask for. A longer
// Retry-After is cut to it. The default is one hour.
func MaxRetryAfter(d time.Duration) Option {
	return option(func(c *Client) {
		if c.maxRetryAfter = d; d < 0 {
			c.refuse("MaxRetryAfter(%v) is negative", d)
		}
	})
}

// RetryStatuses chooses the statuses, from 400 to 599, that are retried. Any other is
// then permanent. The default is 408, 429, every 5xx, and 409 if the request had an
// Idempotency-Key. Network errors are retried either way.
func RetryStatuses(statuses ...int) Option {
	statuses = append([]int{}, statuses...)
	return option(func(c *Client) {
		c.retryStatuses = statuses
		for _, status := range statuses {
			if status < 400 || status > 599 {
				c.refuse("RetryStatuses was given %d, which is not a failure; use 400 to 599", status)
			}
		}
	})
}

// Throttle makes a 429 a [durable.Throttled]: it spends no attempt, and holds back every
// call of that name, and their queues. The pause is the response's Retry-After, within
// [MaxRetryAfter], or d if it has none or zero. It applies whatever [RetryStatuses] says.
func Throttle(d time.Duration) Option {
	return option(func(c *Client) {
		if c.throttle = d; d <= 0 {
			c.refuse("Throttle(%v) is no pause; give the time to wait after a 429 without a Retry-After, such as time.Second", d)
		}
	})
}

// KeepCookies keeps Set-Cookie and the other headers that hand out a session in
// responses, and so puts them in the store, in clear. By default they are dropped,
// on the first execution as on replay; the client's cookie jar still gets them.
func KeepCookies() Option {
	return option(func(c *Client) { c.keepCookies = true })
}
