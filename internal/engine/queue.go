package engine

import (
	"context"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/store"
)

// Declare records a queue's limits, so that they hold in every process. A queue without
// any keeps those that are stored.
func (e *Engine) Declare(ctx context.Context, q *store.Queue) error {
	req := e.declaration(q)
	if req == nil {
		return nil
	}
	return e.SetQueue(ctx, *req)
}

// declaration returns what [Engine.Declare] has yet to record, or nil.
func (e *Engine) declaration(q *store.Queue) *store.SetQueueRequest {
	if q == nil {
		return nil
	}
	bare := q.Limits == store.Limits{}
	switch limits, known := e.queues.Load(q.Name); {
	case known && (bare || limits == q.Limits):
		return nil
	case bare:
		return &store.SetQueueRequest{Name: q.Name}
	default:
		return &store.SetQueueRequest{Name: q.Name, Limits: &q.Limits}
	}
}

// Define is [Engine.Declare] for a worker, whose queue without limits lifts those that are stored.
func (e *Engine) Define(ctx context.Context, q *store.Queue) error {
	if limits, known := e.queues.Load(q.Name); known && limits == q.Limits {
		return nil
	}
	return e.SetQueue(ctx, store.SetQueueRequest{Name: q.Name, Limits: &q.Limits})
}

// declareThrough is [Engine.Declare] for attempts, which need no store with queues.
func (e *Engine) declareThrough(ctx context.Context, q *store.Queue) error {
	req := e.declaration(q)
	if req == nil {
		return nil
	}
	if e.memory == nil || e.memory.Stored != nil {
		// The items of a loop all come at once.
		select {
		case e.declaring <- struct{}{}:
			defer func() { <-e.declaring }()
			return e.Declare(ctx, q)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if req.Limits != nil {
		e.memory.Set(q.Name, q.Limits)
	}
	e.recorded(req)
	return nil
}

// SetQueue changes a queue, and lets workers and attempts know.
func (e *Engine) SetQueue(ctx context.Context, req store.SetQueueRequest) error {
	d, err := e.dispatcherFor(&req)
	if err != nil {
		return err
	}
	defer e.monitor.changed("")
	if err := d.SetQueue(ctx, req); err != nil {
		return err
	}
	e.recorded(&req)
	return nil
}

func (e *Engine) dispatcherFor(req *store.SetQueueRequest) (d store.Dispatcher, err error) {
	switch d, err = env.Need[store.Dispatcher](e.Env, "a queue"); {
	case err != nil:
	case req.Delete:
		_, err = env.Need[store.Limiter](e.Env, "DeleteQueue")
	case req.Limits != nil && req.Limits.InOrder:
		_, err = env.Need[store.Limiter](e.Env, "InOrder")
	}
	return d, err
}

func (e *Engine) recorded(req *store.SetQueueRequest) {
	e.Limits.Changed(req.Name)
	switch {
	case req.Delete:
		e.queues.Delete(req.Name)
	case req.Limits != nil:
		e.queues.Store(req.Name, *req.Limits)
	default:
		e.queues.LoadOrStore(req.Name, nil)
	}
}

// inOrder reports whether a queue may be one whose runs go in the store's order.
func (e *Engine) inOrder(queue string) bool {
	known, _ := e.queues.Load(queue)
	limits, ok := known.(store.Limits)
	return ok && limits.InOrder
}
