package notify

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// inMemory answers without a network, so that a test can use a fake clock.
type inMemory func(http.ResponseWriter)

func (f inMemory) RoundTrip(*http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	f(w)
	return w.Result(), nil
}

func TestRetries(t *testing.T) {
	for name, c := range map[string]struct {
		status       int
		header, body string
		seconds      []float64
	}{
		"a refusal":      {400, "", "", []float64{0}},
		"a fault":        {503, "", "", []float64{0, 0.5, 1.5, 3.5}},
		"telegram":       {429, "", `{"parameters":{"retry_after":30}}`, []float64{0, 30, 60, 90, 120, 150}},
		"discord":        {429, "1", `{"retry_after":1.5}`, []float64{0, 1.5, 3, 4.5, 6, 7.5}},
		"slack":          {429, "2", "rate_limited", []float64{0, 2, 4, 6, 8, 10}},
		"a date":         {503, "Sat, 01 Jan 2000 00:01:00 GMT", "", []float64{0, 60, 61, 63}},
		"no advice":      {429, "NaN", `{"retry_after":-1}`, []float64{0, 0.5, 1.5, 3.5, 7.5, 15.5}},
		"endless advice": {503, "1e300", "", []float64{0, 3600, 7200, 10800}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start := time.Now()
				var seconds []float64
				client := &http.Client{Transport: inMemory(func(w http.ResponseWriter) {
					seconds = append(seconds, time.Since(start).Seconds())
					w.Header().Set("Retry-After", c.header)
					w.WriteHeader(c.status)
					_, _ = w.Write([]byte(c.body))
				})}
				e, err := newEndpoint(configure("test", []Option{HTTPClient(client)}), "http://127.0.0.1")
				require.NoError(t, err)
				require.ErrorContains(t, e.deliver(t.Context(), request{method: http.MethodPost}), http.StatusText(c.status))
				assert.Equal(t, c.seconds, seconds)
			})
		})
	}
}

func testQueue(deliver func(context.Context, request) error) (*queue, *bytes.Buffer) {
	var log bytes.Buffer
	return newQueue(configure("test", []Option{Logger(slog.New(slog.NewTextHandler(&log, nil)))}), deliver), &log
}

func TestQueueIsBoundedAndFlushIsToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, log := testQueue(func(ctx context.Context, _ request) error {
			<-ctx.Done()
			return ctx.Err()
		})
		q.add(request{})
		synctest.Wait()
		for range queueLimit {
			require.True(t, q.add(request{step: true}))
		}
		assert.False(t, q.add(request{step: true}))
		assert.True(t, q.add(request{step: true, sequel: true}))
		assert.True(t, q.add(request{}), "steps crowded out a run")

		start := time.Now()
		require.NoError(t, q.flush())
		assert.Equal(t, 5*time.Second, time.Since(start))
		assert.Contains(t, log.String(), "failed=1 dropped=4099")
	})
}

func TestOutcomeOvertakesABacklogAtClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last request
		q, log := testQueue(func(_ context.Context, r request) error {
			time.Sleep(200 * time.Millisecond)
			last = r
			return nil
		})
		for range 1000 {
			q.add(request{step: true})
		}
		q.add(request{path: "outcome"})
		require.NoError(t, q.flush())
		assert.Equal(t, "outcome", last.path)
		assert.Contains(t, log.String(), "dropped=987")
	})
}

func TestFailuresDoNotFloodTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, log := testQueue(func(context.Context, request) error { return errors.New("down") })
		for range 1000 {
			q.add(request{})
		}
		require.NoError(t, q.flush())
		assert.Equal(t, 6, strings.Count(log.String(), "\n"))
		assert.Contains(t, log.String(), "failed=995")
	})
}

func TestFitKeepsItsLimit(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "é", "😀", "&", "\xff", "\x1b", "\u202e", "\n"}
	for range 5000 {
		var s string
		for range random.IntN(12) {
			s += pieces[random.IntN(len(pieces))]
		}
		limit := 1 + random.IntN(20)
		whole, got := fit(s, 1000, slackEscapes), fit(s, limit, slackEscapes)
		require.True(t, utf8.ValidString(got))
		require.False(t, strings.ContainsAny(got, "\x1b\u202e"))
		require.LessOrEqual(t, units(got), limit)
		require.Equal(t, units(whole) <= limit, got == whole)
		require.True(t, strings.HasPrefix(whole, strings.TrimSuffix(got, "…")))
		require.Equal(t, strings.Count(got, "&"), strings.Count(got, "&amp;"))
	}
}

func TestRememberIsBounded(t *testing.T) {
	known := map[string]bool{}
	for i := range rememberLimit + 100 {
		key := string(rune(i))
		remember(known, key, true)
		require.True(t, known[key])
	}
	assert.Len(t, known, rememberLimit)
}
