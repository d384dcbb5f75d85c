// Package loop decides the order of a loop's items and of branches. What a step
// does is package step's business.
package loop

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"sync"

	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/step"
)

// Options is how a loop goes.
type Options struct {
	Name        string
	Concurrency int
	KeepGoing   bool
	// StopAfter, if set, is how many failures in a row stop a loop that keeps going.
	StopAfter int
	// OnChange applies when none of a list's recorded items is in it.
	OnChange history.OnChange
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
	// Seq, if set, is that of the item's first record.
	Seq int64
	// early is set for an item that may return before its result is on disk.
	early *early
	// byValue means that the item has no Label, and Key is made from Value.
	byValue bool
	// settled means that the item is a step whose outcome is recorded.
	settled bool
}

// Keyed reports whether the user gave the item its key.
func (it *Item[T]) Keyed() bool { return !it.byValue }

// Failure is an item that failed.
type Failure struct {
	Key   string
	Index int
	Err   error
}

// Result is how a loop went.
type Result struct {
	// Name is empty if the loop was refused before it began.
	Name   string
	Total  int
	Failed []Failure
	// GaveUp means that the loop met its StopAfter.
	GaveUp bool
}

// Body processes an item. For a Map, s is where to make the call; it is nil outside a run.
type Body[T any] func(ctx context.Context, s *runctx.Scope, item Item[T]) error

type loop[T any] struct {
	Options
	*frame
	meter *lifecycle.Meter
	body  Body[T]
	// resumed means that an earlier execution may have been in the loop.
	resumed bool
	// extra is how many more items start although a replayed failure has stopped the
	// loop, or -1 if that is not known yet.
	extra int

	backlog backlog[T]

	// state guards the rest, and the frame's note.
	state sync.Mutex
	// begun is the place of the last item that was started, from 1.
	begun int
	// stopping means that no new item starts, and fresh that this is not a replay of that.
	stopping, fresh bool
	failed          []Failure
	streaks         streaks
	// failedOut means that failures have stopped the loop, and failedNow that a new one has a part in that.
	failedOut, failedNow bool
	// outside is the error of an item that was stopped, rather than failed.
	outside error
	// live counts the items that did something new, and unbegun those without a
	// record that were stopped.
	live, unbegun int
	// going counts the items that have begun and not finished.
	going int
	// failedBefore counts the replayed failures after which no item started.
	failedBefore int
}

func open[T any](ctx context.Context, o Options, body Body[T]) (*loop[T], context.Context, error) {
	f, ctx, err := openFrame(ctx, o.Name, o.Concurrency)
	if err != nil {
		return nil, ctx, err
	}
	l := &loop[T]{Options: o, frame: f, body: body, extra: -1}
	if r := f.run; r != nil {
		if o.Map {
			f.records.Map(o.Name)
		}
		earlier := r.History.Len() > 0 || r.Record.Run.Crashes > 0 || r.Legacy
		l.resumed = earlier && (f.records.Len() > 0 || !f.scope.Item.Live())
	}
	return l, ctx, nil
}

// racy reports whether it is a matter of timing which items a failure keeps from starting.
func (l *loop[T]) racy() bool { return (!l.KeepGoing || l.StopAfter > 0) && l.Concurrency > 1 }

// has reports whether an item has a record and, if it is a step, an outcome.
func (l *loop[T]) has(key string) (recorded, settled bool) {
	if l.run == nil {
		return false, false
	}
	return l.records.Has(key)
}

// start starts the items in order and waits for them. total is -1 if it is not known.
func (l *loop[T]) start(ctx context.Context, total int, items iter.Seq2[Item[T], error]) (res Result, err error) {
	outer, cut := ctx, l.stopped.Cut
	if l.run != nil {
		l.meter = l.run.Record.Meter(l.name, total, l.scope.Item.Parent != nil)
	}
	if cut != nil && l.run.Sched.CanEnd(ctx, cut) {
		ctx = sched.End(ctx, cut)
	}
	whole := false
	func() {
		defer l.group.Close()
		res.Total, whole, err = l.dispatch(ctx, items)
	}()
	l.meter.End(whole)
	if ctx != outer {
		l.run.Sched.AwaitEnd(outer, cut, false)
		l.run.Sched.Ended(outer, cut)
	}
	res.Name, res.Total = l.name, max(total, res.Total)
	if err := cmp.Or(l.halted(), err); err != nil {
		return res, err
	}
	if !whole {
		if err := l.noteEnd(ctx); err != nil {
			return res, err
		}
	}
	l.close(true, !whole || l.outside != nil || len(l.failed) > 0)

	// A failure that stopped the loop is its outcome, whatever came after: the
	// replay of a run that is being compensated must see what the first execution saw.
	if !l.failedOut && (!whole || l.outside != nil) {
		return res, cmp.Or(l.outside, l.stoppedFromOutside(ctx))
	}
	order.By(l.failed, func(a, b Failure) int { return a.Index - b.Index })
	res.Failed, res.GaveUp = l.failed, l.failedOut && l.KeepGoing
	return res, nil
}

// stoppedFromOutside returns the end of the run or of the loop's context, or nil.
func (l *loop[T]) stoppedFromOutside(ctx context.Context) error {
	ended := l.ended(ctx)
	if l.stopped.Cut != nil && ended != nil {
		return ended // That came first.
	}
	return cmp.Or(l.refusal(), ended)
}

// noteEnd records how far a loop got that did not start all of its items.
func (l *loop[T]) noteEnd(ctx context.Context) error {
	if l.run == nil || l.stopped.Seq != 0 && !l.fresh && l.live == 0 && l.begun <= l.stopped.Begun {
		return nil
	}
	stop := record.Stop{Begun: l.begun}
	if ended := l.run.Sched.AsRecorded(ctx); ended.Err() != nil && l.refusal() == nil {
		stop.Cut = step.CutOf(ended, l.run)
	}
	if stop.Cut != nil || l.refusal() != nil || l.racy() && (l.stopped.Seq == 0 || l.stopped.Begun != l.begun) {
		l.noteStop(&stop)
	}
	return l.run.Record.Flush()
}

func (l *loop[T]) dispatch(ctx context.Context, items iter.Seq2[Item[T], error]) (count int, whole bool, _ error) {
	// reached is how far an earlier execution got before the loop was stopped, or -1.
	left, reached := 0, -1
	if l.run != nil {
		left = l.records.Len()
	}
	if l.stopped.Seq != 0 {
		reached = l.stopped.Begun
	}
	whole = true
	for item, err := range items {
		if err != nil {
			return count, false, err
		}
		count++
		recorded, settled := l.has(item.Key)
		if recorded {
			left--
		}
		// What stopped the loop here may be about to do so again. A Map has met its
		// recorded failures already, on this goroutine.
		if count == reached+1 && !l.Map {
			l.group.Await()
		} else if !settled {
			l.group.AwaitRoom(l.Concurrency)
		}
		if l.halted() != nil {
			return count, false, nil
		}

		// Once the loop is stopping, no new item starts. Those that an earlier
		// execution began still finish, and register their undo tasks.
		if !l.begin(ctx, count, recorded || count <= reached, &reached) {
			if whole = false; left <= 0 {
				return count, false, nil
			}
			continue
		}
		if item.settled = settled; settled {
			l.process(ctx, item, true) // A replay is quicker than a hand-off.
			continue
		}
		if l.run != nil && item.byValue && !recorded && l.Concurrency > 1 {
			item.Seq = l.records.Reserve()
		}
		if l.run != nil && l.Map && l.Concurrency > 1 {
			item.early = new(early)
		}
		l.group.Go(func() { l.process(ctx, item, recorded) })
	}
	return count, whole, nil
}

// begin reports whether the item at a place starts. known means that an earlier
// execution began it.
func (l *loop[T]) begin(ctx context.Context, place int, known bool, reached *int) bool {
	outside := !known && (l.refusal() != nil || l.ended(ctx) != nil)
	l.state.Lock()
	defer l.state.Unlock()
	switch stopping := l.stopping || outside; {
	case known:
	case !stopping && *reached >= 0:
		*reached = -1
		l.noteStop(nil)
	case l.resumed && l.fresh && !outside && l.outside == nil && *reached < 0 && l.live+l.going < l.Concurrency:
		// It had a place before the failure came, and may have been in flight at a crash.
		l.noteStop(&record.Stop{Begun: place})
	case stopping && (*reached >= 0 || !l.mayHaveBegunLocked()):
		return false
	case stopping && l.extra >= 0:
		l.noteStop(&record.Stop{Begun: place + l.extra})
	}
	l.begun, l.going = place, l.going+1
	return true
}

// mayHaveBegunLocked decides on an item without a record, in a loop that is stopping
// and has no note of how far it got. An earlier execution may have begun the item all
// the same: it may call no step, or have been in its first one at a crash.
func (l *loop[T]) mayHaveBegunLocked() bool {
	if !l.resumed || l.fresh || l.Map && l.run.Legacy {
		return false
	}
	if l.extra < 0 {
		l.state.Unlock()
		l.group.Await()
		l.state.Lock()
	}
	if l.failedOut {
		// The items in flight at a failure finish, and the note would be there if any had.
		// None took the place of one that failed.
		if l.extra < 0 {
			l.extra = max(0, l.Concurrency-l.failedBefore-l.live)
		}
		if l.fresh || l.extra == 0 {
			return false
		}
		l.extra--
		return true
	}
	// Format 1 has no record of an undo that an item registered before its first step.
	legacySaga := l.run.Legacy && (l.run.Record.Detail().Saga || l.run.Record.Run.Crashes > 0)
	return !l.Map && (l.outside == nil || legacySaga && l.unbegun < l.Concurrency)
}

func (l *loop[T]) process(ctx context.Context, item Item[T], recorded bool) {
	var err error
	live, returned := !item.settled, false
	l.shield(func() {
		if l.Map {
			err = l.body(ctx, l.scope, item)
		} else {
			inner, it := l.enter(ctx, item.Key, false, item.Seq)
			if it != nil {
				it.Position = item.Index + 1
			}
			err = l.body(inner, nil, item)
			live = it == nil || it.Live()
		}
		returned = true
	})
	switch {
	case !returned:
	case item.Receipt().Unsynced():
		l.reportLater(ctx, item)
	default:
		l.finish(ctx, &item, err, recorded, live)
	}
}

// finish counts an item that has returned.
func (l *loop[T]) finish(ctx context.Context, item *Item[T], err error, recorded, live bool) {
	stopped := l.stoppedBy(ctx, err)
	if stopped == nil {
		l.meter.Count(err != nil, recorded && !live)
	}
	if err != nil && stopped == nil {
		l.blame(err, true)
	}

	l.state.Lock()
	defer l.state.Unlock()
	if l.going--; live {
		l.live++
	}
	switch {
	case err == nil:
	case stopped != nil:
		if l.stopping, l.outside = true, cmp.Or(l.outside, stopped); !recorded {
			l.unbegun++
		}
	default:
		l.failed = append(l.failed, Failure{item.label(), item.Index, err})
		l.failedOut = l.failedOut || !l.KeepGoing || l.StopAfter > 0 && l.streaks.add(item.Index) >= l.StopAfter
		// A streak that needs a new failure did not stop an earlier execution.
		if l.failedNow = live || l.KeepGoing && l.failedNow; l.failedOut && !live {
			l.failedBefore++
		}
		if !l.failedOut || l.stopping {
			return
		}
		l.stopping, l.fresh = true, l.failedNow || !l.resumed
		if l.run != nil && l.racy() && l.fresh && l.begun > l.stopped.Begun {
			l.noteStop(&record.Stop{Begun: l.begun})
		}
	}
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
