package model

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"
)

// outcome is how a call ended, as the workflow saw it.
type outcome string

const (
	succeeded outcome = "succeeded"
	failed    outcome = "failed"
	cutOff    outcome = "cut off"
)

// entry is what the ledger knows of one call.
type entry struct {
	node *Node
	run  string
	// phase is the last in which the call began.
	phase int
	// step is its step's name. It first began at the time first, and at the ledger's count firstAt.
	step    string
	firstAt int
	first   time.Time
	// seen is its outcome since then, if the workflow has been given one, at the count seenAt.
	seen   outcome
	seenAt int
	// before is the outcome that it had when it began again within one phase.
	before outcome
	// effects counts the times that its function did its work.
	effects int
	// key is its idempotency key.
	key string
	// booked means that it has an effect that its undo has not taken back, and undone
	// that the undo has run since, after so many mishaps.
	booked, undone bool
	undoneAfter    int
	// restarts counts the times that its run was compensated and began again.
	restarts int
}

// ledger is what has happened in the world outside the store.
type ledger struct {
	mu    sync.Mutex
	count int
	calls map[string]*entry
	phase int
	// timedOutAt is the count at which the run last timed out.
	timedOutAt int
	// mishaps counts those that have ended a process, and ending means that one is doing so.
	mishaps int
	ending  bool
	// decided holds what each construct last came to, and decidedIn the phase of that.
	decided   map[string]string
	decidedIn map[string]int
	// startedOver holds the phase in which each child last did.
	startedOver map[string]int
	// lastBegan holds the count at which each run last began a call.
	lastBegan map[string]int
	// keys holds the call that has each idempotency key.
	keys  map[string]string
	flags map[string]chan struct{}
	// had holds what has happened once, and inside is the call in the queue of one place.
	had    map[string]bool
	inside string
	wrongs []string
	// settled means that nothing is retried in this phase.
	settled bool
	log     []string
}

func newLedger() *ledger {
	return &ledger{
		calls: map[string]*entry{}, decided: map[string]string{}, decidedIn: map[string]int{}, lastBegan: map[string]int{},
		startedOver: map[string]int{}, had: map[string]bool{},
		keys:  map[string]string{},
		flags: map[string]chan struct{}{}, phase: 1, settled: true,
	}
}

func (l *ledger) wrong(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wrongLocked(format, args...)
}

func (l *ledger) wrongLocked(format string, args ...any) {
	l.wrongs = append(l.wrongs, fmt.Sprintf(format, args...))
	l.noteLocked("WRONG: "+format, args...)
}

func (l *ledger) note(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.noteLocked(format, args...)
}

func (l *ledger) noteLocked(format string, args ...any) {
	l.count++
	l.log = append(l.log, time.Now().Format("02 15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (l *ledger) entryLocked(id string, n *Node, run string) *entry {
	if l.calls[id] == nil {
		l.calls[id] = &entry{node: n}
	}
	l.calls[id].run = run
	return l.calls[id]
}

// began notes that an attempt or a wait starts, of a call that was made at an instant.
func (l *ledger) began(id string, n *Node, run, step string, at time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entryLocked(id, n, run)
	l.noteLocked("%s begins", id)
	switch {
	case n.Kind == Sleep:
	case e.seen == succeeded:
		l.wrongLocked("%s runs again after it succeeded", id)
	case e.seen != "" && e.phase == l.phase && l.settled:
		l.wrongLocked("%s runs again after it was %s, and nothing was retried", id, e.seen)
	case e.phase == l.phase && e.seen != "":
		e.before = e.seen
	}
	if e.first.IsZero() {
		e.first, e.firstAt = at, l.count
	}
	e.phase, e.step, e.seen, l.lastBegan[run] = l.phase, step, "", l.count
}

// processEnded notes a mishap. A call that was cut off still counts as in flight until
// its run begins another.
func (l *ledger) processEnded() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.mishaps, l.ending = l.mishaps+1, false
	for _, e := range l.calls {
		if e.seen == cutOff && e.phase == l.phase && e.seenAt > l.lastBegan[e.run] {
			e.seen = ""
		}
	}
}

// worked notes that a call's function has had its effect.
func (l *ledger) worked(id, key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.calls[id]
	if e.effects++; e.node.Kind == Once && e.effects > 1+e.restarts {
		l.wrongLocked("%s is AtMostOnce, and has had its effect twice", id)
	}
	if e.key != "" && e.key != key {
		l.wrongLocked("%s has another idempotency key than before", id)
	}
	if other := l.keys[key]; other != "" && other != id {
		l.wrongLocked("%s has the idempotency key of %s", id, other)
	}
	if e.key, l.keys[key] = key, id; e.node.Undo == 1 {
		e.booked, e.undone = true, false
	}
}

// saw notes what the workflow was given for a call.
func (l *ledger) saw(id string, n *Node, run string, o outcome, value string, lasts time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entryLocked(id, n, run)
	switch {
	case o == succeeded && value != id:
		l.wrongLocked("%s got the result of %s", id, value)
	case o == succeeded && e.first.IsZero():
		l.wrongLocked("%s succeeded and never began", id)
	case o == succeeded && time.Since(e.first) < lasts:
		l.wrongLocked("%s was cut short", id)
	case e.seen != "" && e.seen != o && (e.seen == succeeded || l.settled):
		l.wrongLocked("%s had %s, and on a replay has %s", id, e.seen, o)
	}
	if e.seen != o {
		l.noteLocked("%s has %s", id, o)
		if e.seen, e.seenAt = o, l.count; o == succeeded && n.Undo > 0 && !e.undone {
			e.booked = true
		}
	}
}

// undid notes that a call's undo has run.
func (l *ledger) undid(id string, n *Node, run string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entryLocked(id, n, run)
	if l.noteLocked("%s is undone", id); e.undone && e.undoneAfter == l.mishaps && !l.ending {
		l.wrongLocked("%s is undone twice", id)
	}
	e.booked, e.undone, e.undoneAfter = false, true, l.mishaps
}

// restart forgets the calls of a child that was compensated, and begins again.
func (l *ledger) restart(child, run string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.noteLocked("%s starts over", child)
	l.startedOver[child] = l.phase
	for id, e := range l.calls {
		if !strings.HasPrefix(id, child+"/") || l.keptLocked(id, child) {
			continue
		}
		// The undos of a run that has completed have lapsed.
		if e.booked && e.run == run {
			l.wrongLocked("%s starts over while %s is not undone", child, id)
		}
		*e = entry{node: e.node, run: e.run, effects: e.effects, restarts: e.restarts + 1}
	}
	for id := range l.flags {
		if strings.Contains(id, child+"/") {
			delete(l.flags, id)
		}
	}
}

// keptLocked reports whether a call is below a child that has an ID of its own, and so
// is not new when an ancestor starts over.
func (l *ledger) keptLocked(id, ancestor string) bool {
	for end := strings.LastIndexByte(id, '/'); end > len(ancestor); end = strings.LastIndexByte(id[:end], '/') {
		if l.lastBegan[id[:end]] > 0 { // Such a child's run has its call's identity as its ID.
			return true
		}
	}
	return false
}

// decide notes what a construct came to, which a replay must not change.
func (l *ledger) decide(id, what string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if before := l.decided[id]; l.decidedIn[id] == l.phase && before != what && l.settled {
		l.wrongLocked("%s came to %q, and on a replay to %q", id, before, what)
	}
	l.decided[id], l.decidedIn[id] = what, l.phase
}

// flag returns a channel that is closed once raise has been called with the name.
func (l *ledger) flag(name string) chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.flags[name] == nil {
		l.flags[name] = make(chan struct{})
	}
	return l.flags[name]
}

func (l *ledger) raise(name string) {
	c := l.flag(name)
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-c:
	default:
		close(c)
	}
}

func (l *ledger) await(ctx context.Context, name string) error {
	select {
	case <-l.flag(name):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
