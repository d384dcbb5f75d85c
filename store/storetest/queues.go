package storetest

import (
	"fmt"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var queueCases = []testCase{
	{"QueueRecords", queueRecords},
	{"Concurrency", queueConcurrency},
	{"DeadOwnerHoldsNoPlace", deadOwnerHoldsNoPlace},
	{"PerKey", queuePerKey},
	{"Rate", queueRate},
	{"RateAfterAWait", queueRateAfterAWait},
	{"Pause", queuePause},
	{"HeldRunsDoNotBlockOthers", heldRunsDoNotBlockOthers},
	{"LimitsUnderRace", limitsUnderRace},
	{"Readmission", readmission},
}

func (s *subject) limit(queue string, limits store.Limits) {
	s.Helper()
	require.NoError(s, need[store.Dispatcher](s).SetQueue(s.ctx, store.SetQueueRequest{Name: queue, Limits: &limits}))
}

func (s *subject) pause(queue string, paused bool) {
	s.Helper()
	require.NoError(s, need[store.Dispatcher](s).SetQueue(s.ctx, store.SetQueueRequest{Name: queue, Paused: &paused}))
}

// enqueue creates the runs prefix0 to prefix(n-1).
func (s *subject) enqueue(prefix string, n int, edits ...edit) {
	s.Helper()
	for i := range n {
		s.create(fmt.Sprint(prefix, i), edits...)
	}
}

func queueRecords(s *subject) {
	d := need[store.Dispatcher](s.peer())
	queues := func() []store.Queue {
		got, err := d.Queues(s.ctx, store.QueuesRequest{})
		require.NoError(s, err)
		return got
	}
	require.Empty(s, queues())
	limits := store.Limits{Concurrency: 1, PerKey: 2, Rate: 3, Per: 1000*time.Hour + time.Microsecond}
	s.limit("b", limits)
	s.pause("b", true)
	s.pause("a", true)
	s.limit("a", limits)
	s.limit("a", store.Limits{PerKey: 7})
	s.pause("Z", true)
	s.pause("Z", false)
	for _, name := range []string{oddText, "b"} {
		require.NoError(s, d.SetQueue(s.ctx, store.SetQueueRequest{Name: name}))
	}
	require.Equal(s, []store.Queue{
		{Name: oddText},
		{Name: "Z"},
		{Name: "a", Limits: store.Limits{PerKey: 7}, Paused: true},
		{Name: "b", Limits: limits, Paused: true},
	}, queues())
}

func queueConcurrency(s *subject) {
	s.limit("q", store.Limits{Concurrency: 3})
	p := s.peer()
	outsider := p.own("outsider", on("q"), of("other"), status(store.Compensating))
	s.enqueue("run", 7, on("q"))
	s.enqueue("free", 2, on("unrecorded"))

	taken := s.takeAll("run0", "run1", "free0", "free1")
	require.True(s, taken.Held)
	require.True(s, p.takeAll().Held)
	require.True(s, s.take(store.TakeRequest{RunID: "run6"}).Held)

	s.leave(taken.Runs[0].Claim(), store.Completed)
	p.takeAll("run2")
	s.set(taken.Runs[1].Claim(), store.Waiting)
	p.takeAll("run3")
	p.leave(outsider, store.Compensated)
	s.takeAll("run4")

	s.limit("q", store.Limits{Concurrency: 1})
	p.takeAll()
	s.limit("q", store.Limits{Concurrency: 5})
	require.False(s, p.takeAll("run5", "run6").Held)
	require.False(s, p.takeAll().Held, "a full queue with nothing due holds nothing")
}

func deadOwnerHoldsNoPlace(s *subject) {
	s.limit("q", store.Limits{Concurrency: 1, PerKey: 1})
	victim := s.other()
	victim.own("dead", on("q"), key("k"), of("other"))
	s.create("next", on("q"), key("k"))
	s.takeAll()
	victim.die(s, "dead")
	s.takeAll("next")
}

func queuePerKey(s *subject) {
	s.limit("q", store.Limits{PerKey: 1})
	s.limit("r", store.Limits{PerKey: 2})
	long := string(noise(3, 4095))
	s.enqueue("a", 2, on("q"), key(long+"a"))
	s.enqueue("b", 2, on("q"), key(long+"b"))
	s.enqueue("keyless", 2, on("q"))
	s.enqueue("r", 3, on("r"), key(long+"a"))

	taken := s.takeAll("a0", "b0", "keyless0", "keyless1", "r0", "r1")
	require.True(s, taken.Held)
	p := s.peer()
	require.True(s, p.takeAll().Held)
	s.leave(taken.Runs[1].Claim(), store.Failed)
	p.takeAll("b1")
}

func queueRate(s *subject) {
	s.limit("q", store.Limits{Rate: 3, Per: time.Minute})
	s.enqueue("run", 9, on("q"))
	at := func(d time.Duration) store.TakeRequest { return store.TakeRequest{Now: now.Add(d)} }
	const tick = time.Microsecond

	first := s.take(store.TakeRequest{Limit: 1}, "run0").Runs[0]
	taken := s.take(at(40*time.Second), "run1", "run2")
	require.True(s, taken.Held)
	s.nextBy(taken, now.Add(40*time.Second), now.Add(time.Minute+tick))

	// Neither the end of a run, its deletion nor a new Store refills the budget.
	s.leave(first.Claim(), store.Completed)
	s.discard(first.ID)
	s.limit("q", store.Limits{Rate: 3, Per: time.Minute})
	p := s.peer()
	taken = p.take(at(time.Minute - tick))
	require.True(s, taken.Held)
	s.nextBy(taken, now.Add(time.Minute-tick), now.Add(time.Minute+tick))

	p.take(at(time.Minute+tick), "run3")
	s.take(at(100*time.Second - tick))
	s.take(at(100*time.Second+tick), "run4", "run5")
	s.take(at(time.Hour), "run6", "run7", "run8")
	s.create("more", on("q"))
	s.take(at(time.Hour))
}

func queueRateAfterAWait(s *subject) {
	s.limit("q", store.Limits{Rate: 1, Per: time.Minute})
	s.enqueue("run", 2, on("q"))
	later := now.Add(time.Hour)
	s.take(store.TakeRequest{Clock: func() time.Time { return later }}, "run0")
	s.take(store.TakeRequest{Now: later.Add(time.Second)})
	s.take(store.TakeRequest{Now: later.Add(2 * time.Minute)}, "run1")
}

func queuePause(s *subject) {
	s.limit("q", store.Limits{Concurrency: 1})
	s.pause("q", true)
	s.enqueue("run", 2, on("q"))
	s.create("free")
	require.False(s, s.takeAll("free").Held)
	s.take(store.TakeRequest{RunID: "run0"})

	s.peer().pause("q", false)
	s.takeAll("run0")
	s.pause("q", true)
	require.False(s, s.takeAll().Held, "runs on a paused queue do not count, even if it is full")
}

func heldRunsDoNotBlockOthers(s *subject) {
	s.limit("full", store.Limits{Concurrency: 1})
	s.limit("keyed", store.Limits{PerKey: 1})
	s.limit("slow", store.Limits{Rate: 1, Per: time.Hour})
	s.pause("paused", true)
	s.enqueue("full", 40, on("full"))
	s.enqueue("slow", 40, on("slow"))
	s.enqueue("paused", 40, on("paused"))
	s.enqueue("suspect", 40, crashes(5))
	s.enqueue("keyed", 140, on("keyed"), key("busy"))
	s.create("other key", on("keyed"), key("idle"))
	s.create("last", priority(-1))

	s.take(store.TakeRequest{Limit: 3, SuspectAt: 5}, "full0", "slow0", "keyed0")
	s.take(store.TakeRequest{Limit: 1, SuspectAt: 5}, "other key")
	s.take(store.TakeRequest{Limit: 1, SuspectAt: 5}, "last")
}

func limitsUnderRace(s *subject) {
	for name, limits := range map[string]store.Limits{
		"c": {Concurrency: 3}, "k": {PerKey: 3}, "r": {Rate: 3, Per: time.Hour},
	} {
		s.limit(name, limits)
		s.enqueue(name, 12, on(name), key("k"))
		assert.Len(s, s.takeTogether(), 3, "%+v", limits)
	}
}

func readmission(s *subject) {
	d := need[store.Dispatcher](s)
	s.limit("q", store.Limits{Concurrency: 1, Rate: 2, Per: time.Hour})
	s.enqueue("run", 3, on("q"))
	first := s.takeAll("run0").Runs[0]
	s.commit(store.CommitRequest{Claim: first.Claim(), State: &store.State{Status: store.Waiting, Due: now.AddDate(1, 0, 0)}})
	second := s.takeAll("run1").Runs[0]

	back := store.TakeRequest{RunID: first.ID, Epoch: first.Epoch, Limit: 1}
	require.True(s, s.take(back).Held)
	require.Equal(s, store.Waiting, s.get(first.ID).Status)

	s.leave(second.Claim(), store.Completed)
	s.takeAll() // The rate is spent.
	again := s.take(back, "run0").Runs[0]
	require.Equal(s, first.Epoch, again.Epoch)
	require.Equal(s, store.Running, again.Status)
	require.Equal(s, store.Running, s.get(first.ID).Status)
	s.take(store.TakeRequest{Now: now.Add(2 * time.Hour)}) // It has the place again.

	s.leave(first.Claim(), store.Waiting)
	_, err := d.Take(s.ctx, complete(back))
	require.ErrorIs(s, err, store.ErrLost, "a released claim")
	s.acquire(first.ID)
	_, err = d.Take(s.ctx, complete(back))
	require.ErrorIs(s, err, store.ErrLost, "an earlier claim")
	_, err = d.Take(s.ctx, complete(store.TakeRequest{RunID: "unknown", Epoch: first.Epoch}))
	require.ErrorIs(s, err, store.ErrLost, "a missing run")
}
