package storetest_test

import (
	"path/filepath"
	"testing"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
	"github.com/durable/durable/store/storetest"
)

// Run needs a *testing.T, so this example has no output of its own. Name the
// function TestConformance in your store's tests.
func ExampleRun() {
	_ = func(t *testing.T) {
		storetest.Run(t, func(t *testing.T) storetest.Opener {
			path := filepath.Join(t.TempDir(), "jobs.db")
			return func() (store.Store, error) { return sqlite.Open(path) }
		})
	}
}
