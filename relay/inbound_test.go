package relay_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/relay"
)

type event struct {
	Run string `json:"run"`
	N   int    `json:"n"`
}

func byRun(e event) (string, bool) { return e.Run, e.N >= 0 }

func echo[T any](opts ...durable.WorkflowOption) *durable.Workflow[T, T] {
	return durable.NewWorkflow("echo", func(_ context.Context, in T) (T, error) { return in, nil }, opts...)
}

// standard returns in with a verifier of secret, and no logs.
func standard(t *testing.T, in relay.Inbound) relay.Inbound {
	var err error
	in.Verify, err = relay.StandardWebhooks(secret)
	require.NoError(t, err)
	in.Logger = slog.New(slog.DiscardHandler)
	return in
}

// hook is a handler on a loopback server.
type hook struct {
	t   *testing.T
	url string
}

func startHook[I, O any](t *testing.T, e *durable.Engine, w *durable.Workflow[I, O], route func(I) (string, bool), in relay.Inbound) hook {
	h, err := relay.StartHandler(e, w, route, standard(t, in))
	require.NoError(t, err)
	return hook{t, listen(t, h)}
}

func signalHook(t *testing.T, e *durable.Engine, in relay.Inbound) hook {
	h, err := relay.SignalHandler(e, happened, byRun, standard(t, in))
	require.NoError(t, err)
	return hook{t, listen(t, h)}
}

func (h hook) post(id, body string) reply {
	return send(h.t, "POST", h.url, signed(h.t, secret, id, body, time.Now()), strings.NewReader(body))
}

var happened = durable.NewSignal[event]("happened")

// collect takes two signals, unless it is told to fail first.
var collect = durable.NewWorkflow("collect", func(ctx context.Context, fail bool) (got []int, err error) {
	if fail {
		return nil, errors.New("failed")
	}
	for range 2 {
		e, err := happened.Wait(ctx)
		if err != nil {
			return nil, err
		}
		got = append(got, e.N)
	}
	return got, nil
})

func TestAWebhookStartsOneRun(t *testing.T) {
	for name, route := range map[string]func(event) (string, bool){"echo:m1": nil, "mine": byRun} {
		e := durabletest.Engine(t)
		var runs atomic.Int32
		w := durable.NewWorkflow("echo", func(_ context.Context, in event) (int, error) {
			runs.Add(1)
			return in.N, nil
		}, durable.RestartIfDone())
		h := startHook(t, e, w, route, relay.Inbound{})
		for range 2 {
			var wg sync.WaitGroup
			for range 5 {
				wg.Go(func() {
					assert.JSONEq(t, `{"runId":"`+name+`"}`, h.post("m1", `{"run":"mine","n":7,"unknown":1}`).body)
				})
			}
			wg.Wait()
			require.NoError(t, e.Drain(t.Context(), w))
		}
		n, err := w.Handle(e, name).Wait(t.Context())
		require.NoError(t, err)
		assert.Equal(t, 7, n)
		assert.EqualValues(t, 1, runs.Load())
	}
}

func TestMessagesAreKnownByIDAndSource(t *testing.T) {
	e := durabletest.Engine(t)
	a, b := startHook(t, e, echo[int](), nil, relay.Inbound{Source: "a"}), startHook(t, e, echo[int](), nil, relay.Inbound{Source: "b"})
	for _, got := range []reply{a.post("1", "1"), a.post("1", "2"), a.post("2", "1"), b.post("1", "1")} {
		assert.Equal(t, 200, got.status)
	}
	assert.Equal(t, 3, countRuns(t, e))
}

func TestRouting(t *testing.T) {
	e := durabletest.Engine(t)
	h := startHook(t, e, echo[event](), byRun, relay.Inbound{})
	assert.Equal(t, 200, h.post("1", `{"run":"a","n":1}`).status)
	assert.Equal(t, 409, h.post("2", `{"run":"a","n":2}`).status)
	assert.Equal(t, 204, h.post("3", `{"run":"b","n":-1}`).status)
	assert.Equal(t, 422, h.post("4", `{"n":1}`).status)
	assert.Equal(t, 422, h.post("5", `{"run":"`+strings.Repeat("x", 5000)+`"}`).status)
	assert.Equal(t, 1, countRuns(t, e))
}

func TestPayloadsAreNotAltered(t *testing.T) {
	e := durabletest.Engine(t)
	input := func(id string) string {
		run, err := e.Get(t.Context(), "echo:"+id)
		require.NoError(t, err)
		return string(run.Input)
	}
	require.Equal(t, 200, startHook(t, e, echo[[]byte](), nil, relay.Inbound{}).post("raw", "\xff").status)
	assert.Equal(t, `"/w=="`, input("raw"))

	h := startHook(t, e, echo[map[string]any](), nil, relay.Inbound{})
	require.Equal(t, 200, h.post("plain", `{"a":1,"b":[0.5]}`).status)
	assert.Equal(t, `{"a":1,"b":[0.5]}`, input("plain"))
	assert.Equal(t, 200, h.post("empty", "").status)
	assert.Equal(t, 422, h.post("big", `{"a":9007199254740993}`).status, "a float64 would lose a digit")
	for i, body := range []string{`{"a":`, `{} {}`, "{\"a\":\"\xff\"}", `[1]`} {
		assert.Equal(t, 400, h.post(fmt.Sprint(i), body).status, body)
	}
}

func TestAWebhookBeforeDuringAndAfterItsRun(t *testing.T) {
	e := durabletest.Engine(t)
	h, lenient := signalHook(t, e, relay.Inbound{}), signalHook(t, e, relay.Inbound{DropLate: true})
	const first, second = `{"run":"r","n":1}`, `{"run":"r","n":2}`
	require.Equal(t, 200, h.post("1", first).status)
	require.Equal(t, 200, h.post("1", first).status)

	run, err := collect.Start(t.Context(), e, false, durable.RunID("r"))
	require.NoError(t, err)
	require.NoError(t, e.Drain(t.Context(), collect))
	require.Equal(t, 200, h.post("1", first).status)
	require.Equal(t, 200, h.post("2", second).status)
	require.NoError(t, e.Drain(t.Context(), collect))
	got, err := run.Wait(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []int{1, 2}, got)

	assert.Equal(t, 200, h.post("2", second).status, "a repeat was stored")
	assert.Equal(t, 409, h.post("3", second).status, "a new message was not")
	assert.Equal(t, 204, lenient.post("3", second).status)

	_, err = collect.Run(t.Context(), e, true, durable.RunID("failed"))
	require.Error(t, err)
	assert.Equal(t, 409, lenient.post("4", `{"run":"failed"}`).status, "a failed run may yet want it")
	require.NoError(t, e.Retry(t.Context(), "failed"))
	assert.Equal(t, 200, lenient.post("4", `{"run":"failed"}`).status)
}

func TestWhatIsNotStoredGetsNo2xx(t *testing.T) {
	e := durabletest.Engine(t)
	full := `{"run":"r"}` + strings.Repeat(" ", 1<<20-11)
	hooks := []hook{startHook(t, e, echo[event](), nil, relay.Inbound{}), signalHook(t, e, relay.Inbound{})}
	for _, h := range hooks {
		for _, header := range []http.Header{{}, signed(t, otherSecret, "m", "{}", time.Now()), signed(t, secret, "m", "{}", time.Now().Add(-time.Hour))} {
			assert.Equal(t, 401, send(t, "POST", h.url, header, strings.NewReader("{}")).status)
		}
		unsized := io.MultiReader(strings.NewReader(full + " "))
		assert.Equal(t, 413, send(t, "POST", h.url, signed(t, secret, "m", full+" ", time.Now()), unsized).status)
		assert.Equal(t, 400, h.post(strings.Repeat("m", 2000), "{}").status)
	}
	assert.Zero(t, countRuns(t, e))
	assert.Equal(t, 200, hooks[0].post("m", full).status)

	require.NoError(t, e.Close())
	for _, h := range hooks {
		assert.Equal(t, 503, h.post("n", `{"run":"r"}`).status)
	}
}

func TestUnsignedCallersCannotStarveSignedOnes(t *testing.T) {
	e := durabletest.Engine(t)
	h := startHook(t, e, echo[int](), nil, relay.Inbound{Rate: 2, Per: time.Hour})
	var got []int
	for range 4 {
		got = append(got, send(t, "POST", h.url, nil, nil).status)
	}
	for _, id := range []string{"a", "b", "c"} {
		got = append(got, h.post(id, "1").status)
	}
	assert.Equal(t, []int{401, 401, 429, 429, 200, 200, 429}, got)
	assert.Regexp(t, `^1[78]\d\d$`, h.post("d", "1").header.Get("Retry-After"))
	assert.Equal(t, 2, countRuns(t, e))
}

func TestAVerifierAndACallerOfOnesOwn(t *testing.T) {
	h, err := relay.StartHandler(durabletest.Engine(t), echo[int](), nil, relay.Inbound{
		Verify: func(header http.Header, _ []byte) (string, error) {
			if header.Get("X-Caller") == "" {
				return "", errors.New("expected hunter2")
			}
			return "m", nil
		},
		Rate: 1, Per: time.Hour, Caller: func(r *http.Request) string { return r.Header.Get("X-Caller") },
	})
	require.NoError(t, err)
	for _, c := range []struct {
		caller string
		size   int64
		want   int
	}{{"a", 0, 200}, {"b", 1 << 30, 413}, {"b", 0, 200}, {"a", 0, 429}, {"", 0, 401}} {
		req, w := httptest.NewRequest("POST", "/", nil), httptest.NewRecorder()
		req.Header.Set("X-Caller", c.caller)
		req.ContentLength = c.size
		h.ServeHTTP(w, req)
		assert.Equal(t, c.want, w.Code, c)
		assert.NotContains(t, w.Body.String(), "hunter2")
	}
}

func TestHandlersNameTheirFaults(t *testing.T) {
	e, in := durabletest.Engine(t), standard(t, relay.Inbound{})
	fault := func(_ http.Handler, err error) error { return err }
	for want, err := range map[string]error{
		"Inbound.Verify is nil": fault(relay.StartHandler(e, echo[int](), nil, relay.Inbound{})),
		"must not be negative":  fault(relay.StartHandler(e, echo[int](), nil, standard(t, relay.Inbound{Rate: -1}))),
		"the engine is nil":     fault(relay.StartHandler(nil, echo[int](), nil, in)),
		"a nil workflow":        fault(relay.StartHandler[int, int](e, nil, nil, in)),
		"which run":             fault(relay.SignalHandler(e, happened, nil, in)),
	} {
		assert.ErrorIs(t, err, durable.ErrInvalid)
		assert.ErrorContains(t, err, want)
	}
}

func TestARelaysRetryStartsNoSecondRun(t *testing.T) {
	var h http.Handler
	url := listen(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Upstash-Retried") == "0" {
			h.ServeHTTP(httptest.NewRecorder(), req)
			panic(http.ErrAbortHandler) // The answer is lost.
		}
		h.ServeHTTP(w, req)
	}))
	verify, err := relay.QStash(url, nextKey, key)
	require.NoError(t, err)
	there := durabletest.Engine(t)
	h, err = relay.StartHandler(there, echo[int](), nil, relay.Inbound{Verify: verify})
	require.NoError(t, err)

	r := newRig(t, relay.Config{Allow: []string{url}}, nil)
	id := r.publish(relay.Message{URL: url + "/?a=b", Body: []byte("7")}).MessageID
	r.drain()
	assert.Equal(t, durable.StatusCompleted, r.record(id).Status)
	assert.Len(t, r.record(id).Attempts, 2)
	assert.Equal(t, 1, countRuns(t, there))
}
