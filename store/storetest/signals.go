package storetest

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var signalCases = []testCase{
	{"Mailbox", mailbox},
	{"Deduplication", deduplication},
	{"SendRace", sendRace},
	{"UnknownAndFinishedRuns", unknownAndFinishedRuns},
	{"KeptSignals", keptSignals},
	{"KeepRacesCreate", keepRacesCreate},
	{"DropSignals", dropSignals},
	{"Cancel", cancelRun},
	{"DeleteTakesSignals", deleteTakesSignals},
	{"Asking", asking},
}

// send sends a signal, which is named "go" unless it has a name, and reports
// whether it was a duplicate.
func (s *subject) send(req store.SendRequest) bool {
	s.Helper()
	if req.Name == "" {
		req.Name = "go"
	}
	if req.Now.IsZero() {
		req.Now = now
	}
	duplicate, err := need[store.Signaler](s).Send(s.ctx, req)
	require.NoError(s, err)
	return duplicate
}

func (s *subject) signals(id string, names ...string) []store.Signal {
	s.Helper()
	signals, err := need[store.Signaler](s).Signals(s.ctx, store.SignalsRequest{RunID: id, Names: names})
	require.NoError(s, err)
	return signals
}

func (s *subject) cancel(id, reason string) {
	s.Helper()
	require.NoError(s, need[store.Signaler](s).Cancel(s.ctx, store.CancelRequest{RunID: id, Reason: reason}))
}

// receive consumes a run's signals named "go", and returns their payloads.
func (s *subject) receive(claim store.Claim) []string {
	s.Helper()
	var (
		got  []string
		last int64
	)
	for {
		next := s.signals(claim.RunID, "go")
		if len(next) == 0 {
			return got
		}
		require.Len(s, next, 1)
		require.Greater(s, next[0].ID, last, "signal IDs are positive and rise")
		got, last = append(got, string(next[0].Payload)), next[0].ID
		s.commit(store.CommitRequest{Claim: claim, Consume: []int64{last}})
	}
}

func payloads(signals []store.Signal) []string {
	return project(signals, func(s store.Signal) string { return string(s.Payload) })
}

func mailbox(s *subject) {
	need[store.Signaler](s)
	id := oddIDs()[len(oddIDs())-2]
	claim, neighbour, p := s.own(id), s.own("neighbour"), s.peer()
	wakes := s.get(id).Wakes
	require.Empty(s, s.signals(id, "a"))
	for i, name := range []string{"b", "a", "b", "A", "a"} {
		// The order is that of sending, whatever the senders' clocks say.
		p.send(store.SendRequest{RunID: id, Name: name, Payload: fmt.Append(nil, i), Now: now.AddDate(0, 0, -i)})
	}
	require.Equal(s, wakes+5, s.get(id).Wakes)
	require.Empty(s, s.signals("neighbour", "a", "b"))
	require.Empty(s, s.signals(id))

	first := s.signals(id, "a", "b", "none")
	require.Equal(s, []string{"0", "1"}, payloads(first))
	require.Equal(s, "a", first[1].Name)
	s.sameTime(now.AddDate(0, 0, -1), first[1].Sent, "Sent")

	both := []int64{first[0].ID, first[1].ID}
	s.commit(store.CommitRequest{Claim: neighbour, Consume: both})
	require.ErrorIs(s, s.Commit(s.ctx, store.CommitRequest{Claim: store.Claim{RunID: id}, Consume: both}), store.ErrLost)
	require.Equal(s, []string{"0", "1"}, payloads(s.signals(id, "a", "b")), "only the run's owner consumes")
	s.commit(store.CommitRequest{Claim: claim, Consume: both})
	require.Equal(s, []string{"2", "3", "4"}, payloads(p.signals(id, "a", "b", "A")))

	for name, want := range map[string][]byte{oddText: oddJSON("signal"), "big": bigJSON(1, 1<<20), "empty": nil} {
		sent := plain(want)
		s.send(store.SendRequest{RunID: id, Name: name, Payload: sent})
		scribble(sent)
		for range 2 {
			got := s.signals(id, name)
			require.Len(s, got, 1)
			s.sameBytes(want, got[0].Payload, "Payload")
			scribble(got[0].Payload)
		}
	}
}

func deduplication(s *subject) {
	need[store.Signaler](s)
	claim := s.own("run")
	s.own("neighbour")
	keyed := store.SendRequest{RunID: "run", Key: "k", Payload: []byte("1")}
	require.False(s, s.send(keyed))
	wakes := s.get("run").Wakes
	keyed.Payload = []byte("2")
	require.True(s, s.peer().send(keyed))
	require.Equal(s, wakes, s.get("run").Wakes, "a duplicate wakes nothing")
	require.Equal(s, []string{"1"}, s.receive(claim))
	require.True(s, s.send(keyed), "the key outlives delivery")

	require.False(s, s.send(store.SendRequest{RunID: "run", Name: "other", Key: "k"}))
	require.False(s, s.send(store.SendRequest{RunID: "neighbour", Key: "k"}))
	for _, want := range []bool{false, true} {
		for _, key := range oddIDs() {
			require.Equal(s, want, s.send(store.SendRequest{RunID: "neighbour", Key: key}), "key %.20q", key)
		}
	}
	require.Empty(s, s.receive(claim))

	s.leave(claim, store.Completed)
	require.True(s, s.send(keyed), "the key outlives the run's end")
}

func sendRace(s *subject) {
	signalers := []store.Signaler{need[store.Signaler](s), need[store.Signaler](s.peer())}
	claim := s.own("run")
	wakes := s.get("run").Wakes
	var fresh atomic.Int32
	together(6, func(i int) {
		for _, key := range []string{"same", ""} {
			duplicate, err := signalers[i%2].Send(s.ctx, store.SendRequest{RunID: "run", Name: "go", Key: key, Now: now})
			if assert.NoError(s, err) && !duplicate {
				fresh.Add(1)
			}
		}
	})
	require.EqualValues(s, 7, fresh.Load())
	require.Len(s, s.receive(claim), 7)
	require.Equal(s, wakes+7, s.get("run").Wakes)
}

func unknownAndFinishedRuns(s *subject) {
	x := need[store.Signaler](s)
	_, err := x.Send(s.ctx, store.SendRequest{RunID: "unknown", Name: "go", Now: now})
	require.ErrorIs(s, err, store.ErrNotFound)
	require.ErrorIs(s, x.Cancel(s.ctx, store.CancelRequest{RunID: "unknown", Reason: "why"}), store.ErrNotFound)
	require.Empty(s, s.create("unknown").Cancel)
	require.Empty(s, s.signals("unknown", "go"))

	for _, st := range allStatuses {
		id := string(st)
		s.own(id, status(st))
		before := s.get(id)
		_, sendErr := x.Send(s.ctx, store.SendRequest{RunID: id, Name: "go", Key: "k", Keep: true, Now: now})
		cancelErr := x.Cancel(s.ctx, store.CancelRequest{RunID: id, Reason: "why"})
		if !st.Finished() {
			require.NoError(s, sendErr, id)
			require.NoError(s, cancelErr, id)
			continue
		}
		require.ErrorIs(s, sendErr, store.ErrFinished, id)
		require.ErrorIs(s, cancelErr, store.ErrFinished, id)
		require.Empty(s, s.signals(id, "go"))
		s.sameRun(before, s.get(id))
	}
}

func keptSignals(s *subject) {
	early := store.SendRequest{RunID: "run", Key: "k", Payload: []byte("1"), Keep: true}
	require.False(s, s.send(early))
	require.True(s, s.send(early))
	s.send(store.SendRequest{RunID: "run", Payload: []byte("2"), Keep: true})
	require.Empty(s, s.list(store.RunsRequest{}), "a kept signal makes no run")

	claim := s.own("run")
	require.True(s, s.send(early))
	s.send(store.SendRequest{RunID: "run", Payload: []byte("3")})
	require.Equal(s, []string{"1", "2", "3"}, s.receive(claim))
}

func keepRacesCreate(s *subject) {
	x := need[store.Signaler](s.peer())
	for round := range 10 {
		req := s.request(fmt.Sprint("run", round))
		var errs [2]error
		together(2, func(i int) {
			if i == 0 {
				_, _, errs[i] = s.Create(s.ctx, req)
			} else {
				_, errs[i] = x.Send(s.ctx, store.SendRequest{RunID: req.ID, Name: "go", Keep: true, Now: now})
			}
		})
		require.Equal(s, [2]error{}, errs)
		require.Len(s, s.signals(req.ID, "go"), 1)
	}
}

func dropSignals(s *subject) {
	need[store.Signaler](s)
	claim := s.own("run")
	s.own("neighbour")
	s.send(store.SendRequest{RunID: "run", Key: "delivered"})
	s.receive(claim)
	s.send(store.SendRequest{RunID: "run", Key: "waiting"})
	s.send(store.SendRequest{RunID: "neighbour"})
	s.cancel("run", "why")

	s.commit(store.CommitRequest{Claim: claim, DropFrom: 1})
	require.Len(s, s.signals("run", "go"), 1, "dropping steps spares signals")
	s.commit(store.CommitRequest{Claim: claim, DropSignals: true})
	require.Empty(s, s.signals("run", "go"))
	require.False(s, s.send(store.SendRequest{RunID: "run", Key: "delivered"}))
	require.False(s, s.send(store.SendRequest{RunID: "run", Key: "waiting"}))
	require.Len(s, s.signals("neighbour", "go"), 1)
	require.Equal(s, "why", s.get("run").Cancel)
}

func cancelRun(s *subject) {
	need[store.Signaler](s)
	claim := s.own("run")
	want := s.get("run")
	s.peer().cancel("run", oddText)
	want.Cancel, want.Wakes = oddText, want.Wakes+1
	s.sameRun(want, s.get("run"))

	s.cancel("run", "second")
	want.Wakes++
	s.sameRun(want, s.get("run"))

	s.commit(store.CommitRequest{Claim: claim, Spec: &want.Spec, State: &store.State{Status: store.Interrupted}, Release: true})
	run := s.acquire("run")
	require.Equal(s, oddText, run.Cancel)
	require.Equal(s, want.Wakes, run.Wakes)

	s.commit(store.CommitRequest{Claim: run.Claim(), DropCancel: true})
	require.Empty(s, s.get("run").Cancel)
	s.cancel("run", "third")
	require.Equal(s, "third", s.get("run").Cancel)
}

func deleteTakesSignals(s *subject) {
	need[store.Signaler](s)
	s.send(store.SendRequest{RunID: "run", Key: "kept", Keep: true})
	s.create("run")
	s.send(store.SendRequest{RunID: "run", Key: "k"})
	s.cancel("run", "why")
	s.discard("run")

	require.Empty(s, s.create("run").Cancel)
	require.Empty(s, s.signals("run", "go"))
	require.False(s, s.send(store.SendRequest{RunID: "run", Key: "k"}))
	require.False(s, s.send(store.SendRequest{RunID: "run", Key: "kept"}))
}

func asking(s *subject) {
	x := need[store.Signaler](s)
	page := func(after string, limit int) []string {
		got, err := x.Asking(s.ctx, store.AskingRequest{After: after, Limit: limit})
		require.NoError(s, err)
		return got
	}
	ask := func(id string) store.Claim {
		claim := s.own(id)
		s.write(claim, stepWith(1, store.StepAsking), stepWith(2, store.StepAsking))
		return claim
	}
	require.Empty(s, page("", 10))
	long := "l" + string(noise(2, 4094))
	want := []string{"\xff", "b", long + "2", "a\x00", "B", long + "1", "a"}
	for _, id := range want {
		ask(id)
	}
	s.leave(ask("blocked"), store.Blocked)
	want = append(want, "blocked")
	slices.Sort(want)

	s.leave(ask("finished"), store.Cancelled)
	s.write(ask("answered"), step(1), step(2))
	s.commit(store.CommitRequest{Claim: ask("dropped"), Drop: []int64{1}, DropFrom: 2})
	s.write(s.own("waiting"), stepWith(1, store.StepWaiting))
	s.leave(ask("deleted"), store.Waiting)
	s.discard("deleted")

	require.Equal(s, want, page("", 100))
	require.Equal(s, want[:3], page("", 3))
	for i := range len(want) - 1 {
		require.Equal(s, want[i+1:i+2], page(want[i], 1))
	}
	require.Empty(s, page("\xff", 1))
}
