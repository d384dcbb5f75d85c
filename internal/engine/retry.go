package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// Retry makes a run pending again, with fresh attempts for its failed steps.
func (e *Engine) Retry(ctx context.Context, id string, how history.Decision) error {
	return e.Edit(ctx, id, func(run *store.Run, detail *record.Run) (none store.CommitRequest, _ error) {
		decided := how.Made()
		switch {
		case !lifecycle.Retry.From(run.Status):
			return none, fault.Describe(fmt.Sprintf("durable: run %q is %s and does not go forward again; Rewind it to the start",
				id, run.Status), store.ErrFinished)
		case run.Status == store.Completed && detail.FailedItems == 0 && !decided:
			return none, nothingToRetry(id)
		case (run.Status == store.Pending || run.Status == store.Waiting) && !decided:
			return none, nil
		}
		return e.Reopen(ctx, lifecycle.Retry, run, detail, how)
	})
}

// Dependent reports whether a run should be retried only through its parent: the
// parent has acted on its outcome, or has been called off.
func (e *Engine) Dependent(ctx context.Context, id string) (bool, error) {
	run, err := e.Get(ctx, id, false)
	if err != nil || run.Parent == "" {
		return false, err
	}
	detail, err := record.OfRun(&run)
	// An undo that failed must be retried even if nobody wants the child any more.
	if err != nil || detail.Called && run.Status != store.CompensationFailed {
		return detail.Called, err
	}
	parent, err := e.Get(ctx, run.Parent, false)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	above, err := record.OfRun(&parent)
	ended := above.Cause != nil || parent.Status == store.Cancelled
	if run.Status == store.CompensationFailed {
		return detail.Called && !ended && parent.Status != store.Completed, err
	}
	return ended, err
}

func nothingToRetry(id string) error {
	return fault.Describe(fmt.Sprintf("durable: run %q has completed with nothing to retry; Rewind it to run it again", id), store.ErrFinished)
}

// Reopen gives fresh attempts to an owned run's steps, and returns the commit that
// makes the run pending. It can be repeated after a crash.
func (e *Engine) Reopen(ctx context.Context, move lifecycle.Move, run *store.Run, detail *record.Run, how history.Decision) (store.CommitRequest, error) {
	r, err := history.Reopen(ctx, e.Store, run, detail, how)
	req := r.Commit
	if err != nil {
		return req, err
	}
	if run.Status == store.Completed && r.Steps == 0 && detail.FailedItems == 0 {
		return req, nothingToRetry(run.ID)
	}
	// A run that is being compensated keeps what stopped it, since its replays must see that.
	if run.Status.Finished() && detail.Cause == nil {
		detail.Deadline, detail.TimedOut, detail.Cancel, req.DropCancel = time.Time{}, false, "", true
		detail.RetriedAt, detail.Stale = r.LastSeq, nil
	}
	detail.Blamed, detail.FailedItems, detail.SkipUndos = nil, 0, how.SkipUndos || detail.SkipUndos && run.Status != store.Blocked
	req.State = e.Pending(move, run, detail)
	e.Emit(env.Event{Kind: env.RunRetried, RunID: run.ID, Workflow: run.Workflow, Status: store.Pending})
	return req, nil
}

// prepareAgain brings up to date an owned run whose execution asked for another, and
// reopens the failures that it had collected. If that fails, the run is released.
func (e *Engine) prepareAgain(ctx context.Context, run *store.Run, collected []int64) error {
	now, err := e.Get(ctx, run.ID, false)
	if err == nil && now.Epoch != run.Epoch {
		err = store.ErrLost
	}
	var r history.Reopened
	if err == nil && len(collected) > 0 {
		detail, _ := record.OfRun(&now) // The execution has just written it.
		if r, err = history.Reopen(ctx, e.Store, &now, &detail, history.Decision{Collected: collected}); err == nil {
			err = e.Store.Commit(ctx, r.Commit)
		}
	}
	if err != nil {
		_ = e.release(ctx, run, store.CommitRequest{}) // The claim ends whatever this returns.
		return err
	}
	*run = now
	return nil
}
