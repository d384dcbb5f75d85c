package storetest

import (
	"fmt"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var cacheCases = []testCase{
	{"Entries", cacheEntries},
	{"CountAndClear", cacheCountAndClear},
}

func (s *subject) cached(keys ...[]byte) []store.CacheEntry {
	s.Helper()
	entries, err := need[store.Cacher](s).Cached(s.ctx, store.CachedRequest{Keys: keys})
	require.NoError(s, err)
	require.Len(s, entries, len(keys))
	return entries
}

func cacheEntries(s *subject) {
	need[store.Cacher](s)
	c := s.own("run")
	small := store.CacheEntry{Key: []byte{0, 0xff}, Task: oddText, Output: []byte("1"), Stored: start}
	big := store.CacheEntry{Key: noise(1, 64), Task: "t", Output: bigJSON(2, 1<<20), Stored: start}
	s.commit(store.CommitRequest{Claim: c, Steps: []store.Step{step(1)}, Cache: []store.CacheEntry{small, big}})
	small.Output, small.Expires = oddJSON("again"), now
	s.commit(store.CommitRequest{Claim: c, Cache: []store.CacheEntry{small}})
	s.leave(c, store.Completed)
	late := store.CacheEntry{Key: []byte{0}, Task: "t", Output: []byte("1"), Stored: start}
	require.ErrorIs(s, s.Commit(s.ctx, store.CommitRequest{Claim: c, Cache: []store.CacheEntry{late}}), store.ErrLost)
	s.discard("run")

	got := s.peer().cached(big.Key, late.Key, small.Key, small.Key)
	require.Zero(s, got[1])
	for i, want := range map[int]store.CacheEntry{0: big, 2: small, 3: small} {
		s.sameBytes(want.Output, got[i].Output, "Output")
		s.sameTime(want.Stored, got[i].Stored, "Stored")
		s.sameTime(want.Expires, got[i].Expires, "Expires")
	}
}

func cacheCountAndClear(s *subject) {
	cacher := need[store.Cacher](s)
	var entries []store.CacheEntry
	add := func(n int, task, version string, expires time.Time) {
		for range n {
			entries = append(entries, store.CacheEntry{
				Key: fmt.Append(nil, len(entries)), Task: task, Version: version, Output: []byte("10"), Stored: start, Expires: expires,
			})
		}
	}
	add(2100, "b", "", time.Time{})
	add(2, "a", "2", now)
	add(1, "a", "2", now.Add(time.Microsecond))
	add(1, "a", "1", time.Time{})
	add(1, "ab", "", now)
	s.commit(store.CommitRequest{Claim: s.own("run"), Cache: entries})
	counts, err := cacher.CountCache(s.ctx, store.CountCacheRequest{Now: now})
	require.NoError(s, err)
	require.Equal(s, []store.CacheCount{
		{Task: "a", Version: "1", Entries: 1, Bytes: 2},
		{Task: "a", Version: "2", Entries: 3, Expired: 2, Bytes: 6},
		{Task: "ab", Entries: 1, Expired: 1, Bytes: 2},
		{Task: "b", Entries: 2100, Bytes: 4200},
	}, counts)

	for _, c := range []struct {
		req  store.ClearCacheRequest
		want int
	}{
		{store.ClearCacheRequest{Task: "a", ExpiredAt: now}, 2},
		{store.ClearCacheRequest{Task: "a"}, 2},
		{store.ClearCacheRequest{ExpiredAt: now}, 1},
		{store.ClearCacheRequest{}, 2100},
		{store.ClearCacheRequest{}, 0},
	} {
		n, err := cacher.ClearCache(s.ctx, c.req)
		require.NoError(s, err)
		require.Equal(s, c.want, n, "%+v", c.req)
	}
}
