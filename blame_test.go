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
