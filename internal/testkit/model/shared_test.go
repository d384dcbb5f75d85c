package model_test

import (
	"context"
	"sync"

	"github.com/durable/durable/internal/testkit/model"
	"github.com/durable/durable/store"
)

// Opening a file costs more than most trials do. So most of them share one store, of
// which each process gets a handle. Closing that ends its claims as a crash would.

// commons is the shared store.
type commons struct {
	model.Store
	mu      sync.Mutex
	changed chan struct{}
}

func (c *commons) next() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.changed
}

func (c *commons) announce() {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *commons) open() (model.Store, error) {
	return &handle{commons: c, heard: c.next(), claims: map[store.Claim]bool{}}, nil
}

type handle struct {
	*commons
	heard  <-chan struct{}
	guard  sync.Mutex
	claims map[store.Claim]bool
}

func (h *handle) gained(runs ...store.Run) {
	h.guard.Lock()
	defer h.guard.Unlock()
	for _, run := range runs {
		h.claims[run.Claim()] = true
		h.announce()
	}
}

func (h *handle) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	run, created, err := h.Store.Create(ctx, req)
	if created {
		h.gained(run)
	}
	return run, created, err
}

func (h *handle) Acquire(ctx context.Context, req store.AcquireRequest) (store.Run, error) {
	run, err := h.Store.Acquire(ctx, req)
	if err == nil {
		h.gained(run)
	}
	return run, err
}

func (h *handle) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	taken, err := h.Store.Take(ctx, req)
	h.gained(taken.Runs...)
	return taken, err
}

func (h *handle) Commit(ctx context.Context, req store.CommitRequest) error {
	if req.State != nil || req.Release {
		defer h.announce()
	}
	return h.Store.Commit(ctx, req)
}

func (h *handle) Send(ctx context.Context, req store.SendRequest) (bool, error) {
	defer h.announce()
	return h.Store.Send(ctx, req)
}

func (h *handle) Cancel(ctx context.Context, req store.CancelRequest) error {
	defer h.announce()
	return h.Store.Cancel(ctx, req)
}

func (h *handle) Watch(ctx context.Context, _ store.WatchRequest) error {
	select {
	case <-h.heard:
		h.heard = h.next()
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (h *handle) Close() error {
	defer h.announce()
	for claim := range h.claims {
		// A release that fails leaves the run as the death of its owner would.
		_ = h.Store.Commit(context.Background(), store.CommitRequest{Claim: claim, Release: true, Steps: []store.Step{{}}})
	}
	return nil
}
