package httpcall_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/httpcall"
)

func TestStatusErrorsAreTheSameOnReplay(t *testing.T) {
	for status, attempts := range map[int]int{400: 1, 409: 3, 422: 1, 502: 3, 499: 1, 408: 3, 429: 3, 500: 3, 599: 3} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			s := newService(t, func(w http.ResponseWriter, r *http.Request, n int) {
				w.Header().Set("X-Request-Id", "req-1")
				answer(status, "no\x00\xff")(w, r, n)
			})
			var got []*httpcall.StatusError
			liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
				_, err := httpcall.PostJSON[none](ctx, nil, "post", s.URL+"/x", 1, durable.Retries(2), noDelay)
				var refused *httpcall.StatusError
				require.ErrorAs(t, err, &refused)
				assert.ErrorContains(t, err, fmt.Sprintf("POST %s: %d", s.URL, status))
				assert.NotErrorIs(t, err, durable.ErrUnknownOutcome)
				got = append(got, refused)
			})
			assert.Equal(t, got[0], got[1])
			assert.Equal(t, status, got[1].StatusCode)
			assert.Equal(t, "no\x00\xff", string(got[1].Body))
			assert.Equal(t, []string{"req-1"}, got[1].Header["X-Request-Id"])
			assert.False(t, got[1].Truncated)
			assert.Len(t, s.seen(), attempts)
		})
	}
}

func TestAHugeErrorPageKeepsItsStatus(t *testing.T) {
	s := newService(t, answer(403, strings.Repeat("\xff", 1<<20)))
	liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
		_, err := httpcall.GetJSON[none](ctx, nil, "get", s.URL)
		var refused *httpcall.StatusError
		require.ErrorAs(t, err, &refused)
		assert.Equal(t, 403, refused.StatusCode)
		assert.Equal(t, 64<<10, len(refused.Body))
		assert.True(t, refused.Truncated)
	})
}

func TestRetryAfterSetsTheDelay(t *testing.T) {
	sent := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	for value, want := range map[string]time.Duration{
		"120": 2 * time.Minute,
		sent.Add(7 * time.Minute).Format(http.TimeFormat): 7 * time.Minute,
		"99999999999999999999":                            time.Hour,
		"tomorrow":                                        42 * time.Second,
	} {
		s := newService(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Date", sent.Format(http.TimeFormat))
			w.Header().Set("Retry-After", value)
			w.WriteHeader(429)
		})
		ctx, interrupt := context.WithCancel(t.Context())
		var delay time.Duration
		e := durabletest.Engine(t, durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.StepRetrying {
				delay = ev.Delay
				interrupt()
			}
		}))
		err := run(ctx, e, func(ctx context.Context) error {
			_, err := httpcall.GetJSON[none](ctx, nil, "get", s.URL, durable.Backoff(backoff.Constant(42*time.Second)))
			return err
		})
		interrupt()
		require.ErrorIs(t, err, durable.ErrInterrupted)
		assert.Equal(t, want, delay, value)
	}
}

func TestThrottleSpendsNoAttempt(t *testing.T) {
	for _, inStep := range []bool{false, true} {
		s := newService(t, func(w http.ResponseWriter, _ *http.Request, n int) {
			if n < 4 {
				w.Header().Set("Retry-After", []string{"", "0", "3600"}[n-1])
				w.WriteHeader(429)
			}
		})
		var delays []time.Duration
		e := durabletest.Engine(t, durable.TaskDefaults(durable.Retries(0)), durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.StepRetrying {
				delays = append(delays, ev.Delay)
			}
		}))
		c := httpcall.New(nil, httpcall.Throttle(time.Millisecond), httpcall.MaxRetryAfter(2*time.Millisecond), httpcall.RetryStatuses())
		get := func(ctx context.Context) error {
			_, err := httpcall.GetJSON[none](ctx, c, "get", s.URL)
			return err
		}
		require.NoError(t, run(t.Context(), e, func(ctx context.Context) error {
			if inStep {
				return durable.Do(ctx, "outer", get)
			}
			return get(ctx)
		}))
		assert.Equal(t, []time.Duration{time.Millisecond, time.Millisecond, 2 * time.Millisecond}, delays)
	}
	_, err := httpcall.GetJSON[none](t.Context(), httpcall.New(nil, httpcall.Throttle(0)), "get", newService(t, answer(200, "")).URL)
	assert.ErrorIs(t, err, durable.ErrInvalid)
}

func TestNetworkErrorsAreRetried(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, r *http.Request, n int) {
		switch n {
		case 1:
			panic(http.ErrAbortHandler)
		case 2:
			w.Header().Set("Content-Length", "100")
			answer(200, "12")(w, r, n)
		default:
			answer(200, "123")(w, r, n)
		}
	})
	require.NoError(t, run(t.Context(), durabletest.Engine(t), func(ctx context.Context) error {
		n, err := httpcall.PostJSON[int](ctx, nil, "post", s.URL, 1, noDelay)
		assert.Equal(t, 123, n)
		return err
	}))
	assert.Len(t, s.seen(), 3)
}

func TestTimeoutsBoundAnAttempt(t *testing.T) {
	s := newService(t, func(_ http.ResponseWriter, r *http.Request, _ int) { <-r.Context().Done() })
	liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
		_, err := httpcall.GetJSON[none](ctx, nil, "step's", s.URL, durable.Timeout(time.Millisecond), noDelay)
		assert.ErrorIs(t, err, durable.ErrTimeout)
		_, err = httpcall.GetJSON[none](ctx, httpcall.New(&http.Client{Timeout: time.Millisecond}), "client's", s.URL, noDelay)
		assert.ErrorAs(t, err, new(*url.Error))
	})
}

// Left to itself, net/http sends a request with an Idempotency-Key again when a
// reused connection breaks.
func TestAtMostOnceSendsOnce(t *testing.T) {
	for _, body := range []string{"", "pay"} {
		s := newService(t, func(_ http.ResponseWriter, _ *http.Request, n int) {
			if n == 2 {
				panic(http.ErrAbortHandler)
			}
		})
		c := httpcall.New(s.Client())
		e := durabletest.Engine(t)
		for range 2 {
			err := run(t.Context(), e, func(ctx context.Context) error {
				_, err := c.Do(ctx, "connect", httpcall.Request{URL: s.URL})
				require.NoError(t, err)
				_, err = c.Do(ctx, "pay", httpcall.Request{Method: "POST", URL: s.URL, Body: []byte(body)}, durable.AtMostOnce())
				return err
			})
			require.ErrorAs(t, err, new(*url.Error))
			require.ErrorIs(t, err, durable.ErrUnknownOutcome)
		}
		require.Len(t, s.seen(), 2)
		assert.Len(t, s.keys()[1], 32)
	}
}

func TestOnlyASentAtMostOnceRequestHasAnUnknownOutcome(t *testing.T) {
	s := newService(t, func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })
	unreachable := httpcall.New(&http.Client{Transport: &http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("refused") },
	}})
	liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
		_, unsent := httpcall.PostJSON[none](ctx, unreachable, "unsent", s.URL, 1, durable.AtMostOnce())
		_, ordinary := httpcall.PostJSON[none](ctx, nil, "ordinary", s.URL, 1, noDelay)
		for _, err := range []error{unsent, ordinary} {
			assert.ErrorAs(t, err, new(*url.Error))
			assert.NotErrorIs(t, err, durable.ErrUnknownOutcome)
		}
	})
}
