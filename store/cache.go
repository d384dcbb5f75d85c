package store

import (
	"context"
	"time"
)

// Cacher is a store that keeps results apart from any run: see [CommitRequest.Cache].
// It may remove an entry once that has expired.
type Cacher interface {
	// Cached returns the entry of each key, expired or not. One that does not exist is
	// zero. Task and Version may be left out.
	Cached(ctx context.Context, req CachedRequest) ([]CacheEntry, error)

	// CountCache counts the entries by task and version, in that order.
	CountCache(ctx context.Context, req CountCacheRequest) ([]CacheCount, error)

	// ClearCache removes the entries that match, and returns how many they were.
	ClearCache(ctx context.Context, req ClearCacheRequest) (int, error)
}

// CacheEntry is a result that is kept across runs.
type CacheEntry struct {
	// Key is the engine's digest of the call, up to 64 bytes.
	Key           []byte
	Task, Version string
	// Output is the engine's JSON, of any size.
	Output []byte
	// Expires is zero for an entry that is kept for good.
	Stored, Expires time.Time
}

// CachedRequest is the argument of [Cacher.Cached].
type CachedRequest struct {
	// Keys holds up to 500 keys.
	Keys [][]byte
}

// CountCacheRequest is the argument of [Cacher.CountCache].
type CountCacheRequest struct {
	Now time.Time
}

// CacheCount is the size of one group of entries.
type CacheCount struct {
	Task, Version string
	// Expired is how many of the Entries have, and Bytes the size of all their results.
	Entries, Expired int
	Bytes            int64
}

// ClearCacheRequest is the argument of [Cacher.ClearCache]. A zero field matches every entry.
type ClearCacheRequest struct {
	Task string
	// ExpiredAt matches the entries whose Expires is set and not later.
	ExpiredAt time.Time
}
