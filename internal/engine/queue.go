package engine

import (
	"context"
	"slices"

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
	return e.declare(ctx, *req)
}

func (e *Engine) declare(ctx context.Context, req store.SetQueueRequest) error {
	err := e.SetQueue(ctx, req)
	if err == nil {
		e.declared(&req)
	}
	return err
}

func (e *Engine) declared(req *store.SetQueueRequest) {
	if req.Limits != nil {
		e.queues.Store(req.Name, *req.Limits)
	} else {
		e.queues.LoadOrStore(req.Name, nil)
	}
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
	return e.declare(ctx, store.SetQueueRequest{Name: q.Name, Limits: &q.Limits})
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
	e.Limits.Changed(q.Name)
	e.declared(req)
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
	if req.Delete {
		e.Limits.Forget(req.Name)
		e.queues.Delete(req.Name)
		e.ordered.Delete(req.Name)
	} else if req.Limits != nil {
		e.ordered.Store(req.Name, req.Limits.InOrder)
	}
	e.Limits.Changed(req.Name)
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

// InOrder reports whether a queue's runs go in the store's order.
func (e *Engine) InOrder(ctx context.Context, queue string) (bool, error) {
	known, ok := e.ordered.Load(queue)
	if d, stores := e.Store.(store.Dispatcher); stores && !ok {
		queues, err := d.Queues(ctx, store.QueuesRequest{})
		if err != nil {
			return false, err
		}
		known, _ = e.ordered.LoadOrStore(queue, slices.ContainsFunc(queues, func(q store.Queue) bool { return q.Name == queue && q.InOrder }))
	}
	return known == true, nil
}
