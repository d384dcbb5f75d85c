package engine

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// orphanCheck is how often a suspended parent looks at a child that is being
// executed elsewhere, and that no worker may take up if that process dies.
const orphanCheck = time.Minute

// follower wants a run's outcome.
type follower struct {
	id string
	// workflow, if set, is the name that the run's workflow must have.
	workflow string
	// req, if set, lets the follower execute the run when nobody else does.
	req *Request
	// queued makes it keep to the run's queue when it does.
	queued bool
	// first is the run as it was placed, if the follower placed it.
	first *placed
	// step, if set, is the step of another run that follows this one.
	step *runctx.Live
}

// stopped is an error of the following step, rather than of the store or the run.
type stopped struct{ error }

// Wait returns the output of a run once it has one.
func (e *Engine) Wait(ctx context.Context, id, workflow string) ([]byte, error) {
	if runctx.Within(ctx).Executes(e.Env, id) {
		return nil, waitsForItself(id)
	}
	ctx, done, err := e.Bind(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	out, err := e.follow(ctx, &follower{id: id, workflow: workflow})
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

// follow returns a run's outcome: finished, blocked or, if the follower was
// executing it, interrupted.
func (e *Engine) follow(ctx context.Context, f *follower) (runctx.Outcome, error) {
	if p := f.first; p != nil && p.mine {
		if out := e.executeFor(ctx, f, p.Run, p.fresh); out.Status != store.Waiting {
			return out, nil
		}
	}
	w := e.monitor.watch(f.id)
	defer w.Stop()
	for {
		run, err := e.readFor(ctx, f, false)
		if err != nil {
			return runctx.Outcome{}, err
		}
		w.saw(&run)
		if settled(&run) && !run.Owned {
			if run, err = e.readFor(ctx, f, true); err != nil || settled(&run) {
				return outcomeOf(&run), err
			}
			continue
		}
		mine, until, err := e.takeFor(ctx, f, &run, w)
		if err != nil {
			return runctx.Outcome{}, err
		}
		if mine != nil {
			if out := e.executeFor(ctx, f, *mine, false); out.Status != store.Waiting {
				return out, nil
			}
			continue
		}
		if f.step == nil {
			err = e.Clock.Wait(ctx, until, w.C)
		} else if err = f.step.Park(ctx, runctx.Wait{Until: until, Run: &store.Await{RunID: f.id, Wakes: run.Wakes}, Changed: w.C}); err != nil {
			err = stopped{err}
		}
		if err != nil {
			return runctx.Outcome{}, err
		}
	}
}

func settled(run *store.Run) bool { return run.Status.Finished() || run.Status == store.Blocked }

func outcomeOf(run *store.Run) runctx.Outcome {
	return runctx.Outcome{Status: run.Status, Output: run.Output, Err: record.ErrorOf(run)}
}

func (e *Engine) readFor(ctx context.Context, f *follower, values bool) (store.Run, error) {
	run, err := e.Get(ctx, f.id, values)
	if err == nil {
		err = f.check(&run)
	}
	return run, err
}

// check guards against the ID being given to another run while it is followed.
func (f *follower) check(run *store.Run) error {
	switch {
	case f.req != nil:
		return f.req.check(run)
	case run.Workflow != f.workflow:
		return otherWorkflow(run, f.workflow)
	default:
		return nil
	}
}

func (e *Engine) executeFor(ctx context.Context, f *follower, run store.Run, fresh bool) runctx.Outcome {
	// A Fingerprint can make two inputs count as one. A worker that resumes the
	// run later must go on with the one that is used now.
	if f.req.Body != nil && f.req.sameInput(&run) && !bytes.Equal(run.Input, f.req.Input) {
		run.Input = f.req.Input
		if err := e.amend(ctx, &run, store.CommitRequest{Spec: &run.Spec}); err != nil {
			return runctx.Outcome{Status: store.Interrupted, Err: runctx.Interrupted(run.ID, err)}
		}
	}
	setting := runctx.Setting{Fresh: fresh}
	if l := f.step; l != nil {
		setting.Parent, setting.Worker, setting.Idle = l.Exec(), l.Exec().Worker(), l.IdleWith(ctx, run.ID)
		ctx = l.Traced
	}
	return e.Execute(ctx, run, f.req.body(&run), setting)
}

// takeFor acquires the run if the follower is to execute it now. Otherwise it
// returns when, if ever, time alone would change that.
func (e *Engine) takeFor(ctx context.Context, f *follower, run *store.Run, w *Watch) (mine *store.Run, until time.Time, err error) {
	now, worker := e.Clock.Now(), f.step != nil && f.step.Exec().Worker() != nil
	queued := f.queued && run.Queue != ""
	switch {
	case f.req == nil, queued && worker:
		return nil, until, nil
	case run.Owned && worker:
		return nil, now.Add(orphanCheck), nil
	case run.Owned:
		return nil, until, nil
	case queued:
		w.widen()
		return e.takeQueued(ctx, f.id, now)
	case run.Status == store.Pending && run.Due.After(now),
		worker && (run.Due.IsZero() || run.Due.After(now)):
		return nil, run.Due, nil
	}
	if worker {
		if err := f.step.Ready(ctx); err != nil {
			return nil, until, stopped{err}
		}
	}
	owned, err := e.acquire(ctx, f.id)
	if errors.Is(err, store.ErrOwned) {
		w.Poke()
		return nil, now, nil
	} else if err != nil {
		return nil, until, err
	}
	if err := f.check(&owned); err != nil || settled(&owned) {
		return nil, now, errors.Join(err, e.release(ctx, &owned, store.CommitRequest{}))
	}
	return &owned, until, nil
}

// takeQueued acquires a run if its queue has room.
func (e *Engine) takeQueued(ctx context.Context, id string, now time.Time) (*store.Run, time.Time, error) {
	d, err := runctx.Need[store.Dispatcher](e.Env, "a queue")
	if err != nil {
		return nil, time.Time{}, err
	}
	taken, err := d.Take(context.WithoutCancel(ctx), store.TakeRequest{RunID: id, Limit: 1, Now: now, Clock: e.Clock.Now})
	if err != nil || len(taken.Runs) == 0 {
		return nil, taken.Next, err
	}
	return &taken.Runs[0], time.Time{}, nil
}
