package cache_test

import (
	"context"
	"reflect"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/durable/durable/internal/cache"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// echo takes a second to answer each key with itself.
type echo struct {
	store.Cacher
	reads int
}

func (e *echo) Cached(_ context.Context, req store.CachedRequest) (entries []store.CacheEntry, _ error) {
	e.reads++
	time.Sleep(time.Second)
	for _, key := range req.Keys {
		entries = append(entries, store.CacheEntry{Output: key})
	}
	return entries, nil
}

func TestLookupsShareAReadAndGetTheirOwnEntries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c cache.Cache
		var wg sync.WaitGroup
		s := new(echo)
		for i := range 701 {
			wg.Go(func() {
				key := fingerprint.Sum{byte(i), byte(i >> 8)}
				got, err := c.Find(t.Context(), s, key, time.Now(), 0)
				assert.NoError(t, err)
				assert.Equal(t, key[:], got)
			})
			synctest.Wait()
		}
		wg.Wait()
		assert.Equal(t, 3, s.reads, "the first, and the rest in pages of 500")
	})
}

func TestOutlineChangesOnlyWithWhatIsStored(t *testing.T) {
	type node struct{ Next *node }
	type renamed struct {
		Link    *renamed `json:"Next"`
		Skipped int      `json:"-"`
	}
	type grown struct {
		Next *grown
		Name string
	}
	base := cache.Outline(reflect.TypeFor[node]())
	assert.Equal(t, base, cache.Outline(reflect.TypeFor[renamed]()))
	assert.NotEqual(t, base, cache.Outline(reflect.TypeFor[grown]()))
}
