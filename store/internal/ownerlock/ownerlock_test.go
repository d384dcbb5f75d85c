package ownerlock_test

import (
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store/internal/ownerlock"
)

// Each newcomer sweeps the folder and each leaver tries to remove it, while
// others are between making their file and locking it.
func TestSweepingNeverRobsALiveOwner(t *testing.T) {
	path := filepath.Join(t.TempDir(), "owners")
	require.NoError(t, os.Mkdir(path, 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(path, "0"), nil, 0o600)) // left by a crash
	database, err := os.Stat(filepath.Join(path, "0"))
	require.NoError(t, err)
	var last atomic.Int64
	var group sync.WaitGroup
	for range 6 {
		group.Go(func() {
			for range 100 {
				owner, observer := ownerlock.New(path, database), ownerlock.New(path, database)
				id, err := owner.Own(func() int64 { return last.Add(1) })
				assert.NoError(t, err)
				alive, err := observer.Alive(id)
				assert.True(t, alive, err)
				assert.NoError(t, owner.Close())
				alive, err = observer.Alive(id)
				assert.False(t, alive, err)
			}
		})
	}
	group.Wait()
	require.NoFileExists(t, filepath.Join(path, "0"))
}
