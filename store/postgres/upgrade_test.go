package postgres_test

import (
	"database/sql"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/fixture"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store/internal/sqlstore"
	"github.com/durable/durable/store/postgres"
)

func oldDatabase(t *testing.T) sqltest.Old {
	dump, err := os.ReadFile("../../internal/fixture/testdata/midway/format1.sql")
	require.NoError(t, err)
	address := server.Get(t).NewDatabase(t)
	admin(t, address, string(dump))
	db, err := sql.Open("pgx", address)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return sqltest.Old{DB: db, Open: func(keepFormat bool) (sqltest.Store, error) {
		if keepFormat {
			return postgres.Open(t.Context(), address, patient, postgres.KeepFormat())
		}
		return postgres.Open(t.Context(), address, patient)
	}}
}

func TestUpgrade(t *testing.T) {
	t.Parallel()
	sqltest.Upgrade(t, oldDatabase)
}

func TestUpgradeWaitsForALiveOwnerAndThenGivesUp(t *testing.T) {
	t.Parallel()
	old := oldDatabase(t)
	old.Exec(t, "INSERT INTO durable_owners VALUES (7, '1 hour', now())")
	old.Exec(t, "UPDATE durable_runs SET status = 'running', owner = 7, stage = 0 WHERE id = 'saga'")
	before := old.Contents(t)
	_, err := old.Open(false)
	require.ErrorIs(t, err, sqlstore.ErrInUse)
	require.Equal(t, before, old.Contents(t))

	// The owner's lease runs out while the next attempt waits.
	old.Exec(t, "UPDATE durable_owners SET lease = '1 second', renewed = now() WHERE id = 7")
	s, err := old.Open(false)
	require.NoError(t, err)
	var living int
	require.NoError(t, old.DB.QueryRowContext(t.Context(), "SELECT count(*) FROM durable_owners WHERE id = 7 AND renewed + lease > now()").Scan(&living))
	assert.Zero(t, living)
	fixture.FinishMidway(t, s)
}
