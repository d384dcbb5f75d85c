package durable

import (
	"context"
	"errors"
	"time"

	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/store"
)

// Cache keeps a task's results across runs, by its name, the version and its input, for
// ttl or, if that is zero, for good. Change the version when the task's results would change.
// A change to the fields of the result's type counts as a new version by itself.
//
// A hit is copied into the run as an ordinary checkpoint, so nothing that later happens to
// the cache changes a replay. Failures are never kept. Equal calls that are in flight in one
// engine share an execution; if that fails, the next tries for itself.
//
// The input of a [Step] is its [StepID] and [DependsOn], and it must have one of them.
// Cache is refused with [AtMostOnce] and on a [TxStep], and does not apply to an undo.
func Cache(version string, ttl time.Duration) TaskOption {
	caching := &step.Caching{Version: version, TTL: ttl}
	var err error
	if version != "" {
		err = checkText("the version of a Cache", version)
	}
	return taskOption(func(c *callConfig) {
		if c.Cache, c.err = caching, errors.Join(c.err, err); ttl < 0 {
			c.refuse("Cache(%q, %v) has a negative time; use 0 to keep results for good", version, ttl)
		}
	})
}

// CacheRecord counts the entries of the [Cache] for one version of a task.
type CacheRecord struct {
	Task, Version string
	// Expired is how many of the Entries have, and Bytes the size of all their results.
	Entries, Expired int
	Bytes            int64
}

// CacheStats counts the entries of the [Cache], by task and version. It reads them all.
func (e *Engine) CacheStats(ctx context.Context) ([]CacheRecord, error) {
	c, err := need[store.Cacher](ctx, e, "Cache")
	if err != nil {
		return nil, err
	}
	counts, err := c.CountCache(ctx, store.CountCacheRequest{Now: e.core.Clock.Now()})
	records := make([]CacheRecord, len(counts))
	for i, count := range counts {
		records[i] = CacheRecord(count)
	}
	return records, err
}

// ClearCache removes a task's entries from the [Cache], or those of all tasks if its name is
// empty, and returns how many they were. Entries that have expired go by themselves: a few
// with each new one, and all with [Engine.Prune].
func (e *Engine) ClearCache(ctx context.Context, task string) (int, error) {
	c, err := need[store.Cacher](ctx, e, "Cache")
	if err != nil {
		return 0, err
	}
	if task != "" {
		task = step.CacheName(task)
	}
	return c.ClearCache(ctx, store.ClearCacheRequest{Task: task})
}
