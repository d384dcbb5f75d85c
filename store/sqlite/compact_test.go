package sqlite_test

import (
	"fmt"
	"os"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

func TestCompactShrinksTheFileBesideWriters(t *testing.T) {
	path := newPath(t)
	s, child := open(t, path, sqlite.SyncNormal()), sqltest.Spawn(t, path).Do("open", "own other")
	sqltest.Exec(t, s, "CREATE TABLE app AS SELECT 1 AS n, zeroblob(8000000) AS data UNION ALL SELECT 2, 'kept'")
	sqltest.Exec(t, s, "PRAGMA wal_checkpoint(TRUNCATE)")
	sqltest.Exec(t, s, "DELETE FROM app WHERE n = 1")

	done := make(chan error)
	go func() {
		var err error
		for i := 0; i < 20 && err == nil; i++ {
			err = sqltest.SmallRun(t.Context(), s, fmt.Sprint(i))
		}
		done <- err
	}()
	child.Tell("step")
	freed, err := s.Compact(t.Context(), store.CompactRequest{})
	require.NoError(t, <-done)
	require.NoError(t, err)
	require.Equal(t, "ok", child.Hear())
	assert.Greater(t, freed, int64(7_000_000))
	info, err := os.Stat(path)
	require.NoError(t, err)
	assert.Less(t, info.Size(), int64(200_000))

	child.Do("step").Kill()
	assert.Len(t, sqltest.Steps(t, s, "other"), 2)
	assert.Equal(t, 2, sqltest.Number(t, s, "SELECT n FROM app WHERE data = 'kept'"))
	assert.Equal(t, 21, runsIn(t, path))
}

func TestCompactNamesAReadThatHoldsTheSpace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, path := range []string{newPath(t), ":memory:"} {
			s := open(t, path, sqlite.SyncNormal())
			sqltest.Exec(t, s, "CREATE TABLE app AS SELECT 1 UNION SELECT 2")
			rows, err := s.DB().Query("SELECT * FROM app")
			require.NoError(t, err)
			require.True(t, rows.Next())
			_, err = s.Compact(t.Context(), store.CompactRequest{})
			require.ErrorContains(t, err, "long read")
			require.NoError(t, rows.Close())
			_, err = s.Compact(t.Context(), store.CompactRequest{})
			require.NoError(t, err)
		}
	})
}

func TestCompactGivesBackADiskThatItFills(t *testing.T) {
	d := newDisk(t)
	s := open(t, "jobs.db", sqlite.VFS(d.name))
	sqltest.Exec(t, s, "CREATE TABLE app AS SELECT zeroblob(3000000) AS data")
	sqltest.Exec(t, s, "PRAGMA wal_checkpoint(TRUNCATE)")
	d.room.Store(1_000_000)
	_, err := s.Compact(t.Context(), store.CompactRequest{})
	require.ErrorContains(t, err, "free some space")

	log, _, err := d.Open("jobs.db-wal", 0)
	require.NoError(t, err)
	defer log.Close()
	size, err := log.Size()
	require.NoError(t, err)
	assert.Zero(t, size)
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "after"))
	assert.Equal(t, 3000000, sqltest.Number(t, s, "SELECT length(data) FROM app"))
	sqltest.Sound(t, s)
}
