package family_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/family"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/testkit/rig"
	"github.com/durable/durable/store"
)

func call(ctx context.Context, id string, fn func(context.Context) error) error {
	_, err := family.Call[int](ctx, runctx.From(ctx), new(step.Call), rig.Request(id, fn))
	return err
}

func TestChildIsCalledOffWithItsCall(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		executions := 0
		for range 2 {
			r.Partly(func(ctx context.Context) error {
				ctx, cancel := context.WithTimeout(ctx, time.Minute)
				defer cancel()
				assert.ErrorIs(r, call(ctx, "child", func(ctx context.Context) error {
					executions++
					return step.Sleep(ctx, runctx.From(ctx), rig.Call("nap"), time.Now().Add(time.Hour))
				}), context.DeadlineExceeded)
				return nil
			})
		}
		assert.Equal(r, store.Cancelled, r.Status("child"))
		assert.Equal(r, 1, executions)
	})
}

func TestDescendantsArePrunedOnlyWithTheRunThatCouldRetryThem(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		require.Error(r, r.Run(func(ctx context.Context) error {
			err := call(ctx, "child", func(ctx context.Context) error {
				return call(ctx, "grandchild", func(context.Context) error { return rig.ErrBroken })
			})
			time.Sleep(time.Hour)
			return err
		}))
		pruned := func(age time.Duration) int {
			n, err := family.Prune(r.Context(), r.Engine, family.Pruning{OlderThan: age})
			require.NoError(r, err)
			return n
		}
		assert.Zero(r, pruned(time.Minute))
		assert.Equal(r, 3, pruned(0))
	})
}
