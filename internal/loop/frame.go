package loop

import (
	"context"
	"errors"
	"sync"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/sched/goroutine"
)

// frame is a loop, a Parallel or a Race in progress: its records, and goroutines
// that the engine knows. Outside a run it is only the goroutines.
type frame struct {
	group *sched.Group
	// name is the frame's as people read it.
	name string

	// The rest is nil outside a run. scope is where a Map's steps are.
	run     *runctx.Run
	records *history.Frame
	scope   *runctx.Scope
	// stopped is the note of where the frame was stopped.
	stopped history.Stopped

	mu sync.Mutex
	// panicked is the error for the first panic of a branch.
	panicked error
}

// openFrame starts the next frame of a name, for up to limit branches at a time. It
// returns the context to go on with. The caller must close the frame.
func openFrame(ctx context.Context, name string, limit int) (*frame, context.Context, error) {
	if err := fault.CheckName("the name of a loop or of a set of branches", name); err != nil {
		return nil, ctx, err
	}
	s := runctx.From(ctx)
	if s == nil {
		return &frame{group: sched.NewGroup(nil, sched.Branch{}, limit), name: name}, runctx.Plain(ctx), nil
	}
	r := s.Run
	if err := r.Env.OutsideTx(ctx); err != nil {
		return nil, ctx, err
	}
	if err := r.Sched.Admit(s.Branch); err != nil {
		return nil, ctx, err
	}
	records, err := r.History.OpenFrame(s, name)
	if err != nil {
		return nil, ctx, r.Sched.Misfit(err)
	}
	if records.Note != nil {
		r.Record.Defer(*records.Note)
	}
	f := &frame{group: sched.NewGroup(r.Sched, s.Branch, limit), name: steppath.Scope(records.Scope.Path()), run: r, records: records}
	f.scope = &runctx.Scope{Run: r, Names: &records.Scope, Trail: &records.Trail, Branch: f.group.Inner, Item: s.Item}
	if f.stopped, err = records.Stopped(r.Sched.Context()); err != nil {
		return nil, ctx, r.Sched.StoreFailed(err)
	}
	if records.Reopened() {
		r.Sched.Ended(ctx, nil)
	}
	return f, r.Sched.AsRecorded(ctx), nil
}

// compete says that one of the frame's branches can call off the rest, so that the
// waits that an earlier execution left must end in order.
func (f *frame) compete() {
	if f.group.Inner.Rivalled = true; f.run == nil || !f.records.Waits() {
		return
	}
	began, err := f.records.Began(f.run.Sched.Context())
	if err != nil {
		_ = f.run.Sched.StoreFailed(err) // Every later call returns it.
	}
	f.group.Compete(began)
}

// place is the scope of an item or a branch, in one allocation.
type place struct {
	scope runctx.Scope
	names history.Scope
	trail history.Trail
	item  runctx.Item
}

// enter returns the context of an item or a branch, whose key is spelled as in a
// path. Outside a run there is no item.
func (f *frame) enter(ctx context.Context, key string, branch bool, reserved int64) (context.Context, *runctx.Item) {
	if f.run == nil {
		return ctx, nil
	}
	p := new(place)
	f.records.Enter(key, branch, reserved, &p.names, &p.trail)
	p.item.Parent = f.scope.Item
	p.item.Recorded, _ = f.records.Has(key)
	p.scope = runctx.Scope{Run: f.run, Names: &p.names, Trail: &p.trail, Branch: f.group.Inner, Item: &p.item}
	p.scope.Branch.Self = goroutine.Self()
	return p.scope.Into(ctx), &p.item
}

// shield calls code of the workflow's own. If that panics, nothing more starts.
func (f *frame) shield(fn func()) {
	var err error
	defer func() {
		if p := recover(); p != nil {
			err = fault.Panicked(p)
		}
		if err != nil {
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.panicked == nil {
				f.panicked = err
			}
		}
	}()
	if f.run == nil {
		fn()
	} else {
		err = f.run.Shield(fn)
	}
}

// halted returns why no further branch may start, or nil.
func (f *frame) halted() error {
	if f.run != nil {
		if err := f.run.Sched.Halted(); err != nil {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.panicked
}

// refusal returns what new calls get, or nil if they may start.
func (f *frame) refusal() error {
	if f.run == nil {
		return nil
	}
	return f.run.Sched.Refusal()
}

// ended returns the error of a context that has ended, or that the history says had.
func (f *frame) ended(ctx context.Context) error {
	if f.run != nil {
		ctx = f.run.Sched.AsRecorded(ctx)
	}
	return ctx.Err()
}

// stoppedBy returns what stopped an item or a branch from outside, or nil if its
// error is its own.
func (f *frame) stoppedBy(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if halted := f.halted(); halted != nil {
		return halted
	}
	if refusal := f.refusal(); refusal != nil && (errors.Is(err, refusal) || errors.Is(err, context.Canceled) && ctx.Err() != nil) {
		return refusal
	}
	if errors.Is(err, context.Canceled) && errors.Is(f.ended(ctx), context.Canceled) {
		return context.Canceled
	}
	return nil
}

// blame notes which failures have made an item or a branch fail.
func (f *frame) blame(err error, item bool) {
	if f.run != nil {
		f.run.History.LoopFailed(f.name, f.run.Blame(err), item)
	}
}

// noteStop records where the frame was stopped. With nil, it drops the note.
func (f *frame) noteStop(stop *record.Stop) {
	older := f.stopped.Seq
	f.stopped = history.Stopped{}
	if stop == nil {
		f.run.Record.Drop(older)
		return
	}
	note := f.records.NoteStop(stop)
	f.stopped = history.Stopped{Stop: *stop, Seq: note.Seq}
	f.run.Record.Defer(note, older)
}

// close ends a frame whose group is closed.
func (f *frame) close(loop, failed bool) {
	if f.run != nil {
		f.records.Close(loop, failed)
	}
}
