package runctx

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/journal"
	"github.com/durable/durable/internal/sched/goroutine"
)

// Frame is a loop, a Parallel or a Race in progress: a scope, and goroutines
// that the engine knows. Outside a run it is only the goroutines.
type Frame struct {
	// Scope is where a Map's steps are. It is nil outside a run.
	Scope *Scope
	// Panic is the first panic of a branch, outside a run. In one, it blocks the run.
	Panic error
	// Resumed means that an earlier execution may have been in the frame, and Saga
	// that it may have registered undo tasks.
	Resumed, Saga bool

	nested journal.Nested
	hold   *hold
	turns  *turns
	// inline runs the one branch at a time on the caller's goroutine.
	inline bool
	// seen means that the branches count in Exec.awake.
	seen bool
	// mu is the execution's, in a run.
	mu      *sync.Mutex
	group   errgroup.Group
	work    chan func()
	wake    chan struct{}
	workers int
	busy    int
	// wakeAt is the number of busy branches at which the caller goes on, or -1.
	wakeAt int
}

// OpenFrame starts the next frame of a name, for up to limit branches at a time.
// The caller must close it.
func OpenFrame(ctx context.Context, name string, limit int) (*Frame, error) {
	if err := CheckName("the name of a loop or of a set of branches", name); err != nil {
		return nil, err
	}
	f := &Frame{work: make(chan func(), min(limit, 1024)), wake: make(chan struct{}, 1), wakeAt: -1}
	s := From(ctx)
	if s == nil {
		f.mu, f.inline = new(sync.Mutex), limit == 1
		return f, nil
	}
	x := s.x
	if err := x.env.OutsideTx(ctx); err != nil {
		return nil, err
	}
	from := s.caller()
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.haltedLocked(); err != nil {
		x.noteLateCallLocked(s)
		return nil, err
	}
	if s.names.loops[name] == nil {
		put(&s.names.loops, name, &counter{})
	}
	n, ok := s.names.loops[name].next(from)
	if !ok {
		return nil, x.blockLocked(unordered("loop", name, "its own Scope"))
	}
	f.mu, f.seen, f.inline = &x.mu, s.branch.seen && from == ownBranch, limit == 1 && from == ownBranch
	f.Scope = &Scope{x: x, names: &names{path: s.names.path + steppath.Text(name) + steppath.Number(n) + "/"}, branch: s.branch, item: s.item}
	if !f.inline {
		f.Scope.branch = branch{goroutine.Branch, f.seen}
	}
	f.nested = x.journal.Nested(f.Scope.names.path)
	f.Resumed = (x.journal.Len() > 0 || x.wasSaga) && (f.nested.Len() > 0 || !s.item.live.Load())
	f.Saga = f.Resumed && x.wasSaga
	return f, nil
}

// Await waits until at most n branches are busy.
func (f *Frame) Await(n int) {
	if f.inline {
		return
	}
	f.mu.Lock()
	if f.busy <= n {
		f.mu.Unlock()
		return
	}
	f.wakeAt = n
	f.restAndUnlock()
	<-f.wake
}

// restAndUnlock notes that one of the frame's goroutines has nothing to do.
func (f *Frame) restAndUnlock() {
	if !f.seen {
		f.mu.Unlock()
		return
	}
	f.Scope.x.awake--
	f.Scope.x.settleAndUnlock()
}

// Go runs fn as a branch. The caller keeps to the limit, with [Frame.Await].
func (f *Frame) Go(fn func()) {
	if f.inline {
		f.shield(fn)
		return
	}
	f.mu.Lock()
	f.busy++
	if f.seen {
		f.Scope.x.awake++
	}
	hire := f.workers < f.busy
	if hire {
		f.workers++
	}
	f.mu.Unlock()
	// Goroutines are reused, because growing a new one's stack down to the
	// store costs as much as a small step.
	if hire {
		f.group.Go(f.serve)
	}
	f.work <- fn
}

func (f *Frame) serve() error {
	closed := false
	defer func() {
		if !closed { // A branch called runtime.Goexit.
			f.group.Go(f.serve)
		}
	}()
	goroutine.Enter(goroutine.Branch, func() {
		for fn := range f.work {
			f.branch(fn)
		}
	})
	closed = true
	return nil
}

func (f *Frame) branch(fn func()) {
	defer func() {
		f.mu.Lock()
		if f.busy--; f.busy > f.wakeAt {
			f.restAndUnlock()
			return
		}
		// The caller takes this branch's place among the awake, with no moment between.
		f.wakeAt = -1
		f.mu.Unlock()
		f.wake <- struct{}{}
	}()
	f.shield(fn)
}

func (f *Frame) shield(fn func()) {
	if f.Scope != nil {
		f.Scope.x.Shield(fn)
		return
	}
	defer func() {
		if p := recover(); p != nil {
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.Panic == nil {
				f.Panic = Panicked(p)
			}
		}
	}()
	fn()
}

// Halted returns why no further branch may start, or nil.
func (f *Frame) Halted() error {
	if f.Scope != nil {
		return f.Scope.x.Halted()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.Panic
}

// Refusal returns what new calls get, or nil if they may start.
func (f *Frame) Refusal() error {
	if f.Scope == nil {
		return nil
	}
	return f.Scope.x.Refusal()
}

// Close waits for the branches, and ends their goroutines.
func (f *Frame) Close() {
	f.Await(0)
	close(f.work)
	_ = f.group.Wait() // serve returns no error.
}

// Enter returns the context of an item or a branch, whose segment is spelled as
// in a path. replayed reports afterwards whether it ran nothing new.
func (f *Frame) Enter(ctx context.Context, segment string) (_ context.Context, replayed func() bool) {
	if f.Scope == nil {
		return ctx, func() bool { return false }
	}
	s := *f.Scope
	s.names = &names{path: s.names.path + segment + "/"}
	s.item = &item{parent: s.item, recorded: f.nested.Has(s.names.path), hold: f.hold, turns: f.turns}
	s.item.leads = f.hold != nil && f.hold.leader == segment
	return s.Into(ctx), func() bool { return s.item.recorded && !s.item.live.Load() }
}

// Name returns the frame's name as people read it, or fallback outside a run.
func (f *Frame) Name(fallback string) string {
	if f.Scope == nil {
		return fallback
	}
	return steppath.Scope(f.Scope.names.path)
}
