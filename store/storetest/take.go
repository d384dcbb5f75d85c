package storetest

import (
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var takeCases = []testCase{
	{"TakesWhatIsDue", takesWhatIsDue},
	{"TakeAcquires", takeAcquires},
	{"Order", takeOrder},
	{"Next", takeNext},
	{"ByID", takeByID},
	{"AbandonedRuns", takeAbandoned},
	{"Suspects", takeSuspects},
	{"Race", takeRace},
}

// complete fills in what most cases leave out of a request.
func complete(req store.TakeRequest) store.TakeRequest {
	if req.Workflows == nil && req.RunID == "" {
		req.Workflows = []string{workflow}
	}
	if req.Limit == 0 {
		req.Limit = 100
	}
	if req.Now.IsZero() {
		req.Now = now
	}
	return req
}

// take checks that a request takes the given runs, in that order.
func (s *subject) take(req store.TakeRequest, want ...string) store.Taken {
	s.Helper()
	taken, err := need[store.Dispatcher](s).Take(s.ctx, complete(req))
	require.NoError(s, err)
	require.Equal(s, want, ids(taken.Runs), "the runs that were taken")
	return taken
}

// takeAll is take with no conditions.
func (s *subject) takeAll(want ...string) store.Taken {
	s.Helper()
	return s.take(store.TakeRequest{}, want...)
}

// nextBy checks that Next is after one time and no later than another.
func (s *subject) nextBy(taken store.Taken, after, latest time.Time) {
	s.Helper()
	require.True(s, taken.Next.After(after) && !taken.Next.After(latest),
		"Next is %v, and should be after %v and no later than %v", taken.Next, after, latest)
}

func takesWhatIsDue(s *subject) {
	require.Zero(s, s.takeAll().Next)
	for _, st := range allStatuses {
		s.own("owned "+string(st), status(st), due(start))
		if st != store.Running && st != store.Compensating {
			s.create(string(st), status(st))
		}
	}
	s.create("just due", due(now))
	s.create("not yet", due(now.Add(time.Microsecond)))
	s.create("until woken", status(store.Waiting), due(time.Time{}))
	s.create("never due", due(time.Time{}))
	s.create("odd", of(oddText))
	s.create("upper", of("JOB"))

	s.take(store.TakeRequest{Workflows: []string{}})
	require.False(s, s.takeAll("pending", "waiting", "interrupted", "just due").Held)
	s.takeAll()
	s.take(store.TakeRequest{Workflows: []string{workflow, oddText}, Now: now.AddDate(1, 0, 0)}, "not yet", "odd")
}

func takeAcquires(s *subject) {
	need[store.Dispatcher](s)
	s.create("run\x00\xff", full, of(workflow), status(store.Pending), due(now))
	before := s.get("run\x00\xff")
	run := s.takeAll(before.ID).Runs[0]
	require.NotContains(s, []int64{0, before.Epoch}, run.Epoch)

	want := before
	want.Status, want.Owned, want.Epoch = store.Running, true, run.Epoch
	p := s.peer()
	for _, got := range []store.Run{run, p.get(before.ID)} {
		got.Due, got.Output = want.Due, want.Output // Take promises neither.
		s.sameRun(want, got)
	}
	_, err := p.Acquire(s.ctx, store.AcquireRequest{RunID: run.ID})
	require.ErrorIs(s, err, store.ErrOwned)
	s.write(run.Claim(), step(1))
}

func takeOrder(s *subject) {
	need[store.Dispatcher](s)
	s.create("lowest", priority(math.MinInt32))
	s.create("z first", due(now), on("b"))
	s.create("y second", of("other"), status(store.Interrupted))
	s.create("x third", due(start), on("a"), status(store.Waiting))
	s.create("high", priority(1), on("a"), key("k"))
	s.create("highest", priority(math.MaxInt32), of("other"), on("b"))
	raised := s.acquire(s.create("raised", priority(-5)).ID)
	raised.Priority = 5
	s.commit(store.CommitRequest{Claim: raised.Claim(), Spec: &raised.Spec, Release: true})

	req := store.TakeRequest{Workflows: []string{workflow, "other"}, Limit: 1}
	s.take(req, "highest")
	req.Limit = 4
	s.take(req, "raised", "high", "z first", "y second")
	s.take(req, "x third", "lowest")
}

func takeNext(s *subject) {
	need[store.Dispatcher](s)
	s.create("late", due(now.Add(time.Hour)), priority(9))
	s.create("soon", due(now.Add(time.Minute)), status(store.Waiting), on("q"))
	s.create("due")
	taken := s.takeAll("due")
	s.nextBy(taken, now, now.Add(time.Minute))
	require.False(s, taken.Held)

	later := now.Add(time.Minute)
	s.nextBy(s.take(store.TakeRequest{Now: later}, "soon"), later, now.Add(time.Hour))
}

func takeByID(s *subject) {
	need[store.Dispatcher](s)
	s.create("ahead", priority(9))
	s.create("wanted", of("other"))
	s.create("early", due(now.Add(time.Hour)))
	s.create("done", finished(store.Completed, now))

	s.take(store.TakeRequest{RunID: "wanted", Workflows: []string{workflow}}, "wanted")
	for _, id := range []string{"wanted", "done", "unknown"} {
		s.take(store.TakeRequest{RunID: id})
	}
	s.nextBy(s.take(store.TakeRequest{RunID: "early"}), now, now.Add(time.Hour))
	s.takeAll("ahead")
}

func takeAbandoned(s *subject) {
	need[store.Dispatcher](s)
	victim := s.other()
	victim.own("running")
	victim.own("compensating", status(store.Compensating), crashes(1))
	victim.own("waiting", status(store.Waiting), due(now.AddDate(1, 0, 0)))
	victim.own("blocked", status(store.Blocked))
	victim.create("taken")
	victim.takeAll("taken")
	s.create("urgent", priority(1), of("other"))
	s.takeAll()
	victim.die(s, "running", "compensating", "waiting", "blocked", "taken")

	taken := s.take(store.TakeRequest{Workflows: []string{workflow, "other"}}, "urgent", "running", "compensating", "waiting", "taken")
	require.Equal(s, []int{0, 1, 2, 0, 1}, project(taken.Runs, func(r store.Run) int { return r.Crashes }))
	require.Equal(s, 2, s.get("compensating").Crashes)
}

func takeSuspects(s *subject) {
	need[store.Dispatcher](s)
	for i := range 4 {
		s.create(fmt.Sprint("suspect", i), status(store.Interrupted), crashes(2+i))
	}
	s.create("once", crashes(1))
	s.create("healthy")
	s.take(store.TakeRequest{SuspectAt: 2, Limit: 1}, "once")
	require.True(s, s.take(store.TakeRequest{SuspectAt: 2, Suspects: 1}, "suspect0", "healthy").Held)
	require.True(s, s.take(store.TakeRequest{SuspectAt: 2}).Held)
	s.take(store.TakeRequest{SuspectAt: 2, Suspects: 2}, "suspect1", "suspect2")
	require.False(s, s.takeAll("suspect3").Held)
	if s.singleOpen {
		return
	}

	victim := s.other()
	victim.own("dying", crashes(1))
	victim.die(s, "dying")
	require.True(s, s.take(store.TakeRequest{SuspectAt: 2}).Held, "the crash that is not yet stored counts")
	s.take(store.TakeRequest{SuspectAt: 2, Suspects: 1}, "dying")
}

// takeTogether has six workers on two Stores take runs until none gets any.
func (s *subject) takeTogether() []string {
	s.Helper()
	workers := []store.Dispatcher{need[store.Dispatcher](s), need[store.Dispatcher](s.peer())}
	var (
		mu  sync.Mutex
		all []string
	)
	for before := -1; before < len(all) && len(all) < 1000; {
		before = len(all)
		together(6, func(i int) {
			taken, err := workers[i%2].Take(s.ctx, complete(store.TakeRequest{Limit: 2}))
			assert.NoError(s, err)
			mu.Lock()
			defer mu.Unlock()
			all = append(all, ids(taken.Runs)...)
		})
	}
	return all
}

func takeRace(s *subject) {
	need[store.Dispatcher](s)
	var want []string
	for i := range 30 {
		want = append(want, s.create(fmt.Sprint("run", i)).ID)
	}
	require.ElementsMatch(s, want, s.takeTogether(), "each run is taken once")
}
