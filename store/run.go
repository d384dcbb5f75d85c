package store

import (
	"slices"
	"strings"
	"time"
)

// Status is where a run stands. Package durable describes each value.
type Status string

// The statuses of a run.
const (
	Pending            Status = "pending"
	Running            Status = "running"
	Waiting            Status = "waiting"
	Interrupted        Status = "interrupted"
	Blocked            Status = "blocked"
	Completed          Status = "completed"
	Failed             Status = "failed"
	Cancelled          Status = "cancelled"
	Compensating       Status = "compensating"
	Compensated        Status = "compensated"
	CompensationFailed Status = "compensation_failed"
)

// Finished reports whether a run with this status has an outcome. A blocked run
// has none yet.
func (s Status) Finished() bool {
	switch s {
	case Completed, Failed, Cancelled, Compensated, CompensationFailed:
		return true
	default:
		return false
	}
}

// Spec is what a run was asked to do.
type Spec struct {
	Workflow string
	// Parent is the ID of the run that started this one as its child, if any.
	Parent   string
	Queue    string
	QueueKey string
	// Priority fits in 32 bits. Higher goes first.
	Priority int
	Created  time.Time
	// Input is the engine's JSON, of any size.
	Input []byte
	// Fingerprint is the engine's digest of the input.
	Fingerprint []byte
}

// State is the part of a run that its owner changes.
type State struct {
	Status Status
	// Due is when a worker may take a pending, waiting or interrupted run. The
	// zero time means not until the run is woken.
	Due      time.Time
	Finished time.Time
	// Crashes counts the owners that died while executing the run.
	Crashes int
	// Output is the engine's JSON, of any size.
	Output []byte
	// Error and Detail are the engine's JSON, of moderate size.
	Error, Detail []byte
}

// Run is a stored run.
type Run struct {
	ID string
	Spec
	State

	// Epoch is not zero, and changes whenever the run gets an owner. An ID never
	// has the same epoch twice, even after the run is deleted and created again.
	Epoch int64
	// Owned reports whether the run has a live owner.
	Owned bool
	// Cursor is the run's place in listings, as printable ASCII.
	Cursor string

	// Wakes counts the times that the run was woken: see [Suspend].
	Wakes int64
	// Cancel is the reason given to [Signaler.Cancel], if it was called.
	Cancel string
}

// Claim returns the run's ID and epoch.
func (r *Run) Claim() Claim { return Claim{RunID: r.ID, Epoch: r.Epoch} }

// Abandon turns a stored run into what it reads as when its owner is gone
// without having released it. A run that was executing or waiting is
// interrupted and due, and one that was executing has one more crash.
func (r *Run) Abandon() {
	r.Owned = false
	switch r.Status {
	case Running, Compensating:
		r.Crashes++
		r.Status, r.Due = Interrupted, r.Created
	case Waiting:
		r.Status, r.Due = Interrupted, r.Created
	default:
	}
}

// Match reports whether a run passes the request's filters. It does not look at
// After.
func (q *RunsRequest) Match(r *Run) bool {
	return (len(q.IDs) == 0 || slices.Contains(q.IDs, r.ID)) &&
		strings.HasPrefix(r.ID, q.IDPrefix) &&
		(q.Workflow == "" || r.Workflow == q.Workflow) &&
		(q.Queue == "" || r.Queue == q.Queue) &&
		(q.Parent == "" || r.Parent == q.Parent) &&
		(len(q.Statuses) == 0 || slices.Contains(q.Statuses, r.Status)) &&
		(q.CreatedFrom.IsZero() || !r.Created.Before(q.CreatedFrom)) &&
		(q.CreatedBefore.IsZero() || r.Created.Before(q.CreatedBefore)) &&
		(q.FinishedBefore.IsZero() || !r.Finished.IsZero() && r.Finished.Before(q.FinishedBefore))
}
