package storetest

import (
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var syncCases = []testCase{{"Unsynced", unsynced}}

func unsynced(s *subject) {
	syncer := need[store.Syncer](s)
	run, _, err := s.Create(s.ctx, store.CreateRequest{ID: "run", Spec: store.Spec{Workflow: "w"}, State: store.State{Status: store.Running}, Own: true, Unsynced: true})
	require.NoError(s, err)
	req := store.SyncRequest{Claim: run.Claim()}
	require.NoError(s, syncer.Sync(s.ctx, req))
	for seq := range int64(6) {
		s.commit(store.CommitRequest{Claim: req.Claim, Unsynced: seq != 3, Steps: []store.Step{step(seq + 1)}})
		assert.Len(s, s.steps("run"), int(seq+1), "what is written can be read")
	}
	require.NoError(s, syncer.Sync(s.ctx, req))
	require.NoError(s, syncer.Sync(s.ctx, req))

	s.commit(store.CommitRequest{Claim: req.Claim, Unsynced: true, Steps: []store.Step{step(7)}})
	s.leave(req.Claim, store.Completed)
	require.ErrorIs(s, syncer.Sync(s.ctx, req), store.ErrLost)
	require.ErrorIs(s, s.Commit(s.ctx, store.CommitRequest{Claim: req.Claim, Unsynced: true, Steps: []store.Step{step(8)}}), store.ErrLost)
}
