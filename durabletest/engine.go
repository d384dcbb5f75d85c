package durabletest

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"

	"github.com/durable/durable"
)

// Engine returns an engine on an empty SQLite database in memory, which logs to
// the test. When the test ends, the database is checked and the engine closed; damage,
// or a step that ignores its context, fails the test.
//
// Under [testing/synctest.Test], call it inside the bubble.
func Engine(t testing.TB, opts ...durable.Option) *durable.Engine {
	t.Helper()
	e, err := durable.Open(":memory:", logTo(t), durable.Options(opts...))
	if err != nil {
		t.Fatalf("durabletest: %v", err)
	}
	t.Cleanup(func() { checkAndClose(t, e) })
	return e
}

// Serve runs a worker, as [durable.Engine.Serve] does, until the test ends or stop
// is called. stop returns when the worker has.
//
// A worker that cannot start fails the test and closes the engine, so that the
// test's waits return instead of hanging.
func Serve(t testing.TB, e *durable.Engine, opts ...durable.ServeOption) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var worker sync.WaitGroup
	worker.Go(func() {
		if err := e.Serve(ctx, opts...); err != nil && !errors.Is(err, durable.ErrClosed) {
			t.Errorf("durabletest: the worker stopped: %v", err)
			_ = e.Close() // The test has failed already.
		}
	})
	stop = func() {
		cancel()
		worker.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func logTo(t testing.TB) durable.Option {
	return durable.Logger(slog.New(slog.NewTextHandler(t.Output(), nil)))
}

func checkAndClose(t testing.TB, e *durable.Engine) {
	// The test's own context has ended by the time of its clean-up.
	faults, err := e.Check(context.Background())
	if err != nil && !errors.Is(err, durable.ErrClosed) {
		t.Errorf("durabletest: checking the database: %v", err)
	}
	for _, fault := range faults {
		t.Errorf("durabletest: the database is damaged: %s", fault)
	}
	if err := e.Close(); err != nil {
		t.Errorf("durabletest: %v", err)
	}
}
