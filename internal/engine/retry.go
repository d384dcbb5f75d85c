package engine

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// Reopening is what a person has decided about a run's failures.
type Reopening struct {
	// Handled retries the failures that the workflow dealt with, too.
	Handled bool
	// Unknown retries the steps whose outcome is unknown.
	Unknown bool
	// Done gives such steps results instead, by name.
	Done map[string][]byte
}

// Steps yields the steps of a run that match, a page at a time.
func (e *Engine) Steps(ctx context.Context, req store.StepsRequest) iter.Seq2[*store.Step, error] {
	return func(yield func(*store.Step, error) bool) {
		req := req
		req.Limit = 256
		for {
			page, err := e.Store.Steps(ctx, req)
			if err != nil {
				yield(nil, err)
				return
			}
			for i := range page {
				if !yield(&page[i], nil) {
					return
				}
			}
			if len(page) < req.Limit {
				return
			}
			req.After = page[len(page)-1].Seq
		}
	}
}

// Retry makes a run pending again, with fresh attempts for its failed steps.
func (e *Engine) Retry(ctx context.Context, id string, how Reopening) error {
	return e.edit(ctx, id, func(run *store.Run, detail *record.Run) (none store.CommitRequest, _ error) {
		decided := how.Handled || how.Unknown || len(how.Done) > 0
		switch {
		case run.Status == store.Cancelled, run.Status == store.Compensated:
			return none, runctx.Describe(fmt.Sprintf("durable: run %q is %s and does not go forward again; Rewind it to the start",
				id, run.Status), store.ErrFinished)
		case run.Status == store.Completed && detail.FailedItems == 0 && !decided:
			return none, nothingToRetry(id)
		case (run.Status == store.Pending || run.Status == store.Waiting) && !decided:
			return none, nil
		}
		return e.reopen(ctx, run, detail, how)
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
	if err != nil || detail.Called {
		return detail.Called, err
	}
	parent, err := e.Get(ctx, run.Parent, false)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	detail, err = record.OfRun(&parent)
	return detail.Cause != nil || parent.Status == store.Cancelled, err
}

func nothingToRetry(id string) error {
	return runctx.Describe(fmt.Sprintf("durable: run %q has completed with nothing to retry; Rewind it to run it again", id), store.ErrFinished)
}

// reopen gives fresh attempts to an owned run's steps, and returns the commit
// that makes the run pending. It can be repeated after a crash.
func (e *Engine) reopen(ctx context.Context, run *store.Run, detail *record.Run, how Reopening) (req store.CommitRequest, err error) {
	lastStart, err := e.surveyFailures(ctx, run.ID, how)
	if err != nil {
		return req, err
	}
	req.Claim = run.Claim()
	changed := 0
	for step, err := range e.Steps(ctx, failures(run.ID)) {
		if err != nil {
			return req, err
		}
		d, err := record.OfStep(step)
		if err != nil {
			return req, err
		}
		name := steppath.Parse(step.Path)
		output, done := how.Done[name.Name]
		switch unknown := d.Unknown || step.Status == store.StepStarted; {
		case step.Status == store.StepReopened:
			changed++
			continue
		case detail.Cause != nil && name.Kind != steppath.Undo:
			continue
		case unknown && done:
			step.Status, step.Output = store.StepCompleted, output
		case unknown && how.Unknown, !unknown && (how.Handled || unhandled(run, detail, name, step.Seq > lastStart)):
			step.Status = store.StepReopened
		default:
			continue
		}
		d.Spent, d.Error, d.Unknown = 0, nil, false
		step.Detail = record.Encode(&d)
		changed++
		if req.Steps = append(req.Steps, *step); len(req.Steps) == 1000 {
			if err := e.Store.Commit(ctx, req); err != nil {
				return req, err
			}
			req.Steps = nil
		}
	}
	if run.Status == store.Completed && changed == 0 && detail.FailedItems == 0 {
		return req, nothingToRetry(run.ID)
	}
	if run.Status.Finished() {
		detail.Deadline, detail.Cancel, req.DropCancel = time.Time{}, "", true
	}
	detail.Blamed, detail.FailedItems = nil, 0
	req.State = e.pending(run, detail)
	e.Emit(runctx.Event{Kind: runctx.RunRetried, RunID: run.ID, Workflow: run.Workflow, Status: store.Pending})
	return req, nil
}

// unhandled reports whether a step's failure is one that the run ended with.
func unhandled(run *store.Run, detail *record.Run, step steppath.Step, last bool) bool {
	blamed := slices.Contains(detail.Blamed, steppath.Text(step.Label()))
	switch run.Status {
	case store.Failed:
		return blamed || last || len(detail.Blamed) == 0
	case store.Completed:
		return blamed && step.InLoop
	default:
		return run.Status == store.CompensationFailed
	}
}

func failures(runID string) store.StepsRequest {
	return store.StepsRequest{RunID: runID, Statuses: []store.StepStatus{store.StepFailed, store.StepStarted, store.StepReopened}}
}

// surveyFailures returns the Seq under which the run's last step started, and
// checks that each decision names exactly one step.
func (e *Engine) surveyFailures(ctx context.Context, runID string, how Reopening) (lastStart int64, err error) {
	last, err := e.Store.Steps(ctx, store.StepsRequest{RunID: runID, Reverse: true, Limit: 1, Brief: true, Statuses: []store.StepStatus{
		store.StepCompleted, store.StepRetrying, store.StepWaiting, store.StepAsking, store.StepStarted,
	}})
	if err != nil {
		return 0, err
	}
	if len(last) > 0 {
		lastStart = last[0].Seq
	}
	named := map[string]int{}
	for step, err := range e.Steps(ctx, failures(runID)) {
		if err != nil {
			return 0, err
		}
		d, err := record.OfStep(step)
		if err != nil {
			return 0, err
		}
		lastStart = max(lastStart, d.Begun)
		if d.Unknown || step.Status == store.StepStarted {
			named[steppath.Parse(step.Path).Name]++
		}
	}
	for name := range how.Done {
		if named[name] != 1 {
			return 0, runctx.Describe(fmt.Sprintf("durable: run %q has %d steps named %q with an unknown outcome, where one is needed; "+
				"those with one are %q", runID, named[name], name, slices.Sorted(maps.Keys(named))), store.ErrNotFound)
		}
	}
	return lastStart, nil
}

// pending returns the state of a run that is to be executed again.
func (e *Engine) pending(run *store.Run, detail *record.Run) *store.State {
	// A crash may have hidden that an undo task was registered.
	detail.Saga = detail.Saga || run.Crashes > 0
	state := &store.State{Status: store.Pending, Due: e.Clock.Now(), Detail: record.Encode(detail)}
	if detail.Cause != nil {
		state.Error = record.Encode(detail.Cause)
	}
	return state
}
