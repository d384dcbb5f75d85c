package httpcall_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/durabletest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type none = struct{}

var noDelay = durable.Backoff(backoff.Constant(0))

// service is a loopback server that remembers its requests.
type service struct {
	*httptest.Server
	mu       sync.Mutex
	requests []request
}

type request struct {
	*http.Request
	body string
}

// newService answers with handle, which gets the number of the request, from 1.
func newService(t *testing.T, handle func(w http.ResponseWriter, r *http.Request, n int)) *service {
	s := &service{}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		s.mu.Lock()
		s.requests = append(s.requests, request{r.Clone(context.Background()), string(body)})
		n := len(s.requests)
		s.mu.Unlock()
		handle(w, r, n)
	}))
	t.Cleanup(s.Close)
	return s
}

func answer(status int, body string) func(http.ResponseWriter, *http.Request, int) {
	return func(w http.ResponseWriter, _ *http.Request, _ int) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func (s *service) seen() []request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

func (s *service) keys() (keys []string) {
	for _, r := range s.seen() {
		keys = append(keys, r.Header.Get("Idempotency-Key"))
	}
	return keys
}

// run executes body as the run "r".
func run(ctx context.Context, e *durable.Engine, body func(context.Context) error) error {
	_, err := durable.NewWorkflow("w", func(ctx context.Context, _ none) (none, error) {
		return none{}, body(ctx)
	}).Run(ctx, e, none{}, durable.RunID("r"))
	return err
}

// liveAndReplayed executes body, interrupts its run, and executes it again.
func liveAndReplayed(t *testing.T, e *durable.Engine, body func(ctx context.Context, replay bool)) {
	t.Helper()
	if e == nil {
		e = durabletest.Engine(t)
	}
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	require.ErrorIs(t, run(ctx, e, func(ctx context.Context) error {
		body(ctx, false)
		interrupt()
		<-ctx.Done()
		return errors.New("interrupted")
	}), durable.ErrInterrupted)
	replayed := false
	require.NoError(t, run(t.Context(), e, func(ctx context.Context) error {
		body(ctx, true)
		replayed = true
		return nil
	}))
	require.True(t, replayed)
}
