package loop

import (
	"context"
	"fmt"
	"hash/maphash"
	"iter"
	"reflect"
	"slices"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/value/fingerprint"
)

// Slice runs a loop over a list. keyBy may be nil.
func Slice[T any](ctx context.Context, o Options, values []T, keyBy func(T) string, body Body[T]) (Result, error) {
	// Outside a run, nothing is recorded under the keys, so no value need be refused.
	s := runctx.From(ctx)
	items, err := identify(o, values, keyBy, s != nil && !s.Run.Legacy)
	if err != nil {
		return Result{}, err
	}
	l, ctx, err := open(ctx, o, body)
	if err != nil {
		return Result{}, err
	}
	if keyBy == nil {
		if err := l.reconcile(items); err != nil {
			l.group.Close()
			return Result{}, err
		}
	}
	return l.start(ctx, len(items), func(yield func(Item[T], error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	})
}

// Stream runs a loop over keyed items, holding only a hash of each key.
func Stream[T any](ctx context.Context, o Options, values iter.Seq2[string, T], body Body[T]) (Result, error) {
	l, ctx, err := open(ctx, o, body)
	if err != nil {
		return Result{}, err
	}
	return l.start(ctx, -1, func(yield func(Item[T], error) bool) {
		keys := newKeySet(o)
		if l.run != nil {
			keys.recorded = l.records.Visit
		}
		index := 0
		for key, value := range values {
			spelled, err := keys.add(key, index)
			if !yield(Item[T]{Value: value, Index: index, Key: spelled, Label: key}, err) {
				return
			}
			index++
		}
	})
}

// equals counts the items with one fingerprint, and keeps the index of the last.
type equals struct{ count, last int }

// identify gives each item of a list its key.
func identify[T any](o Options, values []T, keyBy func(T) string, exact bool) ([]Item[T], error) {
	items := make([]Item[T], len(values))
	keys, counts := newKeySet(o), map[[16]byte]equals{}
	for i, v := range values {
		item := &items[i]
		item.Value, item.Index = v, i
		var err error
		if keyBy != nil {
			item.Label = keyBy(v)
			if item.Key, err = keys.add(item.Label, i); err != nil {
				return nil, err
			}
			continue
		}
		sum, err := fingerprint.For(!exact, v)
		if err != nil {
			return nil, fault.Invalid("durable: loop %q: item %d cannot be identified by its value: %w; use KeyBy", o.Name, i, err)
		}
		seen := counts[sum]
		// A fingerprint leaves out a type's package, so that the type can move.
		if exact && seen.count > 0 && reflect.TypeOf(v) != reflect.TypeOf(values[seen.last]) {
			return nil, fault.Invalid("durable: loop %q: items %d and %d, a %T and a %T, cannot be told apart by their values; use KeyBy",
				o.Name, seen.last, i, values[seen.last], v)
		}
		counts[sum] = equals{seen.count + 1, i}
		item.Key, item.byValue = steppath.Value(sum, seen.count+1), true
	}
	return items, nil
}

// reconcile applies OnChange to a list in which none of the recorded items appears.
func (l *loop[T]) reconcile(items []Item[T]) error {
	appears := func(item Item[T]) bool {
		recorded, _ := l.has(item.Key)
		return recorded
	}
	if l.run == nil || len(items) == 0 || l.OnChange == history.Reset || !l.records.Solid() || slices.ContainsFunc(items, appears) {
		return nil
	}
	if l.OnChange == history.Reject {
		return l.run.Sched.Misfit(fault.Describe(fmt.Sprintf("loop %q has none of the %d items that were recorded; "+
			"take changing values such as the time from a step and Rewind the run to the loop's first step, name the items with KeyBy, or choose OnInputChange(Reuse) or OnInputChange(Reset)",
			l.name, l.records.Len()), fault.ErrInputChanged))
	}
	keys, err := l.records.Keys(l.run.Sched.Context())
	if err != nil {
		return l.run.Sched.StoreFailed(err)
	}
	for i := range items {
		if i < len(keys) {
			items[i].Key = keys[i]
		} else {
			// No list has this key, so the next resume goes by position too.
			items[i].Key = steppath.Value(fingerprint.Strings("position"), i+1)
		}
	}
	return nil
}

// keySet refuses a key that it has seen.
type keySet struct {
	Options
	seeds [2]maphash.Seed
	seen  map[[2]uint64]struct{}
	// recorded, if set, remembers the keys that have records, at no cost in memory.
	recorded func(spelled string) (recorded, again bool)
}

func newKeySet(o Options) *keySet {
	return &keySet{Options: o, seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, seen: map[[2]uint64]struct{}{}}
}

// add returns the key as a path spells it.
func (k *keySet) add(key string, index int) (string, error) {
	if len(key) > fault.MaxID {
		return "", fault.CheckID(fmt.Sprintf("loop %q: the key", k.Name), key)
	}
	spelled := steppath.Text(key)
	if k.Map {
		spelled = steppath.ID(key)
	}
	var recorded, again bool
	if k.recorded != nil {
		recorded, again = k.recorded(spelled)
	}
	if !recorded {
		before := len(k.seen)
		k.seen[[2]uint64{maphash.String(k.seeds[0], key), maphash.String(k.seeds[1], key)}] = struct{}{}
		again = len(k.seen) == before
	}
	if again {
		return "", fault.Invalid("durable: loop %q: item %d has the duplicate key %q; give each item a key of its own", k.Name, index, key)
	}
	return spelled, nil
}
