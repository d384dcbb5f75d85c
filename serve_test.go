package durable_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// noting returns a workflow of one step that notes its run's ID.
func (s *site) noting(opts ...durable.WorkflowOption) *durable.Workflow[none, none] {
	return named("w", func(ctx context.Context) error { return s.do(ctx, durable.Info(ctx).RunID, nil) }, opts...)
}

func TestWorkersInSeveralProcessesRunEachRunOnce(t *testing.T) {
	everyStore(t, func(s *site) {
		w, client := s.noting(), s.engine()
		s.serve(s.engine(), w, durable.Concurrency(4))
		s.serve(s.engine(), w, durable.Concurrency(4))
		other := s.start(client, named("other", fails(nil)))
		var want []string
		for i := range 40 {
			want = append(want, fmt.Sprint(i))
			s.start(client, w, durable.RunID(want[i]))
			s.start(client, w, durable.RunID(want[i]))
		}
		for _, id := range want {
			require.NoError(s, wait(s, w.Handle(client, id)))
		}
		assert.ElementsMatch(s, want, s.ran())
		assert.Equal(s, durable.StatusPending, s.get(client, other.ID()).Status)
		assert.ErrorIs(s, wait(s, w.Handle(client, "nobody")), durable.ErrNotFound)
		assert.ErrorContains(s, wait(s, w.Handle(client, "other")), "belongs to workflow")
	})
}

// flakyStore fails to hand out runs once.
type flakyStore struct {
	*sqlite.Store
	armed atomic.Bool
}

func (f *flakyStore) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	if f.armed.Swap(false) {
		return store.Taken{}, errBoom
	}
	return f.Store.Take(ctx, req)
}

func TestWorkerThatStartedFirstRecoversRunsDespiteAFailedQuery(t *testing.T) {
	virtually(t, func(s *site) {
		old := s.engine()
		first := background(func() error {
			return s.run(old, func(ctx context.Context) error { return durable.Do(ctx, "x", untilDone) })
		})
		synctest.Wait()
		st, err := sqlite.Open(s.path)
		require.NoError(s, err)
		flaky := &flakyStore{Store: st}
		e, w := s.engineOn(flaky), flow(fails(nil))
		s.serve(e, w)
		time.Sleep(time.Second)
		flaky.armed.Store(true)
		s.crash(old)
		require.NoError(s, wait(s, w.Handle(e, "run")))
		assert.Contains(s, s.logged(), "boom")
		require.NoError(s, old.Close())
		require.Error(s, first())
	})
}

func TestDelayAndAt(t *testing.T) {
	virtually(t, func(s *site) {
		e, w, start := s.engine(), s.noting(), time.Now()
		late := s.start(e, w, durable.RunID("late"), durable.At(start.Add(48*time.Hour)))
		s.start(e, w, durable.RunID("soon"), durable.Delay(time.Hour))
		require.NoError(s, e.Drain(s.ctx, w))
		require.Empty(s, s.ran())
		require.NoError(s, errOf(w.Run(s.ctx, e, none{}, durable.RunID("here"), durable.Delay(time.Minute))))
		assert.Equal(s, time.Minute, time.Since(start))
		s.serve(e, w)
		require.NoError(s, wait(s, late))
		assert.Equal(s, 48*time.Hour, time.Since(start))
		assert.Equal(s, []string{"here", "soon", "late"}, s.ran())
	})
}

func TestStoppingWorkerGivesStepsInFlightTheirGrace(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		takes := func(name string, d time.Duration) *durable.Workflow[none, none] {
			return named(name, func(ctx context.Context) error {
				return errors.Join(durable.Do(ctx, "first", sleeps(d), once), s.do(ctx, "second", nil))
			})
		}
		quick, slow := takes("quick", 5*time.Second), takes("slow", time.Hour)
		stop := s.serve(e, quick, slow, durable.Grace(time.Minute))
		s.start(e, quick)
		s.start(e, slow)
		synctest.Wait()
		start := time.Now()
		require.NoError(s, stop())
		assert.Equal(s, time.Minute, time.Since(start))
		assert.Empty(s, s.ran())
		assert.Len(s, s.steps(e, "quick"), 1)
		assert.Empty(s, s.steps(e, "slow"))
		assert.Len(s, s.ids(e, durable.Filter{Statuses: []durable.Status{durable.StatusInterrupted}}), 2)
	})
}

func TestServeRefusesBadOptionsAtOnce(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.noting()
		for want, opts := range map[string][]durable.ServeOption{
			"nothing to do":  nil,
			"two workflows":  {w, s.noting()},
			"Concurrency(0)": {w, durable.Concurrency(0)},
			"two queues":     {w, durable.NewQueue("q"), durable.NewQueue("q", durable.PerKey(1))},
			"Rate(0":         {w, durable.NewQueue("q", durable.Rate(0, time.Second))},
			"finished run":   {w, durable.Retention(time.Hour, durable.StatusWaiting)},
			"Nope":           {named("bad", fails(nil), durable.ID("{Nope}"))},
			"61":             {w.Schedule("61 * * * *", none{})},
			"never":          {w.Schedule("0 0 30 2 *", none{})},
			"Mars":           {w.Schedule("@daily", none{}, durable.TimeZone("Mars/Olympus"))},
			"two schedules":  {w.Schedule("@daily", none{}), w.Schedule("@daily", none{})},
		} {
			err := e.Serve(s.ctx, opts...)
			assert.ErrorIs(s, err, durable.ErrInvalid, want)
			assert.ErrorContains(s, err, want)
		}
	})
}

func TestWhichWaitsSuspendARun(t *testing.T) {
	inGoroutine := func(ctx context.Context) error {
		return background(func() error { return durable.Sleep(ctx, time.Hour) })()
	}
	for name, c := range map[string]struct {
		fn         func(context.Context) error
		executions int
	}{
		"a long sleep":  {sleeps(time.Hour), 2},
		"a short sleep": {sleeps(500 * time.Millisecond), 1},
		"a retry's delay": {func(ctx context.Context) error {
			return durable.Do(ctx, "x", func(ctx context.Context) error { return map[int]error{1: errBoom}[durable.Info(ctx).Attempt] },
				durable.Backoff(backoff.Constant(time.Hour)))
		}, 2},
		"a loop's items": {func(ctx context.Context) error {
			return errOf(durable.ForEach(ctx, "l", []int{1, 2, 3, 4}, func(ctx context.Context, _ int) (int, error) {
				return 0, durable.Sleep(ctx, time.Hour)
			}, durable.Concurrency(2)))
		}, 3},
		"a sleep beside a longer step": {func(ctx context.Context) error {
			return durable.Parallel(ctx, "p", []durable.Branch{
				durable.NewBranch("sleep", nil, func(ctx context.Context) (int, error) { return 0, durable.Sleep(ctx, time.Hour) }),
				durable.NewBranch("step", nil, func(ctx context.Context) (int, error) { return 0, durable.Do(ctx, "x", sleeps(2*time.Hour), once) }),
			})
		}, 1},
		"the workflow's own goroutine": {inGoroutine, 1},
		"the workflow's own deadline": {func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, time.Hour)
			defer cancel()
			if err := durable.Sleep(ctx, 2*time.Hour); !errors.Is(err, context.DeadlineExceeded) {
				return errBoom
			}
			return nil
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, w := s.engine(), flow(func(ctx context.Context) error { s.note("execution"); return c.fn(ctx) })
				s.serve(e, w)
				require.NoError(s, wait(s, s.start(e, w)))
				assert.Len(s, s.ran(), c.executions)
			})
		})
	}
}

func TestSuspensionDoesNotStrandTheWorkflowsOwnGoroutine(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		w := flow(func(ctx context.Context) error {
			var g errgroup.Group
			g.Go(func() error {
				time.Sleep(time.Second) // The root branch waits by now.
				return ping.Send(ctx, e, "run", 1)
			})
			return errors.Join(s.pings(1)(ctx), g.Wait())
		})
		s.serve(e, w)
		require.NoError(s, wait(s, s.start(e, w)))
	})
}

func TestRunsTimeoutHoldsWhileItIsSuspendedOrBusy(t *testing.T) {
	for name, fn := range map[string]func(context.Context) error{
		"suspended":   func(ctx context.Context) error { return errOf(ping.Wait(ctx)) },
		"in a step":   func(ctx context.Context) error { return durable.Do(ctx, "x", untilDone) },
		"in own code": untilDone,
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, w, start := s.engine(), flow(fn, durable.Timeout(time.Hour)), time.Now()
				s.serve(e, w)
				h := s.start(e, w)
				for _, hours := range []time.Duration{1, 2} {
					require.ErrorIs(s, wait(s, h), durable.ErrTimeout)
					assert.WithinDuration(s, start.Add(hours*time.Hour), time.Now(), 2*time.Second)
					assert.Equal(s, durable.StatusFailed, s.get(e, "run").Status)
					require.NoError(s, e.Retry(s.ctx, "run"))
				}
			})
		})
	}
}

func TestOnlyTheRunThatKeepsKillingItsProcessIsBlocked(t *testing.T) {
	virtually(t, func(s *site) {
		var current *durable.Engine
		w := named("w", func(ctx context.Context) error {
			return durable.Do(ctx, "x", func(ctx context.Context) error {
				if durable.Info(ctx).RunID != "poison" {
					return durable.Sleep(ctx, time.Second)
				}
				time.Sleep(100 * time.Millisecond)
				s.crash(current)
				return nil
			})
		})
		client := s.engine()
		for i := range 11 {
			s.start(client, w, durable.RunID(map[bool]string{true: "poison", false: fmt.Sprint(i)}[i == 5]))
		}
		lives := 1
		for current = s.engine(); current.Drain(s.ctx, w) != nil; current = s.engine() {
			lives++
			require.Less(s, lives, 10)
		}
		assert.Equal(s, 6, lives)
		assert.ErrorContains(s, s.get(client, "poison").Err, "crashed 5 times")
		assert.Len(s, s.ids(client, durable.Filter{Statuses: []durable.Status{durable.StatusCompleted}}), 10)
	})
}
