package runlog_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"
	"gocloud.dev/gcerrors"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob"
)

// Every other test of a fake means something only if this one passes.
func TestFakesEnforceCreateIfAbsent(t *testing.T) {
	eachCloud(t, func(t *testing.T, svc *service) {
		for round := range 5 {
			key := fmt.Sprint("key", round)
			var (
				wg      sync.WaitGroup
				winners = make(chan string, 8)
			)
			for i := range cap(winners) {
				wg.Go(func() {
					data := "xxxxxxxx"[:i] // One is empty, like a fence.
					err := svc.bucket.WriteAll(t.Context(), key, []byte(data), &cdk.WriterOptions{IfNotExist: true, BufferSize: 5 << 20})
					if err == nil {
						winners <- data
					} else {
						assert.Equal(t, gcerrors.FailedPrecondition, gcerrors.Code(err), err)
					}
				})
			}
			wg.Wait()
			require.Len(t, winners, 1)
			assert.Equal(t, <-winners, contents(t, svc.bucket, key)[key])
		}
	})
}

func TestServiceThatIgnoresTheConditionIsRefused(t *testing.T) {
	eachCloud(t, func(t *testing.T, svc *service) {
		svc.intercept(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
			r.Header.Del("If-None-Match")
			query := r.URL.Query()
			query.Del("ifGenerationMatch")
			r.URL.RawQuery = query.Encode()
			pass.ServeHTTP(w, r)
		})
		_, err := blob.New(t.Context(), svc.bucket)
		assert.ErrorContains(t, err, "ignores create-if-absent")
	})
}

func refuse(w http.ResponseWriter, r *http.Request, status int, code string) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

// failNextWrite lets fault answer one write.
func (svc *service) failNextWrite(fault hook) *atomic.Bool {
	used := new(atomic.Bool)
	svc.intercept(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		if kind(r) == "write" && !used.Swap(true) {
			fault(w, r, pass)
		} else {
			pass.ServeHTTP(w, r)
		}
	})
	return used
}

func TestWriteWithUnclearOutcome(t *testing.T) {
	answer := func(status int, code string, landed bool) hook {
		return func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
			if landed {
				pass.ServeHTTP(httptest.NewRecorder(), r)
			}
			if status == 0 {
				panic(http.ErrAbortHandler)
			}
			refuse(w, r, status, code)
		}
	}
	eachCloud(t, func(t *testing.T, svc *service) {
		s := svc.open(t)
		for name, fault := range map[string]hook{
			"409, and the rival failed": answer(http.StatusConflict, "ConditionalRequestConflict", false),
			"409, from its own repeat":  answer(http.StatusConflict, "ConditionalRequestConflict", true),
			"412, from its own repeat":  answer(http.StatusPreconditionFailed, "PreconditionFailed", true),
			"429":                       answer(http.StatusTooManyRequests, "SlowDown", false),
			"500 after the write":       answer(http.StatusInternalServerError, "InternalError", true),
			"no answer, no write":       answer(0, "", false),
			"no answer after the write": answer(0, "", true),
		} {
			_, _, err := s.Create(t.Context(), store.CreateRequest{ID: name})
			require.NoError(t, err)
			used := svc.failNextWrite(fault)
			run := acquire(t, s, name)
			require.True(t, used.Swap(false))
			write(t, s, run.Claim(), 1, 2)
			require.True(t, used.Swap(false))
			release(t, s, run.Claim())
			require.Equal(t, []int{1, 2}, recorded(t, s, name), name)
		}
	})
}

func TestRaceLostWith409(t *testing.T) {
	svc := newS3(t)
	loser, winner := svc.open(t), svc.open(t)
	release(t, winner, own(t, winner, "run"))
	svc.failNextWrite(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, err := winner.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
		assert.NoError(t, err)
		refuse(w, r, http.StatusConflict, "ConditionalRequestConflict")
	})
	_, err := loser.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
	assert.ErrorIs(t, err, store.ErrOwned)
}

// Cloud Storage answers 403 in a way that its driver reports as NotFound.
func TestRefusalIsAnErrorAndIsNotRepeated(t *testing.T) {
	eachCloud(t, func(t *testing.T, svc *service) {
		s, reader := svc.open(t), svc.open(t)
		claim := own(t, s, "run")
		deny := func(denied string) {
			svc.intercept(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
				if kind(r) == denied {
					refuse(w, r, http.StatusForbidden, "AccessDenied")
				} else {
					pass.ServeHTTP(w, r)
				}
			})
		}
		deny("write")
		assert.Equal(t, map[string]int{"write": 1}, svc.count(func() {
			assert.ErrorContains(t, s.Commit(t.Context(), checkpoint(claim, 1)), "403")
		}))
		_, err := blob.New(t.Context(), svc.bucket)
		assert.ErrorContains(t, err, "that you may write to it")

		for _, denied := range []string{"list", "read"} {
			deny(denied)
			_, err := reader.Runs(t.Context(), store.RunsRequest{IDs: []string{"run"}, Limit: 1})
			assert.Error(t, err, denied)
		}

		deny("delete")
		release(t, s, claim)
		removed, err := s.Delete(t.Context(), store.DeleteRequest{Runs: []store.Claim{claim}})
		assert.Equal(t, []string{"run"}, removed)
		assert.ErrorContains(t, err, "the run is deleted")
	})
}

// Cloud Storage allows one write a second to an object. This store writes each once.
func TestEveryWriteIsOneConditionalRequest(t *testing.T) {
	eachCloud(t, func(t *testing.T, svc *service) {
		s := svc.open(t)
		var written sync.Map
		svc.intercept(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
			if query := r.URL.Query(); kind(r) == "write" {
				assert.True(t, r.Header.Get("If-None-Match") == "*" || query.Get("ifGenerationMatch") == "0", r.URL)
				_, again := written.LoadOrStore(r.URL.Path+query.Get("name"), true)
				assert.False(t, again, r.URL)
			}
			pass.ServeHTTP(w, r)
		})
		claim := own(t, s, "run")
		huge := checkpoint(claim, 1)
		huge.Steps[0].Output = bytes.Repeat([]byte("1"), 17<<20) // Both clients would split this.
		assert.Equal(t, map[string]int{"write": 1}, svc.count(func() { require.NoError(t, s.Commit(t.Context(), huge)) }))
		require.NoError(t, s.Close())

		svc.intercept(nil)
		assert.False(t, get(t, svc.open(t), "run").Owned)
	})
}

// These are the figures in docs/stores.md.
func TestRequestCounts(t *testing.T) {
	type counts = map[string]int
	eachCloud(t, func(t *testing.T, svc *service) {
		costs := func(what string, want counts, fn func()) {
			t.Helper()
			assert.Equal(t, want, svc.count(fn), what)
		}
		first := svc.open(t, blob.Lease(time.Hour))
		var (
			second *blob.Store
			claim  store.Claim
		)
		costs("Open", counts{"read": 1, "write": 1}, func() { second = svc.open(t, blob.Lease(time.Hour)) })
		costs("Create", counts{"list": 2, "write": 2}, func() { claim = own(t, first, "run") })
		costs("100 steps", counts{"write": 100}, func() {
			for _, seq := range upTo(100) {
				require.NoError(t, first.Hold(t.Context(), store.HoldRequest{Claim: claim}))
				write(t, first, claim, seq)
			}
		})
		costs("a first look", counts{"list": 1, "read": 1}, func() { get(t, second, "run") })
		costs("a poll", counts{"list": 1}, func() { get(t, second, "run") })
		costs("release", counts{"write": 1}, func() { release(t, first, claim) })
		costs("Acquire", counts{"list": 2, "read": 1, "write": 1}, func() { acquire(t, second, "run") })
		costs("ten pages", counts{"read": 100}, func() {
			for page := range int64(10) {
				steps, err := second.Steps(t.Context(), store.StepsRequest{RunID: "run", After: 10 * page, Limit: 10, MaxOutput: 100})
				require.NoError(t, err)
				require.Len(t, steps, 10)
			}
		})
		for i := range 20 {
			release(t, second, own(t, second, fmt.Sprint(i)))
		}
		costs("the newest 5 of 21 runs", counts{"list": 6, "read": 5}, func() {
			runs, err := first.Runs(t.Context(), store.RunsRequest{Limit: 5})
			require.NoError(t, err)
			require.Len(t, runs, 5)
		})
	})
}

func TestLargeOutputsStayInTheBucketUntilAskedFor(t *testing.T) {
	svc := newS3(t)
	s := svc.open(t)
	req := store.CommitRequest{Claim: own(t, s, "run")}
	for seq := range int64(6) {
		req.Steps = append(req.Steps, store.Step{Seq: seq + 1, Output: bytes.Repeat([]byte{'1' + byte(seq)}, 1+int(1-seq%2)<<20)})
	}
	require.NoError(t, s.Commit(t.Context(), req))

	reader := svc.open(t)
	var sent atomic.Int64
	svc.intercept(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		pass.ServeHTTP(countingWriter{w, &sent}, r)
	})
	steps, err := reader.Steps(t.Context(), store.StepsRequest{RunID: "run", Limit: 10, MaxOutput: 100})
	require.NoError(t, err)
	require.Len(t, steps, 6)
	assert.Equal(t, "6", string(steps[5].Output))
	assert.Less(t, sent.Swap(0), int64(300<<10))

	for range 2 { // The second read shows that the first kept nothing.
		steps, err = reader.Steps(t.Context(), store.StepsRequest{RunID: "run", After: 2, Limit: 1, MaxOutput: 2 << 20})
		require.NoError(t, err)
		assert.True(t, bytes.Equal(req.Steps[2].Output, steps[0].Output))
		assert.InDelta(t, 1<<20, sent.Swap(0), 10<<10)
	}
}

type countingWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countingWriter) Write(b []byte) (int, error) {
	w.sent.Add(int64(len(b)))
	return w.ResponseWriter.Write(b)
}
