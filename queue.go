package durable

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
)

// Queue is a set of limits on how workers execute runs: see [OnQueue]. The limits
// are stored when an engine first uses the queue, so they hold across processes and
// restarts; the latest to be stored wins. A suspended run holds no place in its queue.
//
// A queue is also a [ServeOption], which stores its limits when the worker starts.
// A worker takes its workflows' runs from every queue, given to it or not.
type Queue struct {
	stored store.Queue
	err    error
}

// A QueueOption is a limit of a queue: [Concurrency], [PerKey] or [Rate].
type QueueOption interface{ applyQueue(*Queue) }

type queueOption func(*Queue)

func (o queueOption) applyQueue(q *Queue) { o(q) }

// NewQueue returns a queue. A fault in the definition is an error from its first use.
func NewQueue(name string, opts ...QueueOption) *Queue {
	q := &Queue{stored: store.Queue{Name: name}}
	for _, o := range opts {
		if o != nil {
			o.applyQueue(q)
		}
	}
	if q.err != nil {
		q.err = fmt.Errorf("queue %q: %w", name, q.err)
	}
	q.err = errors.Join(q.err, checkText("the name of a queue", name))
	return q
}

// PerKey limits the runs with the same [QueueKey] that are executed at once.
func PerKey(n int) QueueOption {
	return queueOption(func(q *Queue) {
		if q.stored.PerKey = n; n < 1 {
			q.err = errors.Join(q.err, fault.Invalid("PerKey(%d) would run nothing; use 1 or more", n))
		}
	})
}

// Rate lets workers take at most n of the queue's runs in any period of length per.
// Taking up a suspended or interrupted run counts too.
func Rate(n int, per time.Duration) QueueOption {
	return queueOption(func(q *Queue) {
		if q.stored.Rate, q.stored.Per = n, per; n < 1 || per < time.Millisecond {
			q.err = errors.Join(q.err, fault.Invalid("Rate(%d, %v) needs at least 1 run and at least a millisecond", n, per))
		}
	})
}

func (q *Queue) applyServe(c *serveConfig) {
	switch {
	case q == nil:
	case q.err != nil:
		c.fail(fmt.Errorf("durable: %w", q.err))
	case slices.ContainsFunc(c.Queues, func(other *store.Queue) bool { return other.Name == q.stored.Name && *other != q.stored }):
		c.fail(fault.Invalid("durable: the worker was given two queues named %q with different limits; define the queue once", q.stored.Name))
	default:
		c.Queues = append(c.Queues, &q.stored)
	}
}

// QueueRecord is a stored queue. A limit of zero is no limit.
type QueueRecord struct {
	Name                string
	Concurrency, PerKey int
	Rate                int
	Per                 time.Duration
	Paused              bool
}

// Queues returns the stored queues, by name. For their depth, see [Engine.Stats].
func (e *Engine) Queues(ctx context.Context) ([]QueueRecord, error) {
	d, err := need[store.Dispatcher](ctx, e, "a queue")
	if err != nil {
		return nil, err
	}
	stored, err := d.Queues(ctx, store.QueuesRequest{})
	queues := make([]QueueRecord, len(stored))
	for i, q := range stored {
		queues[i] = QueueRecord{Name: q.Name, Concurrency: q.Concurrency, PerKey: q.PerKey, Rate: q.Rate, Per: q.Per, Paused: q.Paused}
	}
	return queues, err
}

// PauseQueue stops all workers from taking the queue's runs. Those being executed
// go on, and new ones can still be started. A queue that no engine has used gives
// [ErrNotFound].
func (e *Engine) PauseQueue(ctx context.Context, name string) error {
	return e.setPaused(ctx, name, true)
}

// ResumeQueue undoes [Engine.PauseQueue].
func (e *Engine) ResumeQueue(ctx context.Context, name string) error {
	return e.setPaused(ctx, name, false)
}

func (e *Engine) setPaused(ctx context.Context, name string, paused bool) error {
	queues, err := e.Queues(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(queues, func(q QueueRecord) bool { return q.Name == name }) {
		return fault.Describe(fmt.Sprintf("durable: no queue is named %q; a queue is stored once a run is put on it or a worker is given it", name), ErrNotFound)
	}
	return e.core.SetQueue(ctx, store.SetQueueRequest{Name: name, Paused: &paused})
}
