package relay_test

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/httpcall"
	"github.com/durable/durable/relay"
)

func TestEachAttemptIsWholeAndFreshlySigned(t *testing.T) {
	r := newRig(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request, n int) {
		switch n {
		case 1:
			w.WriteHeader(404)
		case 2:
			panic(http.ErrAbortHandler)
		}
	})
	const target, body = "/a%2Fb//c?x=1&y=%20", "\x00\xffbinary"
	id := r.publish(relay.Message{URL: r.url + target, Method: "put", Header: http.Header{"x-tag": {"a", "caf\xe9"}}, Body: []byte(body)}).MessageID
	r.drain()

	require.Len(t, r.seen(), 3)
	sum, nonces := sha256.Sum256([]byte(body)), map[any]bool{}
	for i, got := range r.seen() {
		assert.Equal(t, []string{"PUT", target, body}, []string{got.Method, got.RequestURI, got.body})
		assert.Equal(t, []string{"a", "caf\xe9"}, got.Header["X-Tag"])
		assert.Equal(t, id, got.Header.Get("Upstash-Message-Id"))
		assert.Equal(t, id, got.Header.Get("Idempotency-Key"))
		assert.Equal(t, fmt.Sprint(i), got.Header.Get("Upstash-Retried"))

		claims := jwt.MapClaims{}
		_, err := jwt.ParseWithClaims(got.Header.Get("Upstash-Signature"), claims, func(*jwt.Token) (any, error) { return []byte(key), nil },
			jwt.WithValidMethods([]string{"HS256"}), jwt.WithIssuer("Upstash"), jwt.WithSubject(r.url+target))
		require.NoError(t, err)
		assert.Equal(t, base64.RawURLEncoding.EncodeToString(sum[:]), claims["body"])
		assert.Equal(t, claims["iat"].(float64)+300, claims["exp"])
		assert.LessOrEqual(t, claims["nbf"], claims["iat"])
		nonces[claims["jti"]] = true
	}
	assert.Len(t, nonces, 3)
	assert.Equal(t, durable.StatusCompleted, r.record(id).Status)
	assert.Len(t, r.record(id).Attempts, 3)
}

func TestADeadLetterIsInspectedAndReplayed(t *testing.T) {
	r := newRig(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request, n int) {
		if n <= 5 {
			http.Error(w, "down for repairs", 500)
		}
	})
	m := relay.Message{URL: r.url + "/x?k=v", Method: "POST", Header: http.Header{"X-Key": {"v"}}, Body: []byte("hi"), Retries: new(2)}
	id := r.publish(m).MessageID
	r.drain()
	require.Len(t, r.seen(), 3)

	dead := 0
	for rec, err := range r.DeadLetters(t.Context()) {
		require.NoError(t, err)
		dead++
		assert.Equal(t, id, rec.ID)
		assert.Equal(t, m, rec.Message)
		assert.Len(t, rec.Attempts, 3)
		var refused *httpcall.StatusError
		require.ErrorAs(t, rec.Err, &refused)
		assert.Equal(t, "down for repairs\n", string(refused.Body))
		require.NoError(t, r.Replay(t.Context(), rec.ID))
	}
	require.Equal(t, 1, dead)
	r.drain()
	require.Len(t, r.seen(), 6, "a replay has its retries afresh")
	assert.Equal(t, id, r.seen()[5].Header.Get("Upstash-Message-Id"))
	assert.Equal(t, durable.StatusCompleted, r.record(id).Status)
	assert.ErrorIs(t, r.Replay(t.Context(), id), durable.ErrFinished)
	assert.ErrorIs(t, r.Replay(t.Context(), "msg_none"), durable.ErrNotFound)
	assert.ErrorIs(t, r.with(relay.Config{Name: "other"}).Replay(t.Context(), id), durable.ErrNotFound)
}

func TestOnly489WithItsHeaderEndsTheRetries(t *testing.T) {
	for _, c := range []struct {
		status   int
		header   string
		attempts int
	}{{489, "true", 1}, {489, "", 4}, {489, "false", 4}, {400, "true", 4}} {
		r := newRig(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Upstash-NonRetryable-Error", c.header)
			w.WriteHeader(c.status)
		})
		id := r.publish(relay.Message{}).MessageID
		r.drain()
		assert.Len(t, r.seen(), c.attempts, c)
		assert.Equal(t, durable.StatusFailed, r.record(id).Status)
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	for _, code := range []int{301, 302, 303, 307, 308} {
		r := newRig(t, relay.Config{Retries: new(0)}, func(w http.ResponseWriter, req *http.Request, _ int) {
			http.Redirect(w, req, "/elsewhere", code)
		})
		id := r.publish(relay.Message{}).MessageID
		r.drain()
		assert.Len(t, r.seen(), 1)
		assert.ErrorContains(t, r.record(id).Err, fmt.Sprint(": ", code))
	}
}

func TestDelayAndNotBefore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := newVirtualRig(t, relay.Config{}, nil), time.Now()
		r.publish(relay.Message{NotBefore: start.Add(-time.Hour)})
		r.publish(relay.Message{Delay: 10 * time.Second})
		r.publish(relay.Message{Delay: time.Hour, NotBefore: start.Add(20 * time.Second)})
		require.NoError(t, r.engine.Cancel(t.Context(), r.publish(relay.Message{Delay: time.Second}).MessageID, "not wanted"))
		time.Sleep(time.Minute)
		assert.Equal(t, []time.Duration{0, 10 * time.Second, 20 * time.Second}, r.times(start))
	})
}

func TestTheWaitBeforeARetry(t *testing.T) {
	for retryAfter, want := range map[string]time.Duration{"": 12 * time.Second, "600": 10 * time.Minute, "99999999999": 24 * time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			r := newVirtualRig(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request, _ int) {
				w.Header().Set("Retry-After", retryAfter)
				w.WriteHeader(503)
			})
			start, id := time.Now(), r.publish(relay.Message{}).MessageID
			time.Sleep(5 * time.Second)
			assert.Equal(t, durable.StatusWaiting, r.record(id).Status)
			assert.InEpsilon(t, want, r.record(id).Due.Sub(start), 0.12)
		})
	}
}

func TestRetriesKeepToTheQueuesRate(t *testing.T) {
	for _, retryAfter := range []string{"", "0"} {
		synctest.Test(t, func(t *testing.T) {
			queue := durable.NewQueue("out", durable.Rate(2, 10*time.Second))
			r := newVirtualRig(t, relay.Config{Queue: queue, Backoff: backoff.Constant(0)}, func(w http.ResponseWriter, _ *http.Request, _ int) {
				w.Header().Set("Retry-After", retryAfter)
				w.WriteHeader(503)
			})
			for range 3 {
				r.publish(relay.Message{})
			}
			time.Sleep(2 * time.Minute)
			seen := r.seen()
			require.Len(t, seen, 12)
			for i := 2; i < len(seen); i++ {
				assert.GreaterOrEqual(t, seen[i].at.Sub(seen[i-2].at), 10*time.Second, "attempt %d", i)
			}
		})
	}
}

func TestAQueueLimitsConcurrencyInAllAndByHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hosts := []string{"http://127.0.0.1:1", "http://127.0.0.1:2"}
		release := make(chan none)
		queue := durable.NewQueue("out", durable.Concurrency(3), durable.PerKey(2))
		r := newVirtualRig(t, relay.Config{Queue: queue, Allow: hosts}, func(http.ResponseWriter, *http.Request, int) { <-release })
		for i, inFlight := range []int{2, 3} {
			for n := range 4 {
				r.publish(relay.Message{URL: fmt.Sprint(hosts[i], "/", n)})
			}
			time.Sleep(5 * time.Second)
			assert.Len(t, r.seen(), inFlight)
		}
		close(release)
		time.Sleep(5 * time.Second)
		assert.Len(t, r.seen(), 8)
	})
}

func TestASlowDeliveryIsNeverSentTwiceAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var inFlight atomic.Int32
		d := &receiver{url: "http://127.0.0.1:1", handle: func(_ http.ResponseWriter, req *http.Request, n int) {
			assert.EqualValues(t, 1, inFlight.Add(1))
			defer inFlight.Add(-1)
			select {
			case <-time.After(3 * time.Minute / time.Duration(n)):
			case <-req.Context().Done():
			}
		}}
		path := filepath.Join(t.TempDir(), "test.db")
		var r *rig
		for range 2 {
			e, err := durable.Open(path, durable.Logger(nil))
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, e.Close()) })
			r = (&rig{receiver: d, t: t, engine: e}).with(relay.Config{Transport: d, Timeout: 2 * time.Minute, Backoff: backoff.Constant(0)})
			durabletest.Serve(t, e, r.Workflow())
		}
		start, id := time.Now(), r.publish(relay.Message{}).MessageID
		time.Sleep(4 * time.Minute)
		assert.Equal(t, []time.Duration{0, 2 * time.Minute}, d.times(start), "the second attempt follows the first one's timeout")
		assert.Equal(t, durable.StatusCompleted, r.record(id).Status)
	})
}

func TestAStoppedWorkerSpendsNoAttempt(t *testing.T) {
	arrived := make(chan none)
	r := newRig(t, relay.Config{Retries: new(0)}, func(_ http.ResponseWriter, req *http.Request, n int) {
		if n == 1 {
			close(arrived)
			<-req.Context().Done()
		}
	})
	id := r.publish(relay.Message{}).MessageID
	stop := durabletest.Serve(t, r.engine, r.Workflow(), durable.Grace(time.Millisecond))
	<-arrived
	stop()
	durabletest.Serve(t, r.engine, r.Workflow())
	require.Eventually(t, func() bool { return r.record(id).Status.Finished() }, time.Minute, time.Millisecond)
	assert.Equal(t, durable.StatusCompleted, r.record(id).Status)
	assert.Len(t, r.seen(), 2)
}

func TestAWorkflowPublishesOnceWhereverItCrashes(t *testing.T) {
	var r *rig
	w := durable.NewWorkflow("announce", func(ctx context.Context, _ none) (repeats int, err error) {
		for _, dedupID := range []string{"", "once", "once"} {
			receipt, err := r.Publish(ctx, relay.Message{
				URL: r.url, DedupID: dedupID, NotBefore: time.Now(), Header: http.Header{"X-Token": {time.Now().String()}},
			})
			if err != nil {
				return 0, err
			}
			if receipt.Deduplicated {
				repeats++
			}
		}
		return repeats, nil
	})
	repeats, err := durabletest.CrashEverywhere(t, w, none{},
		durabletest.Setup(func(t *testing.T, e *durable.Engine) {
			d := &receiver{url: "http://127.0.0.1:1"}
			r = (&rig{receiver: d, t: t, engine: e}).with(relay.Config{Transport: d})
		}),
		durabletest.Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) {
			r.drain()
			assert.Len(t, r.seen(), 2)
		}))
	require.NoError(t, err)
	assert.Equal(t, 1, repeats)
}

func TestOtherWaysToAskForAWait(t *testing.T) {
	for want, header := range map[time.Duration]http.Header{
		365 * time.Second: {"Retry-After": {"6m5s"}, "X-Ratelimit-Reset": {"1"}},
		90 * time.Second:  {"X-Ratelimit-Reset-Requests": {"20s"}, "X-Ratelimit-Reset-Tokens": {"1m30s"}},
		30 * time.Second:  {"X-Ratelimit-Reset": {"30"}},
		time.Hour:         {"X-Ratelimit-Reset": {"1790000000"}},
	} {
		synctest.Test(t, func(t *testing.T) {
			r, start := newVirtualRig(t, relay.Config{Backoff: backoff.Constant(time.Hour)}, func(w http.ResponseWriter, _ *http.Request, _ int) {
				maps.Copy(w.Header(), header)
				w.WriteHeader(429)
			}), time.Now()
			r.publish(relay.Message{Retries: new(1)})
			time.Sleep(2 * time.Hour)
			assert.Equal(t, []time.Duration{0, want}, r.times(start))
		})
	}
}
