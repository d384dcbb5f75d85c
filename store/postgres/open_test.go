package postgres_test

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
)

func TestErrorsHoldNoPassword(t *testing.T) {
	t.Parallel()
	wrong, err := url.Parse(server.Get(t).URL())
	require.NoError(t, err)
	wrong.User = url.UserPassword("nobody", "hunter2")
	port, err := pgtest.FreePort()
	require.NoError(t, err)
	closed := fmt.Sprint("127.0.0.1:", port)
	for _, address := range []string{
		wrong.String(),
		"postgres://u:hunter2@" + closed + "/db",
		"postgres://u@" + closed + "/db?password=hunter2&sslmode=odd",
		"postgres://u:hunter2%zz@" + closed + "/db",
		"host=127.0.0.1 password = 'hunter2",
	} {
		_, err := postgres.Open(t.Context(), address)
		require.Error(t, err)
		require.NotContains(t, fmt.Sprintf("%+v", err), "hunter2")
	}
}

func TestOptions(t *testing.T) {
	t.Parallel()
	address, ctx := server.Get(t).NewDatabase(t), t.Context()
	for want, option := range map[string]postgres.Option{
		"no durable_* tables":  postgres.MustExist(),
		"cannot name a schema": postgres.Schema(strings.Repeat("x", 64)),
		"is not between":       postgres.Lease(0),
	} {
		_, err := postgres.Open(ctx, address, option)
		require.ErrorContains(t, err, want)
	}
	_, err := postgres.New(ctx, nil)
	require.ErrorContains(t, err, "needs a pool")

	odd := postgres.Schema(`My "jobs"; $1 @x {y}`)
	s := open(t, address, odd)
	require.NoError(t, sqltest.SmallRun(ctx, s, "run"))
	sqltest.Get(t, open(t, address, odd, postgres.MustExist()), "run")
	require.Zero(t, sqltest.Number(t, s, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"))
	require.NoError(t, sqltest.SmallRun(ctx, open(t, address), "run"), "another schema has other runs")
}

func TestABusyPoolHoldsUpNothing(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	pool, err := pgxpool.New(ctx, with(t, fresh(t), "pool_max_conns", "2"))
	require.NoError(t, err)
	defer pool.Close()
	s, err := postgres.New(ctx, pool, patient)
	require.NoError(t, err)
	defer s.Close()

	claim := sqltest.Create(t, s, sqltest.Running("run"))
	var group sync.WaitGroup
	for i := range 4 {
		group.Go(func() {
			assert.NoError(t, s.Transact(ctx, store.TransactRequest{Do: func(*sql.Tx) (store.CommitRequest, error) {
				conn, err := s.DB().Conn(ctx) // the pool's last
				if err != nil {
					return store.CommitRequest{}, err
				}
				defer conn.Close()
				return sqltest.Step(claim, i+1), sqltest.SmallRun(ctx, s, fmt.Sprint(i))
			}}))
		})
	}
	group.Wait()
	require.Len(t, sqltest.Steps(t, s, "run"), 4)
	require.NoError(t, s.Close())
	require.NoError(t, pool.Ping(ctx), "the pool is still the application's")
}

func TestLongIncompressibleKeys(t *testing.T) {
	t.Parallel()
	s, long := open(t, fresh(t)), make([]byte, 4096)
	_, _ = rand.Read(long)
	req := sqltest.Pending(string(long))
	req.Spec.Parent, req.Spec.QueueKey = req.ID, req.ID
	sqltest.Create(t, s, req)
	_, err := s.Send(t.Context(), store.SendRequest{RunID: req.ID, Name: "n", Key: req.ID})
	require.NoError(t, err)
	runs, err := s.Runs(t.Context(), store.RunsRequest{Parent: req.ID, IDPrefix: req.ID[:4000], Limit: 2})
	require.NoError(t, err)
	require.Len(t, runs, 1)
	require.Equal(t, req.ID, sqltest.Await(t, s).ID)
}

func TestStepsNotifyNobody(t *testing.T) {
	t.Parallel()
	address, ctx := server.Get(t).NewDatabase(t), t.Context()
	s := open(t, address)
	require.NoError(t, s.Watch(ctx, store.WatchRequest{}))
	var listen string
	require.Eventually(t, func() bool {
		return s.DB().QueryRow("SELECT query FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN %'").Scan(&listen) == nil
	}, sqltest.Patience, 10*time.Millisecond)
	claim := sqltest.Create(t, s, sqltest.Running("run"))
	spy, err := pgx.Connect(ctx, address)
	require.NoError(t, err)
	defer spy.Close(ctx) //nolint:errcheck // The test has its result.
	_, err = spy.Exec(ctx, listen)
	require.NoError(t, err)

	require.NoError(t, s.Commit(ctx, sqltest.Step(claim, 1)))
	require.NoError(t, s.Commit(ctx, sqltest.ManySteps(claim, 2, 5)))
	sqltest.Exec(t, s, "NOTIFY "+strings.TrimPrefix(listen, "LISTEN ")+", 'mark'")
	require.NoError(t, s.Commit(ctx, sqltest.Finish(claim)))
	for _, isMark := range []bool{true, false} {
		notification, err := spy.WaitForNotification(ctx)
		require.NoError(t, err)
		require.Equal(t, isMark, notification.Payload == "mark")
	}
}
