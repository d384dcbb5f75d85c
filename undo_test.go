package durable_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestCancelUnderCodeWithANewFirstStepLeavesNothingBooked(t *testing.T) {
	virtually(t, func(s *site) {
		old := inTurn(s.booking("room"), awaitPing)
		s.killed(old)
		e := s.engine()
		require.NoError(s, e.Cancel(s.ctx, "run", "no longer needed"))

		s.blocks(e, s.run(e, inTurn(s.doing("screen"), old)), `"undo unbook/room"`)
		require.ErrorIs(s, s.run(e, old), durable.ErrCancelled)
		s.is(e, "run", durable.StatusCompensated)
		assert.Equal(s, []string{"book room", "unbook room"}, s.ran())
	})
}

func TestReplayThatFailsEarlyNamesTheUndosThatItMissed(t *testing.T) {
	virtually(t, func(s *site) {
		deploy := func(readFile error) func(context.Context) error {
			return inTurn(s.booking("build"), fails(readFile), s.booking("migrate"), s.booking("switch"), awaitPing)
		}
		s.killed(deploy(nil))
		s.ran()

		e := s.engine()
		s.blocks(e, s.run(e, deploy(errors.New("the file is unreadable"))), "unreadable", "unbook/migrate", "unbook/switch")
		assert.Empty(s, s.ran())

		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		require.NoError(s, s.run(e, deploy(nil)), "nothing was undone, so the run can still go forward")
		assert.Empty(s, s.ran())
	})
}

func TestItemThatLeftTheListIsStillOwedItsUndo(t *testing.T) {
	everyStore(t, func(s *site) {
		book := func(items ...string) func(context.Context) error {
			return func(ctx context.Context) error {
				return errOf(durable.ForEach(ctx, "rooms", items, func(ctx context.Context, item string) (none, error) {
					return none{}, s.booking(item)(ctx)
				}, byItself))
			}
		}
		e := s.engine()
		s.partly(e, book("a", "b"))
		s.blocks(e, s.run(e, inTurn(book("b"), fails(errBoom))), "unbook/a")
		assert.Equal(s, []string{"book a", "book b"}, s.ran())

		require.ErrorIs(s, s.run(e, inTurn(book("a", "b"), fails(errBoom))), errBoom)
		assert.Equal(s, []string{"unbook b", "unbook a"}, s.ran())
	})
}

func TestFailedUndoIsRetriedInAWorkflowThatWaitsForItsContext(t *testing.T) {
	virtually(t, func(s *site) {
		e, release := s.engine(), s.service("release", "lock")
		fn := func(ctx context.Context) error {
			durable.Compensate(ctx, release.Task, "lock")
			return untilDone(ctx)
		}
		first := background(func() error { return s.run(e, fn) })
		synctest.Wait()
		require.NoError(s, e.Cancel(s.ctx, "run", "enough"))
		require.ErrorIs(s, first(), durable.ErrCancelled)
		s.is(e, "run", durable.StatusCompensationFailed)

		release.mend()
		ctx, cancel := context.WithTimeout(s.ctx, time.Minute)
		defer cancel()
		require.ErrorIs(s, errOf(flow(fn).Run(ctx, e, none{})), durable.ErrCancelled)
		s.is(e, "run", durable.StatusCompensated)
		assert.Equal(s, []string{"release lock"}, s.ran())
	})
}

func TestWaitThatTheRunsTimeoutEndedGivesErrTimeoutOnEveryReplay(t *testing.T) {
	virtually(t, func(s *site) {
		e, expire := s.engine(), s.service("expire", "offer")
		fn := func(ctx context.Context) error {
			err := awaitPing(ctx)
			if errors.Is(err, durable.ErrTimeout) {
				durable.Compensate(ctx, expire.Task, "offer")
			}
			return err
		}
		require.ErrorIs(s, s.run(e, fn, durable.Timeout(time.Hour)), durable.ErrTimeout)
		s.is(e, "run", durable.StatusCompensationFailed)

		expire.mend()
		require.ErrorIs(s, s.run(e, fn, durable.Timeout(time.Hour)), durable.ErrTimeout)
		s.is(e, "run", durable.StatusCompensated)
		assert.Equal(s, []string{"expire offer"}, s.ran())
	})
}

// undecided leaves the run "run" with a booking and with the AtMostOnce step "wire" in
// flight, and returns its workflow.
func (s *site) undecided(e *durable.Engine) func(context.Context) error {
	s.Helper()
	ctx, interrupt := context.WithCancel(s.ctx)
	defer interrupt()
	_, err := flow(inTurn(s.booking("room"), func(ctx context.Context) error {
		return durable.Do(ctx, "wire", func(ctx context.Context) error {
			interrupt()
			return untilDone(ctx)
		}, durable.AtMostOnce())
	})).Run(ctx, e, none{})
	require.ErrorIs(s, err, durable.ErrInterrupted)
	require.Equal(s, []string{"book room"}, s.ran())
	return inTurn(s.booking("room"), s.doing("wire", durable.AtMostOnce()), s.doing("confirm"))
}

func TestSagaWithAnUnknownOutcomeBlocksUntilSomeoneDecides(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		fn := s.undecided(e)
		for range 2 {
			err := s.run(e, fn)
			s.blocks(e, err, `"wire"`)
			require.ErrorIs(s, err, durable.ErrUnknownOutcome)
			require.NoError(s, e.Retry(s.ctx, "run"))
		}
		assert.Empty(s, s.ran())
	})
}

func TestBlockedSagaCanBeRolledBack(t *testing.T) {
	pay := func(s *site, sum string) func(context.Context) error {
		return func(ctx context.Context) error { return s.service("pay").call(ctx, sum, durable.StepID("deposit")) }
	}
	for name, broken := range map[string]func(*site) func(context.Context) error{
		"by a changed input": func(s *site) func(context.Context) error { return pay(s, "700") },
		"by a panic":         func(*site) func(context.Context) error { return func(context.Context) error { panic("oops") } },
	} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				e := s.engine()
				s.partly(e, inTurn(s.booking("room"), pay(s, "500")))
				fn := inTurn(s.booking("room"), broken(s))
				s.blocks(e, s.run(e, fn))

				require.NoError(s, e.Cancel(s.ctx, "run", "give up"))
				require.ErrorIs(s, s.run(e, fn), durable.ErrCancelled)
				s.is(e, "run", durable.StatusCompensated)
				assert.Equal(s, []string{"book room", "pay 500", "unbook room"}, s.ran())
			})
		})
	}
}

func TestUndosOfAListThatGrewHaveKeysOfTheirOwn(t *testing.T) {
	virtually(t, func(s *site) {
		e, items, keys := s.engine(), []string{"b"}, map[string]bool{}
		undo := durable.NewTask("unbook", func(ctx context.Context, in string) (none, error) {
			s.note(in)
			keys[durable.Info(ctx).IdempotencyKey] = true
			return none{}, nil
		}, durable.OnInputChange(durable.Reset))
		register := func(ctx context.Context) error {
			for _, item := range items {
				durable.Compensate(ctx, undo, item)
			}
			return nil
		}
		s.partly(e, register)
		items = []string{"a", "b"}
		require.Error(s, s.run(e, inTurn(register, takes("fail", 0, errBoom))))
		assert.ElementsMatch(s, items, s.ran())
		assert.Len(s, keys, 2)
	})
}

func TestRetryAllReachesTheFailedUndoOfAChildThatWasCalledOff(t *testing.T) {
	virtually(t, func(s *site) {
		unbook := s.service("unbook", "room")
		child := named("child", func(ctx context.Context) error {
			durable.Compensate(ctx, unbook.Task, "room")
			return awaitPing(ctx)
		})
		e, parent := s.engine(), named("parent", calling(child))
		s.serve(e, parent, child)
		s.start(e, parent)
		pass(time.Minute)
		require.NoError(s, e.Cancel(s.ctx, "parent", "enough"))
		pass(time.Minute)
		s.is(e, "child", durable.StatusCompensationFailed)
		unbook.mend()
		require.NoError(s, errOf(e.RetryAll(s.ctx, durable.Filter{})))
		pass(time.Minute)
		assert.Equal(s, []string{"unbook room"}, s.ran())
	})
}

func TestUndoIsKeptWhenAStepBeforeItRunsAgain(t *testing.T) {
	virtually(t, func(s *site) {
		e, version := s.engine(), "1"
		fn := func(ctx context.Context) error {
			err := s.do(ctx, "book "+"room", nil, durable.DependsOn(version))
			durable.Compensate(ctx, s.service("unbook").Task, "room "+version, durable.DependsOn(version))
			return err
		}
		s.partly(e, fn)
		version = "2"
		err := s.run(e, inTurn(fn, takes("fail", 0, errBoom)))
		s.blocks(e, err, "undo unbook")
	})
}
