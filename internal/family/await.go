package family

import (
	"cmp"
	"context"
	"fmt"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/store"
)

// waiter is a step that waits for a run.
type waiter struct {
	*step.Live
	e   *engine.Engine
	f   *engine.Follower
	ctx context.Context
	// child means that the run is called off if the step's own run is stopped, and
	// called also if ctx ends.
	child, called bool
	intend        func(*record.Cut) error
	handOver      context.CancelFunc

	// turn guards the rest. It is a channel so that waiting for it counts as idle
	// under testing/synctest.
	turn chan struct{}
	// done means that the child has been called off or handed over, or that it is too late.
	done bool
	cut  *record.Cut
}

// await follows a run for a step, and records its outcome as the step's. A step that
// calls its child off then waits for it to end, so that its undo tasks run.
func await[O any](ctx context.Context, e *engine.Engine, f *engine.Follower, child bool) (out O, err error) {
	l, r := f.Step, f.Step.Run
	if (f.First == nil || !f.First.Mine) && r.Executes(e.Env, f.ID) {
		return out, l.Fail(engine.WaitsForItself(f.ID))
	}
	// A child that the step executes is not cut off with the call.
	steady, stop := r.Sched.Steady(l.Traced)
	defer stop()
	l.Traced, l.Exempt = steady, child
	w := &waiter{Live: l, e: e, f: f, ctx: ctx, child: child, called: child && f.Req.Called, cut: l.Detail.Cut, turn: make(chan struct{}, 1)}
	outcome, err := w.follow(steady)

	unwanted := w.unwanted()
	switch {
	case err == nil && outcome.Status == store.Completed:
		if out, err = step.Restore[O](r, l.Path, outcome.Output); err == nil {
			err = l.Complete(outcome.Output)
		}
		return out, err
	case f.HandOver.Err() != nil:
		return out, l.Stopped(ctx, w.reason())
	case err == nil && outcome.Status == store.Interrupted:
		if err := l.Ready(steady); err != nil {
			return out, l.Stopped(ctx, err)
		}
		return out, r.Sched.StoreFailed(outcome.Err)
	case err == nil && outcome.Status == store.Blocked && child && (!unwanted || r.Sched.Stopped() != nil):
		// Failing would compensate for what a person can still mend. Resuming the
		// parent retries the child, because its step is reopened.
		if err := l.Note(store.StepReopened); err != nil {
			return out, err
		}
		return out, r.Sched.Block(fmt.Errorf("%s: %w", fault.ChildBlocked, outcome.Err))
	case unwanted && (err == nil || engine.Verdict(err)):
		return out, l.Stopped(ctx, w.reason())
	case err == nil:
		return out, l.Fail(outcome.Err)
	case unwanted:
		return out, engine.Conclude(steady, l, err)
	default:
		return out, engine.Conclude(ctx, l, err)
	}
}

func (w *waiter) unwanted() bool {
	s := w.Run.Sched
	return s.Halted() == nil && (w.child && s.Stopped() != nil || w.called && w.ctx.Err() != nil)
}

// reason returns why the run is unwanted.
func (w *waiter) reason() error {
	if w.cut != nil {
		return w.ctx.Err()
	}
	return cmp.Or(w.Run.Sched.Refusal(), w.ctx.Err())
}

// follow returns the run's outcome, and calls the run off meanwhile if it comes to that.
func (w *waiter) follow(steady context.Context) (outcome execution.Outcome, err error) {
	w.f.HandOver, w.handOver = context.WithCancel(context.Background())
	w.intend = w.Intent()
	w.callOff()
	defer w.Run.Sched.OnRefusal(w.callOff)()
	defer context.AfterFunc(w.ctx, w.callOff)()
	defer func() {
		w.turn <- struct{}{}
		w.done, w.Detail.Cut = true, w.cut
		<-w.turn
	}()

	for ctx, revivals := w.ctx, 0; ; w.f.First = nil {
		outcome, err = w.untilHandedOver(ctx)
		switch {
		case err != nil && ctx != steady && ctx.Err() != nil && w.unwanted():
			if w.callOff(); w.f.HandOver.Err() == nil {
				ctx = steady
				continue
			}
		// Another parent may have called it off just before this one came to need it.
		case err == nil && w.child && !w.Run.Legacy && lifecycle.Revive.From(outcome.Status) && !w.unwanted() && revivals < 3:
			var revived bool
			if revived, err = revive(steady, w.e, w.f.ID, false); revived && err == nil {
				revivals++
				continue
			}
		}
		return outcome, err
	}
}

func (w *waiter) untilHandedOver(ctx context.Context) (execution.Outcome, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(w.f.HandOver, cancel)()
	return w.e.Follow(ctx, w.f)
}

// callOff cancels a child that is no longer wanted, or leaves it to the runs that
// still need it. Why is recorded first: a replay must not take the child's end for news.
func (w *waiter) callOff() {
	w.turn <- struct{}{}
	defer func() { <-w.turn }()
	if w.done || !w.unwanted() {
		return
	}
	w.done = true
	r, ctx := w.Run, w.Run.Record.Keep
	err := cmp.Or(r.Record.Flush(), r.Record.Sync())
	if err == nil && w.cut == nil && r.Sched.Stopped() == nil && w.Waiting() {
		w.cut = step.CutOf(w.ctx, r)
		err = w.intend(w.cut)
	}
	needed := false
	if err == nil {
		needed, err = callOff(ctx, w.e, w.f.ID, r.ID, w.Seq())
	}
	if needed {
		w.handOver()
	}
	if err != nil && !engine.Verdict(err) {
		_ = r.Sched.StoreFailed(err)
	}
}
