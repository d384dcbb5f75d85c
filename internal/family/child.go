// Package family is runs that start, wait for and need one another: children
// (child.go), calling them off (cancel.go), and keeping what is needed (needs.go, prune.go).
package family

import (
	"context"
	"errors"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// identify makes a call stand for a request.
func identify(c *step.Call, kind string, req *engine.Request) *step.Call {
	c.Kind, c.Task, c.OnChange = kind, req.Workflow.Name, req.OnChange
	sum := req.Sum()
	c.Sum, c.HasInput = fingerprint.Strings(req.ID, string(sum[:])), true
	// A record made for another ID is of another run. With the same ID, the run
	// itself keeps its recorded input.
	if req.ID != "" && c.OnChange == history.Reuse {
		c.OnChange = history.Reset
	}
	return c
}

// name gives a request that a step makes the ID that its run has on every replay.
func name(req *engine.Request, l *step.Live) {
	req.Origin = l.Key()
	reopened := l.Status == store.StepReopened
	if req.ID == "" && reopened {
		req.OnChange = history.Reset // The input may be what was mended.
	}
	switch {
	case l.Detail.Run != nil && (req.ID == "" || !reopened):
		req.ID = string(l.Detail.Run)
	case req.ID == "":
		req.ID = engine.DerivedID(req.Workflow.Name, req.Origin)
	}
}

// Call starts a child run, once across replays, and returns its output.
func Call[O any](ctx context.Context, s *runctx.Scope, c *step.Call, req *engine.Request) (O, error) {
	e := engine.Of(s)
	return step.Resolve(ctx, s, identify(c, steppath.Child, req), func(ctx context.Context, l *step.Live) (out O, err error) {
		req.Parent, req.Called = l.Run.ID, true
		name(req, l)
		f := &engine.Follower{ID: req.ID, Req: req, Queued: true, Step: l}
		reopened, waited := l.Status == store.StepReopened, l.Waiting()
		if err := enter(ctx, l, true); err != nil {
			return out, err
		}
		if ahead, err := waitsBehind(ctx, e, l.Run, req); err != nil {
			return out, engine.Conclude(ctx, l, err)
		} else if ahead != nil && !waited {
			return out, l.Fail(fault.Invalid("it would wait for run %q to finish, which waits for it: they have one key in queue %q, which is InOrder; "+
				"give the child another QueueKey, or use Spawn", ahead.ID, req.Queue.Name))
		}
		// The step is recorded before a child exists, so that cancelling finds every
		// child, but after an old child is given another go, so that a crash cannot lose that.
		wanted := func() bool { return l.Run.Sched.Stopped() == nil && ctx.Err() == nil }
		if !waited && wanted() {
			_, err = revive(ctx, e, req.ID, false)
		}
		// A step that has begun to wait has its run of the child, whoever started that.
		req.Restart = req.Restart && !waited
		again := reopened
		if err == nil && req.Restart && !reopened {
			again, err = restartable(ctx, e, req.ID)
		}
		if err == nil && !again {
			err = noteAwaiting(l, req.ID)
		}
		if err == nil && wanted() {
			var p engine.Placed
			p, err = e.Place(ctx, req, engine.Manner{Own: !waited && !again && req.Queue == nil, Retry: !waited})
			if f.First = &p; err == nil && !waited {
				sayIfDone(e, req, &p)
			}
		}
		if err == nil {
			err = noteAwaiting(l, req.ID)
		}
		if err != nil && (ctx.Err() == nil || !l.Waiting()) {
			return out, engine.Conclude(ctx, l, err)
		}
		return await[O](ctx, e, f, true)
	})
}

// waitsBehind returns the caller, or the ancestor of it, that a child would be behind in its queue.
func waitsBehind(ctx context.Context, e *engine.Engine, r *runctx.Run, req *engine.Request) (*runctx.Run, error) {
	if req.Queue == nil {
		return nil, nil
	}
	for r != nil && (r.Record.Run.Queue != req.Queue.Name || r.Record.Run.QueueKey != req.QueueKey) {
		r = r.Parent
	}
	if r == nil || req.Queue.InOrder {
		return r, nil
	}
	if ordered, err := e.InOrder(ctx, req.Queue.Name); !ordered {
		return nil, err
	}
	return r, nil
}

// restartable reports whether a run exists that RestartIfDone would start afresh.
func restartable(ctx context.Context, e *engine.Engine, id string) (bool, error) {
	run, err := e.Get(ctx, id, false)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil && lifecycle.Restart.From(run.Status), err
}

// sayIfDone logs that a child has run for another call already.
func sayIfDone(e *engine.Engine, req *engine.Request, p *engine.Placed) {
	if p.Status != store.Completed {
		return
	}
	if detail, _ := record.OfRun(&p.Run); detail.Origin != req.Origin {
		e.Log.Info("durable: a child with an ID of its own has completed before, so nothing ran and its recorded output is returned; "+
			"to run it afresh for each parent, give it no ID, or use RestartIfDone()", "run", req.Parent, "child", p.ID)
	}
}

// enter lets a step that follows a run begin. One that has begun to wait for its child
// goes on though the run is stopped or ctx has ended, in order to call the child off.
func enter(ctx context.Context, l *step.Live, child bool) error {
	s := l.Run.Sched
	l.Exempt = child && l.Detail.Run != nil && (s.Refusal() == nil || s.Stopped() != nil)
	gated := ctx
	if l.Exempt {
		gated = context.WithoutCancel(ctx)
	}
	if err := l.Reach(gated); err != nil {
		return l.Stopped(ctx, err)
	}
	return nil
}

func noteAwaiting(l *step.Live, id string) error {
	if l.Waiting() {
		return nil
	}
	// A halt may have kept the child from getting another go, which a waiting step does not give.
	if err := l.Run.Sched.Halted(); err != nil {
		return err
	}
	l.Detail.Run = []byte(id)
	return l.Note(store.StepWaiting)
}

// Start starts a run of an engine from inside another run, once across replays, and
// returns its ID. With child set, the run is the other's child.
func Start(ctx context.Context, e *engine.Engine, s *runctx.Scope, c *step.Call, req *engine.Request, child bool) (string, error) {
	if !child {
		if _, err := env.Need[store.Dispatcher](e.Env, "Start"); err != nil {
			return "", err
		}
	}
	id, err := step.Resolve(ctx, s, identify(c, steppath.Start, req), func(ctx context.Context, l *step.Live) (string, error) {
		if err := l.Reach(ctx); err != nil {
			return "", l.Stopped(ctx, err)
		}
		if name(req, l); child {
			req.Parent = l.Run.ID
		}
		p, err := e.Place(ctx, req, engine.Manner{})
		if err != nil {
			return "", engine.Conclude(ctx, l, err)
		}
		if child {
			sayIfDone(e, req, &p)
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
	if child && s.Run.Sched.Host().Worker == nil {
		background(ctx, e, id, req.Workflow)
	}
	return id, nil
}

// background executes a spawned child of a run that has no worker.
func background(ctx context.Context, e *engine.Engine, id string, w engine.Workflow) {
	ctx, done, err := e.Bind(context.WithoutCancel(ctx))
	if err != nil {
		return // The engine is closing, and the child stays pending.
	}
	go func() {
		defer done()
		_, err := e.Follow(ctx, &engine.Follower{ID: id, Req: stored(w), Queued: true})
		if err != nil && ctx.Err() == nil && e.Alive.Err() == nil && !errors.Is(err, store.ErrNotFound) {
			e.Log.Warn("durable: a spawned child could not be executed, and is left for a worker or for Wait", "run", id, "error", err)
		}
	}()
}

// stored returns a request for a run of the workflow, with whatever input it has.
func stored(w engine.Workflow) *engine.Request {
	return &engine.Request{Workflow: w, OnChange: history.Reuse}
}

// Await returns the output of a run of an engine from inside another run, as a step.
// spawned means that the other run has spawned it, which several may have.
func Await[O any](ctx context.Context, e *engine.Engine, s *runctx.Scope, id string, w engine.Workflow, spawned bool) (O, error) {
	c := &step.Call{Identity: history.Identity{Kind: steppath.Await, Task: w.Name, Sum: fingerprint.Strings(id), HasInput: true}}
	c.OnChange = history.Reset
	if e != engine.Of(s) {
		// This store knows nothing of that run, so the wait is an ordinary step.
		return step.Run(ctx, s, c, func(ctx context.Context) (out O, err error) {
			data, err := e.Wait(ctx, id, w.Name)
			if err != nil {
				return out, err
			}
			return codec.Decode[O](data)
		})
	}
	return step.Resolve(ctx, s, c, func(ctx context.Context, l *step.Live) (out O, err error) {
		f := &engine.Follower{ID: id, Workflow: w.Name, Queued: true, Step: l}
		run, err := e.ReadFor(context.WithoutCancel(ctx), f, false)
		child := err == nil && (run.Parent == l.Run.ID || spawned)
		l.Detail.Spawned = child && run.Parent != l.Run.ID
		if err := enter(ctx, l, child); err != nil {
			return out, err
		}
		if child {
			f.Req = stored(w)
		}
		if child && !l.Waiting() && l.Run.Sched.Stopped() == nil && ctx.Err() == nil {
			_, err = revive(ctx, e, id, l.Status == store.StepReopened)
		}
		if err == nil && run.Status != store.Completed {
			err = noteAwaiting(l, id)
		}
		if err != nil {
			return out, engine.Conclude(ctx, l, err)
		}
		l.Detail.Run = []byte(id)
		return await[O](ctx, e, f, child)
	})
}

// revive gives a child another go if a parent called it off and it is now wanted
// after all or, with failed set, if it has failed or is blocked. It reports whether
// the child was such a one.
func revive(ctx context.Context, e *engine.Engine, id string, failed bool) (bool, error) {
	child, err := e.Get(ctx, id, false)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	detail, err := record.OfRun(&child)
	move := lifecycle.Resume
	if wasCalledOff(detail.Cancel) && lifecycle.Revive.From(child.Status) {
		move = lifecycle.Revive
	} else if err != nil || !failed || !move.From(child.Status) {
		return false, err
	}
	err = e.Edit(ctx, id, func(run *store.Run, detail *record.Run) (store.CommitRequest, error) {
		if run.Status != child.Status {
			return store.CommitRequest{}, nil
		}
		if run.Status == store.Compensated {
			return e.StartOver(ctx, run, detail)
		}
		return e.Reopen(ctx, move, run, detail, history.Decision{})
	})
	if errors.Is(err, store.ErrOwned) {
		err = nil
	}
	return true, err
}
