package durable

import (
	"context"
	"database/sql"
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/fingerprint"
)

// Task is a function whose calls are checkpointed. It is a plain value, safe for
// concurrent use, and needs no registration.
type Task[I, O any] struct {
	name string
	fn   func(context.Context, I) (O, error)
	opts []TaskOption
}

// NewTask returns a task. Its name identifies its checkpoints, so renaming it
// makes its steps run again in runs that are under way. O must survive
// encoding/json; I is fingerprinted and never stored.
func NewTask[I, O any](name string, fn func(context.Context, I) (O, error), opts ...TaskOption) *Task[I, O] {
	return &Task[I, O]{name: name, fn: fn, opts: append([]TaskOption(nil), opts...)}
}

// Call returns the recorded outcome of this call if there is one. Otherwise it
// runs the task, with retries, and returns once the outcome is on disk. A failure
// is a [*StepError].
//
// The call is identified by its [StepID], or else by its input. Outside a run,
// and inside another step's function, it is a plain call of the function.
func (t *Task[I, O]) Call(ctx context.Context, in I, opts ...CallOption) (out O, err error) {
	s := runctx.From(ctx)
	if s == nil {
		return t.plain(ctx, in)
	}
	c, err := t.describe(s, in, opts)
	if err != nil {
		return out, err
	}
	return t.step(ctx, s, c, in)
}

func (t *Task[I, O]) plain(ctx context.Context, in I) (out O, err error) {
	if t.fn == nil {
		return out, noFunction("task", t.name)
	}
	return t.fn(ctx, in)
}

// describe returns the call of the task with an input.
func (t *Task[I, O]) describe(s *runctx.Scope, in I, opts []CallOption) (*step.Call, error) {
	c, err := newCall[I](s, t.name, t.fn != nil, t.opts, opts)
	if err != nil {
		return nil, err
	}
	sum, err := t.fingerprint(s, in, c.HasID)
	if err != nil {
		return nil, err
	}
	if c.HasInput {
		sum = fingerprint.Strings(string(sum[:]), string(c.Sum[:])) // It has DependsOn too.
	}
	c.Blank = !c.HasInput && reflect.TypeFor[I]().Size() == 0
	c.Sum, c.HasInput = sum, true
	provide(&c.Call, in, c.depends)
	return &c.Call, nil
}

// provide gives a call what its queues and the cache need to know of its input.
func provide[I any](c *step.Call, in I, depends []any) {
	if len(c.Through) > 0 && slices.ContainsFunc(c.Through, func(t env.Through) bool { return t.Cost != nil }) {
		c.Input = in
	}
	if c.Cache != nil {
		kept := in
		c.Exact = func() (fingerprint.Sum, error) {
			sum, err := fingerprint.Exact(kept)
			if err != nil || depends == nil {
				return sum, err
			}
			return fingerprint.Exact([]any{sum[:], depends})
		}
	}
}

// fingerprint returns that of an input. A call that is named is told from others
// by its name, so its input may hold a stream.
func (t *Task[I, O]) fingerprint(s *runctx.Scope, in I, named bool) (fingerprint.Sum, error) {
	sum, err := fingerprint.For(s.Run.Legacy, in)
	switch {
	case err == nil:
	case !errors.Is(err, fingerprint.ErrStream):
		return sum, fault.Invalid("durable: step %q: its input cannot be fingerprinted: %w", t.name, err)
	case !named:
		return sum, fault.Invalid("durable: step %q cannot be identified by its input: %w; "+
			"give the call a StepID, or pass a path or the bytes instead", t.name, err)
	}
	return sum, nil
}

func (t *Task[I, O]) step(ctx context.Context, s *runctx.Scope, c *step.Call, in I) (O, error) {
	return step.Run(ctx, s, c, func(ctx context.Context) (O, error) { return t.fn(ctx, in) })
}

// Step is [Task.Call] for a function without an input. Without a [StepID], calls
// of one name are numbered in order, so goroutines that repeat a name each need
// a StepID or their own [Scope].
func Step[O any](ctx context.Context, name string, fn func(context.Context) (O, error), opts ...CallOption) (out O, err error) {
	s := runctx.From(ctx)
	if s == nil && fn != nil {
		return fn(ctx)
	}
	c, err := newStep(s, name, fn != nil, opts)
	if err != nil {
		return out, err
	}
	return step.Run(ctx, s, c, fn)
}

// Do is [Step] for a function without a result.
func Do(ctx context.Context, name string, fn func(context.Context) error, opts ...CallOption) error {
	if fn == nil {
		return noFunction("step", name)
	}
	_, err := Step(ctx, name, func(ctx context.Context) (struct{}, error) { return struct{}{}, fn(ctx) }, opts...)
	return err
}

// TxStep is a [Step] whose writes through tx commit together with its checkpoint,
// so they happen exactly once. A failed attempt is rolled back, and one that loses
// its connection starts again. The tables must be in the engine's database: see [Engine.DB].
//
// fn must not commit or roll back tx, and gets an error if it uses the engine.
// On SQLite it holds the write lock, so keep it short. Outside a run, and inside
// another step, there is no checkpoint to commit with, and TxStep is an error.
func TxStep[O any](ctx context.Context, name string, fn func(context.Context, *sql.Tx) (O, error), opts ...CallOption) (out O, err error) {
	s, err := inWorkflow(ctx, "TxStep")
	if err != nil {
		return out, err
	}
	c, err := newStep(s, name, fn != nil, opts)
	if err != nil {
		return out, err
	}
	return step.Tx(ctx, s, c, fn)
}

// Now returns the time, in UTC, at which this call was first made. Calls of one
// name are numbered, as for [Step].
func Now(ctx context.Context, name string) (time.Time, error) {
	return once(ctx, steppath.Now, name, func(context.Context) (time.Time, error) { return time.Now().UTC(), nil })
}

// UUID returns a random UUID that is the same on every replay. Calls of one name
// are numbered, as for [Step].
func UUID(ctx context.Context, name string) (uuid.UUID, error) {
	return once(ctx, steppath.UUID, name, func(context.Context) (uuid.UUID, error) { return uuid.NewRandom() })
}

func once[O any](ctx context.Context, kind, name string, fn func(context.Context) (O, error)) (O, error) {
	if s := runctx.From(ctx); s != nil {
		return step.Run(ctx, s, &step.Call{Identity: history.Identity{Kind: kind, Task: name}}, fn)
	}
	return fn(ctx)
}

// Compensate registers a call of undo for the case that the run fails, times out
// or is cancelled. The registered calls then run newest first, as steps with their
// own retries; one that fails does not stop the rest. From then on the run never
// goes forward again.
//
// That an undo is owed is recorded, and its input is not. If a replay does not
// register it again, the run blocks rather than end without it: see [SkipMissingUndos].
//
// A step that was in flight at a crash has no record. To undo it too, register
// before the step, with an undo task that accepts finding nothing to undo.
// Outside a run, and inside a step's function, Compensate does nothing.
func Compensate[I, O any](ctx context.Context, undo *Task[I, O], in I, opts ...CallOption) {
	s := runctx.Carried(ctx)
	if s == nil {
		return
	}
	c, err := undo.describe(s, in, opts)
	if err != nil {
		_ = s.Run.Sched.Misfit(err) // Every later call returns it.
		return
	}
	c.Kind, c.Cache = steppath.Undo, nil // An undo is called for its effect.
	step.Owe(s, c, func(ctx context.Context) (O, error) { return undo.fn(ctx, in) })
}

func noFunction(what, name string) error {
	return fault.Invalid("durable: %s %q has a nil function", what, name)
}
