package sqlite_test

import (
	"testing"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
	"github.com/durable/durable/store/storetest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		path := newPath(t)
		return func() (store.Store, error) { return opener(path) }
	})
}

func TestConformanceInMemory(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(*testing.T) storetest.Opener {
		return func() (store.Store, error) { return sqlite.Open(":memory:") }
	}, storetest.SingleOpen())
}

func TestShared(t *testing.T) {
	t.Parallel()
	sqltest.Run(t, newPath, opener)
}
