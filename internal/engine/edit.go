package engine

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// A worker is asked up to evictions times to let go of a run that it keeps in memory,
// and given evictWait each time.
const (
	evictions = 3
	evictWait = 5 * time.Second
)

// acquire takes a run in order to change or execute it. Neither it nor release
// can be cancelled, because that could leave a claim that nobody knows of.
func (e *Engine) acquire(ctx context.Context, id string) (store.Run, error) {
	if err := errors.Join(e.Usable(ctx), ctx.Err(), fault.CheckID("the run ID", id)); err != nil {
		return store.Run{}, err
	}
	run, err := e.Store.Acquire(context.WithoutCancel(ctx), store.AcquireRequest{RunID: id})
	return run, Explain(err, id)
}

// seize is acquire for a run that may be waiting in a worker's memory.
func (e *Engine) seize(ctx context.Context, id string) (store.Run, error) {
	run, err := e.acquire(ctx, id)
	// The run may come due, and be taken again, just after it was let go.
	for tries := 0; tries < evictions && errors.Is(err, store.ErrOwned) && e.evict(ctx, id); tries++ {
		run, err = e.acquire(ctx, id)
	}
	return run, err
}

// evict asks a worker to suspend a run that it only keeps in memory to spare a
// replay, and reports whether the run has been let go.
func (e *Engine) evict(ctx context.Context, id string) bool {
	run, err := e.Get(ctx, id, false)
	if err != nil || !run.Owned {
		return err == nil
	}
	if run.Status != store.Waiting || !e.askToLeave(ctx, &run) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, evictWait)
	defer cancel()
	return e.awaitRelease(ctx, id, run.Epoch) == nil
}

// askToLeave reports whether a waiting run, or a child that it executes, was asked to leave memory.
func (e *Engine) askToLeave(ctx context.Context, run *store.Run) (asked bool) {
	if detail, _ := record.OfRun(run); !detail.Resident {
		// If the steps cannot be read, nobody is asked.
		_ = history.WithStatus(ctx, e.Store, run.ID, func(s history.Detailed) error {
			if s.Decoded.Run != nil {
				child, err := e.Get(ctx, string(s.Decoded.Run), false)
				asked = err == nil && child.Parent == run.ID && child.Owned && child.Status == store.Waiting && e.askToLeave(ctx, &child) || asked
			}
			return nil
		}, store.StepWaiting)
		if !asked {
			return false
		}
	}
	_, err := e.send(ctx, store.SendRequest{RunID: run.ID, Name: execution.Leave, Payload: []byte("null")})
	return err == nil
}

func (e *Engine) release(ctx context.Context, run *store.Run, req store.CommitRequest) error {
	req.Claim, req.Release = run.Claim(), true
	// A wake while the run had an owner did not make it due, and a parent that is
	// the only one to execute it may have found it taken, or must see the change.
	req.Wake = !cmp.Or(req.State, &run.State).Status.Finished()
	defer e.monitor.changed(run.ID)
	return e.Store.Commit(context.WithoutCancel(ctx), req)
}

// amend changes an owned run that is about to be executed. If that fails, the
// run is released.
func (e *Engine) amend(ctx context.Context, run *store.Run, req store.CommitRequest) error {
	req.Claim = run.Claim()
	err := e.Store.Commit(context.WithoutCancel(ctx), req)
	if err != nil {
		_ = e.release(ctx, run, store.CommitRequest{}) // The claim ends whatever this returns.
	}
	return err
}

// Change returns the commit for a run that the caller owns.
type Change func(*store.Run, *record.Run) (store.CommitRequest, error)

// Edit changes a run that nobody is executing. If change fails, the run is released as it is.
func (e *Engine) Edit(ctx context.Context, id string, change Change) error {
	run, err := e.seize(ctx, id)
	if err != nil {
		return err
	}
	return e.apply(ctx, &run, change)
}

func (e *Engine) apply(ctx context.Context, run *store.Run, change Change) error {
	var req store.CommitRequest
	detail, err := record.OfRun(run)
	if err == nil {
		req, err = change(run, &detail)
	}
	if err != nil {
		return errors.Join(err, e.release(ctx, run, store.CommitRequest{}))
	}
	return e.release(ctx, run, req)
}

// Pending returns the state of a run that a move leaves to be executed again.
func (e *Engine) Pending(move lifecycle.Move, run *store.Run, detail *record.Run) *store.State {
	// A crash may have hidden that an undo task was registered.
	detail.Saga, detail.Resident = detail.Saga || run.Crashes > 0, false
	return move.State(detail, e.Clock.Now(), nil)
}

// Cancel asks a run to stop. If nobody is executing it, idle says what becomes of it.
func (e *Engine) Cancel(ctx context.Context, id, reason string, idle Change) error {
	box, unsupported := env.Need[store.Signaler](e.Env, "cancelling a run that another engine is executing")
	if unsupported == nil {
		if err := box.Cancel(ctx, store.CancelRequest{RunID: id, Reason: reason}); err != nil {
			return Explain(err, id)
		}
		defer e.monitor.woke(ctx, id)
	} else if x := e.monitor.execution(id); x != nil {
		if !x.Sched.Cancel(reason) {
			return Explain(store.ErrFinished, id)
		}
		return nil
	}
	run, err := e.acquire(ctx, id)
	if errors.Is(err, store.ErrOwned) {
		return unsupported
	} else if err != nil {
		return err
	}
	return e.apply(ctx, &run, idle)
}

// Delete removes a run that nobody is executing.
func (e *Engine) Delete(ctx context.Context, id string) error {
	for {
		run, err := e.Get(ctx, id, false)
		if err != nil {
			return err
		}
		if run.Owned && !e.evict(ctx, id) {
			return Explain(store.ErrOwned, id)
		}
		deleted, err := e.Store.Delete(ctx, store.DeleteRequest{Runs: []store.Claim{run.Claim()}})
		if err != nil || len(deleted) > 0 {
			e.monitor.changed(id)
			return err
		}
	}
}
