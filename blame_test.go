package durable_test

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// fallingBack returns a part of a workflow that charges the backup card if the primary one fails.
func fallingBack(charge *service) func(context.Context) error {
	return func(ctx context.Context) error {
		if charge.call(ctx, "primary") == nil {
			return nil
		}
		return charge.call(ctx, "backup")
	}
}

func TestRetryLeavesAHandledFailureOfTheTaskThatFailedTheRun(t *testing.T) {
	everyStore(t, func(s *site) {
		e, charge := s.engine(), s.service("charge", "primary", "postage")
		fn := inTurn(fallingBack(charge), func(ctx context.Context) error { return charge.call(ctx, "postage") })
		require.ErrorContains(s, s.run(e, fn), "down for postage")
		charge.mend()
		require.NoError(s, e.Retry(s.ctx, "run"))
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"charge backup", "charge postage"}, s.ran())
	})
}

func TestRetryAfterATimeoutLeavesAHandledFailure(t *testing.T) {
	virtually(t, func(s *site) {
		e, charge := s.engine(), s.service("charge", "primary")
		fn := inTurn(fallingBack(charge), awaitPing)
		require.ErrorIs(s, s.run(e, fn, durable.Timeout(time.Hour)), durable.ErrTimeout)
		charge.mend()
		require.NoError(s, e.Retry(s.ctx, "run"))
		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		require.NoError(s, s.run(e, fn, durable.Timeout(time.Hour)))
		assert.Equal(s, []string{"charge backup"}, s.ran())
	})
}

func TestRetryGivesASignalToTheWaitThatFailedTheRun(t *testing.T) {
	virtually(t, func(s *site) {
		fn := func(ctx context.Context) error {
			if _, err := ping.Wait(ctx, durable.Timeout(time.Hour)); !errors.Is(err, durable.ErrTimeout) {
				return cmp.Or(err, s.do(ctx, "ship", nil))
			}
			return inTurn(s.doing("void"), func(ctx context.Context) error {
				return errOf(ping.Wait(ctx, durable.Timeout(time.Hour)))
			}, s.doing("refund"))(ctx)
		}
		e := s.engine()
		require.ErrorIs(s, s.run(e, fn), durable.ErrTimeout)
		require.NoError(s, e.Retry(s.ctx, "run"))
		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"void", "refund"}, s.ran())
	})
}

func TestOneRetryMendsEveryFailureThatALoopCollected(t *testing.T) {
	everyStore(t, func(s *site) {
		var items []string
		for i := range 300 {
			items = append(items, strconv.Itoa(i))
		}
		e, send, executions := s.engine(), s.service("send", items...), 0
		w := flow(func(ctx context.Context) (first error) {
			executions++
			for _, item := range append(items, "last") {
				first = cmp.Or(first, send.call(ctx, item))
			}
			return first
		})
		require.ErrorContains(s, errOf(w.Run(s.ctx, e, none{})), "down for 0")
		send.mend()
		require.NoError(s, e.Retry(s.ctx, "run"))
		require.NoError(s, e.Drain(s.ctx, w))
		s.is(e, "run", durable.StatusCompleted)
		assert.Len(s, s.ran(), 301)
		assert.LessOrEqual(s, executions, 3, "the failures are not mended one replay at a time")
	})
}

func TestRaceThatAllLostIsRetriedWithoutRepeatingWhatFollowed(t *testing.T) {
	virtually(t, func(s *site) {
		e, m := s.engine(), s.service("mirror", "a", "b")
		fn := func(ctx context.Context) error {
			_, err := durable.Race(ctx, "race", []durable.Branch{
				branch("a", func(ctx context.Context) error { return m.call(ctx, "a") }),
				branch("b", func(ctx context.Context) error { return m.call(ctx, "b") }),
				branch("c", func(ctx context.Context) error {
					return errOf(durable.Approve(ctx, "ok", "ok?", durable.Timeout(time.Minute)))
				}),
			})
			return errors.Join(err, s.do(ctx, "audit", nil))
		}
		require.Error(s, s.run(e, fn))
		require.Error(s, s.run(e, fn))
		m.down.Delete("b")
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"audit", "mirror b"}, s.ran())
	})
}

func TestRetryRepeatsNoSendOrWaitAfterAPromptThatTimedOut(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		w := flow(func(ctx context.Context) error {
			_, err := durable.Approve(ctx, "ok", "ok?", durable.Timeout(time.Minute))
			return errors.Join(err, ping.Send(ctx, e, "run", 1), pong.Send(ctx, e, "run", "x"),
				durable.WaitAll(ctx, []durable.SignalCase{ping.Into(nil), pong.Into(nil)}), s.do(ctx, "audit", nil))
		})
		s.serve(e, w)
		s.start(e, w)
		pass(time.Hour)
		s.is(e, "run", durable.StatusFailed)
		require.NoError(s, e.Retry(s.ctx, "run"))
		pass(10 * time.Second)
		require.NoError(s, e.Answer(s.ctx, "run", "ok", "approve"))
		pass(time.Hour)
		s.is(e, "run", durable.StatusCompleted)
		assert.Equal(s, []string{"audit"}, s.ran())
	})
}
