package durable

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// Status is where a run stands. It is a string type, and its Finished method
// reports whether the run has an outcome.
type Status = store.Status

// The statuses of a run.
const (
	// StatusPending waits for a worker, or for its time to start.
	StatusPending = store.Pending
	// StatusRunning is being executed.
	StatusRunning = store.Running
	// StatusWaiting is in a long wait: a sleep, a signal, a child or a retry's delay.
	StatusWaiting = store.Waiting
	// StatusInterrupted was stopped, or its process died. Run or a worker resumes it.
	StatusInterrupted = store.Interrupted
	// StatusBlocked needs a person: a checkpoint does not fit the code, the workflow's
	// own code panicked, or the run keeps killing its process. Workers pass it over,
	// and Run or Retry resumes it.
	StatusBlocked = store.Blocked
	// StatusCompleted has an output.
	StatusCompleted = store.Completed
	// StatusFailed returned an error or timed out. Run or Retry resumes it.
	StatusFailed = store.Failed
	// StatusCancelled was cancelled with nothing to undo.
	StatusCancelled = store.Cancelled
	// StatusCompensating is running its undo tasks.
	StatusCompensating = store.Compensating
	// StatusCompensated failed or was cancelled, and its undo tasks succeeded.
	StatusCompensated = store.Compensated
	// StatusCompensationFailed has an undo task that failed. Run or Retry retries it.
	StatusCompensationFailed = store.CompensationFailed
)

// Statuses returns every status.
func Statuses() []Status {
	return []Status{
		StatusPending, StatusRunning, StatusWaiting, StatusInterrupted, StatusBlocked, StatusCompleted,
		StatusFailed, StatusCancelled, StatusCompensating, StatusCompensated, StatusCompensationFailed,
	}
}

// Run is the record of a run. A time that does not apply is zero.
type Run struct {
	ID       string
	Workflow string
	Status   Status
	// Parent is the ID of the run whose child this is.
	Parent   string
	Queue    string
	QueueKey string
	Priority int
	// Schedule and Tick are set if a schedule started the run.
	Schedule string
	Tick     time.Time

	// Created is when the ID was first used. A restart or a rewind keeps it.
	Created time.Time
	// Due is when a pending, suspended or interrupted run may next be executed.
	Due time.Time
	// Deadline is when the run times out.
	Deadline time.Time
	Finished time.Time

	// Input and Output are JSON. A listing has them only with [Filter.Values].
	Input, Output json.RawMessage
	// Err is the recorded error, rebuilt as in [StepError].
	Err error
	// CancelReason is set once the run has been asked to cancel.
	CancelReason string
	// Crashes counts the times that its process died since it last made progress.
	Crashes int

	// Progress has the loops in progress and the outermost that have ended, up to 32.
	// It is written twice a second at most.
	Progress []Progress
	// FailedItems counts the loop items that had failed when the run finished.
	FailedItems int
	// Stale names up to 8 steps without an input that were replayed after a retry had
	// changed the results of a loop before them: see [DependsOn].
	Stale []string

	// Cursor is the run's place in listings, for [Filter.After].
	Cursor string
}

func runOf(r *store.Run) Run {
	d, damage := record.OfRun(r)
	run := Run{
		ID: r.ID, Workflow: r.Workflow, Status: r.Status, Parent: r.Parent,
		Queue: r.Queue, QueueKey: r.QueueKey, Priority: r.Priority, Schedule: d.Schedule, Tick: d.Tick,
		Created: r.Created, Deadline: d.Deadline, Finished: r.Finished,
		Input: r.Input, Output: r.Output, Err: cmp.Or(record.ErrorOf(r), damage),
		CancelReason: cmp.Or(d.Cancel, r.Cancel), Crashes: r.Crashes, FailedItems: d.FailedItems, Stale: d.Stale, Cursor: r.Cursor,
	}
	if !r.Owned {
		run.Due = r.Due
	}
	for _, l := range d.Loops {
		run.Progress = append(run.Progress, Progress(l))
	}
	return run
}

// Get returns a run with its input and output, or [ErrNotFound].
func (e *Engine) Get(ctx context.Context, runID string) (Run, error) {
	r, err := e.core.Get(ctx, runID, true)
	if err == nil {
		err = intact(runID, r.Input, r.Output)
	}
	if err != nil {
		return Run{}, err
	}
	return runOf(&r), nil
}

// intact returns an error if a stored value is not JSON. A database checks its own
// structure, and not the bytes that it holds.
func intact(runID string, values ...[]byte) error {
	for _, v := range values {
		if len(v) > 0 && !json.Valid(v) {
			return fmt.Errorf("durable: run %q: a stored value is damaged; check the database, and restore it from a backup", runID)
		}
	}
	return nil
}

// Filter chooses runs. A zero field matches every run.
type Filter struct {
	Workflow string
	Statuses []Status
	Queue    string
	Parent   string
	IDPrefix string
	// Since is inclusive and Until exclusive. Both are compared with [Run.Created].
	Since, Until time.Time

	// After continues a listing after the run with this [Run.Cursor].
	After string
	// Limit is the most runs to yield. Zero is all.
	Limit int
	// Values loads each run's input and output.
	Values bool
}

func (f *Filter) request() (store.RunsRequest, error) {
	for _, s := range f.Statuses {
		if !slices.Contains(Statuses(), s) {
			return store.RunsRequest{}, fault.Invalid("durable: %q is not a status; use one of %v", s, Statuses())
		}
	}
	var err error
	for _, name := range []string{f.Workflow, f.Queue} {
		if name != "" {
			err = errors.Join(err, checkText("the name in a filter", name))
		}
	}
	if f.Limit < 0 {
		err = errors.Join(err, fault.Invalid("durable: the limit %d is negative; use 0 for all runs", f.Limit))
	}
	return store.RunsRequest{
		Workflow: f.Workflow, Statuses: f.Statuses, Queue: f.Queue, Parent: f.Parent, IDPrefix: f.IDPrefix,
		CreatedFrom: f.Since, CreatedBefore: f.Until, After: f.After, Values: f.Values,
	}, errors.Join(err, fault.CheckID("the ID in a filter", f.IDPrefix), fault.CheckID("the ID in a filter", f.Parent))
}

// Runs yields the runs that match, newest first. It reads a page at a time and holds
// nothing open in between, so the loop's body may use the engine. An error ends the
// sequence.
func (e *Engine) Runs(ctx context.Context, f Filter) iter.Seq2[Run, error] {
	return func(yield func(Run, error) bool) {
		req, err := f.request()
		size := 200
		if f.Values {
			size = 8 // Each may be many megabytes.
		}
		for left := f.Limit; err == nil; left -= req.Limit {
			if req.Limit = size; f.Limit > 0 {
				req.Limit = min(size, left)
			}
			var page []store.Run
			if err = e.core.Usable(ctx); err == nil && req.Limit > 0 {
				page, err = e.core.Store.Runs(ctx, req)
			}
			for i := range page {
				if err = intact(page[i].ID, page[i].Input, page[i].Output); err != nil {
					break
				}
				if !yield(runOf(&page[i]), nil) {
					return
				}
				req.After = page[i].Cursor
			}
			if err == nil && len(page) < size {
				return
			}
		}
		yield(Run{}, err)
	}
}
