package runctx

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/journal"
	"github.com/durable/durable/store"
)

// Worker is what the executions of one worker share.
type Worker struct {
	// Draining ends when the worker stops: steps in flight finish, and no new one starts.
	Draining context.Context
}

// Setting says who executes a run. The zero value is a caller of Run.
type Setting struct {
	// Worker, if set, lets long waits suspend the run.
	Worker *Worker
	// Parent is the execution that runs this one as its child, on its own branch.
	Parent *Exec
	// Fresh promises that the run has no checkpoints.
	Fresh bool
	// Progress, if set, is called when a run that had crashed records a step.
	Progress func()
	// Idle, if set, is told when the execution gives up its slot, and when it
	// takes it back. It must not block.
	Idle func(bool)
}

// Exec is one execution of a run, from getting ownership to releasing it.
type Exec struct {
	env     *Env
	setting Setting
	run     store.Run
	journal *journal.Journal
	// wasSaga means that an earlier execution may have registered undo tasks.
	wasSaga bool

	// ctx ends when the execution halts. open ends then too, or earlier, when the
	// workflow's new calls start to be refused.
	ctx, open context.Context
	endCtx    context.CancelCauseFunc
	endOpen   context.CancelFunc
	// keep is for the store: a step's effect has happened, so its record must too.
	keep context.Context

	// writing orders the commits that carry the run's state. It is a channel so
	// that waiting for it counts as idle under testing/synctest.
	writing chan struct{}
	// dirty means that the state has changed since it was last written.
	dirty atomic.Bool
	// crashed means that the run's count of crashes is not zero.
	crashed atomic.Bool

	mu      sync.Mutex
	detail  record.Run
	stored  store.Status
	written *store.State
	halt    *halt
	refusal error // what the workflow's new calls get
	// cancelled means that refusal is a cancellation or the workflow's timeout.
	cancelled bool
	released  bool
	lastSeq   int64
	lives     map[*Live]struct{}
	quiet     chan struct{} // closed when lives empties, if someone waits for that
	warned    map[string]bool
	undos     []undo
	// looseUndos means that some were registered from the workflow's own goroutines.
	looseUndos bool
	waits
	progress
}

// halt is why the engine stopped an execution, and what becomes of the run.
type halt struct {
	err     error
	status  store.Status
	due     time.Time
	suspend *store.Suspend
}

// New prepares the execution of a run that the caller owns. The caller must
// then call [Exec.Execute], which releases the run.
func New(ctx context.Context, env *Env, run store.Run, detail record.Run, setting Setting) *Exec {
	x := &Exec{
		env: env, setting: setting, run: run, detail: detail, stored: run.Status,
		journal: journal.New(env.Store, run.ID),
		wasSaga: detail.Saga || run.Crashes > 0,
		keep:    context.WithoutCancel(ctx),
		writing: make(chan struct{}, 1),
		lives:   map[*Live]struct{}{},
		waits:   waits{awake: 1, wakes: run.Wakes},
	}
	x.run.Input, x.run.Output = nil, nil
	x.crashed.Store(run.Crashes > 0)
	x.ctx, x.endCtx = context.WithCancelCause(ctx)
	x.open, x.endOpen = context.WithCancel(x.ctx)
	return x
}

// Claim returns the execution's claim on its run.
func (x *Exec) Claim() store.Claim { return x.run.Claim() }

// Worker returns the worker that executes the run, or nil under Run.
func (x *Exec) Worker() *Worker { return x.setting.Worker }

// Executes reports whether the execution, or a parent that runs it, is of the run.
func (x *Exec) Executes(env *Env, runID string) bool {
	return x != nil && (x.env == env && x.run.ID == runID || x.setting.Parent.Executes(env, runID))
}

// Block halts the execution because the run needs a person. It returns the
// error that calls get from now on.
func (x *Exec) Block(cause error) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.blockLocked(cause)
}

func (x *Exec) blockLocked(cause error) error {
	return x.stopLocked(&halt{err: Blocked(x.run.ID, cause), status: store.Blocked})
}

// StoreFailed halts the execution because of the store. It returns the error
// that calls get from now on.
func (x *Exec) StoreFailed(err error) error {
	// A worker leaves the run for a moment, rather than spin on the fault.
	return x.stop(&halt{err: Interrupted(x.run.ID, err), status: store.Interrupted, due: x.env.Clock.Now().Add(time.Second)})
}

func (x *Exec) stop(h *halt) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.stopLocked(h)
}

// stopLocked halts the execution unless it has halted: the first reason stays.
func (x *Exec) stopLocked(h *halt) error {
	if x.haltedLocked() == nil {
		x.halt = h
		x.endCtx(h.err)
	}
	return x.halt.err
}

// Halted returns why the execution has halted, or nil.
func (x *Exec) Halted() error {
	if x.ctx.Err() == nil {
		return nil
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.haltedLocked()
}

func (x *Exec) haltedLocked() error {
	if x.halt == nil {
		err := x.ctx.Err()
		if err == nil {
			return nil
		}
		x.halt = &halt{err: Interrupted(x.run.ID, context.Cause(x.ctx), err), status: store.Interrupted, due: x.run.Created}
	}
	return x.halt.err
}

// Cancel makes the workflow's new calls fail, and ends the contexts of the steps
// in flight. It does nothing once the workflow's function has returned.
func (x *Exec) Cancel(reason string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.refusal == nil {
		x.detail.Cancel = reason
		x.dirty.Store(true)
		x.refuseLocked(Cancelled(x.run.ID, reason), true)
	}
}

func (x *Exec) timeOut() {
	x.mu.Lock()
	defer x.mu.Unlock()
	text := fmt.Sprintf("durable: run %q did not finish within its timeout of %v", x.run.ID, x.detail.Timeout)
	x.refuseLocked(Describe(text, ErrTimeout, context.DeadlineExceeded), true)
}

func (x *Exec) refuseLocked(err error, cancelled bool) {
	if x.refusal != nil {
		return
	}
	x.refusal, x.cancelled = err, cancelled
	x.endOpen()
	for l := range x.lives {
		if l.cancel != nil {
			l.cancel(err)
		}
	}
}

// Notice brings the execution up to date with its run as it was just read.
func (x *Exec) Notice(run *store.Run) {
	if run == nil || run.Epoch != x.run.Epoch {
		_ = x.StoreFailed(store.ErrLost)
		return
	}
	if run.Cancel != "" {
		x.Cancel(run.Cancel)
	}
	x.wake(run.Wakes)
}

// InFlight names the steps that have started and not returned.
func (x *Exec) InFlight() []string {
	x.mu.Lock()
	defer x.mu.Unlock()
	var names []string
	for l := range x.lives {
		if l.cancel != nil {
			names = append(names, steppath.Parse(l.path).Name)
		}
	}
	slices.Sort(names)
	return names
}

// warnOnce logs a warning about a step, once an execution for its task.
func (x *Exec) warnOnce(message, path string, args ...any) {
	_, name, _ := steppath.Split(path)
	x.mu.Lock()
	done := x.warned[message+name]
	if x.warned == nil {
		x.warned = map[string]bool{}
	}
	x.warned[message+name] = true
	x.mu.Unlock()
	if !done {
		x.env.Log.Warn(message, append([]any{"run", x.run.ID, "step", steppath.Parse(path).Name}, args...)...)
	}
}

// hold makes sure, on a store with leases, that the run is still this execution's.
func (x *Exec) hold() error {
	leaser, ok := x.env.Store.(store.Leaser)
	if !ok {
		return nil
	}
	err := leaser.Hold(x.ctx, store.HoldRequest{Claim: x.Claim()})
	if err != nil && !errors.Is(err, context.Canceled) {
		return x.StoreFailed(err)
	}
	return x.Halted()
}
