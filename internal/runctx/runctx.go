// Package runctx is what a context carries: in a workflow's code the run, the scope
// and the branch, and in a step's function the attempt.
package runctx

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/limit"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/sched/goroutine"
)

// Run is the parts of one execution of a run. Each keeps its own state.
type Run struct {
	Env     *env.Env
	History *history.History
	Record  *lifecycle.Record
	Sched   *sched.Scheduler

	ID, Workflow string
	// Seed, Tick and Legacy are those of the run's detail.
	Seed   string
	Tick   time.Time
	Legacy bool
	// Parent is the execution that runs this one as its child.
	Parent *Run
	// Progress, if set, is called when a run that had crashed records a step.
	Progress func()

	Undos Undos
	// Attempts counts the step functions that are running.
	Attempts atomic.Int32
	// Mailbox lets one step at a time read and consume signals.
	Mailbox chan struct{}
	// Warned holds the warnings that have been logged.
	Warned sync.Map
}

// Executes reports whether the execution, or a parent that runs it, is of the run.
func (r *Run) Executes(e *env.Env, runID string) bool {
	return r != nil && (r.Env == e && r.ID == runID || r.Parent.Executes(e, runID))
}

// Event returns an event of the run, or of the step with a path.
func (r *Run) Event(kind, path string) env.Event {
	return env.Event{Kind: kind, RunID: r.ID, Workflow: r.Workflow, Path: path}
}

// Blame returns the Seqs of the failures that an error stands for.
func (r *Run) Blame(err error) []int64 { return r.History.Blame(err, r.Env.AsFailure) }

// Shield calls code of the workflow's own. If that panics, it blocks the run and
// returns the error that calls get from then on.
func (r *Run) Shield(fn func()) (panicked error) {
	returned := false
	defer func() {
		if returned {
			return
		}
		if p := recover(); p != nil {
			panicked = r.Sched.Misfit(fault.Panicked(p))
		} else {
			panicked = r.Sched.Block(fault.Panicked(nil))
		}
	}()
	fn()
	returned = true
	return nil
}

// Undo is a registered compensation.
type Undo struct {
	// Seq is that of its record, and Started means that this is no longer merely owed.
	Seq     int64
	Started bool
	// Ordered means that the workflow's function registered it on its own goroutine.
	Ordered bool
	Call    func(context.Context, *Scope) error
}

// Undos is the compensations that an execution has registered.
type Undos struct {
	mu     sync.Mutex
	list   []Undo
	closed bool
}

// Add registers the undo that owe returns, if it returns one and it is not too late.
func (u *Undos) Add(owe func() (Undo, bool)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.closed {
		return
	}
	if undo, ok := owe(); ok {
		u.list = append(u.list, undo)
	}
}

// Close returns the undos in the order in which they were registered, and takes no more.
func (u *Undos) Close() []Undo {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.closed = true
	return u.list
}

// contextKey holds a *Scope in a workflow's code, and an *Attempt in a step's.
type contextKey struct{}

// Scope is the place in a workflow from which a call is made.
type Scope struct {
	Run    *Run
	Names  *history.Scope
	Trail  *history.Trail
	Branch sched.Branch
	Item   *Item
	// Undoing lets calls through although the workflow's own are refused.
	Undoing bool
}

// Item is a loop's item, a branch, or the whole workflow.
type Item struct {
	Parent *Item
	// Recorded means that an earlier execution left records of it.
	Recorded bool
	// Position is an item's place in its loop, from 1.
	Position int
	live     atomic.Bool
}

// Place returns the Position of the nearest item of a loop, or zero.
func (it *Item) Place() int {
	for ; it != nil; it = it.Parent {
		if it.Position > 0 {
			return it.Position
		}
	}
	return 0
}

// Begin notes that the item, and those around it, do something new.
func (it *Item) Begin() {
	for ; it != nil && !it.live.Load(); it = it.Parent {
		it.live.Store(true)
	}
}

// Live reports whether the item has done something new.
func (it *Item) Live() bool { return it.live.Load() }

// Root returns the scope of the workflow's function.
func (r *Run) Root() *Scope {
	return &Scope{Run: r, Names: new(history.Scope), Trail: new(history.Trail), Branch: sched.Root(), Item: &Item{Recorded: true}}
}

// From returns the scope of a workflow's context. It returns nil outside a run, and
// inside a step's function, even if that uses the workflow's context: a replay does
// not call the function, and so would not make its calls.
func From(ctx context.Context) *Scope {
	s := Carried(ctx)
	if s != nil && s.Run.Attempts.Load() > 0 && goroutine.Nearest() == goroutine.Step {
		return nil
	}
	return s
}

// Carried returns the scope in a context, wherever the caller is.
func Carried(ctx context.Context) *Scope {
	s, _ := ctx.Value(contextKey{}).(*Scope)
	return s
}

// Plain returns a context in which calls are plain on every goroutine.
func Plain(ctx context.Context) context.Context {
	if s := Carried(ctx); s != nil {
		return context.WithValue(ctx, contextKey{}, s.Run)
	}
	return ctx
}

// Within returns the execution that a workflow's or a step's context belongs to, or nil.
func Within(ctx context.Context) *Run {
	switch v := ctx.Value(contextKey{}).(type) {
	case *Scope:
		return v.Run
	case *Attempt:
		return v.Run
	case *Run:
		return v
	default:
		return nil
	}
}

// Into returns a context that carries the scope.
func (s *Scope) Into(ctx context.Context) context.Context {
	return context.WithValue(ctx, contextKey{}, s)
}

// Named returns the scope with the name inside this one, the same each time.
func (s *Scope) Named(name string) *Scope {
	if err := fault.CheckID("the name of a Scope", name); err != nil {
		_ = s.Run.Sched.Misfit(err) // Every later call returns it.
		return s
	}
	child := *s
	child.Names = s.Run.History.Named(s.Names, name)
	return &child
}

// Place and the next two methods make a scope a [history.Caller].
func (s *Scope) Place() (*history.Scope, *history.Trail) { return s.Names, s.Trail }

// OnBranch reports whether the caller is on the scope's branch.
func (s *Scope) OnBranch() bool { return s.Branch.Here() }

// Goroutine returns the number of the calling goroutine.
func (s *Scope) Goroutine() uint64 { return goroutine.ID() }

// Attempt is the context of a step's function.
type Attempt struct {
	context.Context
	Run    *Run
	Number int
	Step   Step
	// Needs is what the attempt holds of queues.
	Needs []limit.Need
}

type holdingKey struct{}

// Holding returns the nearest attempt around a context that has places in queues, or nil.
func Holding(ctx context.Context) *Attempt {
	a, _ := ctx.Value(holdingKey{}).(*Attempt)
	return a
}

// Step is what an attempt's function may ask of its step.
type Step interface {
	Path() string
	// Key returns the idempotency key.
	Key() string
	// Write keeps a line of the attempt's log.
	Write(line []byte) (int, error)
}

// Value returns the attempt for this package's key.
func (a *Attempt) Value(key any) any {
	if key == (contextKey{}) || len(a.Needs) > 0 && key == (holdingKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// AttemptOf returns the attempt that a context belongs to, or nil.
func AttemptOf(ctx context.Context) *Attempt {
	a, _ := ctx.Value(contextKey{}).(*Attempt)
	return a
}
