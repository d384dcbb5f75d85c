package durable_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

func TestMain(m *testing.M) {
	if name := os.Getenv(childVariable); name != "" {
		childMain(name)
		return
	}
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		if shared.drop != nil {
			_ = shared.drop()
		}
		_ = server.Close()
		os.Exit(code)
	}))
}

var server pgtest.Shared

// shared is the PostgreSQL database in which each test has a schema of its own.
var shared struct {
	sync.Once
	url  string
	drop func() error
	err  error
}

func database(s *pgtest.Server) (string, error) {
	shared.Do(func() { shared.url, shared.drop, shared.err = s.CreateDatabase() })
	return shared.url, shared.err
}

type none = struct{}

var (
	errBoom = errors.New("boom")
	noDelay = durable.Backoff(backoff.Constant(0))
	once    = durable.Retries(0)
)

// patience bounds a wait for something that should happen at once.
const patience = 60 * time.Second

// site is one database, and what happened in the engines that were opened on it.
type site struct {
	*testing.T
	ctx  context.Context
	path string // empty unless the store is SQLite
	open func() (store.Store, error)

	mu     sync.Mutex
	logs   bytes.Buffer
	calls  []string
	stores map[*durable.Engine]store.Store
}

func newSite(t *testing.T, open func() (store.Store, error)) *site {
	return &site{T: t, ctx: t.Context(), open: open, stores: map[*durable.Engine]store.Store{}}
}

func sqliteSite(t *testing.T) *site {
	path := filepath.Join(t.TempDir(), "test.db")
	s := newSite(t, func() (store.Store, error) { return sqlite.Open(path, sqlite.SyncNormal()) })
	s.path = path
	return s
}

// everyStore runs a test on each SQL store.
func everyStore(t *testing.T, test func(*site)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(sqliteSite(t)) })
	t.Run("postgres", func(t *testing.T) {
		url, err := database(server.Get(t))
		require.NoError(t, err)
		schema := postgres.Schema("s" + strings.ToLower(rand.Text()))
		test(newSite(t, func() (store.Store, error) { return postgres.Open(t.Context(), url, schema) }))
	})
}

// virtually runs a test on a SQLite file, in virtual time.
func virtually(t *testing.T, test func(*site)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(sqliteSite(t)) })
}

// engine opens another engine on the database, as a new process would.
func (s *site) engine(opts ...durable.Option) *durable.Engine {
	s.Helper()
	st, err := s.open()
	require.NoError(s, err)
	return s.engineOn(st, opts...)
}

func (s *site) engineOn(st store.Store, opts ...durable.Option) *durable.Engine {
	s.Helper()
	e, err := durable.New(st, durable.Logger(slog.New(slog.NewTextHandler(s, nil))), durable.Options(opts...))
	require.NoError(s, err)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stores[e] = st
	s.Cleanup(func() { _ = e.Close() })
	return e
}

// crash takes an engine's store away, so that it records nothing more and its
// runs read as those of a dead process.
func (s *site) crash(e *durable.Engine) {
	s.mu.Lock()
	st := s.stores[e]
	s.mu.Unlock()
	require.NoError(s, st.Close())
}

func (s *site) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.logs.Write(p)
}

func (s *site) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.logs.String()
}

// note records that something ran.
func (s *site) note(what string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls = append(s.calls, what)
}

// ran returns what has run since it was last called.
func (s *site) ran() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := s.calls
	s.calls = nil
	return calls
}

// do is a step that notes its name and returns err.
func (s *site) do(ctx context.Context, name string, err error, opts ...durable.CallOption) error {
	return durable.Do(ctx, name, func(context.Context) error {
		s.note(name)
		return err
	}, append([]durable.CallOption{once}, opts...)...)
}

// upper is a task that notes its input, and fails for one that starts with "bad".
func (s *site) upper(opts ...durable.TaskOption) *durable.Task[string, string] {
	return durable.NewTask("upper", func(_ context.Context, in string) (string, error) {
		if s.note(in); strings.HasPrefix(in, "bad") {
			return "", errBoom
		}
		return strings.ToUpper(in), nil
	}, append([]durable.TaskOption{once}, opts...)...)
}

// flow returns a workflow whose only run has the ID "run".
func flow(fn func(context.Context) error, opts ...durable.WorkflowOption) *durable.Workflow[none, none] {
	return named("run", fn, opts...)
}

// named returns a workflow whose name is also the ID of its run.
func named(name string, fn func(context.Context) error, opts ...durable.WorkflowOption) *durable.Workflow[none, none] {
	return durable.NewWorkflow(name, func(ctx context.Context, _ none) (none, error) { return none{}, fn(ctx) },
		append([]durable.WorkflowOption{durable.ID(name)}, opts...)...)
}

// run executes fn as the run "run".
func (s *site) run(e *durable.Engine, fn func(context.Context) error, opts ...durable.WorkflowOption) error {
	_, err := flow(fn, opts...).Run(s.ctx, e, none{})
	return err
}

// partly executes fn as the run "run", and interrupts the run as fn returns.
func (s *site) partly(e *durable.Engine, fn func(context.Context) error) {
	s.Helper()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	var inner error
	_, err := flow(func(ctx context.Context) error {
		defer cancel()
		inner = fn(ctx)
		return nil
	}).Run(ctx, e, none{})
	require.NoError(s, inner)
	require.ErrorIs(s, err, durable.ErrInterrupted)
}

// background calls fn on a goroutine, and returns a function that waits for its error.
func background(fn func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return sync.OnceValue(func() error { return <-done })
}

// serve runs a worker until stop is called or the test ends.
func (s *site) serve(e *durable.Engine, opts ...durable.ServeOption) (stop func() error) {
	ctx, cancel := context.WithCancel(s.ctx)
	wait := background(func() error { return e.Serve(ctx, opts...) })
	stop = func() error {
		cancel()
		return wait()
	}
	s.Cleanup(func() { _ = stop() })
	return stop
}

func (s *site) start(e *durable.Engine, w *durable.Workflow[none, none], opts ...durable.RunOption) *durable.Handle[none] {
	s.Helper()
	h, err := w.Start(s.ctx, e, none{}, opts...)
	require.NoError(s, err)
	return h
}

func wait[O any](s *site, h *durable.Handle[O]) error {
	_, err := h.Wait(s.ctx)
	return err
}

func (s *site) get(e *durable.Engine, id string) durable.Run {
	s.Helper()
	run, err := e.Get(s.ctx, id)
	require.NoError(s, err)
	return run
}

// until waits for something that only the database shows.
func (s *site) until(what string, happened func() bool) {
	s.Helper()
	for start := time.Now(); !happened(); time.Sleep(2 * time.Millisecond) {
		require.Less(s, time.Since(start), patience, "waiting until %s", what)
	}
}

func (s *site) untilStatus(e *durable.Engine, id string, status durable.Status) {
	s.Helper()
	s.until(id+" is "+string(status), func() bool {
		run, _ := e.Get(s.ctx, id)
		return run.Status == status
	})
}

func (s *site) steps(e *durable.Engine, id string) []durable.StepRecord {
	s.Helper()
	return all(s, e.Steps(s.ctx, id))
}

func (s *site) ids(e *durable.Engine, f durable.Filter) (ids []string) {
	s.Helper()
	for _, run := range all(s, e.Runs(s.ctx, f)) {
		ids = append(ids, run.ID)
	}
	return ids
}

func all[T any](s *site, seq func(func(T, error) bool)) (values []T) {
	s.Helper()
	for v, err := range seq {
		require.NoError(s, err)
		values = append(values, v)
	}
	return values
}

// gauge tracks the most that were inside something at once.
type gauge struct {
	mu        sync.Mutex
	now, most int
}

func (g *gauge) enter() (leave func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.now++
	g.most = max(g.most, g.now)
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.now--
	}
}
