package storetest

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var stepCases = []testCase{
	{"StepsKeepEveryField", stepsKeepEveryField},
	{"StepsPaging", stepsPaging},
	{"StepsMaxOutput", stepsMaxOutput},
	{"DropsComeBeforeSteps", dropsComeBeforeSteps},
	{"StepsFollowModel", stepsFollowModel},
	{"ConcurrentCommits", concurrentCommits},
	{"CommitIsAtomic", commitIsAtomic},
}

func stepsKeepEveryField(s *subject) {
	require.Empty(s, s.steps("unknown"))
	claim := s.own("run")
	require.Empty(s, s.steps("run"))

	steps := []store.Step{fullStep(1), {Seq: 2, Path: oddText, Status: store.StepStarted}, fullStep(math.MaxInt64)}
	steps[0].Size = 12345
	s.write(claim, steps...)
	s.sameSteps(steps, s.peer().steps("run"))

	brief := s.page(store.StepsRequest{RunID: "run", Limit: 1, MaxOutput: 1000, Brief: true})
	require.Len(s, brief, 1)
	brief[0].Started, brief[0].Duration, brief[0].Detail = steps[0].Started, steps[0].Duration, steps[0].Detail
	s.sameSteps(steps[:1], brief)

	steps[0], steps[1] = store.Step{Seq: 1, Path: "other", Status: store.StepReopened}, fullStep(2)
	s.write(claim, steps[:2]...)
	s.sameSteps(steps, s.steps("run"))
}

func stepsPaging(s *subject) {
	s.write(s.own("neighbour"), step(1), step(25))
	claim := s.own("run")
	s.write(claim, step(30), stepWith(10, store.StepFailed), step(1<<40))
	s.write(claim, step(2), stepWith(20, store.StepAsking))
	s.write(claim, stepWith(40, store.StepFailed))

	failed := []store.StepStatus{store.StepFailed}
	for _, c := range []struct {
		req  store.StepsRequest
		want []int64
	}{
		{store.StepsRequest{Limit: 100}, []int64{2, 10, 20, 30, 40, 1 << 40}},
		{store.StepsRequest{Limit: 2}, []int64{2, 10}},
		{store.StepsRequest{Limit: 2, After: 10}, []int64{20, 30}},
		{store.StepsRequest{Limit: 9, After: 35}, []int64{40, 1 << 40}},
		{store.StepsRequest{Limit: 2, After: 1 << 40}, nil},
		{store.StepsRequest{Limit: 2, Reverse: true}, []int64{1 << 40, 40}},
		{store.StepsRequest{Limit: 9, Reverse: true, After: 30}, []int64{20, 10, 2}},
		{store.StepsRequest{Limit: 1, Reverse: true, After: 25}, []int64{20}},
		{store.StepsRequest{Limit: 9, Reverse: true, After: 2}, nil},
		{store.StepsRequest{Limit: 2, Statuses: failed}, []int64{10, 40}},
		{store.StepsRequest{Limit: 1, Statuses: failed, After: 10}, []int64{40}},
		{store.StepsRequest{Limit: 1, Statuses: failed, Reverse: true}, []int64{40}},
		{store.StepsRequest{Limit: 9, Statuses: []store.StepStatus{store.StepAsking, store.StepFailed}}, []int64{10, 20, 40}},
		{store.StepsRequest{Limit: 9, Statuses: []store.StepStatus{store.StepWaiting}}, nil},
	} {
		c.req.RunID = "run"
		require.Equal(s, c.want, seqs(s.page(c.req)), "%+v", c.req)
	}
}

func stepsMaxOutput(s *subject) {
	st := step(1)
	st.Output = []byte(`"世界"`) // Size counts bytes, not characters.
	s.write(s.own("run"), st)
	for limit, want := range map[int][]byte{0: nil, 7: nil, 8: st.Output, 9: st.Output} {
		got := s.page(store.StepsRequest{RunID: "run", Limit: 1, MaxOutput: limit})
		require.Len(s, got, 1)
		require.Equal(s, want, plain(got[0].Output), "MaxOutput %d", limit)
		require.Equal(s, 8, got[0].Size, "MaxOutput %d", limit)
	}
}

func dropsComeBeforeSteps(s *subject) {
	s.write(s.own("neighbour"), step(2), step(9))
	claim := s.own("run")
	s.write(claim, step(1), step(2), step(3), step(4), step(5), step(6))
	s.commit(store.CommitRequest{
		Claim: claim, DropFrom: 4, Drop: []int64{2, 3, 77}, Steps: []store.Step{fullStep(3), fullStep(5)},
	})
	s.sameSteps([]store.Step{step(1), fullStep(3), fullStep(5)}, s.steps("run"))

	s.write(claim, step(7), fullStep(7))
	s.sameSteps([]store.Step{fullStep(7)}, s.steps("run")[3:])

	// More than fits in the parameters of one SQL statement.
	many := make([]int64, 70000)
	for i := range many {
		many[i] = int64(i + 5)
	}
	s.commit(store.CommitRequest{Claim: claim, Drop: many})
	require.Equal(s, []int64{1, 3}, seqs(s.steps("run")))

	s.commit(store.CommitRequest{Claim: claim, DropFrom: 1})
	require.Empty(s, s.steps("run"))
	require.Equal(s, []int64{2, 9}, seqs(s.steps("neighbour")))
}

// stepsFollowModel applies random commits from changing owners, while both
// Stores read: what either has cached must not outlive a commit.
func stepsFollowModel(s *subject) {
	rng := rand.New(rand.NewPCG(1, 2))
	owner, reader := s, s.peer()
	claim := owner.own("run")
	model := map[int64]store.Step{}
	for i := range 40 {
		req := store.CommitRequest{Claim: claim, Release: rng.IntN(6) == 0}
		if rng.IntN(8) == 0 {
			req.DropFrom = 1 + rng.Int64N(30)
			maps.DeleteFunc(model, func(seq int64, _ store.Step) bool { return seq >= req.DropFrom })
		}
		for range rng.IntN(3) {
			seq := 1 + rng.Int64N(30)
			req.Drop = append(req.Drop, seq)
			delete(model, seq)
		}
		for range rng.IntN(5) {
			st := step(1 + rng.Int64N(30))
			st.Output = fmt.Append(nil, i)
			req.Steps = append(req.Steps, st)
			model[st.Seq] = st
		}
		owner.commit(req)
		if req.Release {
			owner, reader = reader, owner
			claim = owner.claim("run")
		}
		want := project(slices.Sorted(maps.Keys(model)), func(seq int64) store.Step { return model[seq] })
		s.sameSteps(want, []*subject{owner, reader}[rng.IntN(2)].steps("run"))
	}
}

func concurrentCommits(s *subject) {
	const writers, each = 16, 5
	claims := []store.Claim{s.own("even"), s.own("odd")}
	stale := s.own("stale")
	s.leave(stale, store.Pending)
	together(writers+1, func(i int) {
		for j := range each {
			if i == writers { // A write that fails must not take its neighbours with it.
				assert.ErrorIs(s, s.Commit(s.ctx, store.CommitRequest{Claim: stale, Steps: []store.Step{step(1)}}), store.ErrLost)
				continue
			}
			st := step(int64(i/2*each + j + 1))
			assert.NoError(s, s.Commit(s.ctx, store.CommitRequest{Claim: claims[i%2], Steps: []store.Step{st}}))
		}
	})
	var want []store.Step
	for seq := range int64(writers / 2 * each) {
		want = append(want, step(seq+1))
	}
	p := s.peer()
	s.sameSteps(want, p.steps("even"))
	s.sameSteps(want, p.steps("odd"))
	require.Empty(s, p.steps("stale"))
}

func commitIsAtomic(s *subject) {
	claim, p := s.own("run"), s.peer()
	rewrite := func(version int) store.CommitRequest {
		req := store.CommitRequest{Claim: claim, DropFrom: 1}
		for seq := range int64(8) {
			st := step(seq + 1)
			st.Output = fmt.Append(nil, version)
			req.Steps = append(req.Steps, st)
		}
		return req
	}
	s.commit(rewrite(0))
	var done atomic.Bool
	together(2, func(i int) {
		if i == 0 {
			defer done.Store(true)
			for version := range 25 {
				assert.NoError(s, s.Commit(s.ctx, rewrite(version+1)))
			}
			return
		}
		for !done.Load() {
			steps, err := p.Steps(s.ctx, store.StepsRequest{RunID: "run", Limit: 100, MaxOutput: 100})
			versions := slices.Compact(project(steps, func(st store.Step) string { return string(st.Output) }))
			if !assert.NoError(s, err) || !assert.True(s, len(steps) == 8 && len(versions) == 1,
				"a reader saw part of a commit: %d steps, from commits %v", len(steps), versions) {
				return
			}
		}
	})
}
