package durable

import (
	"errors"
	"reflect"
	"slices"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/limit"
)

// Through makes each attempt of a task, retries too, wait for room in a queue: for one of
// the places of its [Concurrency], and for one start of its [Rate]. The limits hold across
// runs and processes. On a store without queues, they hold within the engine. With several
// queues, an attempt starts when all have room.
//
// Waiting spends no attempt and none of the task's [Timeout], and is first come first served.
// A replay takes nothing, nor does a hit in the [Cache] or a plain call of the function.
// [Engine.PauseQueue] keeps attempts from starting, and a process that dies gives its places back.
//
// Attempts go before the runs that wait for the same queue. Under a worker, a wait of over
// ten seconds suspends the run, except in a [Race], in a [Parallel] that stops at a failure,
// and for the first in line if its cost is over 1.
//
// A run that is on a queue with a Concurrency cannot have steps that go through the same
// queue, since runs could take every place and wait for ever. Such a step fails with [ErrInvalid].
// Nor should the runs of two such queues each go through the other's; that is not detected.
func Through(q *Queue) TaskOption {
	return taskOption(func(c *callConfig) { c.through(q, nil) })
}

// ThroughBy is [Through] for attempts that take cost(in) of the queue's rate, such as the
// tokens or the bytes of a request. I is the type of the task's input. A cost that is
// negative, or above the whole rate, fails the step with [ErrInvalid].
func ThroughBy[I any](q *Queue, cost func(I) int) TaskOption {
	return taskOption(func(c *callConfig) {
		if c.costs = append(c.costs, reflect.TypeFor[I]()); cost == nil {
			c.refuse("the function of ThroughBy is nil; use Through for a cost of 1")
		}
		c.through(q, func(input any) int {
			in, _ := input.(I) // Only a nil interface is not one.
			return cost(in)
		})
	})
}

func (c *callConfig) through(q *Queue, cost func(any) int) {
	if q == nil {
		c.refuse("the queue of Through is nil; get one from NewQueue")
		return
	}
	c.Through, c.err = append(slices.Clip(c.Through), env.Through{Queue: &q.stored, Cost: cost, Join: (*limit.Limiter).Join}), errors.Join(c.err, q.err)
}
