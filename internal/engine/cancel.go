package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// Cancel asks a run to stop, and ends it here if that needs none of its code.
func (e *Engine) Cancel(ctx context.Context, id, reason string) error {
	if reason = record.Clip(reason, runctx.MaxID); reason == "" {
		reason = "no reason was given"
	}
	run, err := e.Get(ctx, id, false)
	switch {
	case err != nil, run.Status == store.Cancelled:
		return err
	case run.Status.Finished():
		return explain(store.ErrFinished, id)
	}
	box, unsupported := runctx.Need[store.Signaler](e.Env, "cancelling a run that another engine is executing")
	if unsupported == nil {
		if err := box.Cancel(ctx, store.CancelRequest{RunID: id, Reason: reason}); err != nil {
			return explain(err, id)
		}
		defer e.monitor.woke(ctx, id)
	} else if x := e.monitor.execution(id); x != nil {
		x.Cancel(reason)
		return nil
	}

	var ended error
	err = e.edit(ctx, id, func(run *store.Run, detail *record.Run) (req store.CommitRequest, err error) {
		if run.Status.Finished() || detail.Cause != nil {
			return req, nil
		}
		if detail.Cancel = run.Cancel; run.Cancel == "" {
			detail.Cancel = reason
		}
		left, err := e.cancelChildren(ctx, id)
		if req.State = e.pending(run, detail); !left && !detail.Saga {
			ended = runctx.Cancelled(id, detail.Cancel)
			req.State = &store.State{Status: store.Cancelled, Finished: e.Clock.Now(), Error: record.EncodeError(ended), Detail: req.State.Detail}
		}
		return req, err
	})
	switch {
	case errors.Is(err, store.ErrOwned):
		return unsupported
	case err == nil && ended != nil:
		e.Emit(runctx.Event{Kind: runctx.RunFailed, RunID: id, Workflow: run.Workflow, Status: store.Cancelled, Err: ended})
	}
	return err
}

// cancelChildren cancels the children that a run awaits, and reports whether
// any of them has yet to end.
func (e *Engine) cancelChildren(ctx context.Context, id string) (left bool, err error) {
	for step, err := range e.Steps(ctx, store.StepsRequest{RunID: id, Statuses: []store.StepStatus{store.StepWaiting}}) {
		if err != nil {
			return false, err
		}
		d, err := record.OfStep(step)
		if err != nil {
			return false, err
		}
		if d.Run == nil {
			continue
		}
		child, err := e.Get(ctx, string(d.Run), false)
		if err == nil && child.Parent == id {
			if err = e.Cancel(ctx, child.ID, calledOff(id)); err == nil {
				child, err = e.Get(ctx, child.ID, false)
			}
			left = left || !child.Status.Finished()
		}
		if err != nil && !Verdict(err) {
			return false, err
		}
	}
	return left, nil
}

// calledOff is the reason with which a parent cancels a child. A retried parent
// knows such a child by it, so it is part of the stored format.
func calledOff(parent string) string { return fmt.Sprintf("its parent %.200q called it off", parent) }
