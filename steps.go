package durable

import (
	"context"
	"encoding/json"
	"iter"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// StepStatus is where a step stands. It is a string type. A step in its first
// attempt has no record, unless it is [AtMostOnce].
type StepStatus = store.StepStatus

// The statuses of a step.
const (
	// StepStatusCompleted has a result.
	StepStatusCompleted = store.StepCompleted
	// StepStatusFailed has used up its attempts.
	StepStatusFailed = store.StepFailed
	// StepStatusRetrying has failed, and has attempts left.
	StepStatusRetrying = store.StepRetrying
	// StepStatusWaiting waits for a time, a signal or another run.
	StepStatusWaiting = store.StepWaiting
	// StepStatusAsking waits for the answer to a prompt.
	StepStatusAsking = store.StepAsking
	// StepStatusStarted is an AtMostOnce step that has begun.
	StepStatusStarted = store.StepStarted
	// StepStatusReopened had failed, and gets fresh attempts when the run is next executed.
	StepStatusReopened = store.StepReopened
	// StepStatusStopped was cut off because the workflow cancelled its context, or is
	// an undo task that was skipped. Only a [StepFilter] that names it lists such steps.
	StepStatusStopped = store.StepStopped
	// StepStatusOwed is an undo task that is registered and has not run. Only a
	// [StepFilter] that names it lists such steps.
	StepStatusOwed = store.StepOwed
)

// listedOutput is the largest result that a listing of steps loads.
const listedOutput = 16 << 10

// StepRecord is the record of a step. Inputs are not stored.
type StepRecord struct {
	// Seq orders a run's steps: by when they started, or a failed one by when it failed.
	Seq int64
	// Name is the step's scopes, task and identity as people read them, such as
	// "resize/item-3", "poll#2", "trip/hotel/book(3fa9c2d1)" or "signal payment".
	Name string
	// Kind is empty for a task. The library's own steps are "now", "uuid", "sleep",
	// "signal", "prompt", "send", "child", "start", "await", "race" and "undo". A run
	// from version 1.0 may also have "stop", which notes where a failure stopped a loop.
	Kind string
	// Task is the name of the task, or of the signal, prompt or workflow. For a wait
	// on several signals, it is their names joined by " or ", or by " and ".
	Task string
	// StepID is the call's [StepID], or the key of an item of a Map.
	StepID string
	Status StepStatus
	// Position is set for a step that is failed or retrying in a loop: it is the place of
	// its item in the list, from 1.
	Position int

	Started time.Time
	// Duration runs from the first attempt to the last change, waits included.
	Duration time.Duration
	// Until is when the next attempt is due, or when a wait ends.
	Until time.Time
	// Run is the ID of the run that the step started or awaits.
	Run string
	// Question is that of a prompt.
	Question string

	// Output is the result as JSON. It is nil if OutputSize is over 16 KiB: see
	// [Engine.StepOutput].
	Output     json.RawMessage
	OutputSize int
	// Cached means that the result was copied from the [Cache].
	Cached bool
	// Err is the last failure of a failed step, rebuilt as in [StepError].
	Err error
	// Attempts has the first attempt and the latest 31. It is empty for a step that
	// succeeded at once and logged nothing.
	Attempts []Attempt
}

// Attempt is one attempt of a step.
type Attempt struct {
	// Number counts from 1, and again from 1 when a failed run is retried.
	Number   int
	Started  time.Time
	Duration time.Duration
	// Error is empty if the attempt succeeded.
	Error string
	// Logs is the tail of what it wrote to [Log], in the form of [log/slog.TextHandler].
	Logs []string
}

func stepOf(s *store.Step) (StepRecord, error) {
	d, err := record.OfStep(s)
	p := steppath.Parse(s.Path)
	rec := StepRecord{
		Seq: s.Seq, Name: p.Name, Kind: p.Kind, Task: p.Task, StepID: p.ID, Status: s.Status, Position: d.Position,
		Started: s.Started, Duration: s.Duration, Until: d.Until, Run: string(d.Run), Question: d.Question,
		Output: s.Output, OutputSize: s.Size, Cached: d.Cached, Err: d.Error.Err(),
	}
	for _, a := range d.Attempts {
		rec.Attempts = append(rec.Attempts, Attempt(a))
	}
	return rec, err
}

// Steps yields a run's steps in order, a page at a time as [Engine.Runs] does. An
// unknown run gives [ErrNotFound].
func (e *Engine) Steps(ctx context.Context, runID string) iter.Seq2[StepRecord, error] {
	return e.FindSteps(ctx, runID, StepFilter{})
}

// StepFilter chooses steps of a run. A zero field matches every step.
type StepFilter struct {
	Statuses []StepStatus
	// After continues a listing after the step with this Seq.
	After int64
	// Reverse lists the latest step first.
	Reverse bool
}

// FindSteps is [Engine.Steps] for the steps that match.
func (e *Engine) FindSteps(ctx context.Context, runID string, f StepFilter) iter.Seq2[StepRecord, error] {
	return func(yield func(StepRecord, error) bool) {
		known := []StepStatus{
			StepStatusCompleted, StepStatusFailed, StepStatusRetrying, StepStatusWaiting, StepStatusAsking, StepStatusStarted, StepStatusReopened,
			StepStatusStopped, StepStatusOwed,
		}
		_, err := e.core.Get(ctx, runID, false)
		if i := slices.IndexFunc(f.Statuses, func(s StepStatus) bool { return !slices.Contains(known, s) }); i >= 0 {
			err = fault.Invalid("durable: %q is not the status of a step; use one of %v", f.Statuses[i], known)
		}
		if err != nil {
			yield(StepRecord{}, err)
			return
		}
		req := store.StepsRequest{RunID: runID, After: max(f.After, 0), Reverse: f.Reverse, Statuses: f.Statuses, MaxOutput: listedOutput}
		for step, err := range history.Steps(ctx, e.core.Store, req) {
			if err == nil && len(f.Statuses) == 0 && (step.Status == store.StepNote || step.Status == StepStatusStopped || step.Status == StepStatusOwed) {
				continue
			}
			var rec StepRecord
			if err == nil {
				rec, err = stepOf(step)
			}
			if err == nil {
				err = intact(runID, rec.Output)
			}
			if !yield(rec, err) || err != nil {
				return
			}
		}
	}
}

// StepOutput returns the result of a run's step, of whatever size.
func (e *Engine) StepOutput(ctx context.Context, runID string, seq int64) (json.RawMessage, error) {
	if _, err := e.core.Get(ctx, runID, false); err != nil {
		return nil, err
	}
	step, err := history.Read(ctx, e.core.Store, runID, seq)
	if err == nil {
		err = intact(runID, step.Output)
	}
	if err != nil {
		return nil, err
	}
	return step.Output, nil
}
