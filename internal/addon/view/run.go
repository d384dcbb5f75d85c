// Package view holds the JSON shapes of the engine's records. The JSON API and the
// command line both print them, so a field's name and meaning are kept for good.
//
// Times are RFC 3339 in UTC and durations are seconds. A field that does not apply
// is left out. Run IDs and step names are spelled as [ID.String] says; pass what a
// user gives back through [ParseID].
package view

import (
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/fault"
)

// Run is a [durable.Run].
type Run struct {
	ID       ID             `json:"id"`
	Workflow string         `json:"workflow"`
	Status   durable.Status `json:"status"`
	Parent   ID             `json:"parent,omitempty"`
	Queue    string         `json:"queue,omitempty"`
	QueueKey ID             `json:"queue_key,omitempty"`
	Priority int            `json:"priority,omitempty"`
	Schedule string         `json:"schedule,omitempty"`
	Tick     time.Time      `json:"tick,omitzero"`

	Created  time.Time `json:"created"`
	Due      time.Time `json:"due,omitzero"`
	Deadline time.Time `json:"deadline,omitzero"`
	Finished time.Time `json:"finished,omitzero"`

	Input        json.RawMessage `json:"input,omitempty"`
	Output       json.RawMessage `json:"output,omitempty"`
	Error        *Error          `json:"error,omitempty"`
	CancelReason string          `json:"cancel_reason,omitempty"`
	Crashes      int             `json:"crashes,omitempty"`

	Progress    []Progress `json:"progress,omitempty"`
	FailedItems int        `json:"failed_items,omitempty"`
	Stale       []ID       `json:"stale,omitempty"`
}

// OfRun returns the shape of a run.
func OfRun(r durable.Run) Run {
	v := Run{
		ID: ID(r.ID), Workflow: r.Workflow, Status: r.Status, Parent: ID(r.Parent),
		Queue: r.Queue, QueueKey: ID(r.QueueKey), Priority: r.Priority, Schedule: r.Schedule, Tick: utc(r.Tick),
		Created: utc(r.Created), Due: utc(r.Due), Deadline: utc(r.Deadline), Finished: utc(r.Finished),
		Input: r.Input, Output: r.Output, Error: OfError(r.Err), CancelReason: r.CancelReason, Crashes: r.Crashes,
		FailedItems: r.FailedItems,
	}
	for _, name := range r.Stale {
		v.Stale = append(v.Stale, ID(name))
	}
	if len(r.Progress) > 0 {
		v.Progress = Map(r.Progress, OfProgress)
	}
	return v
}

// Progress is a [durable.Progress]. Total is -1 for a stream that is still being read.
type Progress struct {
	Loop     ID   `json:"loop"`
	Done     int  `json:"done"`
	Failed   int  `json:"failed"`
	Replayed int  `json:"replayed"`
	Total    int  `json:"total"`
	Ended    bool `json:"ended"`
}

// OfProgress returns the shape of a loop's progress.
func OfProgress(p durable.Progress) Progress {
	return Progress{Loop: ID(p.Loop), Done: p.Done, Failed: p.Failed, Replayed: p.Replayed, Total: p.Total, Ended: p.Ended}
}

// The kinds of [Error]. An error of the application's own has none.
const (
	KindUnknownOutcome = "unknown_outcome"
	KindInputChanged   = "input_changed"
	KindCancelled      = "cancelled"
	KindTimeout        = "timeout"
)

// MissesUndos reports whether a run is blocked because it owes undo tasks that its
// workflow did not register.
func (r Run) MissesUndos() bool {
	return r.Status == durable.StatusBlocked && r.Error != nil && strings.HasSuffix(r.Error.Message, fault.WithoutUndos) &&
		!strings.Contains(r.Error.Message, fault.ChildBlocked)
}

// Error is the recorded error of a run or a step.
type Error struct {
	Message string `json:"message"`
	Kind    string `json:"kind,omitempty"`
	// Step names the first step whose failure the error wraps, and Cause is the
	// text of what that step returned.
	Step  ID     `json:"step,omitempty"`
	Cause string `json:"cause,omitempty"`
}

// OfError returns the shape of an error, or nil for nil.
func OfError(err error) *Error {
	if err == nil {
		return nil
	}
	v := &Error{Message: err.Error()}
	switch {
	case errors.Is(err, durable.ErrUnknownOutcome):
		v.Kind = KindUnknownOutcome
	case errors.Is(err, durable.ErrInputChanged):
		v.Kind = KindInputChanged
	case errors.Is(err, durable.ErrCancelled):
		v.Kind = KindCancelled
	case errors.Is(err, durable.ErrTimeout):
		v.Kind = KindTimeout
	}
	if step, ok := errors.AsType[*durable.StepError](err); ok && step.Err != nil {
		v.Step, v.Cause = ID(step.Step), step.Err.Error()
	}
	return v
}

// Map returns the shapes of records. It is never nil, so no records are [] in JSON.
func Map[R, V any](records []R, of func(R) V) []V {
	shapes := make([]V, len(records))
	for i, r := range records {
		shapes[i] = of(r)
	}
	return shapes
}

// utc keeps a time within the years that JSON can spell, so that one run that sleeps
// for ever does not make a whole listing fail.
func utc(t time.Time) time.Time {
	switch t = t.UTC(); {
	case t.Year() > 9999:
		return time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	case t.Year() < 0:
		return time.Date(0, 1, 1, 0, 0, 0, 0, time.UTC)
	default:
		return t
	}
}
