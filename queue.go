package durable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
)

// Queue is a set of limits on runs ([OnQueue]) and on the attempts of tasks ([Through]).
// The limits are stored when an engine first uses the queue, so they hold across processes
// and restarts; the latest to be stored wins. A suspended run holds no place in its queue.
//
// A queue without limits stands for the stored one of its name, and changes nothing. To
// lift the stored limits, give such a queue to a worker or to [Engine.SetQueue].
//
// A queue is also a [ServeOption], which stores its limits when the worker starts.
// A worker takes its workflows' runs from every queue, given to it or not.
type Queue struct {
	stored store.Queue
	err    error
}

// A QueueOption is a limit of a queue: [Concurrency], [PerKey], [InOrder] or [Rate].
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

// InOrder makes the runs with the same [QueueKey] go in the order in which they were started.
// Each waits until those before it have finished, through their retry delays and sleeps, and
// while one is blocked. Runs without a key share one. With [PerKey], that many may be unfinished
// and under way. Such runs cannot have a [Priority] or [RestartIfDone]. One that is
// retried, rewound or reset takes its old place again, ahead of later ones.
func InOrder() QueueOption { return queueOption(func(q *Queue) { q.stored.InOrder = true }) }

// Rate lets at most n of the queue's runs and attempts start in any period of length per.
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
	InOrder             bool
	Paused              bool
	// ThrottledUntil is set while the queue's attempts are held back: see [Throttled].
	ThrottledUntil time.Time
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
		queues[i] = QueueRecord{Name: q.Name, Concurrency: q.Concurrency, PerKey: q.PerKey, Rate: q.Rate, Per: q.Per, InOrder: q.InOrder, Paused: q.Paused}
		if q.Throttle.Until.After(e.core.Clock.Now()) {
			queues[i].ThrottledUntil = q.Throttle.Until
		}
	}
	return queues, err
}

// SetQueue stores a queue's limits now, in place of those that it has. It leaves a pause as it is.
// Limits that a program gives to [NewQueue] are stored again when its next engine first uses the queue.
func (e *Engine) SetQueue(ctx context.Context, q *Queue) error {
	if err := cmp.Or(e.core.Usable(ctx), q.check()); err != nil {
		return err
	}
	return e.core.SetQueue(ctx, store.SetQueueRequest{Name: q.stored.Name, Limits: &q.stored.Limits})
}

func (q *Queue) check() error {
	switch {
	case q == nil:
		return fault.Invalid("durable: the queue is nil; get one from NewQueue")
	case q.err != nil:
		return fmt.Errorf("durable: %w", q.err)
	default:
		return nil
	}
}

// DeleteQueue removes a queue's record, with its limits and its pause. It gives [ErrRunning]
// if the queue has unfinished runs, and [ErrNotFound] if there is none of that name. Another
// process that goes on using the queue does so without limits, until it is restarted.
func (e *Engine) DeleteQueue(ctx context.Context, name string) error {
	if err := e.findQueue(ctx, name); err != nil {
		return err
	}
	unfinished := []Status{StatusPending, StatusRunning, StatusWaiting, StatusInterrupted, StatusBlocked, StatusCompensating}
	runs, err := e.core.Store.Runs(ctx, store.RunsRequest{Queue: name, Statuses: unfinished, Limit: 1})
	if err != nil {
		return err
	}
	if len(runs) > 0 {
		return fault.Describe(fmt.Sprintf("durable: queue %q has unfinished runs, such as %q; cancel them, or wait until they finish", name, runs[0].ID), ErrRunning)
	}
	return e.core.SetQueue(ctx, store.SetQueueRequest{Name: name, Delete: true})
}

// PauseQueue stops all workers from taking the queue's runs, and the attempts that go
// [Through] it from starting. Those under way go on, and new runs can still be started.
// A queue that no engine has used gives
// [ErrNotFound].
func (e *Engine) PauseQueue(ctx context.Context, name string) error {
	return e.setPaused(ctx, name, true)
}

// ResumeQueue undoes [Engine.PauseQueue].
func (e *Engine) ResumeQueue(ctx context.Context, name string) error {
	return e.setPaused(ctx, name, false)
}

func (e *Engine) setPaused(ctx context.Context, name string, paused bool) error {
	if err := e.findQueue(ctx, name); err != nil {
		return err
	}
	return e.core.SetQueue(ctx, store.SetQueueRequest{Name: name, Paused: &paused})
}

func (e *Engine) findQueue(ctx context.Context, name string) error {
	queues, err := e.Queues(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(queues, func(q QueueRecord) bool { return q.Name == name }) {
		return fault.Describe(fmt.Sprintf("durable: no queue is named %q; a queue is stored once a run is put on it or a worker is given it", name), ErrNotFound)
	}
	return nil
}
