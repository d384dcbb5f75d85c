// Package loop decides the order of a loop's items and of branches. What a step
// does is package runctx's business.
package loop

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/durable/durable/internal/runctx"
)

// Options is how a loop goes.
type Options struct {
	Name        string
	Concurrency int
	KeepGoing   bool
	// OnChange applies when none of a list's recorded items is in it.
	OnChange runctx.OnChange
	// Map makes each item one call of the task Name, rather than a scope.
	Map bool
}

// Item is one item of a loop.
type Item[T any] struct {
	Value T
	Index int
	// Key is the item's identity as a path spells it.
	Key string
	// Label is the key that the user gave, if any.
	Label string
	// byValue means that the item has no Label, and Key is made from Value.
	byValue bool
	// settled means that the item is a step whose outcome is recorded.
	settled bool
	// Probe means that the item is visited, with a context that has ended, only so
	// that it registers its undo tasks. Its result does not count.
	Probe bool
}

// Keyed reports whether the user gave the item its key.
func (it *Item[T]) Keyed() bool { return !it.byValue }

// Failure is an item that failed.
type Failure struct {
	Key   string
	Index int
	Err   error
}

// Result is how a loop went, if nothing stopped it from outside.
type Result struct {
	Name   string
	Total  int
	Failed []Failure
}

// Body processes an item. For a Map, s is where to make the call; it is nil outside a run.
type Body[T any] func(ctx context.Context, s *runctx.Scope, item Item[T]) error

type loop[T any] struct {
	Options
	frame    *runctx.Frame
	recorded runctx.Recorded
	meter    *runctx.Meter
	body     Body[T]
	// begun is the place of the last item that was started, from 1. stoppedAfter is
	// what it was when a failure stopped an earlier execution.
	begun, stoppedAfter int

	stop   atomic.Bool
	mu     sync.Mutex
	failed []Failure
	// outside is the error of an item that was stopped, rather than failed.
	outside error
	// unbegun counts the items without a record that were stopped.
	unbegun int
}

func open[T any](ctx context.Context, o Options, body Body[T]) (*loop[T], error) {
	frame, err := runctx.OpenFrame(ctx, o.Name, o.Concurrency)
	if err != nil {
		return nil, err
	}
	l := &loop[T]{Options: o, frame: frame, recorded: frame.Scopes(), body: body}
	if o.Map {
		l.recorded = frame.Steps("", o.Name)
	}
	return l, nil
}

// run starts the items in order and waits for them. total is -1 if it is not known.
func (l *loop[T]) run(ctx context.Context, total int, items iter.Seq2[Item[T], error]) (res Result, err error) {
	l.meter = l.frame.Meter(total)
	// A Map needs no note: its recorded failures are met in order, on this goroutine.
	racy := !l.Map && !l.KeepGoing && l.Concurrency > 1
	if racy {
		l.stoppedAfter, _ = strconv.Atoi(l.frame.StoppedAt(ctx))
	}
	whole := false
	func() {
		defer l.frame.Close()
		res.Total, whole, err = l.dispatch(ctx, items)
	}()
	l.meter.End(whole)
	if racy && !whole && len(l.failed) > 0 && l.begun > l.stoppedAfter {
		l.frame.NoteStop(ctx, strconv.Itoa(l.begun))
	}

	if err := cmp.Or(l.frame.Halted(), err); err != nil {
		return Result{}, err
	}
	// A failure that stopped the loop is its outcome, whatever came after: the
	// replay of a run that is being compensated must see what the first execution saw.
	if failedFast := !l.KeepGoing && len(l.failed) > 0; !failedFast && (!whole || l.outside != nil) {
		return Result{}, cmp.Or(l.outside, l.frame.Refusal(), ctx.Err())
	}
	slices.SortFunc(l.failed, func(a, b Failure) int { return a.Index - b.Index })
	return Result{l.frame.Name(l.Name), max(total, res.Total), l.failed}, nil
}

func (l *loop[T]) dispatch(ctx context.Context, items iter.Seq2[Item[T], error]) (count int, whole bool, _ error) {
	left := l.recorded.Len()
	whole = true
	for item, err := range items {
		if err != nil {
			return count, false, err
		}
		count++
		recorded, settled := l.recorded.Has(item.Key)
		if recorded {
			left--
		}
		if l.stoppedAfter > 0 && count == l.stoppedAfter+1 {
			l.frame.Await(0)
		} else if !settled {
			l.frame.Await(l.Concurrency - 1)
		}
		if l.frame.Halted() != nil {
			return count, false, nil
		}

		// Once the loop is stopping, no new item starts. Those that an earlier
		// execution began still finish, and register their undo tasks.
		if !recorded && (l.stop.Load() || l.frame.Refusal() != nil || ctx.Err() != nil) {
			visit, probe := l.mayHaveBegun()
			if whole = whole && visit && !probe; !visit && left <= 0 {
				return count, false, nil
			}
			if item.Probe = probe; !visit {
				continue
			}
		}
		if !item.Probe {
			l.begun = count
		}
		if item.settled = settled; settled {
			l.process(ctx, item, true) // A replay is quicker than a hand-off.
		} else {
			l.frame.Go(func() { l.process(ctx, item, recorded) })
		}
	}
	return count, whole, nil
}

// mayHaveBegun decides on an item without a record, in a loop that is stopping.
// An earlier execution may have begun it all the same: it may call no step, or
// have been in its first one, with an undo task registered before that. So items
// are visited until as many have been stopped as could be in flight.
//
// After a failure of the loop's own, nothing else would keep an item's steps
// from running, so the visit is a probe.
func (l *loop[T]) mayHaveBegun() (visit, probe bool) {
	if l.Map || !l.frame.Resumed {
		return false, false
	}
	l.frame.Await(0)
	if !l.KeepGoing && len(l.failed) > 0 {
		return l.frame.Saga && l.unbegun < l.Concurrency-1, true
	}
	return l.unbegun == 0 || l.frame.Saga && l.unbegun < l.Concurrency, false
}

func (l *loop[T]) process(ctx context.Context, item Item[T], recorded bool) {
	if item.Probe {
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		cancel()
	}
	replayed, err := l.call(ctx, item)
	stopped := stoppedBy(ctx, l.frame, err)
	if stopped == nil && !item.Probe {
		l.meter.Count(err, replayed)
	}
	if err == nil {
		return
	}
	if stopped != nil || !l.KeepGoing {
		l.stop.Store(true)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if stopped == nil && !item.Probe {
		l.failed = append(l.failed, Failure{item.label(), item.Index, err})
		return
	}
	if l.outside = cmp.Or(l.outside, stopped); !recorded {
		l.unbegun++
	}
}

func (l *loop[T]) call(ctx context.Context, item Item[T]) (replayed bool, err error) {
	if l.Map {
		return item.settled, l.body(ctx, l.frame.Scope, item)
	}
	inner, wasReplayed := l.frame.Enter(ctx, item.Key)
	err = l.body(inner, nil, item)
	return wasReplayed(), err
}

// stoppedBy returns what stopped an item or a branch from outside, or nil if its
// error is its own.
func stoppedBy(ctx context.Context, f *runctx.Frame, err error) error {
	if err == nil {
		return nil
	}
	if halted := f.Halted(); halted != nil {
		return halted
	}
	if refusal := f.Refusal(); refusal != nil && errors.Is(err, refusal) {
		return refusal
	}
	if errors.Is(ctx.Err(), context.Canceled) && errors.Is(err, context.Canceled) {
		return ctx.Err()
	}
	return nil
}

// label names an item in an error: by its key, by its value if that is short and
// plain, or else by its place.
func (it *Item[T]) label() string {
	if it.Keyed() {
		return it.Label
	}
	switch v := any(it.Value).(type) {
	case string:
		if len(v) <= 200 {
			return v
		}
	case int, int32, int64, uint, uint32, uint64:
		return fmt.Sprint(v)
	}
	return fmt.Sprintf("[%d]", it.Index)
}
