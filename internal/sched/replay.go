package sched

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/internal/history/record"
)

// patience is how long a replay may make no call before the engine stops waiting
// for it to reach a recorded event. That happens only if the code no longer fits
// the history, or waits for something that is not a step.
const patience = time.Second

// replay is the part of a scheduler that makes contexts end where they did before.
type replay struct {
	anyEnded atomic.Bool
	// delayed counts the failures that wait for their turn, and moves rises while they do.
	// awaiting counts the callers of awaitReplay.
	delayed, moves, awaiting atomic.Int64

	guard sync.Mutex
	// ended holds the contexts that the history says had ended, by their Done channels.
	ended map[<-chan struct{}]*record.Cut
	// failures holds the loose failures that have been replayed, or that a later
	// one waits for. The first failed of them are known to be replayed.
	failures map[int64]chan struct{}
	failed   int
	// lastFailure is when the latest was replayed, and pauses counts the pauses since the start.
	lastFailure time.Time
	pauses      int
}

// awaitReplay waits until done is closed, the execution halts, or the replay stands
// still with no failure on its way. One of the causes is on its way for as long as the
// branch that has it may be in another step.
func (s *Scheduler) awaitReplay(done <-chan struct{}, causes ...int64) {
	s.awaiting.Add(1)
	defer s.awaiting.Add(-1)
	s.awaitWhile(done, func() int64 {
		s.mu.Lock()
		others := int64(len(s.steps)) > s.awaiting.Load()
		s.mu.Unlock()
		if s.delayed.Load() > 0 || others && s.history.Handed(causes) {
			s.moves.Add(1)
		}
		return s.history.Calls() + s.moves.Load()
	})
}

// awaitWhile waits for as long as progress keeps rising, and reports whether done was closed.
func (s *Scheduler) awaitWhile(done <-chan struct{}, progress func() int64) bool {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for reached := progress(); ; timer.Reset(patience) {
		select {
		case <-done:
			return true
		case <-s.ctx.Done():
			return false
		case <-timer.C:
		}
		before := reached
		if reached = progress(); reached == before {
			return false
		}
	}
}

// endWorkflowSoonLocked ends the context of a stopped workflow at the end of its
// history. Ending it earlier could cut short the replay that registers its undos.
func (s *Scheduler) endWorkflowSoonLocked() {
	// Format 1 has no records of the undos, so they may come after the end.
	if d := s.record.Detail(); s.history.Unclaimed() == 0 && (!d.Legacy() || !d.Saga) {
		s.endWorkflow(s.refusal)
		return
	}
	ctx, end, refusal := s.workflow, s.endWorkflow, s.refusal
	go func() {
		s.awaitReplay(ctx.Done())
		end(refusal)
	}()
}

// Replayed notes that a call has claimed the last of the history's records.
func (s *Scheduler) Replayed() {
	if s.Stopped() != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.endWorkflowSoonLocked()
	}
}

// CanEnd reports whether a context can end in the recorded way without the run
// ending. If not, the code has changed, and the record says nothing about it.
func (s *Scheduler) CanEnd(ctx context.Context, cut *record.Cut) bool {
	_, timed := ctx.Deadline()
	return ctx.Done() != nil && ctx.Done() != s.workflowDone && ctx.Done() != s.ctx.Done() && (timed || !cut.Deadline)
}

// AwaitEnd waits for the replay to cancel ctx, if its cause must be seen first: an
// errgroup returns the error that comes first. unordered says so whatever the cause.
func (s *Scheduler) AwaitEnd(ctx context.Context, cut *record.Cut, unordered bool) {
	if !cut.Deadline && (cut.Caused || unordered) && s.AsRecorded(ctx).Err() == nil {
		s.awaitReplay(ctx.Done(), cut.By...)
	}
}

// Ended notes that ctx had ended at this point of the history. With a nil cut, it
// notes that a retry has put an end to that.
func (s *Scheduler) Ended(ctx context.Context, cut *record.Cut) {
	if cut == nil && !s.anyEnded.Load() || ctx.Err() != nil {
		return
	}
	s.guard.Lock()
	defer s.guard.Unlock()
	if cut == nil {
		delete(s.ended, ctx.Done())
		return
	}
	put(&s.ended, ctx.Done(), cut)
	s.anyEnded.Store(true)
}

// AsRecorded returns ctx or, if the history says that it had ended, one that has.
func (s *Scheduler) AsRecorded(ctx context.Context) context.Context {
	if !s.anyEnded.Load() || ctx.Err() != nil {
		return ctx
	}
	s.guard.Lock()
	cut := s.ended[ctx.Done()]
	s.guard.Unlock()
	if cut == nil {
		return ctx
	}
	return End(ctx, cut)
}

// Recorded is the cause of a cancellation that comes from the history.
type Recorded struct{ Cut *record.Cut }

func (Recorded) Error() string { return context.Canceled.Error() }
func (Recorded) Unwrap() error { return context.Canceled }

// End returns a context with the values of ctx that has ended in a recorded way.
func End(ctx context.Context, cut *record.Cut) context.Context {
	if cut.Deadline {
		ctx, cancel := context.WithDeadline(context.WithoutCancel(ctx), time.Unix(1, 0))
		cancel()
		return ctx
	}
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	cancel(Recorded{cut})
	return ctx
}

// AwaitFailure lets the failures of the workflow's own goroutines replay in the
// order in which they happened, since an errgroup returns the first.
func (s *Scheduler) AwaitFailure(seq int64) {
	const pause, maxPauses = time.Millisecond, 1000
	order := s.history.LooseFailures()
	place, recorded := slices.BinarySearch(order, seq)
	if !recorded {
		return
	}
	s.delayed.Add(1)
	defer s.delayed.Add(-1)
	defer s.moves.Add(1)
	s.guard.Lock()
	defer s.guard.Unlock()
	// After a retry, earlier failures may come later in the workflow.
	for coming := true; s.failed < place; {
		earlier := order[s.failed]
		done := s.failureLocked(earlier)
		s.guard.Unlock()
		coming = coming && s.awaitWhile(done, s.history.Calls)
		s.guard.Lock()
		if s.passLocked(earlier); s.failed < place && order[s.failed] == earlier {
			s.failed++
		}
	}
	// The goroutine that has the earlier failure has yet to return it.
	if time.Since(s.lastFailure) < pause && s.pauses < maxPauses {
		s.pauses++
		s.guard.Unlock()
		time.Sleep(pause)
		s.guard.Lock()
	}
	s.lastFailure = time.Now()
	s.passLocked(seq)
}

func (s *Scheduler) failureLocked(seq int64) chan struct{} {
	if s.failures[seq] == nil {
		put(&s.failures, seq, make(chan struct{}))
	}
	return s.failures[seq]
}

func (s *Scheduler) passLocked(seq int64) {
	done := s.failureLocked(seq)
	select {
	case <-done:
	default:
		close(done)
	}
}
