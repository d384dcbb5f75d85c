package storetest

import (
	"context"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var watchCases = []testCase{
	{"SeesEarlierChanges", seesEarlierChanges},
	{"SeesChangeWhileWaiting", seesChangeWhileWaiting},
	{"EndsWithContext", watchEndsWithContext},
}

func (s *subject) watch(w store.Watcher, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(s.ctx, limit)
	defer cancel()
	return w.Watch(ctx, store.WatchRequest{})
}

// settle uses up old news, so that it cannot pass for the next change. It gives
// up on a store that keeps returning without cause, as a store may.
func (s *subject) settle(w store.Watcher) {
	for range 5 {
		if s.watch(w, 30*time.Millisecond) != nil {
			return
		}
	}
}

func seesEarlierChanges(s *subject) {
	w, actor := need[store.Watcher](s), s.other()
	actor.create("first")
	require.NoError(s, s.watch(w, s.patience), "a run created before the first Watch")

	sees := func(what string, change func()) {
		s.Helper()
		s.settle(w)
		change()
		require.NoError(s, s.watch(w, s.patience), "Watch missed %s", what)
	}
	var claim store.Claim
	sees("a new run", func() { claim = actor.own("run") })
	sees("a new status", func() { actor.set(claim, store.Waiting) })
	if _, ok := s.Store.(store.Signaler); ok {
		sees("a signal", func() { actor.send(store.SendRequest{RunID: "run"}) })
		sees("a cancellation", func() { actor.cancel("run", "why") })
	}
	sees("a release", func() { actor.commit(store.CommitRequest{Claim: claim, Release: true}) })
	sees("a deletion", func() { actor.discard("run") })
	if _, ok := s.Store.(store.Dispatcher); ok {
		sees("a queue's limits", func() { actor.limit("q", store.Limits{Concurrency: 1}) })
		sees("a queue's pause", func() { actor.pause("q", true) })
		sees("a run being taken", func() { actor.takeAll("first") })
	}
	if _, ok := s.Store.(store.Scheduler); ok {
		sees("a scheduled run", func() { actor.setSchedule("s", 0, []byte("1"), s.request("tick")) })
	}
	actor.own("orphan")
	sees("a Store's death", actor.close)
}

func seesChangeWhileWaiting(s *subject) {
	w, actor := need[store.Watcher](s), s.other()
	s.settle(w)
	result := make(chan error, 1)
	go func() { result <- s.watch(w, s.patience) }()
	actor.create("run")
	require.NoError(s, <-result)
}

func watchEndsWithContext(s *subject) {
	w := need[store.Watcher](s)
	s.eventually("Watch gives an error when its context ends", func() bool { return s.watch(w, time.Millisecond) != nil })
}
