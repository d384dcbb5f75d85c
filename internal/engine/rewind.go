package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// Rewind drops a step and all that started after it, or every step if step is
// empty, and makes the run pending. Unless force is set, it refuses to let an
// AtMostOnce step run a second time.
func (e *Engine) Rewind(ctx context.Context, id, step string, force bool) error {
	return e.Edit(ctx, id, func(run *store.Run, detail *record.Run) (req store.CommitRequest, err error) {
		fresh := afresh(detail)
		req = store.CommitRequest{DropFrom: 1, DropCancel: true}
		from, keep := int64(1), map[int64]bool(nil)
		switch {
		case step == "":
			run.Crashes = 0
		case detail.Cause != nil:
			return req, fault.Invalid("durable: run %q has had steps undone, so it can only be rewound to the start", id)
		default:
			fresh.Format, fresh.Saga = detail.Format, detail.Saga
			req, from, keep, err = e.rewindTo(ctx, id, step, detail.Seed)
		}
		if err == nil && !force {
			err = e.refuseRepeat(ctx, id, from, keep)
		}
		req.State = e.Pending(lifecycle.Rewind, run, &fresh)
		return req, err
	})
}

// rewindTo returns the commit that drops a step and what comes after it: the records
// from a Seq on, other than those in keep.
func (e *Engine) rewindTo(ctx context.Context, id, name, seed string) (req store.CommitRequest, from int64, keep map[int64]bool, err error) {
	req.DropCancel = true
	path, from, err := e.find(ctx, id, name)
	if err == nil {
		req.Drop, keep, err = history.Rewound(ctx, e.Store, id, path, from)
	}
	if len(keep) == 0 {
		req.Drop, req.DropFrom = nil, from
	}
	if err == nil {
		req.Steps, err = e.keepKeys(ctx, id, from, keep, seed)
	}
	return req, from, keep, err
}

// afresh returns the detail of a run that begins again. A new seed gives the steps
// that run again new idempotency keys and new children.
func afresh(d *record.Run) record.Run {
	input := d.Input
	input.Unknown = input.Unknown || d.Legacy()
	return record.Run{
		Format: record.Format, Seed: rand.Text(), Origin: d.Origin, Called: d.Called, Schedule: d.Schedule, Tick: d.Tick, Timeout: d.Timeout,
		Input: input,
	}
}

// StartOver returns the commit that begins an owned run again after it has been
// compensated. The steps whose outcome is unknown stay: their effects were not undone.
func (e *Engine) StartOver(ctx context.Context, run *store.Run, detail *record.Run) (store.CommitRequest, error) {
	fresh := afresh(detail)
	req := store.CommitRequest{DropFrom: 1, DropCancel: true}
	err := history.WithStatus(ctx, e.Store, run.ID, func(step history.Detailed) error {
		if step.Decoded.Cut = nil; steppath.Parse(step.Path).Kind != steppath.Undo {
			step.Detail, fresh.Format = record.Encode(&step.Decoded), detail.Format
			req.Steps = append(req.Steps, *step.Step)
		}
		return nil
	}, store.StepStarted)
	run.Crashes = 0
	req.State = e.Pending(lifecycle.Revive, run, &fresh)
	return req, err
}

// refuseRepeat returns an error if dropping a run's steps from a Seq on, other than
// those in keep, would repeat an AtMostOnce step, of its own or of a child that would be started anew.
func (e *Engine) refuseRepeat(ctx context.Context, runID string, from int64, keep map[int64]bool) error {
	for step, err := range history.Steps(ctx, e.Store, store.StepsRequest{RunID: runID, After: from - 1}) {
		if err != nil {
			return err
		}
		if keep[step.Seq] {
			continue
		}
		d, _ := record.OfStep(step) // A damaged record is a reason to rewind.
		_, tag := history.DecodeTag(step.Fingerprint)
		name := steppath.Parse(step.Path)
		if name.Kind == "" && (step.Status == store.StepStarted || d.Unknown || tag.Marks&history.Once != 0 && step.Status == store.StepCompleted) {
			return fault.Invalid("durable: run %q: step %q is AtMostOnce and may have had its effect, which the rewind would repeat; "+
				"rewind to a later step, or use ForceRewind (rewind --force) if it is to run again", runID, name.Name)
		}
		if name.Kind != steppath.Child && name.Kind != steppath.Start || d.Run == nil {
			continue
		}
		child, err := e.Get(ctx, string(d.Run), false)
		if detail, _ := record.OfRun(&child); err == nil && child.ID == DerivedID(child.Workflow, detail.Origin) {
			err = e.refuseRepeat(ctx, child.ID, 1, nil)
		}
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return nil
}

// DerivedID returns the ID of a run that a step with an idempotency key starts without one.
func DerivedID(workflow, key string) string { return workflow + "-" + key }

// find returns the path of the first step with the name, and the Seq at which it started.
// Failing that, it looks for the first call of a task, or the first with a StepID, so named.
func (e *Engine) find(ctx context.Context, runID, name string) (string, int64, error) {
	var found *store.Step
	for step, err := range history.Steps(ctx, e.Store, store.StepsRequest{RunID: runID}) {
		if err != nil {
			return "", 0, err
		}
		if step.Status == store.StepNote || step.Status == store.StepOwed {
			continue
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
		return "", 0, fault.Describe(fmt.Sprintf("durable: run %q has no step named %q; list its steps to see their names", runID, name), store.ErrNotFound)
	}
	d, err := record.OfStep(found)
	if (found.Status == store.StepFailed || found.Status == store.StepStopped) && d.Begun > 0 {
		return found.Path, d.Begun, err
	}
	return found.Path, found.Seq, err
}

// keepKeys returns the unfinished steps that a rewind keeps, changed so that their
// idempotency keys stay as they are.
func (e *Engine) keepKeys(ctx context.Context, runID string, from int64, keep map[int64]bool, seed string) (kept []store.Step, _ error) {
	for step, err := range history.Steps(ctx, e.Store, store.StepsRequest{RunID: runID, Statuses: []store.StepStatus{
		store.StepFailed, store.StepRetrying, store.StepWaiting, store.StepAsking, store.StepStarted, store.StepReopened, store.StepStopped,
	}}) {
		if err != nil {
			return nil, err
		}
		if step.Seq >= from && !keep[step.Seq] {
			continue
		}
		d, err := record.OfStep(step)
		if err != nil {
			return nil, err
		}
		d.Seed = cmp.Or(d.Seed, seed)
		step.Detail, step.Needs = record.Encode(&d), string(d.Run)
		kept = append(kept, *step)
	}
	return kept, nil
}
