package postgres_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
)

func insertAndStep(claim store.Claim, seq int) store.TransactRequest {
	return store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		_, err := tx.Exec("INSERT INTO app VALUES (1)")
		return sqltest.Step(claim, seq), err
	}}
}

func TestEachWriteHappensOnceWhenItsCommitIsCut(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"request", "answer"} {
		p, ctx := newProxy(t, fresh(t)), t.Context()
		s, fault := open(t, p.address), &p.loseRequest
		if lost == "answer" {
			fault = &p.loseAnswer
		}
		cut := func(write func()) {
			t.Helper()
			fault.Store(true)
			write()
			require.False(t, fault.Load(), "the %s was lost", lost)
		}
		cut(func() { sqltest.Create(t, s, sqltest.Pending("run")) })
		cut(func() {
			duplicate, err := s.Send(ctx, store.SendRequest{RunID: "run", Name: "n", Key: "k"})
			require.NoError(t, err)
			require.False(t, duplicate)
		})
		require.EqualValues(t, 1, sqltest.Get(t, s, "run").Wakes)
		var claim store.Claim
		cut(func() { claim = new(sqltest.Await(t, s)).Claim() })
		cut(func() { require.NoError(t, s.Commit(ctx, sqltest.Step(claim, 1))) })

		sqltest.Exec(t, s, "CREATE TABLE app (n INTEGER)")
		cut(func() {
			err := s.Transact(ctx, insertAndStep(claim, 2))
			if lost == "request" {
				require.ErrorIs(t, err, driver.ErrBadConn, "it is known not to have committed")
				err = s.Transact(ctx, insertAndStep(claim, 2))
			}
			require.NoError(t, err)
		})
		require.Equal(t, 1, sqltest.Number(t, s, "SELECT count(*) FROM app"))
		require.Len(t, sqltest.Steps(t, s, "run"), 2)

		cut(func() { require.NoError(t, s.Commit(ctx, sqltest.Finish(claim))) })
		cut(func() {
			removed, err := s.Delete(ctx, store.DeleteRequest{Runs: []store.Claim{claim}})
			require.NoError(t, err)
			require.Equal(t, []string{"run"}, removed)
		})
	}
}

func TestALateStepOverwritesNothing(t *testing.T) {
	t.Parallel()
	p, ctx := newProxy(t, fresh(t)), t.Context()
	s := open(t, p.address)
	claim := sqltest.Create(t, s, sqltest.Running("run"))
	first := sqltest.Step(claim, 1)
	first.Steps[0].Status = store.StepRetrying
	p.delay.Store(true)
	require.NoError(t, s.Commit(ctx, first))
	require.NoError(t, s.Commit(ctx, sqltest.Step(claim, 1)))

	(<-p.late)()
	require.Equal(t, store.StepCompleted, sqltest.Steps(t, s, "run")[0].Status)
	sqltest.Sound(t, s)
}

func TestALatePauseOverwritesNothing(t *testing.T) {
	t.Parallel()
	p, ctx := newProxy(t, fresh(t)), t.Context()
	s := open(t, p.address, postgres.Lease(time.Second))
	p.delay.Store(true)
	for _, paused := range []bool{true, false} {
		require.NoError(t, s.SetQueue(ctx, store.SetQueueRequest{Name: "q", Paused: &paused}))
	}

	(<-p.late)()
	require.Zero(t, sqltest.Number(t, s, "SELECT paused FROM durable_queues"))
}

func TestTransactEndsWhenTheServerMissesTheCut(t *testing.T) {
	t.Parallel()
	p, ctx := newProxy(t, fresh(t)), t.Context()
	s := open(t, p.address, postgres.Lease(time.Second))
	sqltest.Exec(t, s, "CREATE TABLE app (n INTEGER PRIMARY KEY)")
	claim := sqltest.Create(t, s, sqltest.Running("run"))
	p.delay.Store(true)
	result := make(chan error, 1)
	go func() { result <- s.Transact(ctx, insertAndStep(claim, 1)) }()
	select {
	case err := <-result:
		require.ErrorIs(t, err, driver.ErrBadConn)
	case <-time.After(sqltest.Patience):
		t.Fatal("the server still holds the transaction")
	}
	require.NoError(t, s.Transact(ctx, insertAndStep(claim, 1)))
}

// blocked selects the sessions of the application with this name that wait for a lock.
func blocked(name string) string {
	return fmt.Sprintf("FROM pg_stat_activity WHERE application_name = '%s' AND wait_event_type = 'Lock'", name)
}

// awaitRow waits until a query counts a row.
func awaitRow(t *testing.T, s *postgres.Store, query string) {
	t.Helper()
	require.Eventually(t, func() bool { return sqltest.Number(t, s, query) > 0 }, sqltest.Patience, 5*time.Millisecond, query)
}

func TestACommitInDoubtOutlastsAStatementTimeout(t *testing.T) {
	t.Parallel()
	p, name := newProxy(t, fresh(t)), rand.Text()
	s := open(t, with(t, p.address, "application_name", name))
	sqltest.Create(t, s, sqltest.Pending("run"))
	p.delay.Store(true)
	result := make(chan error, 1)
	go func() {
		_, err := s.Send(t.Context(), store.SendRequest{RunID: "run", Name: "n"})
		result <- err
	}()
	awaitRow(t, s, "SELECT count(pg_cancel_backend(pid)) "+blocked(name))

	(<-p.late)()
	require.NoError(t, <-result)
	require.Equal(t, 1, sqltest.Number(t, s, "SELECT count(*) FROM durable_signals"))
}

func TestWhoIsToBlameForAFailedTransaction(t *testing.T) {
	t.Parallel()
	s := open(t, fresh(t))
	transact := func(ctx context.Context, statement string) (own, passed error) {
		passed = s.Transact(t.Context(), store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
			_, own = tx.ExecContext(ctx, statement)
			return store.CommitRequest{}, own
		}})
		require.Error(t, own)
		return own, passed
	}
	own, passed := transact(t.Context(), "SELECT pg_terminate_backend(pg_backend_pid())")
	require.NotEqual(t, own, passed)
	require.ErrorIs(t, passed, driver.ErrBadConn)

	own, passed = transact(t.Context(), "SELECT 1 / 0")
	require.Equal(t, own, passed)
	short, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	own, passed = transact(short, "SELECT pg_sleep(60)")
	require.Equal(t, own, passed)
}

func TestALoneStepIsOneRoundTrip(t *testing.T) {
	t.Parallel()
	p := newProxy(t, fresh(t))
	s := open(t, p.address, postgres.Lease(time.Hour))
	claim := sqltest.Create(t, s, sqltest.Running("run"))
	before := p.requests.Load()
	for seq := 1; seq <= 20; seq++ {
		require.NoError(t, s.Hold(t.Context(), store.HoldRequest{Claim: claim}))
		require.NoError(t, s.Commit(t.Context(), sqltest.Step(claim, seq)))
	}
	// The pool pings a connection that has been idle for a second.
	require.InDelta(t, 20, p.requests.Load()-before, 3)
}

func TestServerRestartsLoseNothing(t *testing.T) {
	t.Parallel()
	server, ctx := pgtest.Start(t), t.Context()
	address := server.NewDatabase(t)
	stop, done := make(chan struct{}), make(chan struct{})
	var group sync.WaitGroup
	var started atomic.Int64
	for range 4 {
		s := open(t, address)
		for range 3 {
			group.Go(func() {
				for assert.NoError(t, sqltest.SmallRun(ctx, s, fmt.Sprint(started.Add(1)))) {
					select {
					case done <- struct{}{}:
					case <-stop:
						return
					default:
					}
				}
			})
		}
	}
	func() {
		defer group.Wait()
		defer close(stop)
		for range 2 {
			for range 20 {
				<-done
			}
			server.Restart(t)
		}
	}()
	s := open(t, address)
	require.EqualValues(t, started.Load(), sqltest.Number(t, s, "SELECT count(*) FROM durable_runs WHERE status = 'completed'"))
	require.EqualValues(t, 3*started.Load(), sqltest.Number(t, s, "SELECT count(*) FROM durable_steps"))
	sqltest.Sound(t, s)

	// The time that the server was down counts against no lease.
	claim := sqltest.Create(t, open(t, address, postgres.Lease(time.Hour)), sqltest.Running("run"))
	sqltest.Exec(t, s, "UPDATE durable_owners SET renewed = renewed - INTERVAL '2 hours' WHERE lease = INTERVAL '1 hour'")
	_, err := s.Acquire(ctx, store.AcquireRequest{RunID: claim.RunID})
	require.ErrorIs(t, err, store.ErrOwned)

	server.Stop(t)
	short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	_, _, err = s.Create(short, sqltest.Pending("late"))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, s.Close())
}

func lease(d time.Duration) func(*exec.Cmd) {
	return func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, leaseEnv+"="+d.String()) }
}

func TestFrozenOwnerIsFencedAndLosesItsLocks(t *testing.T) {
	t.Parallel()
	address := fresh(t)
	s := open(t, address)
	child := sqltest.Spawn(t, address, lease(time.Second)).Do("open", "own run", "transact SELECT 1 FROM durable_runs FOR UPDATE")
	child.Freeze()
	run := sqltest.Await(t, s)
	require.NoError(t, s.Commit(t.Context(), sqltest.Finish(run.Claim())))

	child.Thaw()
	require.NotEqual(t, "ok", child.Ask("commit"))
	require.Equal(t, store.ErrLost.Error(), child.Ask("hold"))
	require.Equal(t, store.ErrLost.Error(), child.Ask("step"))
	require.Empty(t, sqltest.Steps(t, s, "run"))
	child.Do("own next", "step") // It goes on as a new owner.
}

func TestLeaseThatLapsedUnnoticedIsRenewed(t *testing.T) {
	t.Parallel()
	address := fresh(t)
	s := open(t, address)
	child := sqltest.Spawn(t, address, lease(200*time.Millisecond)).Do("open", "own run")
	child.Freeze()
	for sqltest.Get(t, s, "run").Owned {
		require.NoError(t, s.Watch(t.Context(), store.WatchRequest{}))
	}
	child.Thaw()
	child.Do("hold", "step")
}

func TestLeaseIsRenewedInTheBackground(t *testing.T) {
	t.Parallel()
	s := open(t, fresh(t), postgres.Lease(200*time.Millisecond))
	sqltest.Create(t, s, sqltest.Running("run"))
	sqltest.Exec(t, s, "CREATE TABLE first AS SELECT * FROM durable_owners")
	require.Eventually(t, func() bool {
		return sqltest.Number(t, s, "SELECT count(*) FROM durable_owners o JOIN first f USING (id) WHERE o.renewed > f.renewed + 2 * f.lease") == 1
	}, sqltest.Patience, 20*time.Millisecond)
}

func TestASlowReadFindsNoLiveOwnerDead(t *testing.T) {
	t.Parallel()
	name := rand.Text()
	// Preparing a statement would wait for the lock before the read begins.
	address := with(t, fresh(t), "default_query_exec_mode", "exec")
	s := open(t, with(t, address, "application_name", name), postgres.Lease(time.Hour))
	sqltest.Create(t, s, sqltest.Running("run"))
	sqltest.Exec(t, s, "CREATE TABLE expiry (at TIMESTAMPTZ)")
	// The read begins under a lease that is renewed while it waits, and would have lapsed by its end.
	for lease, inTime := 250, false; !inTime; lease *= 2 {
		tx, err := s.DB().Begin()
		require.NoError(t, err)
		defer tx.Rollback() //nolint:errcheck // It has ended unless the test fails.
		_, err = tx.Exec("LOCK durable_runs")
		require.NoError(t, err)
		sqltest.Exec(t, s, fmt.Sprintf("UPDATE durable_owners SET renewed = now(), lease = INTERVAL '%d ms'", lease))
		sqltest.Exec(t, s, "INSERT INTO expiry SELECT renewed + lease FROM durable_owners")
		result := make(chan []store.Count, 1)
		go func() {
			counts, err := s.Count(t.Context(), store.CountRequest{Now: sqltest.Now})
			assert.NoError(t, err)
			result <- counts
		}()
		awaitRow(t, s, "SELECT count(*) "+blocked(name))
		sqltest.Exec(t, s, "UPDATE durable_owners SET lease = INTERVAL '1 hour'")
		const ahead = "SELECT count(*) FROM expiry WHERE at > now()"
		inTime = sqltest.Number(t, s, ahead) > 0
		awaitRow(t, s, "SELECT 1 - ("+ahead+")")
		require.NoError(t, tx.Rollback())
		if counts := <-result; inTime {
			require.Equal(t, []store.Count{{Workflow: "w", Status: store.Running, Runs: 1}}, counts)
		}
	}
}

func TestSilentNetwork(t *testing.T) {
	t.Parallel()
	p := newProxy(t, fresh(t))
	s := open(t, p.address, postgres.Lease(time.Second))
	claim := sqltest.Create(t, s, sqltest.Running("run"))
	p.generation.Add(1)
	require.NoError(t, s.Commit(t.Context(), sqltest.Step(claim, 1)), "on new connections")

	p.dark.Store(true)
	result := make(chan error)
	go func() { result <- s.Commit(t.Context(), sqltest.Finish(claim)) }()
	require.NoError(t, s.Close())
	require.ErrorIs(t, <-result, store.ErrClosed)
}

func TestLockedRunsAreSkipped(t *testing.T) {
	t.Parallel()
	s := open(t, fresh(t))
	sqltest.Fill(t, s, "run", 71, func(int, *store.CreateRequest) {})
	tx, err := s.DB().Begin()
	require.NoError(t, err)
	defer tx.Rollback() //nolint:errcheck // It has ended unless the test fails.
	_, err = tx.Exec("SELECT 1 FROM durable_runs ORDER BY num LIMIT 70 FOR UPDATE")
	require.NoError(t, err)
	require.Equal(t, "run0000070", sqltest.Await(t, s).ID)
	require.NoError(t, tx.Rollback())
	require.Equal(t, "run0000000", sqltest.Await(t, s).ID)
}

func TestALockedRunHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s, ctx := open(t, fresh(t)), t.Context()
	claim := sqltest.Create(t, s, sqltest.Running("locked"))
	tx, err := s.DB().Begin()
	require.NoError(t, err)
	_, err = tx.Exec("SELECT 1 FROM durable_runs FOR UPDATE")
	require.NoError(t, err)
	result := make(chan error, 1)
	go func() { result <- s.Commit(ctx, sqltest.Step(claim, 1)) }()
	require.Eventually(t, func() bool {
		return sqltest.Number(t, s, `SELECT count(*) FROM pg_locks WHERE locktype = 'tuple' AND relation = 'durable_runs'::regclass`) > 0
	}, sqltest.Patience, 5*time.Millisecond)

	require.NoError(t, sqltest.SmallRun(ctx, s, "other"))
	require.Empty(t, result)
	require.NoError(t, tx.Rollback())
	require.NoError(t, <-result)
}

func TestQueueLimitsAreExactAcrossStores(t *testing.T) {
	t.Parallel()
	address, ctx := fresh(t), t.Context()
	s := open(t, address)
	require.NoError(t, s.SetQueue(ctx, store.SetQueueRequest{Name: "q", Limits: &store.Limits{Concurrency: 3, PerKey: 1}}))
	const runs = 60
	sqltest.Fill(t, s, "run", runs, func(i int, req *store.CreateRequest) { req.Spec.Queue, req.Spec.QueueKey = "q", fmt.Sprint(i%4) })
	var group sync.WaitGroup
	var finished, running atomic.Int32
	var keys sync.Map
	for range 4 {
		worker := open(t, address)
		group.Go(func() {
			for finished.Load() < runs && !t.Failed() {
				taken, err := worker.Take(ctx, store.TakeRequest{Workflows: []string{"w"}, Limit: 2, Now: sqltest.Now})
				assert.NoError(t, err)
				assert.LessOrEqual(t, running.Add(int32(len(taken.Runs))), int32(3))
				for _, run := range taken.Runs {
					_, busy := keys.LoadOrStore(run.QueueKey, true)
					assert.False(t, busy)
				}
				for _, run := range taken.Runs {
					assert.NoError(t, worker.Commit(ctx, sqltest.Step(run.Claim(), 1)))
					keys.Delete(run.QueueKey)
					running.Add(-1)
					assert.NoError(t, worker.Commit(ctx, sqltest.Finish(run.Claim())))
					finished.Add(1)
				}
			}
		})
	}
	group.Wait()
	require.EqualValues(t, runs, finished.Load())
}
