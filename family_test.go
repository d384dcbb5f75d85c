package durable_test

import (
	"context"
	"database/sql"
	"errors"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestParentSeesOnlyTheFailureThatCalledOffItsChild(t *testing.T) {
	virtually(t, func(s *site) {
		child := anonymous("child", sleeps(time.Hour))
		parent := anonymous("parent", func(ctx context.Context) error {
			return durable.Parallel(ctx, "both", []durable.Branch{
				branch("child", calling(child)), branch("pay", inTurn(sleeps(time.Minute), takes("pay", 0, errBoom))),
			})
		})
		e := s.engine()
		underRun := errOf(parent.Run(s.ctx, e, none{}))
		require.ErrorIs(s, underRun, errBoom)
		s.serve(e, parent, child)
		for range 30 { // The order in which parent and child are executed is a matter of chance.
			err := wait(s, s.start(e, parent))
			require.NotErrorIs(s, err, durable.ErrCancelled)
			require.EqualError(s, err, underRun.Error())
		}
		assert.Len(s, s.ids(e, durable.Filter{Workflow: "child", Statuses: []durable.Status{durable.StatusCancelled}}), 31)
	})
}

func TestSharedChildOutlivesTheRaceThatOneParentLoses(t *testing.T) {
	for name, workers := range map[string]bool{"under Run": false, "under a worker": true} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				child := named("shared", inTurn(sleeps(time.Hour), s.doing("work")))
				hasty := named("hasty", func(ctx context.Context) error {
					return errOf(durable.Race(ctx, "first", []durable.Branch{branch("child", calling(child)), branch("timer", sleeps(time.Minute))}))
				})
				patient := named("patient", calling(child))
				e := s.engine()
				if workers {
					s.serve(e, child, hasty, patient)
				}
				begin := func(w *durable.Workflow[none, none]) func() error {
					defer synctest.Wait()
					if workers {
						return background(func() error { return wait(s, s.start(e, w)) })
					}
					return background(func() error { return errOf(w.Run(s.ctx, e, none{})) })
				}
				first, second := begin(hasty), begin(patient)
				require.NoError(s, first())
				require.NoError(s, second())
				assert.Equal(s, []string{"work"}, s.ran())
			})
		})
	}
}

func TestCancellingABlockedParentUndoesItsBlockedChild(t *testing.T) {
	everyStore(t, func(s *site) {
		parent := func(rest func(context.Context) error) func(context.Context) error {
			return calling(named("child", inTurn(s.booking("room"), rest)))
		}
		e := s.engine()
		s.blocks(e, s.run(e, parent(func(context.Context) error { panic("oops") })), "oops")
		s.is(e, "child", durable.StatusBlocked)

		require.NoError(s, e.Cancel(s.ctx, "run", "give up"))
		require.ErrorIs(s, s.run(e, parent(s.doing("confirm"))), durable.ErrCancelled)
		s.is(e, "child", durable.StatusCompensated)
		assert.Equal(s, []string{"book room", "unbook room"}, s.ran())
	})
}

func TestPruneSparesTheGrandchildThatARetryWouldResume(t *testing.T) {
	virtually(t, func(s *site) {
		ship := s.service("ship", "parcel")
		c := anonymous("c", inTurn(s.doing("charge"), func(ctx context.Context) error { return ship.call(ctx, "parcel") }))
		b := anonymous("b", calling(c))
		a := func(ctx context.Context) error { return errors.Join(calling(b)(ctx), durable.Sleep(ctx, 48*time.Hour)) }
		e := s.engine()
		require.ErrorContains(s, s.run(e, a), "down for parcel")
		require.NoError(s, errOf(e.Prune(s.ctx, durable.PruneFilter{OlderThan: 24 * time.Hour})))

		ship.mend()
		require.NoError(s, e.Retry(s.ctx, "run"))
		require.NoError(s, s.run(e, a))
		assert.Equal(s, []string{"charge", "ship parcel"}, s.ran())
	})
}

func TestPruneSparesARunUntilItsWaiterHasTheResult(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		report := durable.NewWorkflow("report", func(context.Context, none) (string, error) { return "figures", nil }, durable.ID("report"))
		h, err := report.Start(s.ctx, e, none{})
		require.NoError(s, err)
		waiter := flow(func(ctx context.Context) error {
			got, err := h.Wait(ctx)
			if err != nil {
				return err
			}
			return s.do(ctx, "mail "+got, nil)
		})
		s.start(e, waiter)
		require.NoError(s, e.Drain(s.ctx, waiter))
		require.NoError(s, e.Drain(s.ctx, report))
		require.NoError(s, errOf(e.Prune(s.ctx, durable.PruneFilter{})))

		require.NoError(s, e.Drain(s.ctx, waiter))
		s.is(e, "run", durable.StatusCompleted)
		assert.Equal(s, []string{"mail figures"}, s.ran())
		require.NoError(s, errOf(e.Prune(s.ctx, durable.PruneFilter{})))
		assert.Empty(s, s.ids(e, durable.Filter{}))
	})
}

func TestRestartedParentSaysThatAChildWithItsOwnIDDidNotRun(t *testing.T) {
	everyStore(t, func(s *site) {
		const line = "nothing ran"
		e, child := s.engine(), named("child", s.doing("work"))
		require.NoError(s, s.run(e, calling(child), durable.RestartIfDone()))
		assert.NotContains(s, s.logged(), line)
		require.NoError(s, s.run(e, calling(child), durable.RestartIfDone()))
		assert.Equal(s, []string{"work"}, s.ran())
		assert.Regexp(s, line+".*RestartIfDone.*child=child", s.logged())

		require.NoError(s, s.run(e, calling(named("child", s.doing("work"), durable.RestartIfDone())), durable.RestartIfDone()))
		assert.Equal(s, []string{"work"}, s.ran())
	})
}

func TestCloseRecordsNoFailureForStepsThatWaitOnAHandle(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		h := s.start(e, named("other", sleeps(0)))
		var results []func() error
		for i := range 16 {
			w := named(strconv.Itoa(i), func(ctx context.Context) error {
				return durable.Do(ctx, "wait", func(ctx context.Context) error { return errOf(h.Wait(ctx)) }, once)
			})
			results = append(results, background(func() error { return errOf(w.Run(s.ctx, e, none{})) }))
		}
		synctest.Wait()
		require.NoError(s, e.Close())

		e = s.engine()
		for i, result := range results {
			require.ErrorIs(s, result(), durable.ErrInterrupted)
			s.is(e, strconv.Itoa(i), durable.StatusInterrupted)
			assert.Empty(s, s.steps(e, strconv.Itoa(i)))
		}
	})
}

func TestCancelThatIsAcceptedDuringTheLastStepHolds(t *testing.T) {
	everyStore(t, func(s *site) {
		e, other := s.engine(), s.engine()
		err := s.run(e, inTurn(s.booking("room"), func(ctx context.Context) error {
			return durable.Do(ctx, "last", func(context.Context) error { return other.Cancel(s.ctx, "run", "just in time") }, once)
		}))
		require.ErrorIs(s, err, durable.ErrCancelled)
		s.is(e, "run", durable.StatusCompensated)
		assert.Equal(s, []string{"book room", "unbook room"}, s.ran())
	})
}

func TestRewindRefusesToRepeatAnAtMostOnceStep(t *testing.T) {
	everyStore(t, func(s *site) {
		wire := s.doing("wire", durable.AtMostOnce())
		e := s.engine()
		for id, fn := range map[string]func(context.Context) error{"own": wire, "parent": calling(anonymous("child", wire))} {
			w := named(id, inTurn(s.doing("quote"), fn))
			require.NoError(s, errOf(w.Run(s.ctx, e, none{})))
			for _, step := range []string{"", "quote"} {
				err := e.Rewind(s.ctx, id, step)
				require.ErrorIs(s, err, durable.ErrInvalid)
				assert.ErrorContains(s, err, `"wire"`)
			}
			require.NoError(s, errOf(w.Run(s.ctx, e, none{})))
			assert.Equal(s, []string{"quote", "wire"}, s.ran())
		}
	})
}

func TestTxStepThatWaitsForAGoroutinesStepEnds(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		var ended error
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			begun := make(chan struct{})
			side := background(func() error {
				<-begun
				return s.do(ctx, "side", nil)
			})
			_, ended = durable.TxStep(ctx, "tx", func(context.Context, *sql.Tx) (none, error) {
				close(begun)
				return none{}, side()
			}, once, durable.Timeout(250*time.Millisecond))
			return side()
		}))
		assert.Equal(s, []string{"side"}, s.ran())
		if s.path != "" { // Only SQLite makes the two wait for each other.
			assert.ErrorIs(s, ended, durable.ErrTimeout)
		}
	})
}

func TestParentsThatJoinedOneRunOfAChildDoNotRestartIt(t *testing.T) {
	virtually(t, func(s *site) {
		child := named("child", inTurn(s.doing("work"), sleeps(time.Minute)), durable.RestartIfDone())
		e, a, b := s.engine(), named("a", calling(child)), named("b", calling(child))
		s.serve(e, a, b, child)
		s.start(e, a)
		pass(10 * time.Second)
		s.start(e, b)
		pass(time.Hour)
		assert.Equal(s, []string{"work"}, s.ran())
		s.is(e, "a", durable.StatusCompleted)
		s.is(e, "b", durable.StatusCompleted)

		s.start(e, a, durable.RunID("later"))
		pass(time.Hour)
		assert.Equal(s, []string{"work"}, s.ran())
		s.is(e, "later", durable.StatusCompleted)
	})
}

func spawning(w *durable.Workflow[none, none]) func(context.Context) error {
	return func(ctx context.Context) error {
		h, err := w.Spawn(ctx, none{})
		if err != nil {
			return err
		}
		return errOf(h.Wait(ctx))
	}
}

func TestSecondParentThatSpawnedAChildExecutesItOnceTheFirstIsCancelled(t *testing.T) {
	virtually(t, func(s *site) {
		child := named("child", inTurn(sleeps(time.Minute), s.doing("work")))
		e, a, b := s.engine(), named("a", spawning(child)), named("b", spawning(child))
		s.serve(e, a, b)
		s.start(e, a)
		pass(5 * time.Second)
		s.start(e, b)
		pass(5 * time.Second)
		require.NoError(s, e.Cancel(s.ctx, "a", "enough"))
		pass(time.Hour)
		s.is(e, "b", durable.StatusCompleted)
	})
}

func TestRetryOfASecondParentRetriesTheChildThatItSpawned(t *testing.T) {
	virtually(t, func(s *site) {
		work := s.service("work", "x")
		child := named("child", func(ctx context.Context) error { return work.call(ctx, "x") })
		e, a, b := s.engine(), named("a", spawning(child)), named("b", spawning(child))
		require.Error(s, errOf(a.Run(s.ctx, e, none{})))
		require.Error(s, errOf(b.Run(s.ctx, e, none{})))
		work.mend()
		require.NoError(s, errOf(b.Run(s.ctx, e, none{})))
	})
}

func TestChildThatTwoParentsSpawnedIsCancelledWithTheLastThatWaits(t *testing.T) {
	virtually(t, func(s *site) {
		child := named("child", inTurn(s.booking("room"), awaitPing))
		e, a, b := s.engine(), named("a", spawning(child)), named("b", spawning(child))
		s.serve(e, a, b)
		for _, w := range []*durable.Workflow[none, none]{a, b} {
			s.start(e, w)
			pass(time.Minute)
		}
		require.NoError(s, e.Cancel(s.ctx, "a", "enough"))
		pass(time.Minute)
		s.is(e, "child", durable.StatusWaiting)
		require.NoError(s, e.Cancel(s.ctx, "b", "enough"))
		pass(time.Minute)
		s.is(e, "b", durable.StatusCancelled)
		assert.Equal(s, []string{"book room", "unbook room"}, s.ran())
	})
}

func TestQueuedGrandchildWakesAParentThatAloneIsServed(t *testing.T) {
	virtually(t, func(s *site) {
		q := durable.NewQueue("q", durable.Concurrency(1))
		leaf := anonymous("leaf", inTurn(sleeps(time.Minute), s.doing("leaf")), durable.OnQueue(q))
		nap := sleeps(2 * time.Second)
		mid := anonymous("mid", inTurn(nap, nap, nap, calling(leaf), calling(leaf)))
		top := flow(calling(anonymous("upper", calling(mid))), durable.OnQueue(q))
		e := s.engine()
		s.serve(e, top, durable.Concurrency(1))
		s.serve(s.engine(), leaf)
		s.start(e, top)
		pass(3 * time.Minute)
		s.is(e, "run", durable.StatusCompleted)
	})
}

func TestDrainSeesAParentAndItsQueuedChildrenThrough(t *testing.T) {
	virtually(t, func(s *site) {
		q := durable.NewQueue("q", durable.Concurrency(1))
		child := anonymous("child", takes("work", time.Minute, nil), durable.OnQueue(q))
		parent := flow(func(ctx context.Context) error {
			return durable.Parallel(ctx, "both", []durable.Branch{branch("a", calling(child)), branch("b", spawning(child))})
		}, durable.OnQueue(q))
		e := s.engine()
		s.start(e, parent)
		other := background(func() error { return s.engine().Drain(s.ctx, parent, child) })
		require.NoError(s, e.Drain(s.ctx, parent, child, durable.Concurrency(1)))
		require.NoError(s, other())
		s.is(e, "run", durable.StatusCompleted)
	})
}

func TestRetryReachesTheChildThoughItIsInterruptedAtTheCall(t *testing.T) {
	virtually(t, func(s *site) {
		failure := errBoom
		child := named("child", func(ctx context.Context) error { return s.do(ctx, "work", failure, once) })
		parent := flow(func(ctx context.Context) error { return errOf(child.Call(ctx, none{})) })
		require.ErrorIs(s, errOf(parent.Run(s.ctx, s.engine(), none{})), errBoom)

		failure = nil
		ctx, interrupt := context.WithCancel(s.ctx)
		defer interrupt()
		e := s.engine(durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.StepStarted {
				interrupt()
			}
		}))
		require.ErrorIs(s, errOf(parent.Run(ctx, e, none{})), durable.ErrInterrupted)
		require.NoError(s, errOf(parent.Run(s.ctx, s.engine(), none{})))
	})
}
