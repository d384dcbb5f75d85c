// Package store is the contract between the durable engine and its storage.
//
// [Store] is all that running a workflow needs. The other interfaces are
// optional: the engine looks for them on the value given to durable.New, and a
// feature whose interface is missing returns an error that wraps
// [errors.ErrUnsupported].
//
// A store keeps records and decides who owns a run. It interprets nothing else:
// fields described as the engine's are returned byte for byte. Package
// storetest checks an implementation.
//
// These rules hold for every method:
//
//   - It is safe for concurrent use, and atomic. What it wrote is durable when
//     it returns, unless it is a [Syncer] and was told not to wait.
//   - Run IDs, queue keys and deduplication keys are arbitrary bytes, up to
//     4 KiB. Every other string, and all JSON, is valid UTF-8 without NUL.
//   - Names and IDs are ordered by their bytes.
//   - Times are kept to the microsecond, and the zero time stays zero. They come
//     from requests, not from the store's clock.
//   - A store keeps no reference to a request's slices, and the caller owns the
//     slices it gets. A nil slice and an empty one are the same.
//   - Requests may gain fields in later releases. The zero value of a new field
//     keeps the old meaning.
package store

import (
	"context"
	"errors"
	"time"
)

// Errors that a store returns, wrapped or not, for the engine to act on.
var (
	// ErrNotFound means that no run has the ID.
	ErrNotFound = errors.New("durable: not found")
	// ErrOwned means that the run has a live owner.
	ErrOwned = errors.New("durable: the run is being executed")
	// ErrLost means that a claim is no longer the run's current one.
	ErrLost = errors.New("durable: ownership of the run was lost")
	// ErrFinished means that the run has finished and takes nothing more.
	ErrFinished = errors.New("durable: the run has finished")
	// ErrCancelPending means that a commit was refused: see [CommitRequest.UnlessCancelled].
	ErrCancelPending = errors.New("durable: the run has been asked to cancel")
	// ErrInvalid means that a request cannot be used as it is.
	ErrInvalid = errors.New("durable: invalid argument")
	// ErrRejected means that an application's transaction cannot be committed
	// because of what the application did in it. See [Transactor].
	ErrRejected = errors.New("durable: the step's transaction is rolled back")
	// ErrClosed means that the store, or the engine over it, is closed.
	ErrClosed = errors.New("durable: the engine is closed")
)

// Store keeps runs and their steps.
//
// A run has at most one owner: the holder of its current [Claim]. A claim lasts
// until it is released, its Store is closed or its process dies. Claims exclude
// each other even when they come from one Store.
type Store interface {
	// Create records a run unless its ID is taken. It returns the run that now
	// has the ID, without Input and Output, and whether this call created it.
	// An existing run is left untouched.
	Create(ctx context.Context, req CreateRequest) (run Run, created bool, err error)

	// Acquire makes the caller the owner of a run of any status, under a new
	// epoch, and returns the run with Input and Output. It does not wait: a run
	// with a live owner gives [ErrOwned]. If the last owner never released the
	// run, Acquire stores what [Run.Abandon] makes of it.
	Acquire(ctx context.Context, req AcquireRequest) (Run, error)

	// Commit applies every part of the request or none. In the same transaction
	// it checks that the claim is current, and returns [ErrLost] if it is not or
	// the run is gone. After any other error the outcome is unknown.
	Commit(ctx context.Context, req CommitRequest) error

	// Runs returns the runs that match, newest first: by Created, or in the order
	// in which they were stored.
	Runs(ctx context.Context, req RunsRequest) ([]Run, error)

	// Steps returns a page of a run's steps in the order of Seq. An unknown run
	// has none.
	Steps(ctx context.Context, req StepsRequest) ([]Step, error)

	// Delete removes runs with all that belongs to them, each whole or not at
	// all, and returns the IDs of those that it removed. It passes over a run
	// that is missing, has a live owner or has another epoch than the given one.
	Delete(ctx context.Context, req DeleteRequest) ([]string, error)

	// Close ends every claim, as the death of the process would. Later calls of
	// other methods return [ErrClosed]. Closing again does nothing.
	Close() error
}

// Claim names one period of ownership of a run.
type Claim struct {
	RunID string
	Epoch int64
}

// CreateRequest is the argument of [Store.Create].
type CreateRequest struct {
	ID    string
	Spec  Spec
	State State
	// Own makes the caller the owner of the run, if the call creates it.
	Own bool
	// Unsynced comes with Own, and is that of [CommitRequest].
	Unsynced bool
}

// AcquireRequest is the argument of [Store.Acquire].
type AcquireRequest struct {
	RunID string
}

// CommitRequest is the argument of [Store.Commit]. Its parts apply in the order
// of its fields.
type CommitRequest struct {
	Claim Claim
	// UnlessCancelled refuses the commit with [ErrCancelPending] if [Run.Cancel] is
	// set. Nothing changes then, and the claim stays, whatever Release says. A store
	// that is not a [Signaler] ignores it.
	UnlessCancelled bool
	// Unsynced lets a [Syncer] return once the commit is written, so that it survives the
	// process but not yet a power cut. It never comes with Release.
	Unsynced bool

	// DropFrom, if positive, removes the steps whose Seq is this or more.
	DropFrom int64
	// Drop removes the steps with these Seq values, where they exist.
	Drop []int64
	// Steps are inserted, each replacing any step with the same Seq.
	Steps []Step
	// Cache holds entries for a [Cacher], each replacing any with the same Key.
	Cache []CacheEntry
	// Spec, if set, replaces the run's. Workflow and Created keep their values.
	Spec *Spec
	// State, if set, replaces the run's.
	State *State

	// Consume marks these of the run's signals as delivered. It and the three
	// fields after it matter only to a [Signaler] or a [Dispatcher].
	Consume []int64
	// DropSignals removes the run's signals and their deduplication keys.
	DropSignals bool
	// DropCancel clears [Run.Cancel].
	DropCancel bool
	// Suspend, if set, comes with Release and a State that is [Waiting].
	Suspend *Suspend
	// Wake comes with Release, and wakes the released run: see [Suspend]. A store
	// that is not a [Dispatcher] ignores it.
	Wake bool

	// Release ends the claim. It does so even if Commit fails: the run must then
	// become free, to this Store at once and to others once the fault is gone.
	Release bool
}

// RunsRequest is the argument of [Store.Runs]. A zero field matches every run.
// [RunsRequest.Match] applies the filters to one run.
type RunsRequest struct {
	// IDs holds up to 500 run IDs. A request with one ID is the common way to
	// read a run, and should be quick.
	IDs      []string
	IDPrefix string
	Workflow string
	Queue    string
	Parent   string
	// Statuses are compared with the status as it reads: see [Run.Abandon].
	Statuses []Status
	// CreatedFrom is inclusive and CreatedBefore exclusive.
	CreatedFrom, CreatedBefore time.Time
	// FinishedBefore matches runs whose Finished is set and earlier.
	FinishedBefore time.Time

	// After continues a listing after the run with this [Run.Cursor], even if
	// that run has been deleted. A malformed cursor gives [ErrInvalid].
	After string
	// Limit is the most runs to return, and is positive. Fewer means that there
	// are no more.
	Limit int
	// Values asks for Input and Output, which are otherwise left nil.
	Values bool
}

// StepsRequest is the argument of [Store.Steps].
type StepsRequest struct {
	RunID string
	// After is the Seq after which the page starts; zero starts at the first.
	After int64
	// Reverse lists from the highest Seq down, starting below a non-zero After.
	Reverse bool
	// Statuses, if not empty, keeps only the steps with one of them.
	Statuses []StepStatus
	// Limit is the most steps to return, and is positive. Fewer means that there
	// are no more.
	Limit int
	// MaxOutput is the largest Output to load, so zero loads none. A larger one is
	// left nil, and [Step.Size] tells that it exists.
	MaxOutput int
	// Brief allows the store to leave out Started, Duration and Detail.
	Brief bool
}

// DeleteRequest is the argument of [Store.Delete].
type DeleteRequest struct {
	// Runs holds up to 500 runs, each with the epoch at which it was read.
	Runs []Claim
}
