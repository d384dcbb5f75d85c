package postgres_test

import (
	"context"
	"database/sql"
	"net"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
)

func hostOf(t *testing.T, s *pgtest.Server) string {
	u, err := url.Parse(s.URL())
	require.NoError(t, err)
	return u.Host
}

func atHosts(t *testing.T, s *pgtest.Server, hosts string) string {
	u, err := url.Parse(s.URL())
	require.NoError(t, err)
	u.Host = hosts
	return u.String()
}

// following opens a store on an address that leads to whichever server is in target
// when a connection is made, as a name in the DNS does. It counts those connections.
func following(t *testing.T, s *pgtest.Server, target *atomic.Pointer[string], dials *atomic.Int64) *postgres.Store {
	config, err := pgxpool.ParseConfig(s.URL())
	require.NoError(t, err)
	config.ConnConfig.DialFunc = func(ctx context.Context, network, _ string) (net.Conn, error) {
		defer dials.Add(1)
		return new(net.Dialer).DialContext(ctx, network, *target.Load())
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	opened, err := postgres.New(t.Context(), pool, patient)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, opened.Close()) })
	return opened
}

// midway starts a run on s that stops between its steps until resume is called, which
// returns the run's outcome. Each step adds a row with the run's ID to the table app.
func midway(t *testing.T, s *postgres.Store, id string) (resume func() <-chan error) {
	e, err := durable.New(s, durable.Logger(nil))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, e.Close()) })
	reached, proceed, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	insert := func(ctx context.Context, tx *sql.Tx) (int, error) {
		_, err := tx.ExecContext(ctx, "INSERT INTO app VALUES ($1)", id)
		return 0, err
	}
	job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int, error) {
		if _, err := durable.TxStep(ctx, "before", insert); err != nil {
			return 0, err
		}
		close(reached)
		<-proceed
		return durable.TxStep(ctx, "after", insert, durable.Retries(0))
	})
	go func() {
		_, err := job.Run(t.Context(), e, 0, durable.RunID(id))
		done <- err
	}()
	select {
	case <-reached:
	case err := <-done:
		require.NoError(t, err)
	}
	return func() <-chan error {
		close(proceed)
		return done
	}
}

func TestFailover(t *testing.T) {
	t.Parallel()
	a := pgtest.Start(t, "fsync=off")
	admin(t, a.URL(), "CREATE TABLE app (run TEXT)")
	open(t, a.URL())
	b := a.Standby(t)
	hostA, hostB := hostOf(t, a), hostOf(t, b)
	ctx, cancel := context.WithTimeout(t.Context(), sqltest.Patience)
	defer cancel()
	outcome := func(done <-chan error) error {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}

	// A store that is opened on a standby reads, and says at once why it cannot write.
	var lateTarget, target atomic.Pointer[string]
	var dials atomic.Int64
	lateTarget.Store(&hostB)
	late := following(t, a, &lateTarget, new(atomic.Int64))
	_, err := late.Runs(ctx, store.RunsRequest{Limit: 1})
	require.NoError(t, err)
	_, _, err = late.Create(ctx, sqltest.Pending("late"))
	require.ErrorContains(t, err, "target_session_attrs=read-write")
	require.NoError(t, ctx.Err())
	lateTarget.Store(&hostA)
	require.NoError(t, sqltest.SmallRun(ctx, late, "late"), "it has let go of the standby")

	target.Store(&hostA)
	named := following(t, a, &target, &dials)
	both := atHosts(t, a, hostA+","+hostB)
	listed := open(t, both)
	resumeNamed := midway(t, named, "named")
	resumeListed := midway(t, listed, "listed")
	resumeAdvised := midway(t, open(t, with(t, both, "target_session_attrs", "read-write")), "advised")

	a.SwitchTo(t, b)
	require.NoError(t, outcome(resumeListed()))
	require.NoError(t, outcome(resumeAdvised()))
	require.Zero(t, sqltest.Number(t, listed, "SELECT CAST(pg_is_in_recovery() AS INTEGER)"))

	// While the name leads to the old primary, a run waits, and nothing is read from there.
	done, before := resumeNamed(), dials.Load()
	require.Eventually(t, func() bool { return dials.Load() > before+20 || len(done) > 0 }, sqltest.Patience, time.Millisecond)
	short, stop := context.WithTimeout(ctx, 100*time.Millisecond)
	defer stop()
	_, err = named.Runs(short, store.RunsRequest{Limit: 1})
	require.ErrorIs(t, err, context.DeadlineExceeded)
	target.Store(&hostB)
	require.NoError(t, outcome(done))

	require.Equal(t, 3, sqltest.Number(t, listed, "SELECT count(*) FROM (SELECT 1 FROM app GROUP BY run HAVING count(*) = 2) AS whole"))
	sqltest.Sound(t, listed)
}

func TestAStepThatMakesItsTransactionReadOnlyIsNoFailover(t *testing.T) {
	t.Parallel()
	s := open(t, fresh(t))
	claim, calls := sqltest.Create(t, s, sqltest.Running("run")), 0
	err := s.Transact(t.Context(), store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		calls++
		_, err := tx.Exec("SET TRANSACTION READ ONLY")
		return sqltest.Step(claim, 1), err
	}})
	require.ErrorContains(t, err, "read-only transaction")
	require.NotContains(t, err.Error(), "standby")
	require.Equal(t, 1, calls)
}
