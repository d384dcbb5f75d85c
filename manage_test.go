package durable_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestCancelFromAnotherProcessReachesAStep(t *testing.T) {
	everyStore(t, func(s *site) {
		e, operator, started := s.engine(), s.engine(), make(chan none)
		done := background(func() error {
			return s.run(e, func(ctx context.Context) error {
				// This one succeeds in flight, so it has to be undone.
				require.NoError(s, durable.Do(ctx, "book", func(ctx context.Context) error { close(started); <-ctx.Done(); return nil }))
				durable.Compensate(ctx, s.upper(), "undo")
				assert.ErrorIs(s, s.do(ctx, "next", nil), durable.ErrCancelled)
				return nil
			})
		})
		<-started
		require.NoError(s, operator.Cancel(s.ctx, "run", "wrong date"))
		require.ErrorIs(s, done(), durable.ErrCancelled)
		assert.ErrorContains(s, done(), "wrong date")
		assert.Equal(s, []string{"undo"}, s.ran())
		assert.ErrorIs(s, operator.Cancel(s.ctx, "run", ""), durable.ErrFinished)
		assert.ErrorIs(s, operator.Cancel(s.ctx, "nobody", ""), durable.ErrNotFound)
	})
}

func TestCancelNeedsNoWorkerWhenThereIsNothingToUndo(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), named("w", sleeps(time.Hour))
		s.start(e, w, durable.RunID("waiting"))
		require.NoError(s, e.Drain(s.ctx, w))
		s.start(e, w, durable.RunID("pending"), durable.Delay(time.Hour))
		for _, id := range []string{"waiting", "pending", "pending"} {
			require.NoError(s, e.Cancel(s.ctx, id, "because"))
			run := s.get(e, id)
			assert.Equal(s, []string{"cancelled", "because"}, []string{string(run.Status), run.CancelReason})
			assert.ErrorIs(s, errOf(w.Run(s.ctx, e, none{}, durable.RunID(id))), durable.ErrCancelled)
		}
	})
}

func TestDeadLetterQueue(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.child(durable.ID("{}"))
		for _, in := range []string{"bad1", "good", "bad2"} {
			require.NoError(s, errOf(w.Start(s.ctx, e, in)))
		}
		require.NoError(s, e.Drain(s.ctx, w))
		s.ran()
		dead := all(s, e.Runs(s.ctx, durable.Filter{Statuses: []durable.Status{durable.StatusFailed}, Values: true}))
		require.Len(s, dead, 2)
		assert.JSONEq(s, `"bad2"`, string(dead[0].Input))
		assert.ErrorIs(s, dead[0].Err, errBoom)

		n, err := e.RetryAll(s.ctx, durable.Filter{})
		require.NoError(s, errors.Join(err, e.Drain(s.ctx, w)))
		assert.Equal(s, 2, n)
		assert.ElementsMatch(s, []string{"bad1", "bad2"}, s.ran())
	})
}

func TestRetryAllLeavesTheChildrenOfACompensatedParent(t *testing.T) {
	everyStore(t, func(s *site) {
		e, child := s.engine(), s.child()
		require.Error(s, s.run(e, func(ctx context.Context) error {
			durable.Compensate(ctx, s.upper(), "undo")
			return errors.Join(errOf(must(child.Spawn(ctx, "bad1")).Wait(ctx)), errOf(child.Call(ctx, "bad2")))
		}))
		assert.Equal(s, 0, must(e.RetryAll(s.ctx, durable.Filter{})))
		assert.Equal(s, 2, must(e.RetryAll(s.ctx, durable.Filter{Parent: "run"})))
	})
}

func TestRewindToAStep(t *testing.T) {
	everyStore(t, func(s *site) {
		fn := func(ctx context.Context) error {
			return errors.Join(s.do(ctx, "a", nil), s.do(ctx, "b", nil, durable.StepID("7")), s.do(ctx, "c", nil))
		}
		e := s.engine()
		require.NoError(s, s.run(e, fn))
		assert.ErrorIs(s, e.Rewind(s.ctx, "run", "typo"), durable.ErrNotFound)
		assert.Equal(s, durable.StatusCompleted, s.get(e, "run").Status)
		for _, step := range []string{"b/7", "b", "7"} {
			s.ran()
			require.NoError(s, errors.Join(e.Rewind(s.ctx, "run", step), e.Drain(s.ctx, flow(fn))))
			assert.Equal(s, []string{"b", "c"}, s.ran())
		}
	})
}

func TestListingFiltersAndPages(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.noting()
		var want []string
		for i := range 205 {
			want = append(want, s.start(e, w, durable.RunID(fmt.Sprintf("r%%%03d", i))).ID())
		}
		slices.Reverse(want)
		s.start(e, named("other", fails(nil)))
		assert.Equal(s, want, s.ids(e, durable.Filter{Workflow: "w"}))
		assert.Equal(s, want[:200], s.ids(e, durable.Filter{Workflow: "w", Limit: 200}))
		assert.Equal(s, want[:5], s.ids(e, durable.Filter{IDPrefix: "r%2"}))
		third := s.get(e, want[2])
		assert.Equal(s, want[3:5], s.ids(e, durable.Filter{After: third.Cursor, Limit: 2}))
		assert.Equal(s, want[:3], s.ids(e, durable.Filter{Workflow: "w", Since: third.Created}))
		assert.Nil(s, all(s, e.Runs(s.ctx, durable.Filter{Limit: 1}))[0].Input)

		var errs []error
		for _, err := range e.Runs(s.ctx, durable.Filter{Statuses: []durable.Status{"done"}}) {
			errs = append(errs, err)
		}
		for _, err := range e.Steps(s.ctx, "nobody") {
			errs = append(errs, err)
		}
		require.Len(s, errs, 2)
		assert.ErrorIs(s, errs[0], durable.ErrInvalid)
		assert.ErrorIs(s, errs[1], durable.ErrNotFound)
	})
}

func TestPruneSparesWhatIsStillNeeded(t *testing.T) {
	everyStore(t, func(s *site) {
		e, child := s.engine(), s.child(durable.ID("{}"))
		s.partly(e, func(ctx context.Context) error { return errOf(child.Call(ctx, "needed")) })
		for _, in := range []string{"old", "bad"} {
			_, _ = child.Run(s.ctx, e, in)
		}
		prune := func(f durable.PruneFilter) int {
			n, err := e.Prune(s.ctx, f)
			require.NoError(s, err)
			return n
		}
		assert.Zero(s, prune(durable.PruneFilter{OlderThan: time.Hour}))
		assert.Equal(s, 2, prune(durable.PruneFilter{DryRun: true}))
		assert.Equal(s, 1, prune(durable.PruneFilter{Statuses: []durable.Status{durable.StatusCompleted}}))
		assert.ElementsMatch(s, []string{"run", "needed", "bad"}, s.ids(e, durable.Filter{}))
		assert.ErrorIs(s, errOf(e.Prune(s.ctx, durable.PruneFilter{Statuses: []durable.Status{durable.StatusBlocked}})), durable.ErrInvalid)

		s.ran()
		require.NoError(s, errOf(child.Run(s.ctx, e, "old")))
		assert.Equal(s, []string{"old"}, s.ran(), "a reused ID starts clean")
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			assert.ErrorIs(s, e.Delete(ctx, "run"), durable.ErrRunning)
			return nil
		}))
		assert.Equal(s, 4, prune(durable.PruneFilter{}))
	})
}

func TestWorkerPrunesOnItsRetention(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), s.noting()
		s.serve(e, w, durable.Retention(24*time.Hour))
		require.NoError(s, wait(s, s.start(e, w)))
		time.Sleep(23 * time.Hour)
		assert.Len(s, s.ids(e, durable.Filter{}), 1)
		time.Sleep(3 * time.Hour)
		assert.Empty(s, s.ids(e, durable.Filter{}))
	})
}

func TestStatsCheckAndBackup(t *testing.T) {
	t.Parallel()
	s := sqliteSite(t)
	e, copyPath := s.engine(), filepath.Join(t.TempDir(), "copy.db")
	created := s.get(e, s.start(e, s.noting()).ID()).Created
	require.NoError(t, e.Backup(s.ctx, copyPath))
	backup, err := durable.Open(copyPath)
	require.NoError(t, err)
	defer backup.Close()
	stats, err := backup.Stats(s.ctx, durable.StatsFilter{})
	require.NoError(t, err)
	assert.Equal(t, []durable.Stat{{Workflow: "w", Status: durable.StatusPending, Runs: 1, Due: 1, OldestDue: created}}, stats)
	faults, err := backup.Check(s.ctx)
	require.NoError(t, err)
	assert.Empty(t, faults)
}
