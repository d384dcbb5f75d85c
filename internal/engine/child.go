package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// identify makes a call stand for a request.
func identify(c *runctx.Call, kind string, req *Request) *runctx.Call {
	c.Kind, c.Task, c.OnChange = kind, req.Workflow.Name, req.OnChange
	c.Sum, c.HasInput = fingerprint.Strings(req.ID, string(req.Fingerprint[:])), true
	return c
}

// name gives a request that a step makes the ID that its run has on every replay.
func name(req *Request, l *runctx.Live) {
	req.Origin = l.Key()
	reopened := l.Status == store.StepReopened
	if req.ID == "" && reopened {
		req.OnChange = runctx.Reset // The input may be what was mended.
	}
	switch {
	case l.Detail.Run != nil && (req.ID == "" || !reopened):
		req.ID = string(l.Detail.Run)
	case req.ID == "":
		req.ID = req.Workflow.Name + "-" + req.Origin
	}
}

// CallChild starts a child run, once across replays, and returns its output.
func CallChild[O any](ctx context.Context, s *runctx.Scope, c *runctx.Call, req *Request) (O, error) {
	e := Of(s)
	return runctx.Resolve(ctx, s, identify(c, steppath.Child, req), func(l *runctx.Live) (out O, err error) {
		req.Parent, req.Called = l.Exec().Claim().RunID, true
		name(req, l)
		f := &follower{id: req.ID, req: req, queued: true, step: l}
		reopened, waited := l.Status == store.StepReopened, l.Waiting()
		if err := enter(ctx, f, true); err != nil {
			return out, err
		}
		// The step is recorded before a child exists, so that cancelling finds every
		// child, but after an old child is given another go, so that a crash cannot lose that.
		if !waited {
			err = e.reviveByID(ctx, req.ID, req.Parent)
		}
		if err == nil && !reopened {
			err = noteAwaiting(l, req.ID)
		}
		if err == nil && !l.Exec().Cancelled() && ctx.Err() == nil {
			var p placed
			p, err = e.place(ctx, req, manner{own: !waited && !reopened && req.Queue == nil, retry: !waited})
			f.first = &p
		}
		if err == nil {
			err = noteAwaiting(l, req.ID)
		}
		if err != nil {
			return out, conclude(ctx, l, err)
		}
		return await[O](ctx, e, f, true)
	})
}

// enter lets a step that follows a run begin. One that was waiting for its child
// goes on though the run is cancelled or ctx has ended, in order to cancel the child.
func enter(ctx context.Context, f *follower, child bool) error {
	l := f.step
	l.Stubborn = child && l.Waiting() && (l.Exec().Refusal() == nil || l.Exec().Cancelled())
	gated := ctx
	if l.Stubborn {
		gated = context.WithoutCancel(ctx)
	}
	if err := l.Gate(gated); err != nil {
		return l.Stopped(ctx, err)
	}
	return nil
}

func noteAwaiting(l *runctx.Live, id string) error {
	if l.Waiting() {
		return nil
	}
	l.Detail.Run = []byte(id)
	return l.Note(store.StepWaiting)
}

// StartStep starts a run from inside another, once across replays, and returns
// its ID. With child set, the run is the other's child.
func (e *Engine) StartStep(ctx context.Context, s *runctx.Scope, c *runctx.Call, req *Request, child bool) (string, error) {
	if !child {
		if _, err := runctx.Need[store.Dispatcher](e.Env, "Start"); err != nil {
			return "", err
		}
	}
	id, err := runctx.Resolve(ctx, s, identify(c, steppath.Start, req), func(l *runctx.Live) (string, error) {
		if err := l.Gate(ctx); err != nil {
			return "", l.Stopped(ctx, err)
		}
		if name(req, l); child {
			req.Parent = l.Exec().Claim().RunID
		}
		if _, err := e.place(ctx, req, manner{}); err != nil {
			return "", conclude(ctx, l, err)
		}
		l.Detail.Run = []byte(req.ID)
		id := steppath.Text(req.ID)
		data, _ := codec.Encode(id) // Escaped text always encodes.
		return id, l.Complete(data)
	})
	if err != nil {
		return "", err
	}
	id = steppath.Unescape(id)
	if child && s.Exec().Worker() == nil {
		e.background(ctx, id, req.Workflow)
	}
	return id, nil
}

// background executes a spawned child of a run that has no worker.
func (e *Engine) background(ctx context.Context, id string, w Workflow) {
	ctx, done, err := e.Bind(context.WithoutCancel(ctx))
	if err != nil {
		return // The engine is closing, and the child stays pending.
	}
	go func() {
		defer done()
		_, err := e.follow(ctx, &follower{id: id, req: stored(w), queued: true})
		if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrNotFound) {
			e.Log.Warn("durable: a spawned child could not be executed, and is left for a worker or for Wait", "run", id, "error", err)
		}
	}()
}

// stored returns a request for a run of the workflow, with whatever input it has.
func stored(w Workflow) *Request { return &Request{Workflow: w, OnChange: runctx.Reuse} }

// AwaitStep returns the output of a run from inside another, as a step.
func AwaitStep[O any](ctx context.Context, e *Engine, s *runctx.Scope, id string, w Workflow) (O, error) {
	c := &runctx.Call{Kind: steppath.Await, Task: w.Name, Sum: fingerprint.Strings(id), HasInput: true}
	c.OnChange = runctx.Reset
	if e != Of(s) {
		// This store knows nothing of that run, so the wait is an ordinary step.
		return runctx.Step(ctx, s, c, func(ctx context.Context) (out O, err error) {
			data, err := e.Wait(ctx, id, w.Name)
			if err != nil {
				return out, err
			}
			return codec.Decode[O](data)
		})
	}
	return runctx.Resolve(ctx, s, c, func(l *runctx.Live) (out O, err error) {
		f := &follower{id: id, workflow: w.Name, queued: true, step: l}
		run, err := e.readFor(context.WithoutCancel(ctx), f, false)
		child := err == nil && run.Parent == l.Exec().Claim().RunID
		if err := enter(ctx, f, child); err != nil {
			return out, err
		}
		if child {
			f.req = stored(w)
		}
		if child && !l.Waiting() {
			err = e.revive(ctx, &run, l.Status == store.StepReopened)
		}
		if err == nil && run.Status != store.Completed {
			err = noteAwaiting(l, id)
		}
		if err != nil {
			return out, conclude(ctx, l, err)
		}
		l.Detail.Run = []byte(id)
		return await[O](ctx, e, f, child)
	})
}

// revive gives a child another go if its parent called it off and now wants it
// after all or, with failed set, if it has failed or is blocked.
func (e *Engine) revive(ctx context.Context, child *store.Run, failed bool) error {
	detail, err := record.OfRun(child)
	switch wanted := detail.Cancel == calledOff(child.Parent); {
	case err != nil:
	case wanted && child.Status == store.Compensated:
		err = e.Rewind(ctx, child.ID, "")
	case wanted && child.Status == store.Cancelled, failed && retriable(child.Status):
		err = e.edit(ctx, child.ID, func(run *store.Run, detail *record.Run) (store.CommitRequest, error) {
			if run.Status != child.Status {
				return store.CommitRequest{}, nil
			}
			return e.reopen(ctx, run, detail, Reopening{})
		})
	}
	if errors.Is(err, store.ErrOwned) {
		return nil
	}
	return err
}

func (e *Engine) reviveByID(ctx context.Context, id, parent string) error {
	child, err := e.Get(ctx, id, false)
	if errors.Is(err, store.ErrNotFound) || err == nil && child.Parent != parent {
		return nil
	} else if err != nil {
		return err
	}
	return e.revive(ctx, &child, false)
}

// await follows a run for a step, and records its outcome as the step's. A child
// is cancelled if the step's own run is, and a called one also if ctx ends. The step
// then waits for it to end, so that its undo tasks run.
func await[O any](ctx context.Context, e *Engine, f *follower, child bool) (out O, err error) {
	l, x := f.step, f.step.Exec()
	if (f.first == nil || !f.first.mine) && x.Executes(e.Env, f.id) {
		return out, l.Fail(waitsForItself(f.id))
	}
	called := child && f.req.Called
	unwanted := func() bool { return x.Halted() == nil && (child && x.Cancelled() || called && ctx.Err() != nil) }
	pass := func() {
		if unwanted() {
			if err := e.Cancel(context.WithoutCancel(ctx), f.id, calledOff(x.Claim().RunID)); err != nil && !Verdict(err) {
				_ = x.StoreFailed(err)
			}
		}
	}
	l.Stubborn = child
	pass()
	defer x.OnRefusal(pass)()
	defer context.AfterFunc(ctx, pass)()
	// A child that the step executes is not cut off with the call.
	steady, stop := x.Steady(l.Traced)
	defer stop()
	l.Traced = steady

	outcome, err := e.follow(ctx, f)
	if err != nil && ctx.Err() != nil && unwanted() {
		pass()
		f.first = nil
		outcome, err = e.follow(steady, f)
	}
	switch {
	case err == nil && outcome.Status == store.Completed:
		if out, err = runctx.Restore[O](x, l.Path(), outcome.Output); err == nil {
			err = l.Complete(outcome.Output)
		}
		return out, err
	case err == nil && outcome.Status == store.Interrupted:
		if err := l.Ready(steady); err != nil {
			return out, l.Stopped(ctx, err)
		}
		return out, x.StoreFailed(outcome.Err)
	case unwanted() && (err == nil || Verdict(err)):
		return out, l.Stopped(ctx, cmp.Or(x.Refusal(), ctx.Err()))
	case err == nil && outcome.Status == store.Blocked && child:
		// Failing would compensate for what a person can still mend. Resuming the
		// parent retries the child, because its step is reopened.
		if err := l.Note(store.StepReopened); err != nil {
			return out, err
		}
		return out, x.Block(fmt.Errorf("its child is blocked; mend that, then Retry this run: %w", outcome.Err))
	case err == nil:
		return out, l.Fail(outcome.Err)
	case unwanted():
		return out, conclude(steady, l, err)
	default:
		return out, conclude(ctx, l, err)
	}
}

// Verdict reports whether an error is an answer about a run, rather than a fault of the store.
func Verdict(err error) bool {
	for _, answer := range []error{
		store.ErrNotFound, store.ErrFinished, store.ErrOwned, runctx.ErrInputChanged, errOtherWorkflow, errors.ErrUnsupported,
	} {
		if errors.Is(err, answer) {
			return true
		}
	}
	return false
}

// conclude ends a step whose use of the engine failed. Only a verdict is recorded.
func conclude(ctx context.Context, l *runctx.Live, err error) error {
	if stop, ok := errors.AsType[stopped](err); ok {
		return l.Stopped(ctx, stop.error)
	}
	switch {
	case ctx.Err() != nil || l.Exec().Halted() != nil:
		return l.Stopped(ctx, ctx.Err())
	case Verdict(err):
		return l.Fail(err)
	default:
		return l.Exec().StoreFailed(err)
	}
}
