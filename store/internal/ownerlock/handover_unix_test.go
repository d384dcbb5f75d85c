//go:build unix

package ownerlock_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store/internal/ownerlock"
)

func TestRootsLocksBelongToTheDatabasesOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can make files for another user")
	}
	const user, group = 65534, 65533
	path := filepath.Join(t.TempDir(), "jobs.db")
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	require.NoError(t, os.Chown(path, user, group))
	database, err := os.Stat(path)
	require.NoError(t, err)

	folder := ownerlock.New(path+"-owners", database)
	defer folder.Close()
	_, err = folder.Own(func() int64 { return 7 })
	require.NoError(t, err)
	for _, made := range []string{path + "-owners", path + "-owners/7"} {
		var stat syscall.Stat_t
		require.NoError(t, syscall.Stat(made, &stat))
		assert.Equal(t, [2]uint32{user, group}, [2]uint32{stat.Uid, stat.Gid}, made)
	}
}
