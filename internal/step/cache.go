package step

import (
	"context"
	"reflect"
	"time"

	"github.com/durable/durable/internal/cache"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Caching is how a task's results are kept across runs.
type Caching struct {
	Version string
	TTL     time.Duration
}

// cached is a live step's part in the cache.
type cached struct {
	store store.Cacher
	key   fingerprint.Sum
	// accept reports whether a result fits the step's type, and if so makes it the step's.
	accept func([]byte) bool
}

// useCache has the step look in the cache before each attempt, and put a hit in out.
func useCache[O any](l *Live, out *O) error {
	s, err := env.Need[store.Cacher](l.Run.Env, "Cache")
	if err != nil {
		return err
	}
	c := l.call
	input, err := c.Exact()
	if err != nil {
		return fault.Invalid("durable: step %q cannot be cached: %w", c.Task, err)
	}
	key := fingerprint.Strings("cache", c.Task, c.Cache.Version, string(input[:]), cache.Outline(reflect.TypeFor[O]()))
	l.cached = &cached{s, key, func(data []byte) bool {
		v, lost, err := codec.DecodeStored[O](data)
		if err != nil || len(lost) > 0 || l.Run.Env.Fits(data) != nil {
			return false
		}
		*out = v
		return true
	}}
	return nil
}

// lookUp gives an admission a hit, or else the flight of its call. It may instead wait for
// an equal call that ends without a result.
func (l *Live) lookUp(ctx context.Context, a *admission) (waited bool, _ error) {
	e, c := l.Run.Env, l.cached
	f, landed := e.Cache.Fly(c.key)
	switch {
	case landed == nil:
		a.flight = f
	case !l.inTheWay(ctx):
		// The leader may be behind this one in line.
		a.ticket.Leave()
		if a.ticket = nil; l.Run.Sched.Await(ctx, landed, time.Time{}) && f.Output != nil && c.accept(f.Output) {
			a.hit = f.Output
		}
		return true, nil
	}
	data, err := e.Cache.Find(e.Alive, c.store, c.key, e.Clock.Now(), l.call.Cache.TTL)
	if err != nil {
		return false, l.Run.Sched.StoreFailed(err)
	}
	if data != nil && c.accept(data) {
		a.hit = data
		l.land(a, data)
	}
	return false, nil
}

// land lets the equal calls that wait go on, with a result or without.
func (l *Live) land(a *admission, output []byte) {
	if a.flight != nil {
		l.Run.Env.Cache.Land(a.flight, output)
		a.flight = nil
	}
}

// CacheName returns a task's name as text, which its entries are listed under.
func CacheName(task string) string { return record.Clip(task, 1<<10) }

// entry returns what the commit of a result adds to the cache.
func (l *Live) entry(output []byte) []store.CacheEntry {
	if l.cached == nil || l.Detail.Cached {
		return nil
	}
	c, now := l.call, l.Run.Env.Clock.Now()
	e := store.CacheEntry{Key: l.cached.key[:], Task: CacheName(c.Task), Version: c.Cache.Version, Output: output, Stored: now}
	if c.Cache.TTL > 0 {
		e.Expires = record.Instant(now.Add(c.Cache.TTL))
	}
	return []store.CacheEntry{e}
}
