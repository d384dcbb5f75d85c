package engine

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/store"
)

// orphanCheck is how often a suspended parent looks at a child that is being
// executed elsewhere, and that no worker may take up if that process dies.
const orphanCheck = time.Minute

// Follower wants a run's outcome.
type Follower struct {
	ID string
	// Workflow, if set, is the name that the run's workflow must have.
	Workflow string
	// Req, if set, lets the follower execute the run when nobody else does.
	Req *Request
	// Queued makes it keep to the run's queue when it does.
	Queued bool
	// First is the run as it was placed, if the follower placed it.
	First *Placed
	// Step, if set, is the step of another run that follows this one, and HandOver
	// is that of [execution.Setting].
	Step     *step.Live
	HandOver context.Context

	ticket *ticket
	// lag is how far the step's race was behind when the follower last executed the run.
	lag time.Duration
}

// StoppedError is an error of the following step, rather than of the store or the run.
type StoppedError struct{ Err error }

func (e StoppedError) Error() string { return e.Err.Error() }

// Wait returns the output of a run once it has one.
func (e *Engine) Wait(ctx context.Context, id, workflow string) ([]byte, error) {
	if runctx.Within(ctx).Executes(e.Env, id) {
		return nil, WaitsForItself(id)
	}
	ctx, done, err := e.Bind(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	out, err := e.Follow(ctx, &Follower{ID: id, Workflow: workflow})
	switch {
	case err == nil:
		return out.Output, out.Err
	case errors.Is(context.Cause(ctx), store.ErrClosed):
		return nil, store.ErrClosed
	case ctx.Err() != nil:
		return nil, ctx.Err()
	default:
		return nil, err
	}
}

// Follow returns a run's outcome: finished, blocked or, if the follower was
// executing it, interrupted.
func (e *Engine) Follow(ctx context.Context, f *Follower) (execution.Outcome, error) {
	if p := f.First; p != nil && p.Mine {
		if out := e.executeFor(ctx, f, p.Run, p.fresh); out.Status != store.Waiting {
			return out, nil
		}
	}
	w := e.monitor.watch(f.ID)
	defer w.Stop()
	defer e.lines.leave(&f.ticket)
	for {
		run, err := e.ReadFor(ctx, f, false)
		if err != nil {
			return execution.Outcome{}, err
		}
		w.saw(&run)
		if settled(&run) && !run.Owned && !f.Req.supplies(&run) {
			if run, err = e.ReadFor(ctx, f, true); err != nil || settled(&run) {
				return outcomeOf(&run), cmp.Or(err, f.turn(ctx, run.Finished))
			}
			continue
		}
		mine, until, err := e.takeFor(ctx, f, &run, w)
		if err != nil {
			return execution.Outcome{}, err
		}
		if mine != nil {
			e.lines.leave(&f.ticket)
			if out := e.executeFor(ctx, f, *mine, false); out.Status != store.Waiting {
				return out, nil
			}
			continue
		}
		wait := sched.Wait{Until: until, Lag: f.lag, Poll: run.Owned, Run: &store.Await{RunID: f.ID, Wakes: run.Wakes}, Changed: w.C}
		if f.Step == nil {
			err = e.Clock.Wait(ctx, until, w.C)
		} else if err = f.Step.Park(ctx, wait); err != nil {
			err = StoppedError{err}
		}
		if err != nil {
			return execution.Outcome{}, err
		}
	}
}

// turn is [step.Live.TurnAfterRun] for a follower that is a step.
func (f *Follower) turn(ctx context.Context, ended time.Time) error {
	if f.Step == nil || !f.Step.Waiting() || ended.IsZero() {
		return nil
	}
	if err := f.Step.TurnAfterRun(ctx, ended); err != nil {
		return StoppedError{err}
	}
	return nil
}

func settled(run *store.Run) bool { return run.Status.Finished() || run.Status == store.Blocked }

func outcomeOf(run *store.Run) execution.Outcome {
	return execution.Outcome{Status: run.Status, Output: run.Output, Err: record.ErrorOf(run)}
}

// ReadFor reads the run that a follower means.
func (e *Engine) ReadFor(ctx context.Context, f *Follower, values bool) (store.Run, error) {
	run, err := e.Get(ctx, f.ID, values)
	if err == nil {
		err = f.check(&run)
	}
	return run, err
}

// check guards against the ID being given to another run while it is followed.
func (f *Follower) check(run *store.Run) error {
	switch {
	case f.Req != nil:
		return f.Req.check(run)
	case run.Workflow != f.Workflow:
		return otherWorkflow(run, f.Workflow)
	default:
		return nil
	}
}

func (e *Engine) executeFor(ctx context.Context, f *Follower, run store.Run, fresh bool) execution.Outcome {
	body, err := e.bodyFor(ctx, f.Req, &run)
	if err != nil {
		return execution.Outcome{Status: store.Interrupted, Err: fault.Interrupted(run.ID, err)}
	}
	setting := execution.Setting{Fresh: fresh}
	if l := f.Step; l != nil {
		var done func()
		setting.Parent, setting.Host, setting.HandOver = l.Run, l.Run.Sched.Host(), f.HandOver
		setting.Slot, done = l.Run.Sched.Lend(ctx, &l.Step, run.ID)
		defer done()
		ctx, f.lag = l.Traced, l.Branch.Contest.Lag()
	}
	return e.Execute(ctx, run, body, setting)
}

// takeFor acquires the run if the follower is to execute it now. Otherwise it
// returns when, if ever, time alone would change that.
func (e *Engine) takeFor(ctx context.Context, f *Follower, run *store.Run, w *Watch) (mine *store.Run, until time.Time, err error) {
	now, worker := e.Clock.Now(), f.Step != nil && f.Step.Run.Sched.Host().Worker != nil
	queued, due := f.Queued && run.Queue != "", !run.Owned && !run.Due.IsZero() && !run.Due.After(now)
	if !due {
		e.lines.leave(&f.ticket)
	}
	lined := queued && due
	if lined {
		ordered, err := e.InOrder(ctx, run.Queue)
		if lined = !ordered; err != nil {
			return nil, until, err
		}
	}
	switch {
	case !run.Owned && f.Req.supplies(run):
	case f.Req == nil, queued && worker:
		return nil, until, nil
	case run.Owned && worker:
		return nil, now.Add(orphanCheck), nil
	case run.Owned:
		return nil, until, nil
	case lined && !e.lines.join(&f.ticket, run, w):
		w.narrow()
		return nil, until, nil
	case queued:
		w.widen()
		return e.takeQueued(ctx, f.ID, now)
	case run.Status == store.Pending && run.Due.After(now),
		worker && (run.Due.IsZero() || run.Due.After(now)):
		return nil, run.Due, nil
	}
	if due && run.Status == store.Waiting {
		if err := f.turn(ctx, run.Due); err != nil {
			return nil, until, err
		}
	}
	if worker {
		if err := f.Step.Ready(ctx); err != nil {
			return nil, until, StoppedError{err}
		}
	}
	owned, err := e.acquire(ctx, f.ID)
	if errors.Is(err, store.ErrOwned) {
		w.Poke()
		return nil, now, nil
	} else if err != nil {
		return nil, until, err
	}
	if err := f.check(&owned); err != nil || settled(&owned) && !f.Req.supplies(&owned) {
		return nil, now, errors.Join(err, e.release(ctx, &owned, store.CommitRequest{}))
	}
	return &owned, until, nil
}

// takeQueued acquires a run if its queue has room.
func (e *Engine) takeQueued(ctx context.Context, id string, now time.Time) (*store.Run, time.Time, error) {
	d, err := env.Need[store.Dispatcher](e.Env, "a queue")
	if err != nil {
		return nil, time.Time{}, err
	}
	taken, err := d.Take(context.WithoutCancel(ctx), store.TakeRequest{RunID: id, Limit: 1, Now: now, Clock: e.Clock.Now})
	if err != nil || len(taken.Runs) == 0 {
		return nil, taken.Next, err
	}
	return &taken.Runs[0], time.Time{}, nil
}
