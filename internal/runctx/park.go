package runctx

import (
	"context"
	"fmt"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

const (
	// longWait is the shortest wait for which a run is put aside.
	longWait = time.Second
	// replayCost is what a run lingers, for each of its steps, before it is
	// suspended. It keeps a large run from spending its time on replays.
	replayCost = 20 * time.Microsecond
	// maxLinger bounds that, and is what a run with goroutines of its own lingers.
	maxLinger = time.Minute
)

// waits is the part of an execution that knows whether it has anything to do.
type waits struct {
	// awake counts the engine's branches that wait neither in a park nor for other branches.
	awake int
	parks map[*park]struct{}
	// gated counts the steps that a draining worker holds back.
	gated    int
	draining bool
	// idle means that the run reads as waiting, and holds no slot.
	idle bool
	// wakes is the run's count of wakes when the parks were last told to look again.
	wakes  int64
	linger *time.Timer
	// mailbox lets one step at a time read and consume signals.
	mailbox chan struct{}
}

// Wait is what a step waits for. Whichever comes first ends it.
type Wait struct {
	// Until, if set, is an instant on the wall clock.
	Until time.Time
	// Run, if set, is another run, and Changed receives when that may have changed.
	Run     *store.Await
	Changed <-chan struct{}

	// mail asks to be woken when the run is, after the count in wakes.
	mail  bool
	wakes int64
}

type park struct {
	Wait
	live *Live
	ctx  context.Context
	// seen means that the park has put one of the engine's branches to sleep.
	seen  bool
	woken chan struct{}
}

// Park blocks until the wait may be over, or suspends the run. The caller must
// then look again. An error is for [Live.Stopped].
func (l *Live) Park(ctx context.Context, w Wait) error {
	x := l.x
	p := &park{Wait: w, live: l, ctx: ctx, seen: l.scope.branch.seen && l.scope.own(), woken: make(chan struct{})}
	x.mu.Lock()
	if err := l.refusedLocked(ctx); err != nil || w.mail && w.wakes != x.wakes {
		x.mu.Unlock()
		return err
	}
	put(&x.parks, p, struct{}{})
	if p.seen {
		x.awake--
	}
	x.settleAndUnlock()

	stop := x.open.Done()
	if l.exempt() {
		stop = x.ctx.Done()
	}
	alarm := x.env.Clock.Alarm(w.Until)
	defer alarm.Stop()
	for waiting := true; waiting; {
		waiting = false
		select {
		case <-alarm.C:
			waiting = !alarm.Due()
		case <-w.Changed:
		case <-p.woken:
		case <-stop:
		case <-ctx.Done():
		}
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	x.unparkLocked(p)
	return l.refusedLocked(ctx)
}

// IdleWith returns the [Setting.Idle] of a child that the step executes: while
// the child has nothing to do, neither has the step.
func (l *Live) IdleWith(ctx context.Context, child string) func(bool) {
	x := l.x
	p := &park{Wait: Wait{Run: &store.Await{RunID: child}}, live: l, ctx: ctx}
	return func(idle bool) {
		x.mu.Lock()
		defer x.mu.Unlock()
		if !idle {
			x.unparkLocked(p)
			return
		}
		put(&x.parks, p, struct{}{})
		if x.settleLocked(false); x.idle {
			go func() { _ = x.flush() }() // The child's lock is held. A failure halts the execution.
		}
	}
}

func (x *Exec) unparkLocked(p *park) {
	if _, ok := x.parks[p]; !ok {
		return
	}
	delete(x.parks, p)
	if p.seen {
		x.awake++
	}
	x.stopLingerLocked()
	if !x.queued() {
		x.setIdleLocked(false)
	}
}

// wake makes the steps that wait for signals look again, if the run's count of
// wakes is new.
func (x *Exec) wake(count int64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if count <= x.wakes {
		return
	}
	x.wakes = count
	for p := range x.parks {
		if p.mail {
			x.unparkLocked(p)
			close(p.woken)
		}
	}
}

func (x *Exec) setIdleLocked(idle bool) {
	if x.idle == idle {
		return
	}
	x.idle = idle
	x.dirty.Store(true)
	if x.setting.Idle != nil {
		x.setting.Idle(idle)
	}
}

// settleAndUnlock acts on the execution having nothing left to do, if that is so.
func (x *Exec) settleAndUnlock() {
	wasIdle := x.idle
	x.settleLocked(false)
	fellIdle := x.idle && !wasIdle
	x.mu.Unlock()
	if fellIdle {
		_ = x.flush() // A failure halts the execution, which ends its waits.
	}
}

func (x *Exec) settleLocked(lingered bool) {
	resting := len(x.parks) + x.gated
	if resting == 0 || len(x.lives) > resting || x.haltedLocked() != nil {
		return
	}
	long, suspendable, needsSlot := x.surveyLocked()
	worker := x.setting.Worker != nil
	if worker && long && suspendable {
		linger := min(time.Duration(x.lastSeq)*replayCost, maxLinger)
		if x.detail.Linger {
			linger = maxLinger
		}
		if lingered || x.draining || linger < time.Millisecond {
			x.suspendLocked()
			return
		}
		x.lingerLocked(linger)
	}
	switch {
	case x.draining:
		_ = x.stopLocked(&halt{err: Interrupted(x.run.ID, errDraining, context.Canceled), status: store.Interrupted, due: x.run.Created})
	case needsSlot, long && (!worker || x.detail.Linger || !suspendable):
		x.setIdleLocked(true)
	}
}

// surveyLocked looks over the parks. long means that the engine's branches all
// sleep and that no wait is about to end. suspendable means that a replay would
// bring every wait back as it is. needsSlot means that a wait is for another
// run, which may need this one's slot.
func (x *Exec) surveyLocked() (long, suspendable, needsSlot bool) {
	long, suspendable = x.awake == 0 && x.gated == 0, true
	soon := x.env.Clock.Now().Add(longWait)
	own, _ := x.ctx.Deadline()
	for p := range x.parks {
		needsSlot = needsSlot || p.Run != nil
		ending := p.ctx.Err() != nil || x.refusal != nil && !p.live.exempt()
		if ending || !p.Until.IsZero() && p.Until.Before(soon) {
			long = false
		}
		// A replay would start the workflow's own deadline afresh.
		if deadline, _ := p.ctx.Deadline(); !p.seen || !deadline.Equal(own) {
			suspendable = false
		}
	}
	return long, suspendable, needsSlot
}

func (x *Exec) lingerLocked(d time.Duration) {
	x.stopLingerLocked()
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		if x.linger == timer {
			x.settleLocked(true)
		}
	})
	x.linger = timer
}

func (x *Exec) stopLingerLocked() {
	if x.linger != nil {
		x.linger.Stop()
		x.linger = nil
	}
}

func (x *Exec) suspendLocked() {
	h := &halt{
		err:     Describe(fmt.Sprintf("durable: run %q is suspended until one of its waits ends", x.run.ID), ErrInterrupted),
		status:  store.Waiting,
		suspend: &store.Suspend{Wakes: x.wakes},
	}
	if x.refusal == nil {
		h.due = x.detail.Deadline
	}
	for p := range x.parks {
		h.due = clock.Earliest(h.due, p.Until)
		if p.Run != nil {
			h.suspend.Awaits = append(h.suspend.Awaits, *p.Run)
		}
	}
	_ = x.stopLocked(h)
}

// noteLateCallLocked catches a suspension that came between two steps of a
// goroutine that the engine cannot see. The run is taken up again at once, and
// from then on waits for such goroutines.
func (x *Exec) noteLateCallLocked(s *Scope) {
	if x.halt.status == store.Waiting && !x.detail.Linger && (!s.branch.seen || !s.own()) {
		x.detail.Linger, x.halt.due = true, x.run.Created
	}
}
