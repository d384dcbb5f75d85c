package durable

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"reflect"
	"sync"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/loop"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
)

// ForEach calls fn for each item, each in a scope of its own, and returns the
// results in the order of the items. fn is workflow code: it calls steps, and runs
// again on replay.
//
// An item is identified by [KeyBy], or else by its value, so the list may grow,
// shrink or be reordered between a crash and the resume.
//
// The first failure stops new items, and those in flight finish; see [KeepGoing].
// The error is then a [*LoopError], and the results of the other items come with
// it, as they do when ctx ends the loop. A panic in fn blocks the run. Outside a run, ForEach is a plain loop.
func ForEach[T, O any](ctx context.Context, name string, items []T, fn func(context.Context, T) (O, error), opts ...LoopOption) ([]O, error) {
	c, err := configureLoop[T](ctx, name, nil, opts)
	if fn == nil {
		err = noFunction("loop", name)
	}
	if err != nil {
		return nil, err
	}
	return overSlice(ctx, c, items, scoped(fn))
}

// Map is [ForEach] with one call of the task for each item. The loop has the
// task's name, and takes the options of a task too.
//
// With [Concurrency], the next item starts once the last is written, and items are
// reported only once they are on disk. A power cut can so repeat up to 2,048 items
// beyond those in flight. A killed process repeats only those in flight.
func (t *Task[I, O]) Map(ctx context.Context, items []I, opts ...LoopOption) ([]O, error) {
	c, err := t.configureMap(ctx, opts)
	if err != nil {
		return nil, err
	}
	return overSlice(ctx, c, items, t.mapped(c))
}

// ForEachSeq is [ForEach] for items that do not fit in memory. The iterator gives
// each item's key with it; a key that repeats stops the loop with an error. It runs
// on the calling goroutine, and may itself call steps.
//
// Results go to emit, if that is not nil: one at a time, in the order in which
// items finish, and again on every replay. Its error is the item's.
func ForEachSeq[T, O any](ctx context.Context, name string, items iter.Seq2[string, T], fn func(context.Context, T) (O, error), emit func(key string, out O) error, opts ...LoopOption) error {
	c, err := configureLoop[T](ctx, name, nil, opts)
	if fn == nil {
		err = noFunction("loop", name)
	}
	if err != nil {
		return err
	}
	return overStream(ctx, c, items, scoped(fn), emit)
}

// MapSeq is [Task.Map] over an iterator, as [ForEachSeq] is to ForEach.
func (t *Task[I, O]) MapSeq(ctx context.Context, items iter.Seq2[string, I], emit func(key string, out O) error, opts ...LoopOption) error {
	c, err := t.configureMap(ctx, opts)
	if err != nil {
		return err
	}
	return overStream(ctx, c, items, t.mapped(c), emit)
}

// itemFunc produces one item's result.
type itemFunc[T, O any] func(context.Context, *runctx.Scope, loop.Item[T]) (O, error)

func scoped[T, O any](fn func(context.Context, T) (O, error)) itemFunc[T, O] {
	return func(ctx context.Context, _ *runctx.Scope, item loop.Item[T]) (O, error) { return fn(ctx, item.Value) }
}

func (t *Task[I, O]) mapped(c *loopConfig) itemFunc[I, O] {
	return func(ctx context.Context, s *runctx.Scope, item loop.Item[I]) (out O, err error) {
		if s == nil {
			return t.fn(ctx, item.Value)
		}
		call := c.call
		call.Position = item.Index + 1
		provide(&call, item.Value, nil)
		if call.Key, call.Seq, call.Receipt = item.Key, item.Seq, item.Receipt(); item.Keyed() {
			call.HasInput = true
			if call.Sum, err = t.fingerprint(s, item.Value, true); err != nil {
				return out, err
			}
		}
		return t.step(ctx, s, &call, item.Value)
	}
}

func overSlice[T, O any](ctx context.Context, c *loopConfig, items []T, fn itemFunc[T, O]) ([]O, error) {
	keyBy, ok := c.keyBy.(func(T) string)
	if c.keyBy != nil && (!ok || keyBy == nil) {
		return nil, fault.Invalid("durable: loop %q: KeyBy has a %T where it needs a func(%v) string that is not nil",
			c.Name, c.keyBy, reflect.TypeFor[T]())
	}
	results := make([]O, len(items))
	res, err := loop.Slice(ctx, c.Options, items, keyBy, func(ctx context.Context, s *runctx.Scope, item loop.Item[T]) error {
		out, err := fn(ctx, s, item)
		if err != nil {
			return err
		}
		index := item.Index
		return item.Report(func() error {
			results[index] = out
			return nil
		})
	})
	switch {
	case err == nil:
		return results, loopError(res)
	case res.Name == "":
		return nil, err
	default:
		return results, err
	}
}

func overStream[T, O any](ctx context.Context, c *loopConfig, items iter.Seq2[string, T], fn itemFunc[T, O], emit func(string, O) error) error {
	if c.keyBy != nil || items == nil {
		return fault.Invalid("durable: loop %q needs an iterator, which gives the keys, and takes no KeyBy", c.Name)
	}
	var emitting sync.Mutex
	res, err := loop.Stream(ctx, c.Options, items, func(ctx context.Context, s *runctx.Scope, item loop.Item[T]) error {
		out, err := fn(ctx, s, item)
		if err != nil {
			return err
		}
		key := item.Label
		return item.Report(func() error {
			if emit == nil {
				return nil
			}
			emitting.Lock()
			defer emitting.Unlock()
			return emit(key, out)
		})
	})
	if err != nil {
		return err
	}
	return loopError(res)
}

// A LoopOption is a setting of a loop: [Concurrency], [KeepGoing], [StopAfter], [KeyBy],
// [OnInputChange] and, for a Map, any [TaskOption].
type LoopOption interface{ applyLoop(*loopConfig) }

type loopConfig struct {
	loop.Options
	keyBy any
	// calls are the options for a Map's calls, and call is their sum.
	calls     []CallOption
	call      step.Call
	needsTask bool
	err       error
}

func (t *Task[I, O]) configureMap(ctx context.Context, opts []LoopOption) (*loopConfig, error) {
	if t.fn == nil {
		return nil, noFunction("task", t.name)
	}
	return configureLoop[I](ctx, t.name, &t.opts, opts)
}

// configureLoop applies a loop's options. task holds those of a Map's task.
func configureLoop[I any](ctx context.Context, name string, task *[]TaskOption, opts []LoopOption) (*loopConfig, error) {
	c := &loopConfig{Options: loop.Options{Name: name, Concurrency: 1, Map: task != nil}}
	for _, o := range opts {
		if o != nil {
			o.applyLoop(c)
		}
	}
	call := callConfig{Call: step.Call{Identity: history.Identity{Task: name}}}
	if s := runctx.From(ctx); s != nil {
		call.Policy = s.Run.Env.Defaults
	}
	if c.Map {
		applyCall(&call, *task)
	} else if c.needsTask {
		call.refuse("options such as Retries and Timeout are for a step; give them to the steps inside the loop")
	}
	applyCall(&call, c.calls)
	call.check(reflect.TypeFor[I]())
	if err := errors.Join(c.err, call.err, checkConcurrency(c.Concurrency)); err != nil {
		return nil, fmt.Errorf("durable: loop %q: %w", name, err)
	}
	c.call, c.OnChange = call.Call, call.OnChange
	return c, nil
}

// KeyBy identifies a list's items by a key instead of by their whole value. Two
// items with one key, or a function of another type than the items', are an error
// before any item runs.
func KeyBy[T any](key func(T) string) LoopOption { return keyByOption{key} }

type keyByOption struct{ key any }

func (o keyByOption) applyLoop(c *loopConfig) { c.keyBy = o.key }

// KeepGoingOption is the type of [KeepGoing].
type KeepGoingOption interface {
	LoopOption
	ParallelOption
}

// KeepGoing runs every item or branch, whichever fail. Running the failed run
// again retries only those that did.
func KeepGoing() KeepGoingOption { return keepGoingOption{} }

type keepGoingOption struct{}

func (keepGoingOption) applyLoop(c *loopConfig)         { c.KeepGoing = true }
func (keepGoingOption) applyParallel(c *parallelConfig) { c.keepGoing = true }

// StopAfter is [KeepGoing] until so many items in a row have failed, as they do when a key
// has expired. The loop then starts no more, and returns a [*LoopError] with GaveUp set.
// Running the failed run again retries those items, and goes on with the rest.
//
// "In a row" is by the items' places in the list, whatever the order in which they end.
func StopAfter(failuresInARow int) LoopOption { return stopAfterOption(failuresInARow) }

type stopAfterOption int

func (o stopAfterOption) applyLoop(c *loopConfig) {
	if c.KeepGoing, c.StopAfter = true, int(o); o < 1 {
		c.err = fault.Invalid("StopAfter(%d) would stop before any failure; use 1 or more", int(o))
	}
}

// ConcurrencyOption is the type of [Concurrency].
type ConcurrencyOption interface {
	LoopOption
	QueueOption
	ServeOption
	ScheduleOption
}

// Concurrency sets how many may be under way at once, which is at least 1:
//
//	a loop's items                          1 by default
//	a queue's runs and attempts, anywhere   no limit by default
//	a worker's runs                         128 by default
//	a schedule's unfinished runs            1 by default
func Concurrency(n int) ConcurrencyOption { return concurrencyOption(n) }

type concurrencyOption int

func (o concurrencyOption) applyLoop(c *loopConfig)   { c.Concurrency = int(o) }
func (o concurrencyOption) applyServe(c *serveConfig) { c.Concurrency = int(o) }
func (o concurrencyOption) applySchedule(s *Schedule) { s.plan.Concurrency = int(o) }
func (o concurrencyOption) applyQueue(q *Queue) {
	q.stored.Concurrency, q.err = int(o), errors.Join(q.err, checkConcurrency(int(o)))
}

func checkConcurrency(n int) error {
	if n < 1 {
		return fault.Invalid("Concurrency(%d) would run nothing; use 1 or more", n)
	}
	return nil
}
