package family

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// Cancel asks a run to stop, and ends it here if that needs none of its code.
func Cancel(ctx context.Context, e *engine.Engine, id, reason string) error {
	if reason = record.Clip(reason, fault.MaxID); reason == "" {
		reason = "no reason was given"
	}
	run, err := e.Get(ctx, id, false)
	switch {
	case err != nil, run.Status == store.Cancelled:
		return err
	case run.Status.Finished():
		return engine.Explain(store.ErrFinished, id)
	}
	var ended error
	err = e.Cancel(ctx, id, reason, func(run *store.Run, detail *record.Run) (req store.CommitRequest, err error) {
		if !lifecycle.Cancel.From(run.Status) || detail.Cause != nil {
			return req, nil
		}
		if !detail.TimedOut {
			detail.Cancel = cmp.Or(detail.Cancel, run.Cancel, reason)
		}
		left, err := callOffChildren(ctx, e, id)
		if req.State = e.Pending(lifecycle.Notify, run, detail); !left && !detail.Saga {
			detail.Cancel, detail.RetriedAt = cmp.Or(detail.Cancel, run.Cancel, reason), 0
			ended = fault.Cancelled(id, detail.Cancel)
			req.State = lifecycle.Cancel.State(detail, e.Clock.Now(), ended)
		}
		return req, err
	})
	if err == nil && ended != nil {
		e.Emit(env.Event{Kind: env.RunFailed, RunID: id, Workflow: run.Workflow, Status: store.Cancelled, Err: ended})
	}
	return err
}

// callOffChildren calls off the children that a run awaits, and reports whether any
// of them has yet to end.
func callOffChildren(ctx context.Context, e *engine.Engine, id string) (left bool, err error) {
	err = history.WithStatus(ctx, e.Store, id, func(s history.Detailed) error {
		if s.Decoded.Run == nil {
			return nil
		}
		child, err := e.Get(ctx, string(s.Decoded.Run), false)
		if err == nil && (child.Parent == id || s.Decoded.Spawned || steppath.Parse(s.Path).Kind == steppath.Child) {
			var needed bool
			if needed, err = callOff(ctx, e, child.ID, id, 0); err == nil {
				child, err = e.Get(ctx, child.ID, false)
			}
			left = left || !needed && !child.Status.Finished()
		}
		if engine.Verdict(err) {
			return nil
		}
		return err
	}, store.StepWaiting, store.StepReopened)
	return left, err
}

// callOff cancels a child on behalf of the parent's step with a Seq, or with zero of all
// its steps, unless another step still waits for it.
func callOff(ctx context.Context, e *engine.Engine, id, parent string, seq int64) (needed bool, err error) {
	child, err := e.Get(ctx, id, false)
	if err != nil || child.Status.Finished() {
		return false, err
	}
	if needed, err = awaited(ctx, e, &child, parent, seq); needed || err != nil {
		return needed, err
	}
	// One that blocked while it was being compensated gets another go at that.
	if err = Cancel(ctx, e, id, fmt.Sprintf(calledOffBy+"%.200q"+calledOff, parent)); err == nil && child.Status == store.Blocked {
		if detail, _ := record.OfRun(&child); detail.Cause != nil {
			_, err = revive(ctx, e, id, true)
		}
	}
	return false, err
}

// The reason with which a parent cancels a child. A retried parent knows such a child
// by it, so it is part of the stored format.
const calledOffBy, calledOff = "its parent ", " called it off"

func wasCalledOff(reason string) bool {
	return strings.HasPrefix(reason, calledOffBy+`"`) && strings.HasSuffix(reason, `"`+calledOff)
}
