// Package cache finds the results that are kept across runs, and lets equal calls that are
// in flight in one engine share an execution.
package cache

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/value/codec/shape"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Cache is one engine's access to the store's. The zero value is ready for use.
type Cache struct {
	mu      sync.Mutex
	flights map[fingerprint.Sum]*Flight
	// next gathers the lookups that come while one is being read.
	next    *lookup
	reading bool
}

// Flight is a call that equal ones wait for.
type Flight struct {
	key  fingerprint.Sum
	done chan struct{}
	// Output is its result, if it has landed with one.
	Output []byte
}

// Fly returns the flight of a key. The caller leads it and must land it, unless it gets a
// channel that is closed when the leader has.
func (c *Cache) Fly(key fingerprint.Sum) (_ *Flight, landed <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.flights[key]; f != nil {
		if f.done == nil {
			f.done = make(chan struct{})
		}
		return f, f.done
	}
	if c.flights == nil {
		c.flights = map[fingerprint.Sum]*Flight{}
	}
	f := &Flight{key: key}
	c.flights[key] = f
	return f, nil
}

// Land ends a flight, with a result that is recorded or else with nil.
func (c *Cache) Land(f *Flight, output []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.flights, f.key)
	if f.Output = output; f.done != nil {
		close(f.done)
	}
}

// lookup is the keys that are read together.
type lookup struct {
	keys [][]byte
	// turn receives once, for the caller that is to read them. done is closed when it has.
	turn, done chan struct{}
	entries    []store.CacheEntry
	err        error
}

// Find returns the result under a key, or nil if there is none younger than ttl. ctx must
// be the engine's, since callers share a read.
func (c *Cache) Find(ctx context.Context, s store.Cacher, key fingerprint.Sum, now time.Time, ttl time.Duration) ([]byte, error) {
	c.mu.Lock()
	if c.next == nil {
		c.next = &lookup{turn: make(chan struct{}, 1), done: make(chan struct{})}
	}
	batch, i := c.next, len(c.next.keys)
	if batch.keys = append(batch.keys, key[:]); !c.reading {
		c.passLocked()
	}
	c.mu.Unlock()

	select {
	case <-batch.turn:
		c.read(ctx, s, batch)
	case <-batch.done:
	}
	if batch.err != nil {
		return nil, batch.err
	}
	e := &batch.entries[i]
	// An entry from the future was stored before the clock was set back, so its age is not known.
	if age := now.Sub(e.Stored); !e.Expires.IsZero() && !now.Before(e.Expires) || ttl > 0 && (age >= ttl || age < -time.Minute) {
		return nil, nil
	}
	return e.Output, nil
}

func (c *Cache) passLocked() {
	if c.reading = c.next != nil; c.reading {
		c.next.turn <- struct{}{}
		c.next = nil
	}
}

func (c *Cache) read(ctx context.Context, s store.Cacher, batch *lookup) {
	defer func() {
		close(batch.done)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.passLocked()
	}()
	for keys := range slices.Chunk(batch.keys, 500) {
		entries, err := s.Cached(ctx, store.CachedRequest{Keys: keys})
		if batch.entries, batch.err = append(batch.entries, entries...), err; err != nil {
			return
		}
	}
}

var outlines sync.Map

// Outline describes the fields of a result's type. It is part of a key, so that a result
// which has gained a field is not read from an entry without it.
func Outline(t reflect.Type) string {
	if known, ok := outlines.Load(t); ok {
		return known.(string)
	}
	var b strings.Builder
	outline(&b, t, map[reflect.Type]int{})
	sum := fingerprint.Strings(b.String()).String()
	outlines.Store(t, sum)
	return sum
}

func outline(b *strings.Builder, t reflect.Type, seen map[reflect.Type]int) {
	kind := t.Kind()
	if n, again := seen[t]; again {
		fmt.Fprintf(b, "^%d", n)
		return
	}
	seen[t] = len(seen)
	defer delete(seen, t)
	switch b.WriteString(kind.String()); {
	case shape.Marshals(t) && kind != reflect.Pointer:
		b.WriteString(" " + t.Name())
	case kind == reflect.Pointer, kind == reflect.Slice, kind == reflect.Array, kind == reflect.Map:
		outline(b, t.Elem(), seen)
	case kind == reflect.Struct:
		for i := range t.NumField() {
			if f := t.Field(i); (f.IsExported() || f.Anonymous) && !shape.Ignored(f) {
				name, _ := shape.JSONName(f)
				fmt.Fprintf(b, " %q ", name)
				outline(b, f.Type, seen)
			}
		}
		b.WriteString(";")
	}
}
