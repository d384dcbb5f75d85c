package storetest

import (
	"strings"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var decisionCases = []testCase{{"Decisions", decisions}}

// A Tracker is written for the same release as UnlessCancelled, and must have that too.
var trackerCases = []testCase{
	{"Needs", needs},
	{"UnlessCancelled", unlessCancelled},
}

func decisions(s *subject) {
	var steps []store.Step
	for i, status := range []store.StepStatus{store.StepStopped, store.StepOwed, store.StepNote} {
		step := stepWith(int64(i+1), status)
		step.Fingerprint = noise(byte(i), 64)
		steps = append(steps, step)
	}
	s.write(s.own("run"), steps...)
	s.sameSteps(steps, s.steps("run"))
	assert.Equal(s, []int64{2}, seqs(s.page(store.StepsRequest{RunID: "run", Limit: 9, Statuses: []store.StepStatus{store.StepOwed}})))
}

func needs(s *subject) {
	tracker, long := need[store.Tracker](s), strings.Repeat("\xff", 4<<10)
	needing := func(seq int64, id string) store.Step {
		step := stepWith(seq, store.StepWaiting)
		step.Needs = id
		return step
	}
	expect := func(want ...store.Need) {
		s.Helper()
		got, err := tracker.Needs(s.ctx, store.NeedsRequest{Needed: []string{"a", long, "a", "unneeded"}})
		require.NoError(s, err)
		assert.ElementsMatch(s, want, got)
	}
	one, two := s.own("one"), s.own(long[1:])
	s.write(one, needing(1, "a"), needing(2, "a"), needing(3, long), needing(4, "b"))
	s.write(two, needing(1, "a"))
	expect(store.Need{RunID: "one", Needed: "a"}, store.Need{RunID: "one", Needed: long}, store.Need{RunID: long[1:], Needed: "a"})

	s.commit(store.CommitRequest{Claim: one, Drop: []int64{3}, Steps: []store.Step{step(1)}})
	s.write(two, step(1))
	expect(store.Need{RunID: "one", Needed: "a"})
	s.leave(one, store.Completed)
	s.discard("one")
	expect()
}

func unlessCancelled(s *subject) {
	need[store.Tracker](s)
	need[store.Signaler](s)
	claim := s.own("run")
	s.commit(store.CommitRequest{Claim: claim, UnlessCancelled: true, Steps: []store.Step{step(1)}})
	s.cancel("run", "why not")
	for _, req := range []store.CommitRequest{{}, {Release: true, State: &store.State{Status: store.Completed}}} {
		req.Claim, req.UnlessCancelled, req.Steps = claim, true, []store.Step{step(2)}
		require.ErrorIs(s, s.Commit(s.ctx, req), store.ErrCancelPending)
	}
	assert.Equal(s, []int64{1}, seqs(s.steps("run")))
	assert.True(s, s.get("run").Owned)
	s.leave(claim, store.Cancelled)
}
