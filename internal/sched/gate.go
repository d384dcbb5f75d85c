package sched

import (
	"context"
	"errors"
	"time"

	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// Step is a call that has not returned, as the scheduler knows it.
type Step struct {
	Branch Branch
	// Exempt lets the step go on although the workflow's new calls are refused.
	Exempt bool
	// Path is for [Scheduler.InFlight]. It must not change during an attempt.
	Path string
	// Yield, if set, gives up what the step holds, before the gate keeps it for good.
	Yield func()
	// cancel ends the attempt in flight. Scheduler.mu guards it.
	cancel context.CancelCauseFunc
}

// Admit returns an error if the execution has halted, so that a call from the
// branch has no answer.
func (s *Scheduler) Admit(b Branch) error {
	if s.Halted() == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// The suspension came between two steps of a goroutine that the engine cannot
	// see. The run is taken up again at once, and from then on waits for such goroutines.
	if s.halt.Move == lifecycle.Wait && !s.ownGoroutines && (!b.Seen || !b.Here()) {
		s.noteOwnGoroutinesLocked()
		s.halt.Due = s.record.Run.Created
	}
	return s.halt.Err
}

// Enter counts a step until [Scheduler.Leave].
func (s *Scheduler) Enter(step *Step) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.steps[step] = struct{}{}
	step.Branch.Contest.count(0, 1)
}

// Leave lets a suspension go ahead that waited for the step.
func (s *Scheduler) Leave(step *Step) {
	s.mu.Lock()
	delete(s.steps, step)
	step.Branch.Contest.count(0, -1)
	if s.quiet != nil && len(s.steps) == 0 {
		close(s.quiet)
		s.quiet = nil
	}
	// No branch of the engine's is awake, so this step was on another goroutine.
	if s.awake == 0 && !s.ownGoroutines {
		s.noteOwnGoroutinesLocked()
	}
	s.settleAndUnlock()
}

// Gate returns nil if the step may do something new. All that the run has decided
// so far is then on disk. Until [Scheduler.Land], stopping the run calls cancel.
func (s *Scheduler) Gate(ctx context.Context, step *Step, cancel context.CancelCauseFunc) error {
	for {
		s.mu.Lock()
		err, draining, idle := s.refusedLocked(ctx, step), s.draining, s.idle
		switch {
		case err != nil:
			s.mu.Unlock()
			return err
		case draining:
			// Returning now could make an errgroup cancel the steps in flight.
			s.gated++
			if s.settleAndUnlock(); step.Yield != nil {
				step.Yield()
			}
			<-s.ctx.Done()
			return s.Halted()
		case idle:
			s.mu.Unlock()
			if err := s.readmit(ctx, step); err != nil {
				return err
			}
			continue
		}
		step.cancel = cancel
		s.mu.Unlock()
		break
	}
	if err := s.record.Flush(); err != nil {
		return err
	}
	return s.confirmLease()
}

// Land notes that the step's attempt is over.
func (s *Scheduler) Land(step *Step) {
	s.mu.Lock()
	defer s.mu.Unlock()
	step.cancel = nil
}

// Refused returns why the step may not go on, or nil.
func (s *Scheduler) Refused(ctx context.Context, step *Step) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusedLocked(ctx, step)
}

func (s *Scheduler) refusedLocked(ctx context.Context, step *Step) error {
	// This is read first: if it is the run's context that ended, the halt shows below.
	ctxErr := ctx.Err()
	if err := s.haltedLocked(); err != nil {
		return err
	}
	if s.refusal != nil && !step.Exempt {
		return s.refusal
	}
	return ctxErr
}

// InFlight returns the paths of the steps whose attempts have not returned.
func (s *Scheduler) InFlight() (paths []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for step := range s.steps {
		if step.cancel != nil {
			paths = append(paths, step.Path)
		}
	}
	return paths
}

// confirmLease makes sure, on a store with leases, that the run is still this execution's.
func (s *Scheduler) confirmLease() error {
	leaser, ok := s.env.Store.(store.Leaser)
	if !ok {
		return nil
	}
	err := leaser.Hold(s.ctx, store.HoldRequest{Claim: s.record.Run.Claim()})
	if err != nil && !errors.Is(err, context.Canceled) {
		return s.StoreFailed(err)
	}
	return s.Halted()
}

// The reasons for [Scheduler.Drain].
var (
	ErrWorkerStops = errors.New("its worker is stopping")
	ErrHandedOver  = errors.New("its parent has left it to another run that needs it")
)

// Drain stops new steps, and halts the execution once none is in flight.
func (s *Scheduler) Drain(why error) {
	s.mu.Lock()
	if !s.draining {
		if s.draining, s.drainedBy = true, why; s.drained != nil {
			close(s.drained)
		}
	}
	s.settleAndUnlock()
}

// Await holds a step that has passed the gate, and keeps its run's slot, until c receives,
// which it reports, or until an instant if that is set. The step must then pass the gate again.
func (s *Scheduler) Await(ctx context.Context, c <-chan struct{}, until time.Time) bool {
	s.mu.Lock()
	if s.drained == nil {
		if s.drained = make(chan struct{}); s.draining {
			close(s.drained)
		}
	}
	drained := s.drained
	s.mu.Unlock()
	alarm := s.env.Clock.Alarm(until)
	defer alarm.Stop()
	select {
	case <-c:
		return true
	case <-alarm.C:
	case <-ctx.Done():
	case <-s.ctx.Done():
	case <-drained:
	}
	return false
}

// readmit waits until a run that gave up its slot has one again, at its worker and
// in its queue. It may also return early, if the step is not to go on.
func (s *Scheduler) readmit(ctx context.Context, step *Step) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ends := []context.Context{s.open}
	if step.Exempt {
		ends[0] = s.ctx
	}
	if w := s.host.Worker; w != nil {
		ends = append(ends, w.Draining)
	}
	for _, end := range ends {
		defer context.AfterFunc(end, cancel)()
	}
	for idle := time.Duration(0); ctx.Err() == nil; {
		if admitted, err := s.takeSlot(ctx); admitted || err != nil {
			return err
		}
		pause := clock.Poll(20*time.Millisecond, idle)
		idle += pause
		_ = s.env.Clock.Sleep(ctx, s.env.Clock.Now().Add(pause)) // The loop's condition covers its error.
	}
	if w := s.host.Worker; w != nil && w.Draining.Err() != nil {
		s.Drain(ErrWorkerStops)
	}
	return nil
}

func (s *Scheduler) takeSlot(ctx context.Context) (admitted bool, err error) {
	slot := s.host.Slot
	if slot != nil && slot.Enter(ctx) != nil {
		return false, nil //nolint:nilerr // The caller sees that ctx has ended.
	}
	if admitted = true; s.host.Worker != nil && s.record.Run.Queue != "" {
		if admitted, err = s.record.Readmit(); err != nil {
			return false, s.StoreFailed(err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if admitted {
		s.idle = false
		s.record.SetIdle(false)
	} else if slot != nil && s.idle {
		slot.Leave()
	}
	return admitted, nil
}

// Busy returns how many steps have not returned and are not parked.
func (s *Scheduler) Busy() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.steps) - len(s.parks)
}
