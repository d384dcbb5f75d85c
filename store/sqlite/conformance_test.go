package sqlite_test

import (
	"path/filepath"
	"testing"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
	"github.com/durable/durable/store/storetest"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		path := filepath.Join(t.TempDir(), "jobs.db")
		return func() (store.Store, error) { return sqlite.Open(path, sqlite.SyncNormal()) }
	})
}

func TestConformanceInMemory(t *testing.T) {
	storetest.Run(t, func(*testing.T) storetest.Opener {
		return func() (store.Store, error) { return sqlite.Open(":memory:") }
	}, storetest.SingleOpen())
}
