package postgres_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/store"
)

func TestCommitsThatACrashOfTheServerLostAreNeverAcknowledged(t *testing.T) {
	t.Parallel()
	// The server writes its log only when a commit waits for it.
	server, ctx := pgtest.Start(t, "wal_writer_delay=10000", "wal_writer_flush_after=1GB", "autovacuum=off"), t.Context()
	s := open(t, server.NewDatabase(t))
	var claim store.Claim
	commit := func(seq int64, unsynced bool) error {
		return s.Commit(ctx, store.CommitRequest{Claim: claim, Unsynced: unsynced, Steps: []store.Step{{Seq: seq, Path: "p", Status: store.StepCompleted}}})
	}
	// The renewal of a lease may come between the commit and the crash, and save it.
	for _, id := range []string{"a", "b", "c", "d", "e", "f"} {
		run, _, err := s.Create(ctx, store.CreateRequest{ID: id, Spec: store.Spec{Workflow: "w"}, State: store.State{Status: store.Running}, Own: true})
		require.NoError(t, err)
		claim = run.Claim()
		require.NoError(t, commit(1, true))
		require.NoError(t, s.Sync(ctx, store.SyncRequest{Claim: claim}))
		require.NoError(t, commit(2, true))
		server.Restart(t)

		kept, err := s.Steps(ctx, store.StepsRequest{RunID: id, Limit: 9})
		require.NoError(t, err)
		if require.NotEmpty(t, kept); len(kept) == 2 {
			continue
		}
		assert.ErrorContains(t, s.Sync(ctx, store.SyncRequest{Claim: claim}), "lost commits")
		assert.ErrorContains(t, commit(3, true), "lost commits")
		assert.ErrorContains(t, commit(3, false), "lost commits")
		require.Error(t, s.Commit(ctx, store.CommitRequest{Claim: claim, Release: true, State: &store.State{Status: store.Completed}}))
		run, err = s.Acquire(ctx, store.AcquireRequest{RunID: id})
		require.NoError(t, err)
		assert.Equal(t, store.Interrupted, run.Status)
		return
	}
	t.Fatal("no crash lost a commit")
}
