package sched

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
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

	// OftenSuspended is the count of suspensions after which a run is likely to wake again.
	// Each wake replays all of its steps, so it stays in memory for stayPerStep for each of them.
	OftenSuspended = 3
	stayPerStep    = 2 * time.Second
	// runBytes and stepBytes estimate what that takes of its worker's memory.
	runBytes, stepBytes = 64 << 10, 100
)

// waits is the part of a scheduler that knows whether the execution has anything to do.
type waits struct {
	// awake counts the engine's branches that wait neither in a park nor for other branches.
	awake int
	parks map[*park]struct{}
	// gated counts the steps that are kept from starting because the execution is draining.
	gated     int
	draining  bool
	drainedBy error
	// drained, if anyone has asked for it, is closed when draining begins.
	drained chan struct{}
	// idle means that the run reads as waiting, and holds no slot.
	idle bool
	// wakes is the run's count of wakes when the parks were last told to look again.
	wakes  int64
	linger *time.Timer
	// ownGoroutines means that the workflow has been seen to call steps from its own
	// goroutines while all of the engine's branches wait.
	ownGoroutines bool

	suspensions int
	// resident means that the run is in memory where it could be suspended, and
	// evicted that someone has asked it not to be. reserved is its share of Host.Memory.
	resident, evicted bool
	reserved          int64
}

// Wait is what a step waits for. Whichever comes first ends it.
type Wait struct {
	// Until, if set, is an instant on the wall clock, and Lag how much earlier that is
	// on the clock of the step's contest.
	Until time.Time
	Lag   time.Duration
	// Poll means that Until is only when to look again.
	Poll bool
	// Run, if set, is another run, and Changed receives when that may have changed.
	Run     *store.Await
	Changed <-chan struct{}
	// Signals, if set, are names of which none had come when [Scheduler.Wakes] was Wakes.
	Signals []string
	Wakes   int64
}

type park struct {
	Wait
	step *Step
	ctx  context.Context
	// seen means that the park has put one of the engine's branches to sleep.
	seen  bool
	woken chan struct{}
	turn
}

// Park blocks until the wait may be over, or suspends the run. The caller must
// then look again.
func (s *Scheduler) Park(ctx context.Context, step *Step, w Wait) error {
	p := &park{Wait: w, step: step, ctx: ctx}
	if !w.Until.IsZero() && !w.Poll {
		p.end = w.Until.Add(-w.Lag)
	}
	return s.block(p)
}

func (s *Scheduler) block(p *park) error {
	p.seen, p.woken = p.step.Branch.Seen && p.step.Branch.Here(), make(chan struct{})
	s.mu.Lock()
	if err := s.refusedLocked(p.ctx, p.step); err != nil || p.Signals != nil && p.Wakes != s.wakes {
		s.mu.Unlock()
		return err
	}
	until := p.Until // Its contest may change it.
	s.parkLocked(p)
	s.settleAndUnlock()

	stop := s.open.Done()
	if p.step.Exempt {
		stop = s.ctx.Done()
	}
	alarm := s.env.Clock.Alarm(until)
	defer alarm.Stop()
	for waiting := true; waiting; {
		waiting = false
		select {
		case <-alarm.C:
			waiting = !alarm.Due()
		case <-p.Changed:
		case <-p.woken:
		case <-stop:
		case <-p.ctx.Done():
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.unparkLocked(p)
	return s.refusedLocked(p.ctx, p.step)
}

func (s *Scheduler) parkLocked(p *park) {
	put(&s.parks, p, struct{}{})
	c, asleep := p.step.Branch.Contest, 0
	if p.seen {
		asleep = 1
	}
	s.awake -= asleep
	c.add(p)
	c.count(-asleep, -1)
}

func (s *Scheduler) unparkLocked(p *park) {
	if _, ok := s.parks[p]; !ok {
		return
	}
	delete(s.parks, p)
	c, woken := p.step.Branch.Contest, 0
	if p.seen {
		woken = 1
	}
	s.awake += woken
	c.remove(p)
	c.count(woken, 1)
	s.stopLingerLocked()
	// Under a worker, the run takes its slot back at the next gate.
	if s.idle && s.host.Worker == nil {
		s.idle = false
		s.record.SetIdle(false)
		if s.host.Slot != nil {
			_ = s.host.Slot.Enter(s.ctx) // It does not wait.
		}
	}
}

// childSlot is the [Slot] of a child that a step executes: while the child has
// nothing to do, neither has the step.
type childSlot struct {
	s *Scheduler
	p *park
}

// Lend returns the slot for a child that the step executes. The caller calls done
// when that execution has ended.
func (s *Scheduler) Lend(ctx context.Context, step *Step, child string) (_ Slot, done func()) {
	slot := childSlot{s, &park{Wait: Wait{Run: &store.Await{RunID: child}}, step: step, ctx: ctx}}
	return slot, func() { slot.unpark() }
}

func (c childSlot) Leave() {
	s := c.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, parked := s.parks[c.p]; !parked {
		s.parkLocked(c.p)
	}
	if s.settleLocked(false); s.idle {
		go func() { _ = s.record.Flush() }() // The child's lock is held. A failure halts the execution.
	}
}

func (c childSlot) Enter(ctx context.Context) error {
	for c.unpark() {
		if err := c.s.readmit(ctx, c.p.step); err != nil {
			return err
		}
		if err := c.s.Refused(ctx, c.p.step); err != nil {
			return err
		}
		if w := c.s.host.Worker; w != nil && w.Draining.Err() != nil {
			return ErrWorkerStops
		}
	}
	return nil
}

func (c childSlot) unpark() (idle bool) {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	c.s.unparkLocked(c.p)
	return c.s.idle
}

// Wakes returns the run's count of wakes, for [Wait.Wakes].
func (s *Scheduler) Wakes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wakes
}

// Listening returns the signals that steps wait for, how many steps those are, and
// whether the run is in memory where it could be suspended.
func (s *Scheduler) Listening() (names []string, steps int, resident bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.parks {
		if p.Signals != nil {
			names, steps = append(names, p.Signals...), steps+1
		}
	}
	return names, steps, s.resident
}

// Wake makes the steps that wait for signals look again, if the run's count of wakes
// is new. absent holds names of which none had come when the count was read.
func (s *Scheduler) Wake(count int64, absent map[string]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if count <= s.wakes {
		return
	}
	s.wakes = count
	for p := range s.parks {
		if slices.ContainsFunc(p.Signals, func(name string) bool { return !absent[name] }) {
			s.unparkLocked(p)
			close(p.woken)
		}
	}
}

// Idle reports whether the run reads as waiting.
func (s *Scheduler) Idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.idle
}

// Evict suspends the run as soon as it can be, so that someone can change it.
func (s *Scheduler) Evict() {
	s.mu.Lock()
	s.evicted = true
	s.settleAndUnlock()
}

// settleAndUnlock acts on the execution having nothing left to do, if that is so.
func (s *Scheduler) settleAndUnlock() {
	rests := s.settleLocked(false)
	s.mu.Unlock()
	if rests {
		_ = s.record.Flush() // A failure halts the execution, which ends its waits.
	}
}

// settleLocked reports whether the run stays in memory with nothing to do.
func (s *Scheduler) settleLocked(lingered bool) (rests bool) {
	resting := len(s.parks) + s.gated
	if resting == 0 || len(s.steps) > resting || s.haltedLocked() != nil {
		return false
	}
	v := s.surveyLocked()
	worker, resident := s.host.Worker != nil, false
	if worker && v.long && v.suspendable {
		steps := time.Duration(s.history.LastSeq())
		linger := min(steps*replayCost, maxLinger)
		if s.ownGoroutines {
			linger = maxLinger
		}
		if resident = s.staysLocked(&v, steps*stayPerStep); resident {
			linger = max(linger, steps*stayPerStep)
		}
		if lingered || s.draining || s.evicted || linger < time.Millisecond {
			s.suspendLocked()
			return false
		}
		s.lingerLocked(linger)
	}
	if resident != s.resident {
		s.resident = resident
		s.record.Change(func(d *record.Run) { d.Resident = resident })
	}
	switch {
	case s.draining:
		end := s.interruption(s.drainedBy, context.Canceled)
		end.Wake = s.drainedBy == ErrHandedOver //nolint:errorlint // It is never wrapped.
		_ = s.haltLocked(end)
		return false
	case s.idle:
	case v.needsSlot, v.long && (!worker || s.ownGoroutines || resident || !v.suspendable):
		s.idle = true
		if s.record.SetIdle(true); s.host.Slot != nil {
			s.host.Slot.Leave()
		}
	}
	return s.idle
}

// staysLocked reports whether staying in memory, for up to stay, is worth it and fits.
func (s *Scheduler) staysLocked(v *survey, stay time.Duration) bool {
	if s.suspensions < OftenSuspended || !v.early && v.next.After(s.env.Clock.Now().Add(stay)) {
		return false
	}
	return s.host.Memory.resize(&s.reserved, runBytes+stepBytes*s.history.LastSeq())
}

// survey sums up the parks.
type survey struct {
	// long means that the engine's branches all sleep and that no wait is about to end.
	long bool
	// suspendable means that a replay would bring every wait back as it is.
	suspendable bool
	// needsSlot means that a wait is for another run, which may need this one's slot.
	needsSlot bool
	// next is when the first wait ends, and early means that one may end before then.
	next  time.Time
	early bool
}

func (s *Scheduler) surveyLocked() survey {
	v := survey{long: s.awake == 0 && s.gated == 0, suspendable: true}
	soon := s.env.Clock.Now().Add(longWait)
	own, _ := s.ctx.Deadline()
	for p := range s.parks {
		v.needsSlot, v.early = v.needsSlot || p.Run != nil, v.early || p.Run != nil || p.Signals != nil
		v.next = clock.Earliest(v.next, p.Until)
		ending := p.ctx.Err() != nil || s.refusal != nil && !p.step.Exempt
		if ending || !p.Until.IsZero() && p.Until.Before(soon) {
			v.long = false
		}
		// A replay would start the workflow's own deadline afresh.
		if deadline, _ := p.ctx.Deadline(); !p.seen || !deadline.Equal(own) {
			v.suspendable = false
		}
	}
	return v
}

func (s *Scheduler) lingerLocked(d time.Duration) {
	s.stopLingerLocked()
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.linger == timer {
			s.settleLocked(true)
		}
	})
	s.linger = timer
}

func (s *Scheduler) stopLingerLocked() {
	if s.linger != nil {
		s.linger.Stop()
		s.linger = nil
	}
}

func (s *Scheduler) noteOwnGoroutinesLocked() {
	s.ownGoroutines = true
	s.record.Change(func(d *record.Run) { d.Linger = true })
}

func (s *Scheduler) suspendLocked() {
	end := &lifecycle.End{
		Move:    lifecycle.Wait,
		Err:     fault.Describe(fmt.Sprintf("durable: run %q is suspended until one of its waits ends", s.record.Run.ID), fault.ErrInterrupted),
		Suspend: &store.Suspend{Wakes: s.wakes},
	}
	if s.refusal == nil {
		end.Due = s.record.Detail().Deadline
	}
	for p := range s.parks {
		end.Due = clock.Earliest(end.Due, p.Until)
		if p.Run != nil {
			end.Suspend.Awaits = append(end.Suspend.Awaits, *p.Run)
		}
	}
	_ = s.haltLocked(end)
}
