package step_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/testkit/rig"
)

func TestWhatEachEndOfACallRecords(t *testing.T) {
	hang := func(ctx context.Context) (int, error) {
		<-ctx.Done()
		return 0, ctx.Err()
	}
	timed := func(ctx context.Context) (context.Context, context.CancelFunc) {
		return context.WithTimeout(ctx, time.Second)
	}
	cancelled := func(ctx context.Context) (context.Context, context.CancelFunc) {
		ctx, cancel := context.WithCancel(ctx)
		time.AfterFunc(time.Second, cancel)
		return ctx, cancel
	}
	for name, c := range map[string]struct {
		within func(context.Context) (context.Context, context.CancelFunc)
		fn     func(context.Context) (int, error)
		want   error
		record string
	}{
		"success":      {context.WithCancel, func(context.Context) (int, error) { return 1, nil }, nil, "a#1 completed"},
		"failure":      {context.WithCancel, func(context.Context) (int, error) { return 0, rig.ErrBroken }, rig.ErrBroken, "a#1 failed"},
		"deadline":     {timed, hang, context.DeadlineExceeded, "a#1 failed"},
		"cancellation": {cancelled, hang, context.Canceled, "a#1 stopped"},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Test(t, func(r rig.Rig) {
				attempts := 0
				for range 2 {
					r.Partly(func(ctx context.Context) error {
						ctx, cancel := c.within(ctx)
						defer cancel()
						_, err := step.Run(ctx, runctx.From(ctx), rig.Call("a"), func(ctx context.Context) (int, error) {
							attempts++
							return c.fn(ctx)
						})
						assert.ErrorIs(r, err, c.want)
						return nil
					})
				}
				assert.Equal(r, []string{c.record}, r.Records())
				assert.Equal(r, 1, attempts, "the replay gives the same end")
			})
		})
	}
}

func TestAttemptsKeepTheirKeyAndTheirDelays(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		c, start, keys := rig.Call("a"), time.Now(), map[string]int{}
		c.Retries, c.Backoff = 2, backoff.Constant(time.Minute)
		require.ErrorIs(r, r.Run(func(ctx context.Context) error {
			_, err := step.Run(ctx, runctx.From(ctx), c, func(ctx context.Context) (int, error) {
				keys[runctx.AttemptOf(ctx).Step.Key()]++
				return 0, rig.ErrBroken
			})
			return err
		}), rig.ErrBroken)
		require.Len(r, keys, 1)
		for _, attempts := range keys {
			assert.Equal(r, 3, attempts)
		}
		assert.Equal(r, 2*time.Minute, time.Since(start))
	})
}

func TestAtMostOnceIsMarkedBeforeItsFunctionRuns(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		c := rig.Call("a")
		c.AtMostOnce = true
		require.ErrorIs(r, r.Run(func(ctx context.Context) error {
			_, err := step.Run(ctx, runctx.From(ctx), c, func(context.Context) (int, error) {
				assert.Equal(r, []string{"a#1 started"}, r.Records())
				panic("midway")
			})
			return err
		}), fault.ErrUnknownOutcome)
	})
}

func TestUndoIsOnDiskBeforeTheNextStepStarts(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		require.NoError(r, r.Run(func(ctx context.Context) error {
			undo := rig.Call("unbook")
			undo.Kind, undo.ID, undo.HasID = steppath.Undo, "x", true
			step.Owe(runctx.From(ctx), undo, func(context.Context) (int, error) { return 0, nil })
			assert.Empty(r, r.Records())
			_, err := step.Run(ctx, runctx.From(ctx), rig.Call("book"), func(context.Context) (int, error) {
				assert.Equal(r, []string{"$undo.unbook:x owed"}, r.Records())
				return 0, nil
			})
			return err
		}))
	})
}
