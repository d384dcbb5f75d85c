package store

import (
	"context"
	"time"
)

// Dispatcher is a store that hands due runs to workers. Start, Serve, Drain and
// queues need it.
type Dispatcher interface {
	// Take acquires runs that are due, as [Store.Acquire] would, and makes them
	// [Running].
	//
	// A run is due if it has no live owner, reads as pending, waiting or
	// interrupted, and its Due is set and not after Now. Higher priorities go
	// first, then runs created earlier. A run that its queue holds back, however
	// many there are, does not hold back the runs behind it.
	Take(ctx context.Context, req TakeRequest) (Taken, error)

	// SetQueue records a queue or changes it. A queue without a record has no
	// limits.
	SetQueue(ctx context.Context, req SetQueueRequest) error

	// Queues returns the recorded queues in the order of their names.
	Queues(ctx context.Context, req QueuesRequest) ([]Queue, error)
}

// Suspend tells a store what a run that is put aside waits for.
//
// To wake a run is to add one to its Wakes and, if it is [Waiting] without an
// owner, to set its Due to its Created. A run is woken by a signal, by Cancel,
// by [CommitRequest.Wake], and when a run that it awaits is woken, is deleted, or
// is given a State that is finished or [Blocked]. Runs may await each other in a circle.
//
// No wake may be lost to a race with the commit that suspends. So that commit
// wakes the run at once if its Wakes is no longer the given one, or if one of
// the awaited runs is missing, finished, blocked or has other Wakes than given.
type Suspend struct {
	// Wakes is the run's own count when it last looked at all that it waits for.
	Wakes int64
	// Awaits holds until the run is taken or is next given a State.
	Awaits []Await
}

// Await is a run whose outcome another run waits for.
type Await struct {
	RunID string
	// Wakes is the awaited run's count when it was last read.
	Wakes int64
}

// TakeRequest is the argument of [Dispatcher.Take].
type TakeRequest struct {
	// Workflows names the workflows whose runs may be taken.
	Workflows []string
	// Limit is the most runs to take, and is positive.
	Limit int
	Now   time.Time
	// Clock, if set, replaces Now once the store has its turn to write. Otherwise
	// the starts after a long wait would count against a window that has passed.
	Clock func() time.Time

	// SuspectAt, if positive, makes a suspect of a run that reads as having this
	// many Crashes or more. At most Suspects of those are taken, and the rest are
	// passed over.
	SuspectAt, Suspects int

	// RunID, if set, makes this run the only candidate, whatever its workflow.
	// If it does not exist, nothing is taken.
	RunID string
	// Epoch, if set with RunID, is the caller's claim on that run, which is
	// [Waiting] and wants a place in its queue back. The run counts as due, the
	// rate limit does not apply, and it keeps its epoch. A claim that is not
	// current gives [ErrLost].
	Epoch int64
}

// Taken is the result of [Dispatcher.Take].
type Taken struct {
	// Runs are in the order in which they were chosen, with Input.
	Runs []Run

	// Next is the earliest time after Now at which time alone may let a
	// candidate be taken, or zero if there is none. It may be too early, but
	// never too late. It and Held matter only when Runs is short of Limit.
	Next time.Time
	// Held reports that a due run was passed over because of a queue's limits or
	// as a suspect. Runs on paused queues do not count.
	Held bool
}

// Limits are a queue's limits, across all processes. Zero is no limit.
type Limits struct {
	// Concurrency bounds the queue's runs that are [Running] or [Compensating]
	// under a live owner. PerKey bounds those that share a non-empty QueueKey.
	Concurrency, PerKey int
	// Rate bounds the runs that Take hands out in any period of length Per.
	Rate int
	Per  time.Duration
	// InOrder lets Take hand out only the first PerKey, or else the first, of each
	// QueueKey's unfinished runs, in the order in which they were stored. The empty key
	// is a key. Runs behind those do not count for [Taken.Held]. Only a [Limiter] keeps to it.
	InOrder bool
}

// Queue is a stored queue.
type Queue struct {
	Name string
	Limits
	Paused bool
	// Throttle is the last that a [Limiter] was given.
	Throttle Throttle
}

// SetQueueRequest is the argument of [Dispatcher.SetQueue]. A nil field keeps
// what is recorded.
type SetQueueRequest struct {
	Name   string
	Limits *Limits
	Paused *bool
	// Delete removes the queue's record instead. Only a [Limiter] does that.
	Delete bool
}

// QueuesRequest is the argument of [Dispatcher.Queues].
type QueuesRequest struct{}

// Scheduler is a store that keeps schedules.
type Scheduler interface {
	// Schedules returns the schedules in the order of their names.
	Schedules(ctx context.Context, req SchedulesRequest) ([]Schedule, error)

	// SetSchedule replaces a schedule and creates runs, together, provided that
	// the stored version is the given one. It reports whether it was.
	SetSchedule(ctx context.Context, req SetScheduleRequest) (bool, error)
}

// Schedule is a stored schedule.
type Schedule struct {
	Name string
	// Version is zero for a schedule that is not stored, and goes up by one with
	// each change.
	Version int64
	// Detail is the engine's JSON.
	Detail []byte
}

// SchedulesRequest is the argument of [Scheduler.Schedules].
type SchedulesRequest struct {
	// Name, if set, asks for this schedule alone.
	Name string
}

// SetScheduleRequest is the argument of [Scheduler.SetSchedule].
type SetScheduleRequest struct {
	// Schedule has the version that was read. An empty Detail deletes it.
	Schedule Schedule
	// Runs are created without an owner. One whose ID is taken is passed over.
	Runs []CreateRequest
}
