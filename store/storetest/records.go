package storetest

import (
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var recordCases = []testCase{
	{"CreateKeepsEveryField", createKeepsEveryField},
	{"CreateLeavesExistingRun", createLeavesExistingRun},
	{"CreateRace", createRace},
	{"CommitReplacesSpecAndState", commitReplacesSpecAndState},
	{"OddIDs", oddIDsStayApart},
	{"Times", timesAreKept},
	{"LargeValues", largeValues},
	{"SlicesAreNotShared", slicesAreNotShared},
	{"Reopen", reopen},
}

func createKeepsEveryField(s *subject) {
	req := s.request("run", full)
	run, created, err := s.Create(s.ctx, req)
	require.NoError(s, err)
	require.True(s, created)
	require.Equal(s, "run", run.ID)
	require.NotZero(s, run.Epoch)
	require.False(s, run.Owned)
	require.Empty(s, run.Cancel)
	require.Regexp(s, `^[ -~]+$`, run.Cursor)
	require.Empty(s, run.Input, "Create returns no Input")
	require.Empty(s, run.Output, "Create returns no Output")
	s.sameRun(run, s.list(store.RunsRequest{})[0])

	run.Input, run.Output = req.Spec.Input, req.State.Output
	s.holds(req.Spec, req.State, run)
	s.sameRun(run, s.get("run"))
	s.sameRun(run, s.list(store.RunsRequest{Values: true})[0])
	s.holds(req.Spec, req.State, s.acquire("run"))
}

func createLeavesExistingRun(s *subject) {
	first := s.create("run", full)
	before := s.get("run")
	again, created, err := s.peer().Create(s.ctx, s.request("run", owned))
	require.NoError(s, err)
	require.False(s, created)
	s.sameRun(first, again)
	s.sameRun(before, s.get("run"))

	claim := s.claim("run")
	again, created, err = s.Create(s.ctx, s.request("run", owned))
	require.NoError(s, err)
	require.False(s, created)
	require.True(s, again.Owned)
	s.write(claim, step(1))
}

func createRace(s *subject) {
	stores := []*subject{s, s.peer()}
	for round := range 5 {
		id := fmt.Sprint("run", round)
		var (
			reqs    [6]store.CreateRequest
			got     [6]store.Run
			winners atomic.Int32
		)
		for i := range reqs {
			reqs[i] = s.request(id, owned, priority(i))
		}
		together(len(reqs), func(i int) {
			run, created, err := stores[i%2].Create(s.ctx, reqs[i])
			assert.NoError(s, err)
			got[i] = run
			if created {
				winners.Add(1)
				assert.Equal(s, i, run.Priority)
				assert.NoError(s, stores[i%2].Commit(s.ctx, store.CommitRequest{Claim: run.Claim(), Steps: []store.Step{step(1)}}))
			}
		})
		require.EqualValues(s, 1, winners.Load(), "calls that created the run")
		stored := s.get(id)
		for _, run := range got {
			require.Equal(s, stored.Priority, run.Priority, "every caller gets the winner's run")
		}
	}
}

func commitReplacesSpecAndState(s *subject) {
	claim := s.own("run")
	first, next := s.get("run"), s.request("run", full)

	s.commit(store.CommitRequest{Claim: claim})
	s.sameRun(first, s.get("run"))

	s.commit(store.CommitRequest{Claim: claim, Spec: &next.Spec})
	next.Spec.Workflow, next.Spec.Created = first.Workflow, first.Created
	s.holds(next.Spec, first.State, s.get("run"))
	require.Len(s, s.list(store.RunsRequest{Queue: next.Spec.Queue, Parent: next.Spec.Parent}), 1)

	s.commit(store.CommitRequest{Claim: claim, State: &next.State})
	s.write(claim, step(1))
	s.holds(next.Spec, next.State, s.get("run"))
	require.True(s, s.get("run").Owned, "finishing does not release")

	bare := store.State{Status: store.Pending}
	s.commit(store.CommitRequest{Claim: claim, Spec: &store.Spec{}, State: &bare, Release: true})
	last := s.peer().get("run")
	s.holds(store.Spec{Workflow: first.Workflow, Created: first.Created}, bare, last)
	require.Equal(s, first.Epoch, last.Epoch)
}

func oddIDsStayApart(s *subject) {
	all := oddIDs()
	for i, id := range all {
		claim := s.own(id, parent(id), key(id))
		s.commit(store.CommitRequest{Claim: claim, Steps: []store.Step{step(int64(i + 1))}, Release: true})
	}
	p := s.peer()
	for i, id := range all {
		run := p.acquire(id)
		require.Equal(s, []string{id, id, id}, []string{run.ID, run.Parent, run.QueueKey})
		require.Equal(s, []int64{int64(i + 1)}, seqs(p.steps(id)))
		p.leave(run.Claim(), store.Completed)
	}
	require.ElementsMatch(s, all, ids(s.list(store.RunsRequest{IDs: all})))
	long := all[len(all)-1]
	for _, text := range []string{"a", "a\x00", "\xff", "%", "_", "\xc3", long[:3000], long, long + "x"} {
		var want []string
		for _, id := range all {
			if strings.HasPrefix(id, text) {
				want = append(want, id)
			}
		}
		require.ElementsMatch(s, want, ids(s.list(store.RunsRequest{IDPrefix: text})), "prefix %.20q", text)
	}
	for _, id := range []string{"a", "a\x00", long + "y"} {
		require.Equal(s, []string{id}, ids(s.list(store.RunsRequest{Parent: id})))
		s.discard(id)
	}
	require.Len(s, s.list(store.RunsRequest{}), len(all)-3)
}

func timesAreKept(s *subject) {
	claim := s.own("run")
	for _, at := range []time.Time{
		{},
		time.Unix(0, 0),
		time.Date(1960, 1, 1, 0, 0, 0, 1000, time.UTC),
		time.Date(9999, 12, 31, 23, 59, 59, 999999000, time.UTC),
		now.In(time.FixedZone("", -(3*3600 + 1800))),
	} {
		st := step(1)
		st.Started = at
		s.commit(store.CommitRequest{
			Claim: claim, Steps: []store.Step{st}, State: &store.State{Status: store.Failed, Due: at, Finished: at},
		})
		run := s.get("run")
		s.sameTime(at, run.Due, "Due")
		s.sameTime(at, run.Finished, "Finished")
		s.sameTime(at, s.steps("run")[0].Started, "Started")
	}
	fine := now.Add(1499 * time.Nanosecond)
	s.create("fine", due(fine))
	require.WithinDuration(s, fine, s.get("fine").Due, time.Microsecond)
}

func largeValues(s *subject) {
	in, out, detail := bigJSON(1, 1<<20), bigJSON(2, 1<<20), bigJSON(3, 100<<10)
	big := step(1)
	big.Output, big.Detail, big.Path = bigJSON(4, 5<<20), detail, string(bigJSON(5, 64<<10))
	claim := s.own("run", func(r *store.CreateRequest) { r.Spec.Input = in })
	s.commit(store.CommitRequest{
		Claim: claim, Steps: []store.Step{big, step(2)}, Release: true,
		State: &store.State{Status: store.Completed, Finished: now, Output: out, Error: detail, Detail: detail},
	})
	p := s.peer()
	for _, run := range []store.Run{p.get("run"), p.acquire("run")} {
		s.sameBytes(in, run.Input, "Input")
		s.sameBytes(out, run.Output, "Output")
		s.sameBytes(detail, run.Error, "Error")
		s.sameBytes(detail, run.Detail, "Detail")
	}
	steps := p.page(store.StepsRequest{RunID: "run", Limit: 2, MaxOutput: 100})
	require.Equal(s, []int64{1, 2}, seqs(steps))
	require.Equal(s, []int{0, len(big.Output)}, []int{len(steps[0].Output), steps[0].Size})
	got := p.steps("run")[0]
	s.sameBytes(big.Output, got.Output, "the step's Output")
	s.sameBytes(big.Detail, got.Detail, "the step's Detail")
	s.sameBytes([]byte(big.Path), []byte(got.Path), "the step's Path")
}

func slicesAreNotShared(s *subject) {
	spoil := func(spec store.Spec, state store.State) {
		scribble(spec.Input, spec.Fingerprint, state.Output, state.Error, state.Detail)
	}
	req := s.request("run", full)
	want := plainRun(store.Run{Spec: req.Spec, State: req.State})
	run, _, err := s.Create(s.ctx, req)
	require.NoError(s, err)
	spoil(req.Spec, req.State)
	spoil(run.Spec, run.State)
	run = s.get("run")
	spoil(run.Spec, run.State)
	run = s.acquire("run")
	spoil(run.Spec, run.State)
	s.holds(want.Spec, want.State, s.get("run"))

	req, steps := s.request("run", full), []store.Step{fullStep(1)}
	s.commit(store.CommitRequest{Claim: run.Claim(), Spec: &req.Spec, State: &req.State, Steps: steps})
	spoil(req.Spec, req.State)
	req.Spec.Queue, req.State.Crashes = "changed", 99
	for _, list := range [][]store.Step{steps, s.steps("run")} {
		scribble(list[0].Fingerprint, list[0].Output, list[0].Detail)
		list[0].Path = "changed"
	}
	s.holds(want.Spec, want.State, s.get("run"))
	s.sameSteps([]store.Step{fullStep(1)}, s.steps("run"))
}

func reopen(s *subject) {
	if s.singleOpen {
		s.Skip("the storage can be opened only once")
	}
	s.create("gone")
	s.discard("gone")
	s.commit(store.CommitRequest{Claim: s.own("run", full), Steps: []store.Step{fullStep(1)}, Release: true})
	before := s.get("run")
	s.close()

	next := s.other()
	s.sameRun(before, next.get("run"))
	s.sameSteps([]store.Step{fullStep(1)}, next.steps("run"))
	require.Equal(s, []string{"run"}, ids(next.list(store.RunsRequest{})))
}
