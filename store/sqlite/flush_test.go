package sqlite

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

// Each store is closed just after the commit that starts a flush, or near it.
func TestCloseWaitsForAFlushInTheBackground(t *testing.T) {
	for commits := walFlushEvery - 3; commits <= walFlushEvery; commits++ {
		path := filepath.Join(t.TempDir(), "jobs.db")
		s, err := Open(path, SyncNormal())
		require.NoError(t, err)
		for i := range commits {
			require.NoError(t, s.SetQueue(t.Context(), store.SetQueueRequest{Name: "q", Paused: new(i%2 == 0)}))
		}
		require.NoError(t, s.Close())
		require.NoFileExists(t, path+"-wal", "a connection was left open")
	}
}
