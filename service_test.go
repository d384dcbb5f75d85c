package durable_test

import (
	"context"
	"fmt"
	"sync"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// service is a task that stands for another system. It notes its name and its input
// each time that it has its effect.
type service struct {
	*durable.Task[string, string]
	down sync.Map
}

// service returns a service that fails for the inputs in down until it is mended.
func (s *site) service(name string, down ...string) *service {
	v := &service{}
	for _, in := range down {
		v.down.Store(in, true)
	}
	v.Task = durable.NewTask(name, func(_ context.Context, in string) (string, error) {
		if _, down := v.down.Load(in); down {
			return "", fmt.Errorf("%s is down for %s", name, in)
		}
		s.note(name + " " + in)
		return name + " " + in, nil
	}, once)
	return v
}

func (v *service) mend() { v.down.Clear() }

func (v *service) call(ctx context.Context, in string, opts ...durable.CallOption) error {
	return errOf(v.Call(ctx, in, opts...))
}

// inTurn returns a function that calls each of the parts, until one fails.
func inTurn(parts ...func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		for _, part := range parts {
			if err := part(ctx); err != nil {
				return err
			}
		}
		return nil
	}
}

// doing returns a part of a workflow that is one step.
func (s *site) doing(name string, opts ...durable.CallOption) func(context.Context) error {
	return func(ctx context.Context) error { return s.do(ctx, name, nil, opts...) }
}

// booking returns a part of a workflow that books something and registers its undo.
func (s *site) booking(what string) func(context.Context) error {
	return func(ctx context.Context) error {
		err := s.service("book").call(ctx, what, durable.StepID(what))
		if err == nil {
			durable.Compensate(ctx, s.service("unbook").Task, what, durable.StepID(what))
		}
		return err
	}
}

func awaitPing(ctx context.Context) error { return errOf(ping.Wait(ctx)) }

func branch(name string, fn func(context.Context) error) durable.Branch {
	return durable.NewBranch(name, nil, func(ctx context.Context) (none, error) { return none{}, fn(ctx) })
}

func calling(w *durable.Workflow[none, none]) func(context.Context) error {
	return func(ctx context.Context) error { return errOf(w.Call(ctx, none{})) }
}

// anonymous returns a workflow whose runs have no ID of their own.
func anonymous(name string, fn func(context.Context) error, opts ...durable.WorkflowOption) *durable.Workflow[none, none] {
	return durable.NewWorkflow(name, func(ctx context.Context, _ none) (none, error) { return none{}, fn(ctx) }, opts...)
}

// takes returns a step that lasts d unless its context ends, and then returns err.
func takes(name string, d time.Duration, err error) func(context.Context) error {
	return func(ctx context.Context) error {
		return durable.Do(ctx, name, func(ctx context.Context) error {
			if cut := durable.Sleep(ctx, d); cut != nil {
				return cut
			}
			return err
		}, once)
	}
}

// pass lets virtual time go by, and returns when nothing is left to do.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// killed executes fn as the run "run" until it has nothing to do, and then has its
// process die. It needs virtual time.
func (s *site) killed(fn func(context.Context) error) {
	s.Helper()
	dying := s.engine()
	result := background(func() error { return s.run(dying, fn) })
	synctest.Wait()
	s.crash(dying)
	require.NoError(s, dying.Close())
	require.ErrorIs(s, result(), durable.ErrInterrupted)
}

// blocks requires that err is that of the blocked run "run", and has each of the texts.
func (s *site) blocks(e *durable.Engine, err error, texts ...string) {
	s.Helper()
	require.ErrorIs(s, err, durable.ErrBlocked)
	s.is(e, "run", durable.StatusBlocked)
	for _, text := range texts {
		require.ErrorContains(s, err, text)
	}
}

func (s *site) is(e *durable.Engine, id string, status durable.Status) {
	s.Helper()
	run := s.get(e, id)
	require.Equal(s, status, run.Status, "run %s, whose error is %v", id, run.Err)
}

// asked returns the one open prompt of the run "run".
func (s *site) asked(e *durable.Engine) durable.Prompt {
	s.Helper()
	prompts := all(s, e.Prompts(s.ctx, "run"))
	require.Len(s, prompts, 1)
	return prompts[0]
}
