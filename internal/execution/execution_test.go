package execution_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/testkit/rig"
	"github.com/durable/durable/store"
)

func owe(ctx context.Context, name string, undo func() error) {
	c := rig.Call(name)
	c.Kind = steppath.Undo
	step.Owe(runctx.From(ctx), c, func(context.Context) (int, error) { return 0, undo() })
}

func TestOutcomes(t *testing.T) {
	cancel := func(ctx context.Context) { runctx.From(ctx).Run.Sched.Cancel("enough") }
	good, bad := func() error { return nil }, func() error { return rig.ErrBroken }
	for want, fn := range map[store.Status]func(context.Context) error{
		store.Completed:          func(ctx context.Context) error { owe(ctx, "u", bad); return nil },
		store.Failed:             func(context.Context) error { return rig.ErrBroken },
		store.Blocked:            func(ctx context.Context) error { owe(ctx, "u", good); panic("a bug") },
		store.Cancelled:          func(ctx context.Context) error { cancel(ctx); return nil },
		store.Compensated:        func(ctx context.Context) error { owe(ctx, "u", good); cancel(ctx); return nil },
		store.CompensationFailed: func(ctx context.Context) error { owe(ctx, "u", bad); return rig.ErrBroken },
	} {
		rig.Test(t, func(r rig.Rig) {
			assert.Equal(r, want == store.Completed, r.Run(fn) == nil, want)
			assert.Equal(r, want, r.Status(rig.ID))
		})
	}
}

func TestNoUndoRunsWhileAnotherIsMissing(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		var undone []string
		owing := func(names ...string) func(context.Context) error {
			return func(ctx context.Context) error {
				for _, name := range names {
					owe(ctx, name, func() error { undone = append(undone, name); return nil })
				}
				return rig.ErrBroken
			}
		}
		r.Partly(owing("a", "b", "c"))
		err := r.Run(owing("a", "c"))
		require.ErrorIs(r, err, fault.ErrBlocked)
		require.ErrorContains(r, err, "undo b")
		require.Empty(r, undone)

		require.NoError(r, r.Engine.Retry(r.Context(), rig.ID, history.Decision{SkipUndos: true}))
		require.ErrorIs(r, r.Run(owing("a", "c")), rig.ErrBroken)
		assert.Equal(r, []string{"c", "a"}, undone)
	})
}
