package storetest_test

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
	"github.com/durable/durable/store/storetest"
)

const faultVariable = "STORETEST_FAULT"

// TestSubject runs the suite on a store with the fault that the environment
// names. Without one it shows that the wrapper itself breaks nothing.
func TestSubject(t *testing.T) {
	t.Parallel()
	fault := os.Getenv(faultVariable)
	var opts []storetest.Option
	if fault != "" {
		opts = append(opts, storetest.Patience(100*time.Millisecond))
	}
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		path := filepath.Join(t.TempDir(), "jobs.db")
		return func() (store.Store, error) {
			s, err := sqlite.Open(path, sqlite.SyncNormal())
			return broken{s, fault}, err
		}
	}, opts...)
}

// A failure cannot be taken back, so each broken store gets a process of its own.
func TestSuiteCatchesBrokenStores(t *testing.T) {
	t.Parallel()
	for _, fault := range slices.Sorted(maps.Keys(faults)) {
		t.Run(fault, func(t *testing.T) {
			name := "TestSubject/" + faults[fault]
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+strings.ReplaceAll(name, "/", "$/^")+"$")
			cmd.Env = append(os.Environ(), faultVariable+"="+fault)
			out, err := cmd.CombinedOutput()
			require.Error(t, err, "the suite passed a store that %s", fault)
			assert.Contains(t, string(out), "--- FAIL: "+name+" ")
			assert.NotContains(t, string(out), "panic:")
			assert.NotContains(t, string(out), "opening the store")
		})
	}
}
