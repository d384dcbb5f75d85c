package storetest

import (
	"fmt"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var (
	bulkCases     = []testCase{{"CreateAll", createAll}, {"Race", createAllRace}}
	txCreateCases = []testCase{{"CreateInTx", createInTx}}
)

func createAll(s *subject) {
	bulk := need[store.BulkCreator](s)
	old := s.create("old", of("other"))
	reqs := []store.CreateRequest{s.request("new", full), s.request("old"), s.request("new", of("other"))}
	for _, id := range oddIDs() {
		reqs = append(reqs, s.request(id))
	}
	rivals, err := bulk.CreateAll(s.ctx, store.CreateAllRequest{Runs: reqs})
	require.NoError(s, err)
	require.Len(s, rivals, len(reqs))
	for i, rival := range rivals {
		require.Equal(s, i == 1 || i == 2, rival != nil, "whether request %d met a run", i)
	}
	require.Equal(s, old.Workflow, rivals[1].Workflow)
	require.Equal(s, reqs[0].Spec.Workflow, rivals[2].Workflow)
	p := s.peer()
	s.holds(reqs[0].Spec, reqs[0].State, p.get("new"))
	p.takeAll(oddIDs()...)
}

// createAllRace creates the same runs in opposite orders, which must not deadlock.
func createAllRace(s *subject) {
	const runs = 600
	stores := []store.BulkCreator{need[store.BulkCreator](s), need[store.BulkCreator](s.peer())}
	var reqs [2][]store.CreateRequest
	for i := range runs {
		reqs[0], reqs[1] = append(reqs[0], s.request(fmt.Sprint(i))), append(reqs[1], s.request(fmt.Sprint(runs-1-i)))
	}
	var created atomic.Int32
	together(2, func(i int) {
		rivals, err := stores[i].CreateAll(s.ctx, store.CreateAllRequest{Runs: reqs[i]})
		assert.NoError(s, err)
		for _, rival := range rivals {
			if rival == nil {
				created.Add(1)
			}
		}
	})
	require.EqualValues(s, runs, created.Load())
	require.Len(s, s.list(store.RunsRequest{}), runs)
}

func createInTx(s *subject) {
	creator, db := need[store.TxCreator](s), need[store.Transactor](s).DB()
	req := s.request("run\x00\xff", full)
	try := func(commit bool) *store.Run {
		tx, err := db.BeginTx(s.ctx, nil)
		require.NoError(s, err)
		defer func() { _ = tx.Rollback() }()
		rival, err := creator.CreateInTx(s.ctx, store.CreateInTxRequest{Tx: tx, Run: req})
		require.NoError(s, err)
		if commit {
			require.NoError(s, tx.Commit())
		}
		return rival
	}
	require.Nil(s, try(false))
	require.Empty(s, s.list(store.RunsRequest{}))
	require.Nil(s, try(true))
	s.holds(req.Spec, req.State, s.peer().get(req.ID))
	rival := try(true)
	require.NotNil(s, rival)
	require.Equal(s, req.ID, rival.ID)
}
