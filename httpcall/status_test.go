package httpcall_test

import (
	"context"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/httpcall"
)

func TestAChargeThatIsStillRunningIsWaitedFor(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, r *http.Request, n int) {
		switch n {
		case 1:
			panic(http.ErrAbortHandler)
		case 2:
			w.WriteHeader(http.StatusConflict)
		default:
			answer(200, `"charged"`)(w, r, n)
		}
	})
	require.NoError(t, run(t.Context(), durabletest.Engine(t), func(ctx context.Context) error {
		got, err := httpcall.PostJSON[string](ctx, nil, "charge", s.URL, 1, durable.Retries(2), noDelay)
		assert.Equal(t, "charged", got)
		return err
	}))
	key := s.keys()[0]
	assert.Equal(t, []string{key, key, key}, s.keys())
}

func TestWhichStatusesAreRetried(t *testing.T) {
	keyless := httpcall.Prepare(func(r *http.Request) error {
		r.Header.Del("Idempotency-Key")
		return nil
	})
	for i, c := range []struct {
		opt              httpcall.Option
		status, attempts int
	}{
		{keyless, 409, 1},
		{httpcall.RetryStatuses(404, 503), 404, 2},
		{httpcall.RetryStatuses(404, 503), 409, 1},
		{httpcall.RetryStatuses(404, 503), 500, 1},
		{httpcall.RetryStatuses(), 503, 1},
	} {
		s := newService(t, answer(c.status, ""))
		require.ErrorAs(t, run(t.Context(), durabletest.Engine(t), func(ctx context.Context) error {
			_, err := httpcall.PostJSON[none](ctx, httpcall.New(nil, c.opt), "post", s.URL, 1, durable.Retries(1), noDelay)
			return err
		}), new(*httpcall.StatusError))
		assert.Len(t, s.seen(), c.attempts, "case %d", i)
	}

	s := newService(t, answer(200, ""))
	_, err := httpcall.GetJSON[none](t.Context(), httpcall.New(nil, httpcall.RetryStatuses(202)), "get", s.URL)
	require.ErrorIs(t, err, durable.ErrInvalid)
	assert.Empty(t, s.seen())
}

// redirecting sends /old on to /new with one status, and answers there with another.
func redirecting(t *testing.T, first, second int) *service {
	return newService(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		if r.URL.Path == "/old" {
			http.Redirect(w, r, "/new?hunter2", first)
		} else {
			w.WriteHeader(second)
		}
	})
}

func TestARedirectNeverLosesAWrite(t *testing.T) {
	lenient := &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return nil }}
	for _, c := range []struct {
		method, body string
		status       int
		followedAs   string
	}{
		{"POST", "pay", 301, ""},
		{"POST", "", 302, ""},
		{"PUT", "pay", 302, ""},
		{"DELETE", "", 301, ""},
		{"GET", "query", 301, ""},
		{"POST", "pay", 303, "GET "},
		{"POST", "pay", 308, "POST pay"},
		{"GET", "", 301, "GET "},
		{"HEAD", "", 302, "HEAD "},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			for _, hc := range []*http.Client{nil, lenient} {
				s := redirecting(t, c.status, 200)
				liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
					_, err := httpcall.New(hc).Do(ctx, "call", httpcall.Request{Method: c.method, URL: s.URL + "/old", Body: []byte(c.body)}, noDelay)
					if c.followedAs != "" {
						require.NoError(t, err)
						require.Len(t, s.seen(), 2)
						assert.Equal(t, c.followedAs, s.seen()[1].Method+" "+s.seen()[1].body)
						return
					}
					var moved *httpcall.StatusError
					require.ErrorAs(t, err, &moved)
					assert.Equal(t, c.status, moved.StatusCode)
					assert.Equal(t, []string{"/new?hunter2"}, moved.Header["Location"])
					assert.ErrorContains(t, err, "use the URL in its Location header")
					assert.NotContains(t, err.Error(), "hunter2")
					assert.NotErrorIs(t, err, durable.ErrUnknownOutcome)
					assert.Len(t, s.seen(), 1)
				})
			}
		})
	}
}

func TestA302ThatMeansSuccessCanBeTakenAsOne(t *testing.T) {
	stay := httpcall.New(&http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }})
	resp, err := stay.Do(t.Context(), "post", httpcall.Request{Method: "POST", URL: redirecting(t, 302, 200).URL + "/old"})
	require.NoError(t, err)
	assert.Equal(t, 302, resp.StatusCode)
}

func TestRedirectsInACircleEnd(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, r *http.Request, _ int) { http.Redirect(w, r, "/", http.StatusFound) })
	_, err := httpcall.GetJSON[none](t.Context(), nil, "get", s.URL)
	require.ErrorContains(t, err, "too many redirects")
	assert.Len(t, s.seen(), 10)
}

func TestAtMostOnceIsNotSentAgainAfterAStatusThatLeavesDoubt(t *testing.T) {
	for _, c := range []struct {
		path          string
		first, second int
		unknown       bool
		posts         int
	}{
		{"/new", 0, 502, true, 1},
		{"/new", 0, 504, true, 1},
		{"/new", 0, 524, true, 1},
		{"/old", 302, 200, true, 1},
		{"/old", 303, 503, true, 1},
		{"/new", 0, 503, false, 4},
		{"/old", 301, 200, false, 2},
	} {
		s, e := redirecting(t, c.first, c.second), durabletest.Engine(t)
		for range 2 {
			err := run(t.Context(), e, func(ctx context.Context) error {
				_, err := httpcall.PostJSON[none](ctx, nil, "pay", s.URL+c.path, 1, durable.AtMostOnce(), durable.Retries(1), noDelay)
				return err
			})
			require.ErrorAs(t, err, new(*httpcall.StatusError), c)
			if c.unknown {
				require.ErrorIs(t, err, durable.ErrUnknownOutcome, c)
			} else {
				require.NotErrorIs(t, err, durable.ErrUnknownOutcome, c)
			}
		}
		posts := 0
		for _, r := range s.seen() {
			if r.Method == http.MethodPost {
				posts++
			}
		}
		assert.Equal(t, c.posts, posts, c)
	}
}
