package sched

import (
	"context"
	"sync/atomic"
)

// Host says who executes a run. The zero value is a caller of Run.
type Host struct {
	// Worker, if set, lets long waits suspend the run.
	Worker *Worker
	// Slot, if set, is the execution's place at its worker, or in its parent.
	Slot Slot
	// Memory, if set, lets a run that wakes often stay in memory instead of being suspended.
	Memory *Memory
}

// Worker is what the executions of one worker share.
type Worker struct {
	// Draining ends when the worker stops: steps in flight finish, and no new one starts.
	Draining context.Context
}

// Slot is a place that an execution holds while it has something to do.
type Slot interface {
	// Leave gives the place up. It does not block.
	Leave()
	// Enter waits until the execution has the place again, or ctx ends. Without a
	// worker it does not block.
	Enter(ctx context.Context) error
}

// Memory is a worker's budget, in bytes, for the runs that it keeps in memory while they wait.
type Memory struct {
	Limit int64
	used  atomic.Int64
}

// resize changes one run's share of the budget, and reports whether there was room.
// If there was not, its share is zero.
func (m *Memory) resize(share *int64, to int64) bool {
	if m == nil {
		return false
	}
	fits := m.used.Add(to-*share) <= m.Limit
	if *share = to; !fits {
		m.used.Add(-to)
		*share = 0
	}
	return fits
}
