package postgres_test

import (
	"context"
	"crypto/rand"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/storetest"
)

func TestConformanceBehindAPooler(t *testing.T) {
	t.Parallel()
	address := pgtest.Pooler(t, server.Get(t).NewDatabase(t), 20)
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		t.Parallel()
		schema := postgres.Schema(rand.Text())
		return func() (store.Store, error) {
			return postgres.Open(context.Background(), address, schema, patient, postgres.NoListen())
		}
	})
}

func TestNoListenLeavesAPoolersConnectionsClean(t *testing.T) {
	t.Parallel()
	// All clients share one session of the server.
	address := pgtest.Pooler(t, server.Get(t).NewDatabase(t), 1)
	other := open(t, address)
	const channels = "SELECT count(*) FROM pg_listening_channels()"
	for _, s := range []*postgres.Store{open(t, address, postgres.NoListen()), open(t, with(t, address, "listen", "off"))} {
		require.NoError(t, s.Watch(t.Context(), store.WatchRequest{}))
		require.Zero(t, sqltest.Number(t, other, channels))
	}

	require.NoError(t, open(t, address).Watch(t.Context(), store.WatchRequest{}))
	require.Eventually(t, func() bool { return sqltest.Number(t, other, channels) == 1 }, sqltest.Patience, 5*time.Millisecond,
		"without the setting, another client is left listening")

	_, err := postgres.Open(t.Context(), with(t, address, "listen", "never"))
	require.ErrorContains(t, err, "must be on or off")
}
