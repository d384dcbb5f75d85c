// Package sched decides when the steps of one execution may go on.
//
// An execution halts when its run is interrupted, blocked or suspended, and then
// records nothing more. It is stopped when its run is cancelled or times out, and
// then refuses the workflow's new calls (sched.go). A step passes a gate before it
// does anything new (gate.go). Branches (group.go) and waits (park.go) are counted,
// so that a run with nothing to do gives up its slot or is suspended. Waits that
// ended during an outage go on in the order in which they ended (contest.go), and
// contexts that had ended in an earlier execution end again (replay.go).
package sched

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// Scheduler is the order of one execution.
type Scheduler struct {
	env     *env.Env
	record  *lifecycle.Record
	history *history.History
	host    Host
	started time.Time

	// ctx ends when the execution halts. open ends then too, or earlier, when the
	// workflow's new calls start to be refused.
	ctx, open context.Context
	endCtx    context.CancelCauseFunc
	endOpen   context.CancelFunc
	// workflow is the context of the workflow's function.
	workflow     context.Context
	workflowDone <-chan struct{}
	endWorkflow  context.CancelCauseFunc

	replay

	mu      sync.Mutex
	halt    *lifecycle.End
	refusal error // what the workflow's new calls get
	// stopped means that refusal is a cancellation or the workflow's timeout.
	stopped bool
	// returned means that the workflow's function has.
	returned bool
	steps    map[*Step]struct{}
	quiet    chan struct{} // closed when steps empties, if someone waits for that
	waits
}

// New returns the scheduler of an execution that ends with ctx.
func New(ctx context.Context, e *env.Env, r *lifecycle.Record, h *history.History, host Host) *Scheduler {
	s := &Scheduler{
		env: e, record: r, history: h, host: host, started: e.Clock.Now(),
		steps: map[*Step]struct{}{}, waits: waits{awake: 1, wakes: r.Run.Wakes},
	}
	s.ctx, s.endCtx = context.WithCancelCause(ctx)
	s.open, s.endOpen = context.WithCancel(s.ctx)
	r.Failed = s.StoreFailed
	return s
}

// Context returns a context that ends when the execution halts.
func (s *Scheduler) Context() context.Context { return s.ctx }

// Started returns when the execution began.
func (s *Scheduler) Started() time.Time { return s.started }

// Host returns who executes the run.
func (s *Scheduler) Host() Host { return s.host }

// Block halts the execution because the run needs a person. It returns the error
// that calls get from now on.
func (s *Scheduler) Block(cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.blockLocked(cause)
}

func (s *Scheduler) blockLocked(cause error) error {
	return s.haltLocked(&lifecycle.End{Move: lifecycle.Block, Err: fault.Blocked(s.record.Run.ID, cause)})
}

// Misfit is [Scheduler.Block] for a history that does not fit the code. A run that
// has been stopped only replays in order to register its undos, so there the call
// is refused instead, and the run blocks if an undo is then missing.
func (s *Scheduler) Misfit(cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.haltedLocked() != nil || s.returned || s.refusal == nil || !s.stopped && !s.record.Detail().SkipUndos {
		return s.blockLocked(cause)
	}
	s.env.Log.Warn("durable: a run that is being ended could not be replayed in full", "run", s.record.Run.ID, "error", cause)
	return s.refusal
}

// StoreFailed halts the execution because of the store. It returns the error that
// calls get from now on.
func (s *Scheduler) StoreFailed(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A worker leaves the run for a moment, rather than spin on the fault.
	return s.haltLocked(&lifecycle.End{Move: lifecycle.Interrupt, Err: fault.Interrupted(s.record.Run.ID, err), Due: s.env.Clock.Now().Add(time.Second)})
}

// haltLocked halts the execution unless it has halted: the first reason stays.
func (s *Scheduler) haltLocked(end *lifecycle.End) error {
	if s.haltedLocked() == nil {
		s.halt = end
		s.endCtx(end.Err)
	}
	return s.halt.Err
}

// Halted returns why the execution has halted, or nil.
func (s *Scheduler) Halted() error {
	if s.ctx.Err() == nil && s.env.Alive.Err() == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.haltedLocked()
}

func (s *Scheduler) haltedLocked() error {
	if s.halt == nil {
		// A step may learn that the engine is closing before the run's context does.
		if s.env.Alive.Err() != nil {
			s.endCtx(store.ErrClosed)
		}
		err := s.ctx.Err()
		if err == nil {
			return nil
		}
		s.halt = s.interruption(context.Cause(s.ctx), err)
	}
	return s.halt.Err
}

func (s *Scheduler) interruption(causes ...error) *lifecycle.End {
	return &lifecycle.End{Move: lifecycle.Interrupt, Err: fault.Interrupted(s.record.Run.ID, causes...), Due: s.record.Run.Created}
}

// Close ends the execution. It returns how that halted, or nil if it had not.
func (s *Scheduler) Close() (halt *lifecycle.End) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.haltedLocked() != nil {
		end := *s.halt
		halt = &end
	}
	_ = s.haltLocked(&lifecycle.End{Err: errReturned})
	s.stopLingerLocked()
	s.host.Memory.resize(&s.reserved, 0)
	return halt
}

// Start applies what happened to the run while it had no owner, and returns the
// context for the workflow's function.
func (s *Scheduler) Start(ctx context.Context) context.Context {
	d := s.record.Detail()
	if d.Timeout > 0 && d.Deadline.IsZero() && d.Cause == nil {
		d.Deadline = record.Instant(s.env.Clock.Now().Add(d.Timeout))
		s.record.Change(func(stored *record.Run) { stored.Deadline = d.Deadline })
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.workflow, s.endWorkflow = context.WithCancelCause(ctx)
	s.workflowDone = s.workflow.Done()
	s.ownGoroutines, s.suspensions = d.Linger, d.Suspensions
	id := s.record.Run.ID
	switch {
	case s.refusal != nil:
		s.endWorkflowSoonLocked()
	case d.Cancel != "":
		s.stopLocked(fault.Cancelled(id, d.Cancel))
	case d.TimedOut, d.Legacy() && d.Cause != nil && d.Cause.Text() == s.timeout(d.Timeout).Error():
		s.stopLocked(s.timeout(d.Timeout))
	case d.Cause != nil:
		s.refuseLocked(fault.Describe(fmt.Sprintf("durable: run %q is being compensated and does not go forward", id), fault.ErrCancelled))
	case s.record.Run.Cancel != "":
		s.cancelLocked(s.record.Run.Cancel)
	case d.Deadline.IsZero():
	case !s.env.Clock.Now().Before(d.Deadline):
		s.timeOutLocked()
	default:
		go func() {
			if s.env.Clock.Sleep(s.open, d.Deadline) == nil {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.timeOutLocked()
			}
		}()
	}
	return s.workflow
}

// Cancel makes the workflow's new calls fail, and ends the contexts of the steps in
// flight. It reports false if that is too late, because the workflow's function has returned.
func (s *Scheduler) Cancel(reason string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.record.Detail(); d.Cause == nil && d.Cancel == "" && !d.TimedOut {
		s.cancelLocked(reason)
	}
	return s.stopped || !s.returned
}

func (s *Scheduler) cancelLocked(reason string) {
	if s.refusal == nil {
		s.record.Change(func(d *record.Run) { d.Cancel = reason })
		s.stopLocked(fault.Cancelled(s.record.Run.ID, reason))
	}
}

func (s *Scheduler) timeout(d time.Duration) error {
	text := fmt.Sprintf("durable: run %q did not finish within its timeout of %v", s.record.Run.ID, d)
	return fault.Describe(text, fault.ErrTimeout, context.DeadlineExceeded)
}

func (s *Scheduler) timeOutLocked() {
	if s.refusal == nil {
		s.record.Change(func(d *record.Run) { d.TimedOut = true })
		s.stopLocked(s.timeout(s.record.Detail().Timeout))
	}
}

func (s *Scheduler) stopLocked(err error) {
	s.stopped = true
	s.refuseLocked(err)
	if s.workflow != nil {
		s.endWorkflowSoonLocked()
	}
}

func (s *Scheduler) refuseLocked(err error) {
	if s.refusal != nil {
		return
	}
	s.refusal = err
	s.endOpen()
	for step := range s.steps {
		if step.cancel != nil {
			step.cancel(err)
		}
	}
}

// Stopped returns the error of the run's cancellation or timeout, or nil.
func (s *Scheduler) Stopped() error {
	if s.open.Err() == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopped {
		return nil
	}
	return s.refusal
}

// Refusal returns what the workflow's new calls get, or nil if they may start.
func (s *Scheduler) Refusal() error {
	if s.open.Err() == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.haltedLocked(); err != nil {
		return err
	}
	return s.refusal
}

// OnRefusal calls fn, on a goroutine of its own, when new calls start to be
// refused. It works as [context.AfterFunc] does.
func (s *Scheduler) OnRefusal(fn func()) (stop func() bool) { return context.AfterFunc(s.open, fn) }

// Steady returns a context with the values of ctx that ends only when the execution halts.
func (s *Scheduler) Steady(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	stop := context.AfterFunc(s.ctx, func() { cancel(context.Cause(s.ctx)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

var errReturned = errors.New("durable: the workflow's function has returned; wait for its goroutines before it does")

// Returned notes that the workflow's function has, and waits for the steps of the
// goroutines that outlive it.
func (s *Scheduler) Returned() {
	s.mu.Lock()
	s.returned = true
	s.refuseLocked(errReturned)
	s.endWorkflow(errReturned)
	var quiet chan struct{}
	if len(s.steps) > 0 {
		quiet = make(chan struct{})
		s.quiet = quiet
	}
	s.mu.Unlock()
	if quiet != nil {
		<-quiet
	}
}

// put sets a key of a map that is made when it is first needed.
func put[K comparable, V any](m *map[K]V, k K, v V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[k] = v
}
