// Package execution is one execution of a run, from getting ownership to releasing
// it. It calls the workflow's function and decides the outcome (execution.go),
// compensates (compensate.go), and takes news from outside (notice.go).
package execution

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/sched/goroutine"
	"github.com/durable/durable/store"
)

// Body is a workflow's function, bound to its input. It returns JSON.
type Body func(context.Context) ([]byte, error)

// Setting says who executes a run. The zero value is a caller of Run.
type Setting struct {
	sched.Host
	// Parent is the execution that runs this one as its child, on its own branch. It
	// ends HandOver to leave the child to another run.
	Parent   *runctx.Run
	HandOver context.Context
	// Fresh promises that the run has no checkpoints.
	Fresh bool
	// Progress, if set, is called when a run that had crashed records a step.
	Progress func()
}

// Outcome is how an execution ended.
type Outcome struct {
	Status store.Status
	Output []byte
	Err    error

	// Again means that the caller still owns the run, and must execute it again: it
	// was cancelled at its very end, or it ended with the Collected failures, which a
	// retry under way had left alone.
	Again     bool
	Collected []int64
}

// Execution is a run that the caller owns.
type Execution struct {
	*runctx.Run
	setting Setting
	// collected is that of [Outcome].
	collected []int64
}

// New prepares the execution of a run. The caller must then call
// [Execution.Execute], which releases the run.
func New(ctx context.Context, e *env.Env, run *store.Run, detail *record.Run, setting Setting) *Execution {
	r := &runctx.Run{
		Env: e, History: history.New(e.Store, run.ID, detail), Record: lifecycle.Own(ctx, e, run, detail),
		ID: run.ID, Workflow: run.Workflow, Seed: detail.Seed, Tick: detail.Tick, Legacy: detail.Legacy(),
		Parent: setting.Parent, Progress: setting.Progress, Mailbox: make(chan struct{}, 1),
	}
	r.Sched = sched.New(ctx, e, r.Record, r.History, setting.Host)
	return &Execution{Run: r, setting: setting}
}

// Execute runs the workflow's function, compensates if it must, records the
// outcome and releases the run.
func (x *Execution) Execute(body Body) (out Outcome) {
	started := x.Env.Clock.Now()
	ev := x.Event(env.RunStarted, "")
	ev.Status = store.Running
	ctx, span := x.Env.Begin(x.Sched.Context(), ev)

	var end *lifecycle.End
	// This is deferred so that runtime.Goexit, too, releases the run.
	defer func() {
		out = x.release(end)
		ev.Kind, ev.Status, ev.Err, ev.Duration = env.RunFailed, out.Status, out.Err, x.Env.Clock.Now().Sub(started)
		switch out.Status {
		case store.Completed:
			ev.Kind = env.RunCompleted
		case store.Waiting, store.Interrupted:
			ev.Kind = env.RunStopped
		default:
		}
		x.Env.End(span, ev)
	}()
	if !x.setting.Fresh {
		if err := x.History.Load(x.Sched.Context()); err != nil {
			_ = x.Sched.StoreFailed(err)
		}
	}
	workflow := x.Sched.Start(ctx)
	if x.Sched.Halted() != nil || x.Record.Flush() != nil {
		return out
	}
	if w := x.setting.Worker; w != nil {
		defer context.AfterFunc(w.Draining, func() { x.Sched.Drain(sched.ErrWorkerStops) })()
	}
	if x.setting.HandOver != nil {
		defer context.AfterFunc(x.setting.HandOver, func() { x.Sched.Drain(sched.ErrHandedOver) })()
	}
	_ = x.Shield(func() {
		goroutine.Enter(goroutine.Root, func() { end = x.decide(ctx, workflow, body) })
	})
	return out
}

// forward calls the workflow's function, then stops whatever it left running.
func (x *Execution) forward(ctx context.Context, body Body) (output []byte, err error) {
	defer x.Sched.Returned()
	if panicked := x.Shield(func() { output, err = body(ctx) }); panicked != nil {
		return nil, panicked
	}
	return output, err
}

// decide runs the workflow and returns how the run ends, or nil if it has halted.
func (x *Execution) decide(ctx, workflow context.Context, body Body) *lifecycle.End {
	root := x.Root()
	output, err := x.forward(root.Into(workflow), body)
	undos, detail, stop := x.Undos.Close(), x.Record.Detail(), x.Sched.Stopped()
	switch {
	case x.Sched.Halted() != nil:
		return nil
	case detail.Cause != nil:
		return x.compensate(ctx, root, undos, detail.Cause.Err())
	case err == nil && stop == nil:
		x.warnStray()
		if seqs := x.History.Superseded(); len(seqs) > 0 {
			x.Record.Defer(store.Step{}, seqs...) // If the values change back, the step must run again.
		}
		if seqs := x.History.ItemFailures(); len(seqs) > 0 {
			x.noteBlame(&record.Blame{Seqs: seqs})
		}
		return &lifecycle.End{Move: lifecycle.Complete, Output: output, UnlessCancelled: true}
	}

	blame := &record.Blame{Seqs: x.Blame(err)}
	saga := len(undos) > 0 || len(x.History.Missing()) > 0 || x.mayOwe(&detail)
	if stop != nil {
		err = stop
	} else {
		blame.Last, blame.All = true, len(blame.Seqs) == 0
		if x.collect(blame.Seqs, detail.RetriedAt) {
			return nil
		}
	}
	switch {
	case saga && stop == nil && (errors.Is(err, fault.ErrUnknownOutcome) || slices.ContainsFunc(blame.Seqs, x.History.Unknown)):
		x.noteBlame(&record.Blame{Seqs: blame.Seqs})
		_ = x.Sched.Block(fmt.Errorf("it has undo tasks, and cannot tell whether a step had its effect: %w; "+
			"check, then Retry the run with RetryUnknown or AssumeDone, or Cancel it to run the undo tasks", err))
		return nil
	case saga:
		return x.compensate(ctx, root, undos, err)
	}
	x.noteBlame(blame)
	if stop != nil && errors.Is(err, fault.ErrCancelled) {
		return &lifecycle.End{Move: lifecycle.Cancel, Err: err}
	}
	return &lifecycle.End{Move: lifecycle.Fail, Err: err, UnlessCancelled: stop == nil}
}

// collect reports whether the run ends with failures that the retry under way has
// not tried. The workflow was then collecting failures, and reported only some.
func (x *Execution) collect(blamed []int64, retriedAt int64) bool {
	for _, seq := range blamed {
		if seq <= retriedAt && !x.History.Unknown(seq) {
			x.collected = append(x.collected, seq)
		}
	}
	return len(x.collected) > 0
}

func (x *Execution) noteBlame(b *record.Blame) { x.Record.Defer(x.History.NoteBlame(b)) }

func (x *Execution) warnStray() {
	count, first := x.History.Stray()
	if count == 0 {
		return
	}
	step, _ := x.History.Read(x.Record.Keep, first) // The warning is worth giving without a name.
	x.Env.Log.Warn("durable: the run ended with checkpoints that no call claimed; a step was removed or renamed, or its input changed",
		"run", x.ID, "unclaimed", count, "first", steppath.Parse(step.Path).Name)
}

// release makes the execution's last commit. A nil end is that of its halt.
func (x *Execution) release(end *lifecycle.End) Outcome {
	halt := x.Sched.Close()
	if end == nil {
		end = halt
	}
	var err error
	if len(x.collected) == 0 {
		err = x.Record.Release(end)
	}
	if len(x.collected) > 0 || errors.Is(err, store.ErrCancelPending) {
		if err = x.Record.HandBack(); err == nil {
			return Outcome{Status: store.Interrupted, Again: true, Collected: x.collected}
		}
		// The claim ends whatever this returns.
		_ = x.Env.Store.Commit(x.Record.Keep, store.CommitRequest{Claim: x.Record.Run.Claim(), Release: true})
		return Outcome{Status: store.Interrupted, Err: fault.Interrupted(x.ID, err)}
	}
	// A record that has vanished under the execution was changed by the run's next owner.
	if err != nil && end.Move != lifecycle.Interrupt || errors.Is(err, store.ErrLost) && errors.Is(end.Err, store.ErrNotFound) {
		return Outcome{Status: store.Interrupted, Err: fault.Interrupted(x.ID, err)}
	}
	return Outcome{Status: end.Move.To(), Output: end.Output, Err: end.Err}
}
