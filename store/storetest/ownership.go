package storetest

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var ownerCases = []testCase{
	{"OneOwner", oneOwner},
	{"AcquireAnyStatus", acquireAnyStatus},
	{"AcquireRace", acquireRace},
	{"OwnersTakeTurns", ownersTakeTurns},
	{"StaleClaimIsFenced", staleClaimIsFenced},
	{"ReleaseRacesCommits", releaseRacesCommits},
	{"FailedCommitStillReleases", failedCommitStillReleases},
	{"CloseIsDeath", closeIsDeath},
	{"CloseSparesOthers", closeSparesOthers},
	{"ClosedStoreRefuses", closedStoreRefuses},
}

var leaseCases = []testCase{{"Hold", hold}}

func oneOwner(s *subject) {
	_, err := s.Acquire(s.ctx, store.AcquireRequest{RunID: "run"})
	require.ErrorIs(s, err, store.ErrNotFound)

	first := s.create("run", owned, status(store.Running))
	require.True(s, first.Owned)
	p := s.peer()
	for _, rival := range []*subject{s, p} {
		_, err = rival.Acquire(s.ctx, store.AcquireRequest{RunID: "run"})
		require.ErrorIs(s, err, store.ErrOwned)
		s.sameRun(first, rival.list(store.RunsRequest{})[0])
	}
	s.leave(first.Claim(), store.Interrupted)
	require.False(s, p.get("run").Owned)

	second := p.acquire("run")
	require.True(s, second.Owned)
	require.NotContains(s, []int64{0, first.Epoch}, second.Epoch)
	s.sameRun(second, s.get("run"))
	_, err = s.Acquire(s.ctx, store.AcquireRequest{RunID: "run"})
	require.ErrorIs(s, err, store.ErrOwned)
}

func acquireAnyStatus(s *subject) {
	for _, st := range allStatuses {
		id := string(st)
		state := store.State{Status: st, Due: now, Crashes: 1}
		s.commit(store.CommitRequest{Claim: s.own(id), State: &state, Release: true})
		before := s.get(id)
		if st != store.Running && st != store.Compensating { // The engine releases neither.
			s.holds(before.Spec, state, before)
		}
		run := s.acquire(id)
		s.holds(before.Spec, before.State, run)
		require.NotEqual(s, before.Epoch, run.Epoch)
	}
}

func acquireRace(s *subject) {
	stores := []*subject{s, s.peer()}
	race := func(id string) {
		var winners atomic.Int32
		together(6, func(i int) {
			run, err := stores[i%2].Acquire(s.ctx, store.AcquireRequest{RunID: id})
			if err != nil {
				assert.ErrorIs(s, err, store.ErrOwned)
				return
			}
			winners.Add(1)
			assert.NoError(s, stores[i%2].Commit(s.ctx, store.CommitRequest{Claim: run.Claim(), Steps: []store.Step{step(1)}}))
		})
		require.EqualValues(s, 1, winners.Load(), "owners of %s", id)
	}
	for round := range 5 {
		race(s.create(fmt.Sprint("free", round)).ID)
	}
	if s.singleOpen {
		return
	}
	victim, orphans := s.other(), []string{"orphan1", "orphan2", "orphan3"}
	for _, id := range orphans {
		victim.own(id)
	}
	victim.die(s, orphans...)
	for _, id := range orphans {
		race(id)
		require.Equal(s, 1, s.get(id).Crashes, "one death is one crash")
	}
}

// ownersTakeTurns uses a run as a lock around a counter, which loses a count if
// two own the run at once or an owner reads an old state.
func ownersTakeTurns(s *subject) {
	const workers, turns = 4, 5
	stores := []*subject{s, s.peer()}
	s.create("run")
	var epochs [workers * turns]atomic.Int64
	deadline := time.Now().Add(s.patience + time.Minute)
	together(workers, func(i int) {
		for turn := 0; turn < turns && !s.Failed(); {
			run, err := stores[i%2].Acquire(s.ctx, store.AcquireRequest{RunID: "run"})
			if errors.Is(err, store.ErrOwned) && time.Now().Before(deadline) {
				time.Sleep(time.Millisecond)
				continue
			}
			if !assert.NoError(s, err) {
				return
			}
			epochs[i*turns+turn].Store(run.Epoch)
			run.Priority++
			assert.NoError(s, stores[i%2].Commit(s.ctx, store.CommitRequest{Claim: run.Claim(), Spec: &run.Spec, Release: true}))
			turn++
		}
	})
	require.Equal(s, workers*turns, s.get("run").Priority)
	seen := map[int64]bool{}
	for i := range epochs {
		seen[epochs[i].Load()] = true
	}
	require.Len(s, seen, workers*turns, "each owner has its own epoch")
}

// fenced checks that a claim can change nothing.
func (s *subject) fenced(claim store.Claim) {
	s.Helper()
	before, steps := s.get(claim.RunID), s.steps(claim.RunID)
	other := s.request("", full)
	for _, req := range []store.CommitRequest{
		{},
		{Steps: []store.Step{step(99)}},
		{DropFrom: 1},
		{State: &other.State},
		{Release: true},
		{Drop: []int64{1}, Steps: []store.Step{step(99)}, Spec: &other.Spec, State: &other.State, Release: true},
	} {
		req.Claim = claim
		require.ErrorIs(s, s.Commit(s.ctx, req), store.ErrLost)
	}
	s.sameRun(before, s.get(claim.RunID))
	s.sameSteps(steps, s.steps(claim.RunID))
}

func staleClaimIsFenced(s *subject) {
	missing := store.CommitRequest{Claim: store.Claim{RunID: "run", Epoch: 1}, Steps: []store.Step{step(1)}}
	require.ErrorIs(s, s.Commit(s.ctx, missing), store.ErrLost)

	unowned := s.create("run")
	require.Empty(s, s.steps("run"))
	s.fenced(unowned.Claim())

	old := s.claim("run")
	s.write(old, step(1))
	s.leave(old, store.Interrupted)
	s.fenced(old)

	for _, next := range []*subject{s, s.peer()} {
		current := next.claim("run")
		s.fenced(old)
		s.fenced(store.Claim{RunID: "run"})
		next.write(current, step(2))
		next.leave(current, store.Interrupted)
	}
}

// releaseRacesCommits checks that each commit lands before the release or not at all.
func releaseRacesCommits(s *subject) {
	for round := range 3 {
		id := fmt.Sprint("run", round)
		claim := s.own(id)
		var errs [8]error
		together(len(errs), func(i int) {
			errs[i] = s.Commit(s.ctx, store.CommitRequest{Claim: claim, Steps: []store.Step{step(int64(i + 1))}, Release: i == 3})
		})
		require.NoError(s, errs[3])
		var want []int64
		for i, err := range errs {
			if err == nil {
				want = append(want, int64(i+1))
			} else {
				require.ErrorIs(s, err, store.ErrLost)
			}
		}
		require.Equal(s, want, seqs(s.steps(id)))
		require.False(s, s.get(id).Owned)
	}
}

// failedCommitStillReleases uses the one fault that every store can be given: a
// context that has ended. A store may also ignore that, and succeed.
func failedCommitStillReleases(s *subject) {
	ended, cancel := context.WithCancel(s.ctx)
	cancel()
	release := func(id string) {
		err := s.Commit(ended, store.CommitRequest{
			Claim: s.own(id), Steps: []store.Step{step(1)}, State: &store.State{Status: store.Completed}, Release: true,
		})
		require.NotErrorIs(s, err, store.ErrLost)
	}
	release("here")
	run := s.acquire("here")
	require.Equal(s, run.Status == store.Completed, len(s.steps("here")) == 1, "all of the commit or none")
	s.write(run.Claim(), step(2))

	release("there")
	p := s.peer()
	s.eventually("the run is free after a release that failed", func() bool { return !p.get("there").Owned })
	p.acquire("there")
	s.write(run.Claim(), step(3))
}

func closeIsDeath(s *subject) {
	victim := s.other()
	var all []string
	before := map[string]store.Run{}
	for _, st := range allStatuses {
		id := string(st)
		victim.write(victim.own(id, status(st), due(now), crashes(2)), step(1))
		all, before[id] = append(all, id), s.get(id)
	}
	victim.die(s, all...)

	require.Equal(s, []string{"compensating", "interrupted", "waiting", "running"},
		ids(s.list(store.RunsRequest{Statuses: []store.Status{store.Interrupted}})))
	require.Empty(s, s.list(store.RunsRequest{Statuses: []store.Status{store.Running, store.Waiting, store.Compensating}}))
	s.fenced(store.Claim{RunID: "running", Epoch: before["running"].Epoch})

	heir := s.other()
	for _, id := range all {
		want := before[id]
		want.Abandon()
		s.sameRun(want, s.get(id))
		existing, _, err := s.Create(s.ctx, s.request(id))
		require.NoError(s, err)
		require.Equal(s, want.Status, existing.Status, "Create returns the run as it reads")

		run := heir.acquire(id)
		require.NotEqual(s, want.Epoch, run.Epoch)
		s.holds(want.Spec, want.State, run)
		s.holds(want.Spec, want.State, s.get(id))
		require.Equal(s, []int64{1}, seqs(heir.steps(id)))
	}

	heir.set(store.Claim{RunID: "waiting", Epoch: s.get("waiting").Epoch}, store.Running)
	heir.die(s, "running", "waiting")
	require.Equal(s, 3, s.acquire("running").Crashes, "an owner that executed nothing adds no crash")
	require.Equal(s, 1, s.acquire("waiting").Crashes)
}

func closeSparesOthers(s *subject) {
	victim := s.other()
	victim.leave(victim.own("handed on"), store.Interrupted)
	victim.own("lost")
	claims := []store.Claim{s.own("mine"), s.claim("handed on")}
	victim.die(s, "lost")
	witness := s.other()
	for _, claim := range claims {
		require.True(s, witness.get(claim.RunID).Owned)
		s.write(claim, step(1))
	}
}

func closedStoreRefuses(s *subject) {
	claim := s.own("run")
	s.close()
	s.close()

	ctx := s.ctx
	_, _, err := s.Create(ctx, s.request("new"))
	errs := map[string]error{"Create": err, "Commit": s.Commit(ctx, store.CommitRequest{Claim: claim})}
	_, errs["Acquire"] = s.Acquire(ctx, store.AcquireRequest{RunID: "run"})
	_, errs["Runs"] = s.Runs(ctx, store.RunsRequest{Limit: 1})
	_, errs["Steps"] = s.Steps(ctx, store.StepsRequest{RunID: "run", Limit: 1})
	_, errs["Delete"] = s.Delete(ctx, store.DeleteRequest{Runs: []store.Claim{claim}})
	if x, ok := s.Store.(store.Signaler); ok {
		_, errs["Send"] = x.Send(ctx, store.SendRequest{RunID: "run", Name: "go", Now: now})
		_, errs["Signals"] = x.Signals(ctx, store.SignalsRequest{RunID: "run", Names: []string{"go"}})
		_, errs["Asking"] = x.Asking(ctx, store.AskingRequest{Limit: 1})
		errs["Cancel"] = x.Cancel(ctx, store.CancelRequest{RunID: "run", Reason: "why"})
	}
	if x, ok := s.Store.(store.Dispatcher); ok {
		_, errs["Take"] = x.Take(ctx, store.TakeRequest{Workflows: []string{workflow}, Limit: 1, Now: now})
		_, errs["Queues"] = x.Queues(ctx, store.QueuesRequest{})
		errs["SetQueue"] = x.SetQueue(ctx, store.SetQueueRequest{Name: "q", Paused: new(true)})
	}
	if x, ok := s.Store.(store.Scheduler); ok {
		_, errs["Schedules"] = x.Schedules(ctx, store.SchedulesRequest{})
		_, errs["SetSchedule"] = x.SetSchedule(ctx, store.SetScheduleRequest{Schedule: store.Schedule{Name: "s", Detail: []byte("1")}})
	}
	if x, ok := s.Store.(store.Watcher); ok {
		bounded, cancel := context.WithTimeout(ctx, s.patience)
		defer cancel()
		errs["Watch"] = x.Watch(bounded, store.WatchRequest{})
	}
	if x, ok := s.Store.(store.Leaser); ok {
		errs["Hold"] = x.Hold(ctx, store.HoldRequest{Claim: claim})
	}
	if x, ok := s.Store.(store.Transactor); ok {
		errs["Transact"] = x.Transact(ctx, insertThen(s, "", store.CommitRequest{Claim: claim}, nil))
		assert.Error(s, x.DB().PingContext(ctx), "the Store closes DB")
	}
	if x, ok := s.Store.(store.Maintainer); ok {
		_, errs["Count"] = x.Count(ctx, store.CountRequest{Now: now})
		_, errs["Check"] = x.Check(ctx, store.CheckRequest{})
		errs["Backup"] = x.Backup(ctx, store.BackupRequest{Path: s.TempDir() + "/copy"})
		errs["Sweep"] = x.Sweep(ctx, store.SweepRequest{SentBefore: now})
		for _, method := range []string{"Count", "Check", "Backup", "Sweep"} {
			if errors.Is(errs[method], errors.ErrUnsupported) {
				delete(errs, method)
			}
		}
	}
	for method, err := range errs {
		assert.ErrorIs(s, err, store.ErrClosed, method)
	}
}

func hold(s *subject) {
	leaser := need[store.Leaser](s)
	hold := func(c store.Claim) error { return leaser.Hold(s.ctx, store.HoldRequest{Claim: c}) }
	require.ErrorIs(s, hold(store.Claim{RunID: "run", Epoch: 1}), store.ErrLost)

	first := s.own("run")
	require.NoError(s, hold(first))
	s.write(first, step(1))
	require.NoError(s, hold(first))
	s.leave(first, store.Interrupted)
	require.ErrorIs(s, hold(first), store.ErrLost)

	second := s.claim("run")
	require.NoError(s, hold(second))
	require.ErrorIs(s, hold(first), store.ErrLost)
	s.leave(second, store.Interrupted)
	s.peer().acquire("run")
	require.ErrorIs(s, hold(second), store.ErrLost)
}
