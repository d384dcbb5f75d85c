package lifecycle_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/testkit/rig"
	"github.com/durable/durable/store"
)

func TestNoMoveOfAnExecutionLeavesAFinishedRun(t *testing.T) {
	for move := lifecycle.Execute; move <= lifecycle.FailUndos; move++ {
		assert.True(t, move.From(store.Running))
		for _, s := range []store.Status{store.Completed, store.Failed, store.Cancelled, store.Compensated, store.CompensationFailed} {
			assert.False(t, move.From(s), "%s to %s", s, move.To())
		}
	}
	assert.False(t, lifecycle.Retry.From(store.Compensated))
	assert.True(t, lifecycle.Rewind.From(store.Compensated))
}

// counting is a store that counts its commits.
type counting struct {
	store.Store
	commits int
}

func (c *counting) Commit(ctx context.Context, req store.CommitRequest) error {
	c.commits++
	return c.Store.Commit(ctx, req)
}

func TestWhatWaitsSharesTheNextCommit(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		run, _, err := r.Engine.Store.Create(r.Context(), rig.Request(rig.ID, nil).Create(r.Engine.Clock.Now(), true))
		require.NoError(r, err)
		counted := &counting{Store: r.Engine.Store}
		r.Engine.Store = counted
		rec := lifecycle.Own(r.Context(), r.Engine.Env, &run, new(record.Run))

		rec.Change(func(d *record.Run) { d.Saga = true })
		rec.Defer(store.Step{Seq: 1, Path: "replaced", Status: store.StepNote})
		rec.Defer(store.Step{Seq: 2, Path: "kept", Status: store.StepNote}, 1)
		rec.Defer(store.Step{Seq: 3, Path: "step", Status: store.StepOwed})
		require.NoError(r, rec.Commit(store.CommitRequest{Steps: []store.Step{{Seq: 3, Path: "step", Status: store.StepCompleted}}}))
		require.NoError(r, rec.Flush())

		assert.Equal(r, 1, counted.commits)
		assert.Equal(r, []string{"kept note", "step completed"}, r.Records())
		run, err = r.Engine.Get(r.Context(), rig.ID, false)
		require.NoError(r, err)
		assert.Contains(r, string(run.Detail), `"saga":true`)
	})
}
