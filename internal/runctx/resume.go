package runctx

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// A replay takes microseconds over what took hours, so it can put concurrent
// branches in an order that never happened. This file keeps that from mattering.

// stopCall is the checkpoint of a frame that failed fast.
func stopCall(why string, p OnChange) *Call {
	return &Call{Kind: steppath.Stop, Key: steppath.ID("at"), Sum: fingerprint.Strings(why), HasInput: true, Policy: Policy{OnChange: p}}
}

// StoppedAt returns what [Frame.NoteStop] recorded, or "". It is only a hint: the
// failure may since have been retried, or the code mended.
func (f *Frame) StoppedAt(ctx context.Context) string {
	if f.Scope == nil || !f.Resumed {
		return ""
	}
	if _, settled := f.Steps(steppath.Stop, "").Has(steppath.ID("at")); !settled {
		return ""
	}
	at, _ := Step[string](ctx, f.Scope, stopCall("", Reuse), nil) // An error is a halt, which the caller meets next.
	return at
}

// NoteStop records where a failure stopped the frame, so that a replay can wait
// for that failure before it starts anything that the failure prevented.
func (f *Frame) NoteStop(ctx context.Context, at string) {
	if f.Scope == nil {
		return
	}
	// It fails only in a run that is halted or cancelled, which starts nothing.
	_, _ = Step(context.WithoutCancel(ctx), f.Scope, stopCall(at, Reset), func(context.Context) (string, error) { return at, nil })
}

// hold keeps the other branches of a frame from doing anything new until its
// leader has returned, or does something new itself.
type hold struct {
	leader  string
	open    chan struct{}
	release func()
}

// HoldFor makes the branch with the segment the frame's leader. The caller calls
// release when that has returned.
func (f *Frame) HoldFor(segment string) (release func()) {
	h := &hold{leader: segment, open: make(chan struct{})}
	opened := sync.OnceFunc(func() { close(h.open) })
	// The leader's own code may be waiting for one of the others.
	limit := time.AfterFunc(5*time.Second, opened)
	h.release = func() {
		limit.Stop()
		opened()
	}
	f.hold = h
	return h.release
}

// awaitLeaders waits until no frame around the step holds it back.
func (l *Live) awaitLeaders(ctx context.Context) {
	for it := l.scope.item; it != nil; it = it.parent {
		switch {
		case it.hold == nil:
		case it.leads:
			it.hold.release()
		default:
			select {
			case <-it.hold.open:
			case <-ctx.Done():
			}
		}
	}
}

// turns orders the waits of a race that ended while the run was not being executed.
type turns struct {
	mu       sync.Mutex
	earliest time.Time
}

// TakeTurns makes the frame's branches those of a race.
func (f *Frame) TakeTurns() { f.turns = new(turns) }

// race returns the turns of the innermost race that a resumed wait is in, or nil.
func (l *Live) race() *turns {
	for it := l.scope.item; it != nil && l.Waiting(); it = it.parent {
		if it.turns != nil {
			return it.turns
		}
	}
	return nil
}

// awaitTurn holds back a wait that ended at an instant in the past for as long as
// it came after the earliest such wait of its race, up to a few seconds.
func (l *Live) awaitTurn(ctx context.Context, t *turns, ended time.Time) error {
	const gather, longest = 20 * time.Millisecond, 5 * time.Second
	c := &l.x.env.Clock
	if t == nil || ended.IsZero() || ended.After(c.Now()) {
		return nil
	}
	lead := func() time.Duration {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.earliest = clock.Earliest(t.earliest, ended)
		return min(ended.Sub(t.earliest), longest)
	}
	lead()
	// The check below covers the sleeps' errors.
	_ = c.Sleep(ctx, c.Now().Add(gather))
	_ = c.Sleep(ctx, c.Now().Add(lead()))
	l.x.mu.Lock()
	defer l.x.mu.Unlock()
	return l.refusedLocked(ctx)
}

// noteMended remembers that a step that had failed now succeeds. The workflow may
// take another path from here than the one on which the later checkpoints were made.
func (l *Live) noteMended() {
	x := l.x
	if scope, _, _ := steppath.Split(l.path); !l.reopened || l.seq >= x.journal.LastSeq || strings.Contains(scope, "#") {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.detail.MendedFrom == 0 || l.seq < x.detail.MendedFrom {
		x.detail.MendedFrom = l.seq
	}
	x.detail.MendedTo = x.journal.LastSeq
	x.dirty.Store(true)
}

// shiftedLocked returns an error if a new numbered call shows that the calls
// before it may have got checkpoints that were made for later ones.
func (x *Exec) shiftedLocked(c *Call, t *task, n int) error {
	if x.detail.MendedFrom == 0 || n != t.recorded.Len()+1 || c.Kind != "" && c.Kind != steppath.UUID ||
		strings.Contains(t.prefix, "#") || !t.recorded.HasBetween(x.detail.MendedFrom, x.detail.MendedTo) {
		return nil
	}
	name := steppath.Parse(t.prefix).Name
	return x.blockLocked(Describe(fmt.Sprintf("step %q is called more often now that a failed step before it has succeeded, so its numbered "+
		"checkpoints may belong to other items; give each call a StepID that names its item, check what has been done, and Rewind the run",
		name), ErrInputChanged))
}

// arrival returns when the signals that would end a reception came, or else its deadline.
func (l *Live) arrival(box store.Signaler, r *Reception) (time.Time, error) {
	signals, err := box.Signals(l.x.keep, store.SignalsRequest{RunID: l.x.run.ID, Names: r.Names})
	switch {
	case err != nil:
		return time.Time{}, l.x.StoreFailed(err)
	case len(signals) == 0, r.All && len(signals) < len(r.Names):
		return l.Detail.Until, nil
	case r.All:
		return clock.Earliest(l.Detail.Until, signals[len(signals)-1].Sent), nil
	default:
		return clock.Earliest(l.Detail.Until, signals[0].Sent), nil
	}
}
