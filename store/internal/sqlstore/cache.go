package sqlstore

import (
	"context"

	"github.com/durable/durable/store"
)

// Cached implements [store.Cacher].
func (s *Store) Cached(ctx context.Context, req store.CachedRequest) ([]store.CacheEntry, error) {
	entries := make([]store.CacheEntry, len(req.Keys))
	if s.config.ReadOnly {
		return entries, s.check(ctx)
	}
	err := s.read(ctx, func(tx Tx) error {
		clear(entries)
		for i, k := range req.Keys {
			tx.Query(`SELECT stored, expires, output FROM @cache WHERE digest = $1`, func(r Row) {
				entries[i] = store.CacheEntry{Key: append([]byte(nil), k...), Stored: timeAt(r, 0), Expires: timeAt(r, 1), Output: bytesAt(r, 2)}
			}, blob(k))
		}
		return tx.Flush()
	})
	if err != nil {
		return nil, err
	}
	return entries, nil
}

// putCache stores entries. The batch then removes some that have expired, so that the
// cache of a program that never prunes does not grow for ever.
func (b *batch) putCache(entries []store.CacheEntry) {
	for i := range entries {
		e := &entries[i]
		b.tx.Exec(`INSERT INTO @cache (digest, task, version, stored, expires, size, output) VALUES ($1, $2, $3, $4, $5, $6, $7)
ON CONFLICT (digest) DO UPDATE SET stored = $4, expires = $5, size = $6, output = $7`,
			blob(e.Key), Text(e.Task), Text(e.Version), instant(e.Stored), instant(e.Expires), Int(len(e.Output)), jsonText(e.Output))
		b.cached, b.cachedAt = b.cached+1, e.Stored
	}
}

func (b *batch) trimCache() {
	if b.cached > 0 {
		b.tx.Exec(`DELETE FROM @cache WHERE num IN (SELECT num FROM @cache {by cache_expiring} WHERE expires <= $1 ORDER BY expires LIMIT $2 {skip})`,
			instant(b.cachedAt), Int(2*b.cached))
	}
}

// CountCache implements [store.Cacher].
func (s *Store) CountCache(ctx context.Context, req store.CountCacheRequest) ([]store.CacheCount, error) {
	if s.config.ReadOnly {
		return nil, s.check(ctx)
	}
	var counts []store.CacheCount
	err := s.read(ctx, func(tx Tx) error {
		counts = nil
		tx.Query(`SELECT task, version, count(*), count(CASE WHEN expires <= $1 THEN 1 END), CAST(sum(size) AS BIGINT)
FROM @cache GROUP BY task, version ORDER BY task, version`, func(r Row) {
			counts = append(counts, store.CacheCount{Task: stringAt(r, 0), Version: stringAt(r, 1), Entries: int(r.Int(2)), Expired: int(r.Int(3)), Bytes: r.Int(4)})
		}, Int(req.Now.UnixMicro()))
		return tx.Flush()
	})
	if err != nil {
		return nil, err
	}
	return counts, nil
}

// ClearCache implements [store.Cacher]. It goes a page at a time, so that steps can commit between.
func (s *Store) ClearCache(ctx context.Context, req store.ClearCacheRequest) (total int, _ error) {
	const page = 2000
	match, bound := `WHERE ($1 = '' OR task = $1) AND num > $2 ORDER BY num`, Int(0)
	if !req.ExpiredAt.IsZero() {
		match, bound = `{by cache_expiring} WHERE ($1 = '' OR task = $1) AND expires <= $2 ORDER BY expires`, instant(req.ExpiredAt)
	}
	for {
		var removed int
		var last int64
		err := s.writeApart(ctx, &op{late: true, apply: func(b *batch) error {
			removed, last = 0, 0
			b.tx.Query(`DELETE FROM @cache WHERE num IN (SELECT num FROM @cache `+match+` LIMIT $3) RETURNING num`,
				func(r Row) { removed, last = removed+1, max(last, r.Int(0)) }, Text(req.Task), bound, Int(page))
			b.flush()
			return nil
		}})
		if err != nil {
			return total, err
		}
		if total += removed; removed < page {
			return total, nil
		}
		if req.ExpiredAt.IsZero() {
			bound = Int(last)
		}
	}
}
