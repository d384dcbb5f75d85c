package storetest

import (
	"fmt"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var wakeCases = []testCase{
	{"SleepsUntilDue", sleepsUntilDue},
	{"SignalAndCancelWake", signalAndCancelWake},
	{"WakeMovesOnlyWaitingRuns", wakeMovesOnlyWaitingRuns},
	{"AwaitedOutcomeWakes", awaitedOutcomeWakes},
	{"AwaitedDeletionWakes", awaitedDeletionWakes},
	{"WakesPassUpward", wakesPassUpward},
	{"Circles", wakeCircles},
	{"ReleaseMayWake", releaseMayWake},
	{"AwaitsEndWithNextState", awaitsEndWithNextState},
	{"MissedOutcome", missedOutcome},
	{"MissedSignal", missedSignal},
	{"RacesOutcome", suspendRacesOutcome},
	{"RacesSignal", suspendRacesSignal},
}

// alarm is when a suspended run is due if nothing wakes it.
var alarm = now.Add(24 * time.Hour)

// suspension reads a run and those that it awaits, and returns the commit that
// suspends it.
func (s *subject) suspension(claim store.Claim, awaits ...string) store.CommitRequest {
	s.Helper()
	need[store.Dispatcher](s)
	return store.CommitRequest{
		Claim: claim, State: &store.State{Status: store.Waiting, Due: alarm}, Release: true,
		Suspend: &store.Suspend{
			Wakes:  s.get(claim.RunID).Wakes,
			Awaits: project(awaits, func(id string) store.Await { return store.Await{RunID: id, Wakes: s.get(id).Wakes} }),
		},
	}
}

// suspend suspends a run, and returns it as it sleeps.
func (s *subject) suspend(claim store.Claim, awaits ...string) store.Run {
	s.Helper()
	req := s.suspension(claim, awaits...)
	s.commit(req)
	run := s.get(claim.RunID)
	require.False(s, run.Owned)
	require.Equal(s, store.Waiting, run.Status)
	require.Equal(s, req.Suspend.Wakes, run.Wakes, "woken without cause")
	s.sameTime(alarm, run.Due, "Due")
	return run
}

func (s *subject) asleep(before store.Run) {
	s.Helper()
	s.sameRun(before, s.get(before.ID))
}

// woken checks that a suspended run has been woken, and returns how often.
func (s *subject) woken(before store.Run) int {
	s.Helper()
	run := s.get(before.ID)
	require.Greater(s, run.Wakes, before.Wakes, "%.40q was not woken", run.ID)
	require.Equal(s, store.Waiting, run.Status)
	s.sameTime(run.Created, run.Due, "the Due of a woken run")
	return int(run.Wakes - before.Wakes)
}

func sleepsUntilDue(s *subject) {
	s.suspend(s.own("run"))
	s.nextBy(s.takeAll(), now, alarm)
	s.take(store.TakeRequest{Now: alarm}, "run")
}

func signalAndCancelWake(s *subject) {
	signalled, cancelled, spared := s.suspend(s.own("signalled")), s.suspend(s.own("cancelled")), s.suspend(s.own("spared"))
	endless := s.suspension(s.own("endless"))
	endless.State.Due = time.Time{}
	s.commit(endless)
	s.take(store.TakeRequest{Now: alarm.Add(-time.Second)})

	p := s.peer()
	p.send(store.SendRequest{RunID: "signalled"})
	p.send(store.SendRequest{RunID: "endless"})
	p.cancel("cancelled", "why")
	require.Equal(s, 1, s.woken(signalled))
	require.Equal(s, 1, s.woken(cancelled))
	s.asleep(spared)
	s.takeAll("signalled", "cancelled", "endless")
}

func wakeMovesOnlyWaitingRuns(s *subject) {
	need[store.Dispatcher](s)
	s.create("delayed", due(alarm))
	s.create("blocked", status(store.Blocked), due(time.Time{}))
	s.own("owned", status(store.Waiting), due(alarm))
	for _, id := range []string{"delayed", "blocked", "owned"} {
		want := s.get(id)
		s.send(store.SendRequest{RunID: id})
		s.cancel(id, "why")
		want.Wakes, want.Cancel = want.Wakes+2, "why"
		s.sameRun(want, s.get(id))
	}
}

func awaitedOutcomeWakes(s *subject) {
	need[store.Dispatcher](s)
	p := s.peer()
	for _, st := range allStatuses {
		child := p.own("child\xff" + string(st) + string(noise(4, 4000)))
		first, second := s.suspend(s.own("first "+string(st)), child.RunID), s.suspend(s.own("second "+string(st)), child.RunID)
		p.write(child, step(1))
		p.set(child, st)
		for _, waiter := range []store.Run{first, second} {
			if st.Finished() || st == store.Blocked {
				require.Equal(s, 1, s.woken(waiter), st)
			} else {
				s.asleep(waiter)
			}
		}
	}
}

func awaitedDeletionWakes(s *subject) {
	s.create("child")
	live := s.own("live")
	waiter := s.suspend(s.own("parent"), "live", "child")
	require.Empty(s, s.remove(live))
	s.asleep(waiter)
	s.peer().discard("child")
	require.Equal(s, 1, s.woken(waiter))
}

func wakesPassUpward(s *subject) {
	leaf := s.own("leaf")
	chain := []store.Run{s.suspend(s.own("run0"), "leaf")}
	for i := range 5 {
		chain = append(chain, s.suspend(s.own(fmt.Sprint("run", i+1)), chain[i].ID))
	}
	s.leave(leaf, store.Completed)
	for _, run := range chain {
		require.Equal(s, 1, s.woken(run))
	}
	if _, ok := s.Store.(store.Signaler); !ok {
		return
	}

	s.own("running")
	middle := s.suspend(s.own("middle"), "running")
	top := s.suspend(s.own("top"), "middle")
	s.send(store.SendRequest{RunID: "top"})
	s.asleep(middle)
	s.cancel("running", "why")
	require.Equal(s, 1, s.woken(middle))
	require.Equal(s, 2, s.woken(top))
}

func wakeCircles(s *subject) {
	a, b, c, self, trigger := s.own("a"), s.own("b"), s.own("c"), s.own("self"), s.own("trigger")
	circle := []store.Run{s.suspend(a, "b"), s.suspend(b, "c", "a"), s.suspend(c, "a", "trigger"), s.suspend(self, "self", "a")}
	s.takeAll()
	s.leave(trigger, store.Failed)
	for _, run := range circle {
		s.woken(run)
	}
	s.takeAll("a", "b", "c", "self")
}

func releaseMayWake(s *subject) {
	child := s.suspend(s.own("child"))
	parent := s.suspend(s.own("parent"), "child")
	s.commit(store.CommitRequest{Claim: s.claim("child"), Release: true, Wake: true})
	require.Equal(s, 1, s.woken(child))
	s.woken(parent)
}

func awaitsEndWithNextState(s *subject) {
	first, second, third := s.own("first"), s.own("second"), s.own("third")
	parents := []string{"acquired", "taken", "deleted"}
	var waiters []store.Run
	for _, id := range parents {
		waiters = append(waiters, s.suspend(s.own(id), "first", "second", "third", "first"))
	}
	s.commit(store.CommitRequest{Claim: s.claim("acquired"), Release: true})
	s.leave(first, store.Completed)
	counts := project(waiters, s.woken)
	s.leave(second, store.Completed)
	for i, waiter := range waiters {
		require.Equal(s, counts[i]+1, s.woken(waiter), "awaits outlast a wake")
	}

	s.leave(s.claim("acquired"), store.Waiting)
	s.leave(s.take(store.TakeRequest{RunID: "taken"}, "taken").Runs[0].Claim(), store.Waiting)
	s.discard("deleted")
	s.create("deleted", status(store.Waiting), due(alarm))
	waiters = project(parents, s.get)
	s.leave(third, store.Completed)
	for _, waiter := range waiters {
		s.asleep(waiter)
	}
}

// missed checks that what happens between a run's last look and the commit that
// suspends it wakes the run, and a run that awaits it.
func (s *subject) missed(name string, happen func(parent, child store.Claim)) {
	s.Helper()
	parent, child := s.own(name+" parent"), s.own(name+" child")
	s.own(name + " sibling")
	above := s.suspend(s.own(name+" above"), parent.RunID)
	req := s.suspension(parent, name+" sibling", child.RunID)
	happen(parent, child)
	before := s.get(parent.RunID)
	s.commit(req)
	require.Equal(s, 1, s.woken(before), name)
	s.woken(above)
}

func missedOutcome(s *subject) {
	s.missed("finished", func(_, child store.Claim) { s.leave(child, store.Failed) })
	s.missed("blocked", func(_, child store.Claim) { s.leave(child, store.Blocked) })
	s.missed("deleted", func(_, child store.Claim) {
		s.leave(child, store.Pending)
		s.discard(child.RunID)
	})
}

func missedSignal(s *subject) {
	s.missed("signal", func(parent, _ store.Claim) { s.send(store.SendRequest{RunID: parent.RunID}) })
	s.missed("cancel", func(parent, _ store.Claim) { s.cancel(parent.RunID, "why") })
	s.missed("child woken", func(_, child store.Claim) { s.send(store.SendRequest{RunID: child.RunID}) })

	// Wakes that the run has seen do not wake it again.
	claim := s.own("seen")
	s.send(store.SendRequest{RunID: "seen"})
	s.suspend(claim, "child woken child")
}

// raceSuspension suspends a parent while an event that should wake it happens.
func (s *subject) raceSuspension(p *subject, event func(round int, parent, child store.Claim) error) {
	s.Helper()
	for round := range 16 {
		parent, child := s.own(fmt.Sprint("parent", round)), p.own(fmt.Sprint("child", round))
		before, req := s.get(parent.RunID), s.suspension(parent, child.RunID)
		var errs [2]error
		together(2, func(i int) {
			if i == round/2%2 {
				errs[i] = s.Commit(s.ctx, req)
			} else {
				errs[i] = event(round, parent, child)
			}
		})
		require.Equal(s, [2]error{}, errs)
		s.woken(before)
	}
}

func suspendRacesOutcome(s *subject) {
	p := s.peer()
	s.raceSuspension(p, func(_ int, _, child store.Claim) error {
		return p.Commit(s.ctx, store.CommitRequest{Claim: child, State: &store.State{Status: store.Completed}, Release: true})
	})
}

func suspendRacesSignal(s *subject) {
	p := s.peer()
	x := need[store.Signaler](p)
	s.raceSuspension(p, func(round int, parent, child store.Claim) error {
		_, err := x.Send(s.ctx, store.SendRequest{RunID: []string{parent.RunID, child.RunID}[round%2], Name: "go", Now: now})
		return err
	})
}
