package notify_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/notify"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const botToken = "123456:SECRET-bot_token"

type received struct {
	Line   string
	Header http.Header
	Body   map[string]any
}

// service is a loopback server that keeps what it is sent.
type service struct {
	URL string
	mu  sync.Mutex
	got []received
}

// serve starts a service. answer, if not nil, answers the n-th request, from 1.
func serve(t *testing.T, answer func(n int, w http.ResponseWriter, r *http.Request)) *service {
	s := &service{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		got := received{Line: r.Method + " " + r.RequestURI, Header: r.Header}
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&got.Body))
		s.mu.Lock()
		s.got = append(s.got, got)
		n := len(s.got)
		s.mu.Unlock()
		if answer != nil {
			answer(n, w, r)
		}
	}))
	t.Cleanup(server.Close)
	s.URL = server.URL
	return s
}

func (s *service) requests() []received {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.got)
}

func (s *service) only(t *testing.T) received {
	t.Helper()
	require.Len(t, s.requests(), 1)
	return s.requests()[0]
}

// field returns a field of each request's body.
func (s *service) field(name string) (values []any) {
	for _, r := range s.requests() {
		values = append(values, r.Body[name])
	}
	return values
}

// patient outlasts any pause of a loaded machine.
var patient = notify.FlushTimeout(1 << 40)

func logged() (*bytes.Buffer, notify.Option) {
	var b bytes.Buffer
	return &b, notify.Logger(slog.New(slog.NewTextHandler(&b, nil)))
}

func open(t *testing.T, notifier durable.Option) *durable.Engine {
	t.Helper()
	e, err := durable.Open(":memory:", notifier, durable.Logger(nil), durable.TaskDefaults(durable.Backoff(backoff.Constant(0))))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, e.Close()) })
	return e
}

// report fails with its input as the error's text, unless that is empty.
var report = durable.NewWorkflow("report", func(_ context.Context, failure []byte) (int, error) {
	if len(failure) > 0 {
		return 0, errors.New(string(failure))
	}
	return 1, nil
})

// fail runs a run that fails, and closes the engine.
func fail(t *testing.T, notifier durable.Option, runID, failure string) {
	t.Helper()
	e := open(t, notifier)
	_, err := report.Run(t.Context(), e, []byte(failure), durable.RunID(runID))
	require.Error(t, err)
	require.NoError(t, e.Close())
}

// flaky has one step, which fails as many times as the input says.
var flaky = durable.NewWorkflow("flaky", func(ctx context.Context, failures int) (int, error) {
	return durable.Step(ctx, "fetch", func(ctx context.Context) (int, error) {
		if durable.Info(ctx).Attempt <= failures {
			return 0, errors.New("no route")
		}
		return 7, nil
	}, durable.Retries(1))
})
