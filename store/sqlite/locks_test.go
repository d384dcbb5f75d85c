package sqlite_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
)

func TestFrozenOwnerIsNotRobbedAndKilledOneIsGoneAtOnce(t *testing.T) {
	path := newPath(t)
	s, child := open(t, path), sqltest.Spawn(t, path).Do("open", "own run")
	child.Freeze()
	_, err := s.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
	require.ErrorIs(t, err, store.ErrOwned)
	child.Thaw()
	child.Do("step").Kill()

	require.Equal(t, store.Interrupted, sqltest.Get(t, s, "run").Status)
	_, err = s.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
	require.NoError(t, err)
	require.Len(t, contents(t, path+"-owners"), 1, "the dead owner's file is removed")
}

func TestOwnerWhoseLockFileIsRemovedIsFenced(t *testing.T) {
	unixOnly(t)
	path := newPath(t)
	s, child := open(t, path), sqltest.Spawn(t, path).Do("open", "own run")
	require.NoError(t, os.RemoveAll(path+"-owners"))
	require.NoError(t, s.Commit(t.Context(), sqltest.Finish(new(sqltest.Await(t, s)).Claim())))
	require.Equal(t, store.ErrLost.Error(), child.Ask("step"))
	require.Empty(t, sqltest.Steps(t, s, "run"))
}

// In a bubble, hours of waiting for another process take no time.
func TestWritesWaitForAFrozenTransaction(t *testing.T) {
	path := newPath(t)
	child := sqltest.Spawn(t, path).Do("open", "own other", "transact CREATE TABLE app (n)")
	child.Freeze()
	synctest.Test(t, func(t *testing.T) {
		s, closed := open(t, path), open(t, path) // Opening takes no write lock.
		require.True(t, sqltest.Get(t, s, "other").Owned)
		taken, err := s.Take(t.Context(), store.TakeRequest{Workflows: []string{"w"}, Limit: 1, Now: sqltest.Now})
		require.NoError(t, err, "nor does a Take that finds nothing")
		require.Empty(t, taken.Runs)

		var group sync.WaitGroup
		impatient, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		for i := range 3 {
			group.Go(func() { assert.ErrorIs(t, sqltest.SmallRun(impatient, s, "impatient"), context.DeadlineExceeded) })
			group.Go(func() { assert.NoError(t, sqltest.SmallRun(t.Context(), s, fmt.Sprint(i))) })
			group.Go(func() { assert.ErrorIs(t, sqltest.SmallRun(t.Context(), closed, "closed"), store.ErrClosed) })
		}
		time.Sleep(time.Hour)
		require.NoError(t, closed.Close())
		child.Thaw()
		child.Do("commit")
		group.Wait()
		require.Equal(t, 4, sqltest.Number(t, s, "SELECT count(*) FROM durable_runs"))
	})
}

func TestInABubble(t *testing.T) {
	for _, path := range []string{":memory:", newPath(t)} {
		synctest.Test(t, func(t *testing.T) {
			s, ctx := open(t, path), t.Context()
			sqltest.Exec(t, s, "CREATE TABLE app AS SELECT 1 AS n UNION SELECT 2")
			claim := sqltest.Create(t, s, sqltest.Running("run"))
			rows, err := s.DB().Query("SELECT n FROM app")
			require.NoError(t, err)
			defer rows.Close()
			require.True(t, rows.Next(), "an open read holds up no write")

			var group sync.WaitGroup
			require.NoError(t, s.Transact(ctx, store.TransactRequest{Do: func(*sql.Tx) (store.CommitRequest, error) {
				group.Go(func() { assert.NoError(t, s.Commit(ctx, sqltest.Step(claim, 2))) })
				start := time.Now()
				_, err := s.DB().ExecContext(ctx, "DELETE FROM app")
				assert.ErrorContains(t, err, "locked")
				assert.Equal(t, 5*time.Second, time.Since(start))
				assert.Equal(t, 2, sqltest.Number(t, s, "SELECT count(*) FROM app"))
				time.Sleep(24 * time.Hour)
				return sqltest.Step(claim, 1), nil
			}}))
			group.Wait()
			require.Len(t, sqltest.Steps(t, s, "run"), 2)

			days, cancel := context.WithTimeout(ctx, 72*time.Hour)
			defer cancel()
			if err = s.Watch(days, store.WatchRequest{}); err == nil {
				err = s.Watch(days, store.WatchRequest{})
			}
			require.ErrorIs(t, err, context.DeadlineExceeded)
		})
	}
}

func TestWatchSeesChangesAndDeathsSoon(t *testing.T) {
	path := newPath(t)
	child := sqltest.Spawn(t, path).Do("open")
	synctest.Test(t, func(t *testing.T) {
		s := open(t, path)
		for _, change := range []func(){func() {}, func() { child.Do("own run") }, func() { child.Kill() }} {
			change()
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			require.NoError(t, s.Watch(ctx, store.WatchRequest{}))
			require.Error(t, s.Watch(ctx, store.WatchRequest{}))
			cancel()
		}
	})
}
