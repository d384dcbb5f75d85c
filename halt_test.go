package durable_test

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

func TestHaltIsStickyAndRunsNoDeferredStep(t *testing.T) {
	virtually(t, func(s *site) {
		fn := func(ctx context.Context) error {
			paid := false
			defer func() {
				if _ = recover(); !paid {
					_ = s.do(context.WithoutCancel(ctx), "refund", nil)
				}
			}()
			paid = durable.Sleep(ctx, time.Hour) == nil
			return nil
		}
		e := s.engine()
		first := background(func() error { return s.run(e, fn) })
		synctest.Wait()
		assert.Equal(s, durable.StatusWaiting, s.get(e, "run").Status)
		require.NoError(s, e.Close())
		assert.ErrorIs(s, first(), durable.ErrInterrupted)
		assert.ErrorIs(s, first(), durable.ErrClosed)

		e = s.engine()
		assert.Equal(s, durable.StatusInterrupted, s.get(e, "run").Status)
		require.NoError(s, s.run(e, fn))
		assert.Empty(s, s.ran())
	})
}

func TestInterruptionSpendsNoAttemptAndCompensatesNothing(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		ctx, cancel := context.WithCancel(s.ctx)
		_, err := flow(func(ctx context.Context) error {
			durable.Compensate(ctx, s.upper(), "undo")
			return durable.Do(ctx, "last", func(ctx context.Context) error { cancel(); return ctx.Err() }, once)
		}).Run(ctx, e, none{})
		require.ErrorIs(s, err, context.Canceled)
		assert.Empty(s, s.steps(e, "run"))
		assert.Empty(s, s.ran())
		run := s.get(e, "run")
		assert.Equal(s, durable.StatusInterrupted, run.Status)
		assert.NoError(s, run.Err)
	})
}

func TestRunsOwnDeadlineInterruptsIt(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		ctx, cancel := context.WithTimeout(s.ctx, time.Minute)
		defer cancel()
		_, err := flow(func(ctx context.Context) error { return durable.Do(ctx, "x", untilDone, once) }).Run(ctx, e, none{})
		require.ErrorIs(s, err, context.DeadlineExceeded)
		require.ErrorIs(s, err, durable.ErrInterrupted)
		assert.Empty(s, s.steps(e, "run"))
	})
}

func TestStepThatSucceedsDuringAnInterruptionIsRecorded(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		ctx, cancel := context.WithCancel(s.ctx)
		w := flow(func(ctx context.Context) error {
			return durable.Do(ctx, "x", func(context.Context) error { s.note("x"); cancel(); return nil })
		})
		require.ErrorIs(s, errOf(w.Run(ctx, e, none{})), durable.ErrInterrupted)
		require.NoError(s, errOf(w.Run(s.ctx, e, none{})))
		assert.Equal(s, []string{"x"}, s.ran())
	})
}

func TestCloseIsBoundedAndNamesTheStuckStep(t *testing.T) {
	virtually(t, func(s *site) {
		e, release := s.engine(), make(chan none)
		sleeper := background(func() error {
			return errOf(named("sleeper", func(ctx context.Context) error { return durable.Sleep(ctx, 7*24*time.Hour) }).Run(s.ctx, e, none{}))
		})
		stuck := background(func() error {
			return s.run(e, func(ctx context.Context) error {
				return durable.Do(ctx, "deaf", func(context.Context) error { <-release; return nil })
			})
		})
		synctest.Wait()
		start := time.Now()
		err := e.Close()
		assert.Equal(s, 5*time.Second, time.Since(start))
		assert.ErrorContains(s, err, `step "deaf" of run "run"`)
		assert.NotContains(s, err.Error(), "sleeper")
		close(release)
		assert.ErrorIs(s, sleeper(), durable.ErrInterrupted)
		assert.ErrorIs(s, stuck(), durable.ErrInterrupted)
	})
}

func TestPanicInTheWorkflowsOwnCodeBlocksTheRun(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		err := s.run(e, func(ctx context.Context) error {
			durable.Compensate(ctx, s.upper(), "undo")
			panic("oops")
		})
		require.ErrorIs(s, err, durable.ErrBlocked)
		assert.Regexp(s, `(?s)panic: oops.*halt_test.go`, err)
		w := flow(func(context.Context) error { return nil })
		require.NoError(s, e.Drain(s.ctx, w))
		assert.ErrorIs(s, wait(s, w.Handle(e, "run")), durable.ErrBlocked, "workers pass it over, and waiters get the error")
		assert.NoError(s, errOf(w.Run(s.ctx, e, none{})))
		assert.Empty(s, s.ran())
	})
}

func TestGoexitReleasesTheRun(t *testing.T) {
	everyStore(t, func(s *site) {
		e, done := s.engine(), make(chan none)
		go func() {
			defer close(done)
			_ = s.run(e, func(ctx context.Context) error {
				return durable.Do(ctx, "x", func(context.Context) error { runtime.Goexit(); return nil })
			})
		}()
		<-done
		assert.Equal(s, durable.StatusBlocked, s.get(e, "run").Status)
		err := s.run(e, func(ctx context.Context) error {
			return errOf(durable.ForEach(ctx, "x", []int{1, 2, 3}, func(context.Context, int) (int, error) { runtime.Goexit(); return 0, nil }, durable.Concurrency(2)))
		})
		assert.ErrorContains(s, err, "Goexit")
	})
}

func TestStepThatOutlivesItsWorkflowIsWaitedFor(t *testing.T) {
	everyStore(t, func(s *site) {
		e, started := s.engine(), make(chan none)
		var stray func() error
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			stray = background(func() error {
				require.NoError(s, durable.Do(ctx, "late", func(ctx context.Context) error { close(started); <-ctx.Done(); return nil }))
				return s.do(context.WithoutCancel(ctx), "too late", nil)
			})
			<-started
			return nil
		}))
		assert.ErrorContains(s, stray(), "has returned")
		assert.Len(s, s.steps(e, "run"), 1)
	})
}

// plainStore has only the core contract, and can be made to fail.
type plainStore struct {
	store.Store
	failing atomic.Bool
	commits atomic.Int64
}

func (p *plainStore) Commit(ctx context.Context, req store.CommitRequest) error {
	if p.commits.Add(1); p.failing.Load() && !req.Release {
		return errBoom
	}
	return p.Store.Commit(ctx, req)
}

func (s *site) plainEngine() (*durable.Engine, *plainStore) {
	st, err := s.open()
	require.NoError(s, err)
	p := &plainStore{Store: st}
	return s.engineOn(p), p
}

func TestStoreErrorHaltsAndIsNotTheStepsFailure(t *testing.T) {
	everyStore(t, func(s *site) {
		e, st := s.plainEngine()
		fn := func(ctx context.Context) error {
			_ = s.do(ctx, "a", nil)
			return s.do(ctx, "b", nil)
		}
		st.failing.Store(true)
		err := s.run(e, fn)
		require.ErrorIs(s, err, errBoom)
		require.ErrorIs(s, err, durable.ErrInterrupted)
		assert.Empty(s, s.steps(e, "run"))
		st.failing.Store(false)
		st.commits.Store(0)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"a", "a", "b"}, s.ran())
		assert.EqualValues(s, 4, st.commits.Load(), "one to resume, one for each step and one to finish")
	})
}

func TestFeatureThatTheStoreLacks(t *testing.T) {
	everyStore(t, func(s *site) {
		e, _ := s.plainEngine()
		child := named("child", func(ctx context.Context) error { return durable.Sleep(ctx, time.Millisecond) })
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			assert.ErrorIs(s, errOf(durable.NewSignal[int]("s").Wait(ctx)), errors.ErrUnsupported)
			return errOf(child.Call(ctx, none{}))
		}))
		for _, err := range []error{errOf(child.Start(s.ctx, e, none{})), e.Serve(s.ctx, child), errOf(e.DB()), e.SendJSON(s.ctx, "run", "s", nil)} {
			assert.ErrorIs(s, err, errors.ErrUnsupported)
			assert.ErrorContains(s, err, "does not implement store.")
		}

		require.NoError(s, e.Rewind(s.ctx, "run", ""))
		err := s.run(e, func(ctx context.Context) error {
			require.NoError(s, e.Cancel(ctx, "run", "enough"))
			return durable.Sleep(ctx, time.Hour)
		})
		assert.ErrorIs(s, err, durable.ErrCancelled, "an engine can cancel its own run on any store")
	})
}

// robbed is a store whose runs, from some moment on, have a new owner that removed their steps.
type robbed struct {
	store.Store
	taken atomic.Bool
}

func (r *robbed) Steps(ctx context.Context, req store.StepsRequest) ([]store.Step, error) {
	if r.taken.Load() {
		return nil, nil
	}
	return r.Store.Steps(ctx, req)
}

func (r *robbed) Commit(ctx context.Context, req store.CommitRequest) error {
	if r.taken.Load() {
		return store.ErrLost
	}
	return r.Store.Commit(ctx, req)
}

func TestReplayWhoseRecordsVanishReportsThatItLostTheRun(t *testing.T) {
	virtually(t, func(s *site) {
		large := func(ctx context.Context) error {
			return errOf(durable.Step(ctx, "large", func(context.Context) ([]byte, error) { return make([]byte, 1<<20), nil }))
		}
		s.partly(s.engine(), large)
		opened, err := s.open()
		require.NoError(s, err)
		st := &robbed{Store: opened}
		require.ErrorIs(s, s.run(s.engineOn(st), func(ctx context.Context) error {
			st.taken.Store(true)
			return large(ctx)
		}), store.ErrLost)
	})
}
