package storetest

import (
	"fmt"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var deleteCases = []testCase{
	{"DeletePassesOver", deletePassesOver},
	{"DeleteAbandonedRun", deleteAbandonedRun},
	{"ReusedIDStartsClean", reusedIDStartsClean},
	{"DeleteRacesAcquire", deleteRacesAcquire},
}

func deletePassesOver(s *subject) {
	require.Empty(s, s.remove())
	done, live, moved, idle := s.own("done"), s.own("live"), s.own("moved"), s.create("idle")
	for _, claim := range []store.Claim{done, live, moved} {
		s.write(claim, step(1))
	}
	s.create("child", parent("done"))
	s.leave(done, store.Completed)
	s.leave(moved, store.Failed)
	s.leave(s.claim("moved"), store.Completed)

	batch := []store.Claim{live, done, moved, idle.Claim()}
	for i := len(batch); i < 500; i++ {
		batch = append(batch, store.Claim{RunID: fmt.Sprint("missing", i), Epoch: done.Epoch})
	}
	require.ElementsMatch(s, []string{"done", "idle"}, s.peer().remove(batch...))
	require.Empty(s, s.remove(batch[:4]...))

	require.Equal(s, []string{"child", "moved", "live"}, ids(s.list(store.RunsRequest{})))
	require.Empty(s, s.list(store.RunsRequest{IDs: []string{"done"}}))
	require.Empty(s, s.steps("done"))
	require.Len(s, s.steps("moved"), 1)
	s.write(live, step(2))
	_, err := s.Acquire(s.ctx, store.AcquireRequest{RunID: "done"})
	require.ErrorIs(s, err, store.ErrNotFound)
	require.ErrorIs(s, s.Commit(s.ctx, store.CommitRequest{Claim: done, Steps: []store.Step{step(2)}}), store.ErrLost)
}

func deleteAbandonedRun(s *subject) {
	victim := s.other()
	claim := victim.own("run")
	victim.write(claim, step(1))
	victim.die(s, "run")
	require.Equal(s, []string{"run"}, s.remove(claim))
	require.Empty(s, s.steps("run"))
	require.Zero(s, s.create("run").Crashes)
}

func reusedIDStartsClean(s *subject) {
	stores := []*subject{s, s.peer()}
	var old []store.Claim
	for round := range 4 {
		here, there := stores[round%2], stores[(round+1)%2]
		req := s.request("run", owned)
		run, created, err := here.Create(s.ctx, req)
		require.NoError(s, err)
		require.True(s, created)
		require.NotContains(s, old, run.Claim(), "an ID had the same epoch twice")
		s.holds(req.Spec, req.State, there.get("run"))
		require.Empty(s, there.steps("run"))
		for _, claim := range old {
			require.ErrorIs(s, there.Commit(s.ctx, store.CommitRequest{Claim: claim, Release: true}), store.ErrLost)
		}

		used := s.request("run", full)
		here.commit(store.CommitRequest{
			Claim: run.Claim(), Steps: []store.Step{step(int64(round + 1))}, Spec: &used.Spec, State: &used.State, Release: true,
		})
		require.Empty(s, there.remove(old...), "an old epoch deleted the new run")
		old = append(old, run.Claim())

		second := there.claim("run")
		require.NotContains(s, old, second, "an ID had the same epoch twice")
		require.Equal(s, []int64{int64(round + 1)}, seqs(there.steps("run")))
		there.leave(second, store.Completed)
		old = append(old, second)
		here.discard("run")
	}
}

func deleteRacesAcquire(s *subject) {
	stores := []*subject{s, s.peer()}
	for round := range 8 {
		id := fmt.Sprint("run", round)
		claim := s.own(id)
		s.commit(store.CommitRequest{Claim: claim, Steps: []store.Step{step(1)}, State: &store.State{Status: store.Failed}, Release: true})
		var (
			removed    [2][]string
			acquireErr error
		)
		together(3, func(i int) {
			if i == 2 {
				_, acquireErr = stores[round%2].Acquire(s.ctx, store.AcquireRequest{RunID: id})
				return
			}
			var err error
			removed[i], err = stores[i].Delete(s.ctx, store.DeleteRequest{Runs: []store.Claim{claim}})
			assert.NoError(s, err)
		})
		deletions := len(removed[0]) + len(removed[1])
		if acquireErr == nil {
			require.Zero(s, deletions, "a run was both acquired and deleted")
			require.Len(s, s.steps(id), 1)
			continue
		}
		require.ErrorIs(s, acquireErr, store.ErrNotFound)
		require.Equal(s, 1, deletions)
		require.Empty(s, s.steps(id))
	}
}
