package runctx

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/sched/goroutine"
	"github.com/durable/durable/store"
)

// Body is a workflow's function, bound to its input. It returns JSON.
type Body func(context.Context) ([]byte, error)

// Outcome is how an execution ended.
type Outcome struct {
	Status store.Status
	Output []byte
	Err    error
}

// Execute runs the workflow's function, compensates if it must, records the
// outcome and releases the run.
func (x *Exec) Execute(body Body) (out Outcome) {
	started := x.env.Clock.Now()
	ev := x.event(RunStarted, "")
	ev.Status = store.Running
	ctx, sp := x.env.begin(x.ctx, ev)

	// This is deferred so that runtime.Goexit, too, releases the run.
	defer func() {
		out = x.release(out)
		ev.Kind, ev.Status, ev.Err, ev.Duration = RunFailed, out.Status, out.Err, x.env.Clock.Now().Sub(started)
		switch out.Status {
		case store.Completed:
			ev.Kind = RunCompleted
		case store.Waiting, store.Interrupted:
			ev.Kind = RunStopped
		default:
		}
		x.env.end(sp, ev)
	}()
	if x.prepare() == nil {
		if w := x.setting.Worker; w != nil {
			defer context.AfterFunc(w.Draining, x.drain)()
		}
		x.Shield(func() {
			goroutine.Enter(goroutine.Root, func() { out = x.decide(ctx, body) })
		})
	}
	return out
}

// Shield calls code of the workflow's own, and blocks the run if it panics.
func (x *Exec) Shield(fn func()) {
	returned := false
	defer func() {
		if !returned {
			_ = x.Block(Panicked(recover()))
		}
	}()
	fn()
	returned = true
}

// prepare loads the checkpoints and applies what happened while the run had no owner.
func (x *Exec) prepare() error {
	if !x.setting.Fresh {
		if err := x.journal.Load(x.ctx); err != nil {
			return x.StoreFailed(err)
		}
	}
	x.mu.Lock()
	x.lastSeq = x.journal.LastSeq
	if x.detail.Cause != nil {
		text := fmt.Sprintf("durable: run %q is being compensated and does not go forward", x.run.ID)
		x.refuseLocked(Describe(text, ErrCancelled), false)
	}
	if x.detail.Timeout > 0 && x.detail.Deadline.IsZero() {
		x.detail.Deadline = record.Instant(x.env.Clock.Now().Add(x.detail.Timeout))
		x.dirty.Store(true)
	}
	if x.statusLocked() != x.stored {
		x.dirty.Store(true)
	}
	reason, deadline := x.detail.Cancel, x.detail.Deadline
	x.mu.Unlock()

	if reason == "" {
		reason = x.run.Cancel
	}
	switch {
	case reason != "":
		x.Cancel(reason)
	case deadline.IsZero():
	case !x.env.Clock.Now().Before(deadline):
		x.timeOut()
	default:
		go func() {
			if x.env.Clock.Sleep(x.open, deadline) == nil {
				x.timeOut()
			}
		}()
	}
	return x.flush()
}

// decide runs the workflow and returns its outcome, which a halt overrides.
func (x *Exec) decide(ctx context.Context, body Body) Outcome {
	root := x.rootScope()
	output, err := x.forward(root.Into(ctx), body)

	x.mu.Lock()
	halted, cancelled, undoing := x.haltedLocked() != nil, x.cancelled, x.detail.Cause != nil
	if cancelled {
		err = x.refusal
	}
	undoing = undoing || err != nil && len(x.undos) > 0
	x.mu.Unlock()

	switch {
	case halted:
		return Outcome{}
	case undoing:
		return x.compensate(ctx, root, err)
	case err == nil:
		x.warnStray()
		return Outcome{Status: store.Completed, Output: output}
	case cancelled && errors.Is(err, ErrCancelled):
		return Outcome{Status: store.Cancelled, Err: err}
	default:
		return Outcome{Status: store.Failed, Err: err}
	}
}

// forward calls the workflow's function, then stops whatever it left running.
func (x *Exec) forward(ctx context.Context, body Body) (output []byte, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer x.quiesce(cancel)
	defer context.AfterFunc(x.open, func() { x.nudge(ctx, cancel) })()
	x.Shield(func() { output, err = body(ctx) })
	return output, err
}

// nudge ends the context of a cancelled workflow that has stopped making calls.
// Ending it at once would cut short the replay that registers undo tasks.
func (x *Exec) nudge(ctx context.Context, cancel context.CancelCauseFunc) {
	for calls := -1; ; {
		x.mu.Lock()
		before, busy, refusal, cancelled := calls, len(x.lives) > 0, x.refusal, x.cancelled
		calls = x.journal.Unclaimed + int(x.lastSeq)<<1
		x.mu.Unlock()
		if !cancelled {
			return
		}
		if !busy && calls == before {
			cancel(refusal)
			return
		}
		if x.env.Clock.Sleep(ctx, x.env.Clock.Now().Add(time.Second)) != nil {
			return
		}
	}
}

var errReturned = errors.New("durable: the workflow's function has returned; wait for its goroutines before it does")

// quiesce waits for the steps of goroutines that outlive the workflow's function.
func (x *Exec) quiesce(cancel context.CancelCauseFunc) {
	cancel(errReturned)
	x.mu.Lock()
	x.refuseLocked(errReturned, false)
	var quiet chan struct{}
	if len(x.lives) > 0 {
		quiet = make(chan struct{})
		x.quiet = quiet
	}
	x.mu.Unlock()
	if quiet != nil {
		<-quiet
	}
}

func (x *Exec) warnStray() {
	var count int
	var first int64
	x.mu.Lock()
	for seq := range x.journal.Stray() {
		if count++; first == 0 || seq < first {
			first = seq
		}
	}
	x.mu.Unlock()
	if count == 0 {
		return
	}
	step, _ := x.journal.Read(x.keep, first) // The warning is worth giving without a name.
	x.env.Log.Warn("durable: the run ended with checkpoints that no call claimed; a step was removed or renamed, or its input changed",
		"run", x.run.ID, "unclaimed", count, "first", steppath.Parse(step.Path).Name)
}

// release makes the execution's last commit.
func (x *Exec) release(out Outcome) Outcome {
	var blamed []string
	if out.Status == store.Failed {
		blamed = x.blame(out.Err, nil)
	}
	x.writing <- struct{}{}
	defer func() { <-x.writing }()

	x.mu.Lock()
	req := store.CommitRequest{Claim: x.Claim(), Release: true}
	var due time.Time
	if out.Status == "" {
		_ = x.haltedLocked()
		out.Status, out.Err, due, req.Suspend = x.halt.status, x.halt.err, x.halt.due, x.halt.suspend
	}
	x.released = true
	_ = x.stopLocked(&halt{err: errReturned})
	x.stopTimersLocked()
	x.setIdleLocked(false)
	switch out.Status {
	case store.Completed:
		x.detail.Blamed, x.detail.FailedItems = x.itemBlame, x.failedItems
	case store.Failed:
		x.detail.Blamed, x.detail.FailedItems = blamed, x.failedItems
	default:
	}
	if out.Status != store.Interrupted && out.Status != store.Blocked {
		x.crashed.Store(false)
	}
	req.State = x.stateLocked(out.Status)
	x.mu.Unlock()

	req.State.Due, req.State.Output = due, out.Output
	if out.Status.Finished() {
		req.State.Finished = x.env.Clock.Now()
	}
	if out.Status.Finished() || out.Status == store.Blocked {
		req.State.Error = record.EncodeError(out.Err)
	}
	if err := x.env.Store.Commit(x.keep, req); err != nil && out.Status != store.Interrupted {
		return Outcome{Status: store.Interrupted, Err: Interrupted(x.run.ID, err)}
	}
	return out
}
