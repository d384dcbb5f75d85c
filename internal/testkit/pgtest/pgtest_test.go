package pgtest_test

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
)

func TestRestartDropsConnectionsAndKeepsData(t *testing.T) {
	server := pgtest.Start(t)
	url, ctx := server.NewDatabase(t), t.Context()
	before, err := pgx.Connect(ctx, url)
	require.NoError(t, err)
	_, err = before.Exec(ctx, "CREATE TABLE kept AS SELECT 7 AS n")
	require.NoError(t, err)

	server.Restart(t)
	require.Error(t, before.Ping(ctx))
	after, err := pgx.Connect(ctx, url)
	require.NoError(t, err)
	defer after.Close(ctx) //nolint:errcheck // The test has its result.
	var n int
	require.NoError(t, after.QueryRow(ctx, "SELECT n FROM kept").Scan(&n))
	require.Equal(t, 7, n)
}
