package store

import (
	"context"
	"database/sql"
	"time"
)

// Watcher is a store that can tell when to look at it again. The engine polls a
// store that is not one.
type Watcher interface {
	// Watch returns nil once another Store on the same data may have created,
	// woken, released or deleted a run, changed a run's status or a queue, or
	// lost its claims, since Watch last returned or else since the Store was
	// opened. It may return without cause. It returns an error when ctx ends.
	// The engine makes one call at a time.
	Watch(ctx context.Context, req WatchRequest) error
}

// WatchRequest is the argument of [Watcher.Watch].
type WatchRequest struct{}

// Tracker is a store that can tell which runs need another. Without it, the engine
// reads the steps of every run that may go on.
type Tracker interface {
	// Needs returns each pair of runs, once and in any order, in which a step of the
	// one names the other in [Step.Needs]. The needed run does not have to exist.
	Needs(ctx context.Context, req NeedsRequest) ([]Need, error)
}

// NeedsRequest is the argument of [Tracker.Needs].
type NeedsRequest struct {
	// Needed holds up to 500 run IDs.
	Needed []string
}

// Need says that a step of the run RunID names the run Needed.
type Need struct {
	RunID, Needed string
}

// Syncer is a store that can write a commit first and wait for the disk later: see
// [CommitRequest.Unsynced]. A power cut may then lose a claim's latest commits, but never
// one without all that followed it. A commit without Unsynced syncs those before it.
type Syncer interface {
	// Sync returns nil once the run, and all that was committed under the claim before the
	// call, is durable. It should cost nothing if that is so already. If anything has been
	// lost, it returns an error, and does so again when asked again.
	Sync(ctx context.Context, req SyncRequest) error
}

// SyncRequest is the argument of [Syncer.Sync].
type SyncRequest struct {
	Claim Claim
}

// Leaser is a store whose claims can lapse while their process lives.
type Leaser interface {
	// Hold is called before every attempt of a step, and should cost nothing
	// while the lease is fresh. It returns nil if the claim is certain to be
	// current, renewing the lease first if it must, and [ErrLost] if it is not.
	Hold(ctx context.Context, req HoldRequest) error
}

// HoldRequest is the argument of [Leaser.Hold].
type HoldRequest struct {
	Claim Claim
}

// Transactor is a store in a SQL database that can hold the application's
// tables too. TxStep needs it.
type Transactor interface {
	// Transact calls Do once in a new transaction, applies the request that Do
	// returns as [Store.Commit] would, and commits both. If Do fails or panics,
	// the transaction is rolled back and the error or panic is passed on as it is.
	// But if Do failed because the database did, as with a full disk or a lost
	// connection, Transact returns an error of its own. That wraps
	// [database/sql/driver.ErrBadConn] if nothing was committed and another call may
	// succeed. The transaction does not end with ctx, and Do cannot commit it.
	//
	// If Do succeeds but leaves a transaction that cannot be committed, as by
	// ending it or breaking a deferred constraint, the error wraps [ErrRejected].
	Transact(ctx context.Context, req TransactRequest) error

	// DB returns a handle for the application's own statements. The Store closes it.
	DB() *sql.DB
}

// TransactRequest is the argument of [Transactor.Transact].
type TransactRequest struct {
	Do func(*sql.Tx) (CommitRequest, error)
}

// Maintainer is a store that helps to look after itself. A method that does not
// apply to it returns an error that wraps [errors.ErrUnsupported].
type Maintainer interface {
	// Count counts the runs by workflow, queue and status as it reads, in that
	// order, leaving out empty groups.
	Count(ctx context.Context, req CountRequest) ([]Count, error)

	// Check looks for damage and describes each fault that it finds.
	Check(ctx context.Context, req CheckRequest) ([]string, error)

	// Backup writes a consistent copy to a new file while the store is in use.
	// It never overwrites a file, and leaves none behind when it fails.
	Backup(ctx context.Context, req BackupRequest) error

	// Sweep removes the signals that were kept for runs that do not exist.
	Sweep(ctx context.Context, req SweepRequest) error
}

// Count is the size of one group of runs.
type Count struct {
	Workflow, Queue string
	Status          Status
	Runs            int
	// Due is how many of them are due, and OldestDue the earliest Due of those.
	Due       int
	OldestDue time.Time
}

// CountRequest is the argument of [Maintainer.Count].
type CountRequest struct {
	Now time.Time
	// Unfinished leaves out finished runs, and costs nothing for them.
	Unfinished bool
}

// CheckRequest is the argument of [Maintainer.Check].
type CheckRequest struct{}

// BackupRequest is the argument of [Maintainer.Backup].
type BackupRequest struct {
	Path string
}

// SweepRequest is the argument of [Maintainer.Sweep].
type SweepRequest struct {
	// SentBefore spares the signals sent at this time or later.
	SentBefore time.Time
}
