package sqlite_test

import (
	"database/sql"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/fixture"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/ownerlock"
	"github.com/durable/durable/store/internal/sqlstore"
	"github.com/durable/durable/store/sqlite"
)

// oldFile returns the path of a new file of format 1.
func oldFile(t *testing.T) string {
	data, err := os.ReadFile("../../internal/fixture/testdata/midway/format1.db")
	require.NoError(t, err)
	path := newPath(t)
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

func oldAt(t *testing.T, path string) sqltest.Old {
	db, err := sql.Open("sqlite", path)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return sqltest.Old{DB: db, Open: func(keepFormat bool) (sqltest.Store, error) {
		if keepFormat {
			return sqlite.Open(path, sqlite.KeepFormat())
		}
		return sqlite.Open(path)
	}}
}

func TestUpgrade(t *testing.T) {
	sqltest.Upgrade(t, func(t *testing.T) sqltest.Old { return oldAt(t, oldFile(t)) })
}

func TestUpgradeWaitsForALiveOwnerAndThenGivesUp(t *testing.T) {
	path := oldFile(t)
	synctest.Test(t, func(t *testing.T) {
		info, err := os.Stat(path)
		require.NoError(t, err)
		old, owner := oldAt(t, path), ownerlock.New(path+"-owners", info)
		_, err = owner.Own(func() int64 { return 7 })
		require.NoError(t, err)
		old.Exec(t, "UPDATE durable_runs SET status = 'running', owner = 7, stage = 0 WHERE id = 'saga'")
		before, start := old.Contents(t), time.Now()

		_, err = sqlite.Open(path)
		require.ErrorIs(t, err, sqlstore.ErrInUse)
		assert.GreaterOrEqual(t, time.Since(start), sqlstore.UpgradeWait)
		require.Equal(t, before, old.Contents(t))
		require.NoError(t, open(t, path, sqlite.KeepFormat()).Close())

		// The owner dies while the next attempt waits.
		time.AfterFunc(sqlstore.UpgradeWait/2, func() {
			assert.Equal(t, 1, old.Format(t))
			assert.NoError(t, owner.Close())
		})
		require.NoError(t, open(t, path).Close())
		assert.Equal(t, 2, old.Format(t))
	})
	fixture.FinishMidway(t, open(t, path))
}

func TestBackupOfAKeptFormatHasThatFormat(t *testing.T) {
	path, copied := oldFile(t), newPath(t)
	require.NoError(t, open(t, path, sqlite.KeepFormat()).Backup(t.Context(), store.BackupRequest{Path: copied}))
	assert.Equal(t, 1, oldAt(t, path).Format(t))
	assert.Equal(t, oldAt(t, path).Contents(t), oldAt(t, copied).Contents(t))
	fixture.FinishMidway(t, open(t, copied))
}

func TestUpgradeNotesWhatEachOfManyStepsNeeds(t *testing.T) {
	path := oldFile(t)
	old := oldAt(t, path)
	old.Exec(t, `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500)
INSERT INTO durable_steps SELECT run, seq + i, status, size, started, duration, fingerprint, path, output, detail
FROM n, durable_steps WHERE path LIKE '$await.%'`)
	open(t, path)
	var noted int
	require.NoError(t, old.DB.QueryRowContext(t.Context(), "SELECT count(*) FROM durable_steps WHERE needs = 'awaited'").Scan(&noted))
	assert.Equal(t, 2501, noted)
}
