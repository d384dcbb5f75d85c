package store

import (
	"context"
	"time"
)

// Signaler is a store through which a run can be reached without owning it.
// Signals, prompts and cancelling another process's run need it.
type Signaler interface {
	// Send appends a signal to the run's mailbox and wakes the run. If the run
	// has had a signal with the same name and non-empty Key, delivered or not,
	// Send does nothing and reports a duplicate, even for a finished run.
	// Otherwise it gives [ErrFinished] for a finished run, and [ErrNotFound] for
	// an unknown one unless Keep is set.
	Send(ctx context.Context, req SendRequest) (duplicate bool, err error)

	// Signals returns the run's oldest undelivered signal of each of the names
	// that has one, oldest first.
	Signals(ctx context.Context, req SignalsRequest) ([]Signal, error)

	// Cancel sets [Run.Cancel], unless it is set, and wakes the run. It gives
	// [ErrFinished] for a finished run and [ErrNotFound] for an unknown one.
	Cancel(ctx context.Context, req CancelRequest) error

	// Asking returns the IDs of the unfinished runs that have a step with the
	// status [StepAsking], each once and in the order of their bytes.
	Asking(ctx context.Context, req AskingRequest) ([]string, error)
}

// Signal is a message in a run's mailbox.
type Signal struct {
	// ID is positive, and rises in the order in which a run's signals were sent.
	ID      int64
	Name    string
	Payload []byte
	Sent    time.Time
}

// SendRequest is the argument of [Signaler.Send].
type SendRequest struct {
	RunID   string
	Name    string
	Payload []byte
	Key     string
	// Keep stores the signal of a run that does not exist, for the run that is
	// next created with the ID.
	Keep bool
	Now  time.Time
}

// SignalsRequest is the argument of [Signaler.Signals].
type SignalsRequest struct {
	RunID string
	Names []string
}

// CancelRequest is the argument of [Signaler.Cancel].
type CancelRequest struct {
	RunID string
	// Reason is not empty.
	Reason string
}

// AskingRequest is the argument of [Signaler.Asking].
type AskingRequest struct {
	// After is the ID after which the page starts.
	After string
	// Limit is the most IDs to return, and is positive.
	Limit int
}
