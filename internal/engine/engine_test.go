package engine_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/testkit/rig"
	"github.com/durable/durable/store"
)

func TestWhatARequestMakesOfARunThatExists(t *testing.T) {
	other := func(on history.OnChange) func(*engine.Request) {
		return func(r *engine.Request) { r.Fingerprint[0], r.Exact[0], r.OnChange = 1, 1, on }
	}
	for name, c := range map[string]struct {
		before error
		change func(*engine.Request)
		want   store.Status
		kept   bool
		err    error
	}{
		"completed":          {nil, func(*engine.Request) {}, store.Completed, true, nil},
		"completed, restart": {nil, func(r *engine.Request) { r.Restart = true }, store.Pending, false, nil},
		"failed":             {rig.ErrBroken, func(*engine.Request) {}, store.Pending, true, nil},
		"other input":        {nil, other(history.Reject), store.Completed, true, fault.ErrInputChanged},
		"other input, reuse": {nil, other(history.Reuse), store.Completed, true, nil},
		"other input, reset": {nil, other(history.Reset), store.Pending, false, nil},
		"other workflow":     {nil, func(r *engine.Request) { r.Workflow.Name = "other" }, store.Completed, true, store.ErrInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Test(t, func(r rig.Rig) {
				require.ErrorIs(r, r.Run(func(ctx context.Context) error { return rig.Do(ctx, "a", c.before) }), c.before)
				req := rig.Request(rig.ID, nil)
				c.change(req)
				_, err := r.Engine.Place(r.Context(), req, engine.Manner{Retry: true})
				require.ErrorIs(r, err, c.err)
				assert.Equal(r, c.want, r.Status(rig.ID))
				assert.Equal(r, c.kept, len(r.Records()) > 0)
			})
		})
	}
}

func TestRunCannotBeEditedWhileItIsExecuted(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		require.NoError(r, r.Run(func(context.Context) error {
			assert.ErrorIs(r, r.Engine.Rewind(r.Context(), rig.ID, "", false), store.ErrOwned)
			assert.ErrorIs(r, r.Engine.Delete(r.Context(), rig.ID), store.ErrOwned)
			return nil
		}))
		require.NoError(r, r.Engine.Delete(r.Context(), rig.ID))
	})
}
