// Package rig executes runs on a real store without the public API, for the tests of
// the engine's parts.
package rig

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// ID is that of the run that [Rig.Run] executes.
const ID = "run"

// ErrBroken is a failure for steps to return.
var ErrBroken = errors.New("it is broken")

// Rig is an engine on a database in memory.
type Rig struct {
	*testing.T
	Engine *engine.Engine
}

// stepError stands in for the public error of a step.
type stepError struct{ *fault.Failure }

func (e stepError) Error() string { return e.Step + ": " + e.Err.Error() }
func (e stepError) Unwrap() error { return e.Err }

// Test calls test with a new rig, in virtual time.
func Test(t *testing.T, test func(Rig)) {
	synctest.Test(t, func(t *testing.T) {
		s, err := sqlite.Open(":memory:")
		require.NoError(t, err)
		e := engine.New(&env.Env{
			Store: s, Log: slog.New(slog.DiscardHandler), MaxPayload: 1 << 20,
			StepError: func(f *fault.Failure) error { return stepError{f} },
			AsFailure: func(err error) (*fault.Failure, bool) {
				f, ok := err.(stepError) //nolint:errorlint // The caller unwraps.
				return f.Failure, ok
			},
		})
		defer func() { assert.NoError(t, e.Close(0)) }()
		test(Rig{t, e})
	})
}

// Request asks for a run of fn, whose workflow has the run's ID as its name.
func Request(id string, fn func(context.Context) error) *engine.Request {
	body := func(ctx context.Context) ([]byte, error) { return []byte("1"), fn(ctx) }
	w := engine.Workflow{Name: id, Bind: func([]byte) execution.Body { return body }}
	return &engine.Request{Workflow: w, ID: id, Input: []byte("null"), Body: body}
}

// Run executes, resumes or retries the run [ID].
func (r Rig) Run(fn func(context.Context) error) error {
	_, err := r.Engine.Run(r.Context(), Request(ID, fn))
	return err
}

// Partly executes fn as the run [ID], and interrupts the run when fn returns.
func (r Rig) Partly(fn func(context.Context) error) {
	ctx, interrupt := context.WithCancel(r.Context())
	_, err := r.Engine.Run(ctx, Request(ID, func(ctx context.Context) error {
		defer interrupt()
		return fn(ctx)
	}))
	interrupt()
	require.ErrorIs(r, err, fault.ErrInterrupted)
}

// Status returns a run's.
func (r Rig) Status(id string) store.Status {
	run, err := r.Engine.Get(r.Context(), id, false)
	require.NoError(r, err)
	return run.Status
}

// Records returns the path and the status of each record of the run [ID], in order.
func (r Rig) Records() (all []string) {
	for s, err := range history.Steps(r.Context(), r.Engine.Store, store.StepsRequest{RunID: ID}) {
		require.NoError(r, err)
		all = append(all, s.Path+" "+string(s.Status))
	}
	return all
}

// Call returns a numbered call that is not retried.
func Call(name string) *step.Call { return &step.Call{Identity: history.Identity{Task: name}} }

// Do makes a numbered call that ends with err.
func Do(ctx context.Context, name string, err error) error {
	_, err = step.Run(ctx, runctx.From(ctx), Call(name), func(context.Context) (int, error) { return 1, err })
	return err
}
