package loop

import (
	"context"
	"sync"

	"github.com/durable/durable/internal/step"
)

// A concurrent Map does not wait for the disk between items. Each item returns once its
// result is written, and joins a backlog. One of the loop's branches steps aside to sync
// the run, and then reports the items that this covered.

// maxBacklog is the most items that are written and not yet reported.
const maxBacklog = 2048

// early is what an item leaves for when its result is on disk.
type early struct {
	step.Receipt
	report func() error
}

// Receipt returns what the item's call is to have, or nil.
func (it *Item[T]) Receipt() *step.Receipt {
	if it.early == nil {
		return nil
	}
	return &it.early.Receipt
}

// Report calls fn, which hands over the item's result, now or once that is on disk. Its
// error is the item's.
func (it *Item[T]) Report(fn func() error) error {
	if !it.Receipt().Unsynced() {
		return fn()
	}
	it.early.report = fn
	return nil
}

type backlog[T any] struct {
	mu      sync.Mutex
	waiting []Item[T]
	// size counts those and the ones that a branch is reporting, if reporting is set.
	size      int
	reporting bool
	// shrunk, if set, is closed when size next falls.
	shrunk chan struct{}
}

func (l *loop[T]) reportLater(ctx context.Context, item Item[T]) {
	b := &l.backlog
	b.mu.Lock()
	for b.size >= maxBacklog {
		if b.shrunk == nil {
			b.shrunk = make(chan struct{})
		}
		shrunk := b.shrunk
		b.mu.Unlock()
		<-shrunk
		b.mu.Lock()
	}
	b.waiting, b.size = append(b.waiting, item), b.size+1
	reports := !b.reporting
	b.reporting = true
	if b.mu.Unlock(); reports {
		l.group.StepAside()
		defer l.group.StepBack()
		l.reportAll(ctx)
	}
}

// reportAll empties the backlog.
func (l *loop[T]) reportAll(ctx context.Context) {
	var batch []Item[T]
	done := false
	defer func() {
		if !done { // A report called runtime.Goexit, which has blocked the run.
			for batch = l.backlog.next(batch); len(batch) > 0; {
				batch = l.backlog.next(batch)
			}
		}
	}()
	for batch = l.backlog.next(nil); len(batch) > 0; batch = l.backlog.next(batch) {
		lost := l.run.Record.Sync()
		for i := range batch {
			item := &batch[i]
			if item.early.Synced(lost); lost == nil {
				l.shield(func() { l.finish(ctx, item, item.early.report(), false, true) })
			}
		}
	}
	done = true
}

// next takes a batch that has been reported, and returns the next. If that is empty,
// nobody is reporting any more.
func (b *backlog[T]) next(reported []Item[T]) (batch []Item[T]) {
	clear(reported)
	b.mu.Lock()
	defer b.mu.Unlock()
	batch, b.waiting = b.waiting, reported[:0]
	b.size, b.reporting = b.size-len(reported), len(batch) > 0
	if b.shrunk != nil {
		close(b.shrunk)
		b.shrunk = nil
	}
	return batch
}
