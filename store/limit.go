package store

import (
	"context"
	"time"
)

// Limiter is a [Dispatcher] whose queues also limit the attempts of steps, across
// processes. Each Store has a share of a queue: the places that its attempts hold, which
// count against Concurrency beside the queue's runs, and what they wait for. A share ends
// as claims do. What attempts spend counts against Rate beside the runs that are taken.
//
// A Limiter also keeps to [Limits.InOrder] and [SetQueueRequest.Delete].
type Limiter interface {
	// Share locks the queues, calls Decide with how they stand, and records what that
	// returns. It need not wait for the disk. The engine makes one call at a time.
	Share(ctx context.Context, req ShareRequest) error
}

// ShareRequest is the argument of [Limiter.Share].
type ShareRequest struct {
	// Queues names each queue once. One without a record gets one.
	Queues []string
	// Unspent, if not empty, holds for each queue a part of an earlier [Share.Spend] to give back first.
	Unspent []Spending
	// Clock is read once the queues are locked.
	Clock func() time.Time
	// Decide gets a Room for each queue, and returns a Share for each. It may be called
	// again, and then the last call counts.
	Decide func(now time.Time, rooms []Room) []Share
}

// Spending is a part of a queue's rate. It counts until At is Per old. If the clock has
// been set back, so that At is over a second ahead, At becomes the present.
type Spending struct {
	Cost int
	At   time.Time
}

// Room is how a queue stands.
type Room struct {
	Queue
	// Taken counts the places of the queue's runs and of other Stores. Only a queue with
	// a Concurrency needs it.
	Taken int
	// Spent is how much counts against the rate, and Frees is when that next falls.
	Spent int
	Frees time.Time
	// Rivals is what other Stores wait for.
	Rivals []Demand
}

// Demand is what a Store's attempts wait for. The zero value is nothing.
type Demand struct {
	Places, Cost int
	// Since is when the first of them began to wait, and Seen when the Store last said so.
	Since, Seen time.Time
}

// DemandLasts is how long after it was seen a [Demand] counts. Until then, [Dispatcher.Take]
// hands out no new run of its queue.
const DemandLasts = 2 * time.Second

// Share is a Store's part in a queue.
type Share struct {
	// Places and Wants replace what the Store had.
	Places int
	Wants  Demand
	// Spend is added to what is spent.
	Spend Spending
	// Throttle, if set, replaces the queue's.
	Throttle *Throttle
}

// Throttle is a time for which a queue's attempts are held back. The store only keeps it.
type Throttle struct {
	From, Until time.Time
}
