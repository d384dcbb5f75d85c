package runctx

import (
	"context"
	"errors"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// Gate returns nil if the step may start, and tells observers that it does.
// An error is for [Live.Stopped].
func (l *Live) Gate(ctx context.Context) error {
	err := l.gate(ctx, nil)
	if err == nil {
		l.Traced = l.begin(ctx)
	}
	return err
}

// Ready is [Live.Gate] for a step that has started, and is about to do more.
func (l *Live) Ready(ctx context.Context) error { return l.gate(ctx, nil) }

// gate returns nil if the step may do something new. From then on, cancelling
// the run calls cancel.
func (l *Live) gate(ctx context.Context, cancel context.CancelCauseFunc) error {
	x := l.x
	l.awaitLeaders(ctx)
	for {
		x.mu.Lock()
		err, draining, idle := l.refusedLocked(ctx), x.draining, x.idle
		switch {
		case err != nil:
			x.mu.Unlock()
			return err
		case draining:
			// Returning now could make an errgroup cancel the steps in flight.
			x.gated++
			x.settleAndUnlock()
			<-x.ctx.Done()
			return x.Halted()
		case idle:
			x.mu.Unlock()
			if err := l.readmit(ctx); err != nil {
				return err
			}
			continue
		}
		l.cancel = cancel
		x.mu.Unlock()
		break
	}
	for it := l.scope.item; it != nil && !it.live.Load(); it = it.parent {
		it.live.Store(true)
	}
	if x.dirty.Load() {
		if err := x.flush(); err != nil {
			return err
		}
	}
	return x.hold()
}

// refusedLocked returns why the step may not go on, or nil.
func (l *Live) refusedLocked(ctx context.Context) error {
	// This is read first: if it is the run's context that ended, the halt shows below.
	ctxErr := ctx.Err()
	if err := l.x.haltedLocked(); err != nil {
		return err
	}
	if l.x.refusal != nil && !l.exempt() {
		return l.x.refusal
	}
	return ctxErr
}

func (l *Live) exempt() bool { return l.Stubborn || l.scope.undoing }

// Cancelled reports whether the run has been cancelled or has timed out.
func (x *Exec) Cancelled() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.cancelled
}

// Refusal returns what the workflow's new calls get, or nil if they may start.
func (x *Exec) Refusal() error {
	if x.open.Err() == nil {
		return nil
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.haltedLocked(); err != nil {
		return err
	}
	return x.refusal
}

// Steady returns a context with the values of ctx that ends only when the execution halts.
func (x *Exec) Steady(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	stop := context.AfterFunc(x.ctx, func() { cancel(context.Cause(x.ctx)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// OnRefusal calls fn, on a goroutine of its own, when new calls start to be
// refused. It works as [context.AfterFunc] does.
func (x *Exec) OnRefusal(fn func()) (stop func() bool) { return context.AfterFunc(x.open, fn) }

var errDraining = errors.New("its worker is stopping")

// drain stops new steps, and halts the execution once none is in flight.
func (x *Exec) drain() {
	x.mu.Lock()
	x.draining = true
	x.settleAndUnlock()
}

// readmit waits until a run that gave up its slot in a queue has one again.
func (l *Live) readmit(ctx context.Context) error {
	x := l.x
	for idle := time.Duration(0); ; {
		admitted, err := x.admit()
		if err != nil {
			return x.StoreFailed(err)
		}
		if admitted {
			return nil
		}
		pause := clock.Poll(20*time.Millisecond, idle)
		idle += pause
		_ = x.env.Clock.Sleep(ctx, x.env.Clock.Now().Add(pause)) // The check below covers its error.
		x.mu.Lock()
		again := x.draining || l.refusedLocked(ctx) != nil
		x.mu.Unlock()
		if again {
			return nil
		}
	}
}

func (x *Exec) admit() (bool, error) {
	x.writing <- struct{}{}
	defer func() { <-x.writing }()
	x.mu.Lock()
	gaveUp := x.idle && x.stored == store.Waiting
	x.mu.Unlock()
	if d, ok := x.env.Store.(store.Dispatcher); ok && gaveUp && x.queued() {
		taken, err := d.Take(x.keep, store.TakeRequest{RunID: x.run.ID, Epoch: x.run.Epoch, Limit: 1, Now: x.env.Clock.Now()})
		if err != nil || len(taken.Runs) == 0 {
			return false, err
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.setIdleLocked(false); gaveUp && x.queued() {
		x.stored, x.written = store.Running, nil
	}
	return true, nil
}

// queued reports whether the execution runs under a queue's limits.
func (x *Exec) queued() bool { return x.run.Queue != "" && x.setting.Worker != nil }
