package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// Rewind drops a step and all that started after it, or every step if step is
// empty, and makes the run pending.
func (e *Engine) Rewind(ctx context.Context, id, step string) error {
	return e.edit(ctx, id, func(run *store.Run, detail *record.Run) (req store.CommitRequest, err error) {
		// A new seed gives the steps that run again new idempotency keys and new children.
		fresh := record.Run{
			Seed: rand.Text(), Origin: detail.Origin, Called: detail.Called, Schedule: detail.Schedule, Tick: detail.Tick, Timeout: detail.Timeout,
		}
		req = store.CommitRequest{DropFrom: 1, DropCancel: true}
		switch {
		case step == "":
			run.Crashes = 0
		case detail.Cause != nil:
			return req, runctx.Invalid("durable: run %q has had steps undone, so it can only be rewound to the start", id)
		default:
			fresh.Saga = detail.Saga
			if req.DropFrom, err = e.find(ctx, id, step); err == nil {
				req.Steps, err = e.keepKeys(ctx, id, req.DropFrom, detail.Seed)
			}
		}
		req.State = e.pending(run, &fresh)
		return req, err
	})
}

// find returns the Seq at which the first step with the name started. Failing
// that, it looks for the first call of a task, or the first with a StepID, so named.
func (e *Engine) find(ctx context.Context, runID, name string) (int64, error) {
	var found *store.Step
	for step, err := range e.Steps(ctx, store.StepsRequest{RunID: runID}) {
		if err != nil {
			return 0, err
		}
		s := steppath.Parse(step.Path)
		if s.Name == name {
			found = step
			break
		}
		if found == nil && (s.Task == name || s.ID == name) {
			found = step
		}
	}
	if found == nil {
		return 0, runctx.Describe(fmt.Sprintf("durable: run %q has no step named %q; list its steps to see their names", runID, name), store.ErrNotFound)
	}
	d, err := record.OfStep(found)
	if found.Status == store.StepFailed && d.Begun > 0 {
		return d.Begun, err
	}
	return found.Seq, err
}

// keepKeys returns the unfinished steps that a rewind keeps, changed so that their
// idempotency keys stay as they are.
func (e *Engine) keepKeys(ctx context.Context, runID string, before int64, seed string) (kept []store.Step, _ error) {
	for step, err := range e.Steps(ctx, store.StepsRequest{RunID: runID, Statuses: []store.StepStatus{
		store.StepFailed, store.StepRetrying, store.StepWaiting, store.StepAsking, store.StepStarted, store.StepReopened,
	}}) {
		if err != nil || step.Seq >= before {
			return kept, err
		}
		d, err := record.OfStep(step)
		if err != nil {
			return nil, err
		}
		d.Seed = cmp.Or(d.Seed, seed)
		step.Detail = record.Encode(&d)
		kept = append(kept, *step)
	}
	return kept, nil
}
