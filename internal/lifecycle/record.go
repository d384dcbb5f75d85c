package lifecycle

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// Record is the stored run as its owner has it. Changes to the run's state, and
// records that are in no hurry, wait for the next commit and cost none of their own.
type Record struct {
	env *env.Env
	// Run is the run as it was acquired, without its input and output.
	Run store.Run
	// Keep is the context for the store: a step's effect has happened, so its record must too.
	Keep context.Context
	// Failed is told when a commit fails, and returns the error for the caller.
	Failed func(error) error

	// writing orders the commits that carry what waits. It is a channel so that
	// waiting for it counts as idle under testing/synctest.
	writing chan struct{}
	// changes counts the changes so far, and written those that are on disk.
	changes, written atomic.Int64
	// carrying means that steps wait which need no commit of their own.
	carrying atomic.Bool
	// crashed means that the run's count of crashes is not zero.
	crashed atomic.Bool

	mu     sync.Mutex
	detail record.Run
	// idle means that the run reads as waiting.
	idle bool
	// stored is the state on disk. Its Detail is nil if that is not known.
	stored   store.State
	steps    []store.Step
	drops    []int64
	released bool
	progress
	disk disk
}

// Own returns the record of a run that the caller owns.
func Own(ctx context.Context, e *env.Env, run *store.Run, detail *record.Run) *Record {
	r := &Record{
		env: e, Run: *run, Keep: context.WithoutCancel(ctx), writing: make(chan struct{}, 1),
		detail: *detail, stored: store.State{Status: run.Status, Detail: run.Detail, Crashes: run.Crashes},
	}
	r.Run.Input, r.Run.Output = nil, nil
	r.crashed.Store(run.Crashes > 0)
	r.disk.began, r.disk.seeding = time.Now(), make(chan struct{}, 1)
	if r.moveLocked().To() != run.Status {
		r.changes.Add(1)
	}
	return r
}

// Detail returns the run's detail as it is now.
func (r *Record) Detail() record.Run {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.detail
}

// Change changes the run's detail, which is then on disk before the next step starts.
func (r *Record) Change(fn func(*record.Run)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn(&r.detail)
	r.changes.Add(1)
}

// SetIdle says whether the run reads as waiting.
func (r *Record) SetIdle(idle bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.idle = idle
	r.changes.Add(1)
}

// Defer has a step on disk before the next step starts, in place of those with the
// Seqs in drop. A zero Seq stands for none, in step too.
func (r *Record) Defer(step store.Step, drop ...int64) (waiting int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, seq := range drop {
		if seq != 0 {
			r.steps = slices.DeleteFunc(r.steps, func(s store.Step) bool { return s.Seq == seq })
			r.drops = append(r.drops, seq)
		}
	}
	if step.Seq != 0 {
		r.steps = append(r.steps, step)
	}
	r.changes.Add(1)
	return len(r.steps)
}

// Carry has a step written with the next commit, or soon. Steps may start before that.
func (r *Record) Carry(step store.Step) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.steps = append(r.steps, step)
	r.carrying.Store(true)
	r.writeSoonLocked()
}

// Drop has a step gone from the disk before the next step starts.
func (r *Record) Drop(seq int64) { r.Defer(store.Step{}, seq) }

// Commit writes to the run, together with all that waits. It waits for the disk, unless
// the engine has SyncWithin and may lose what it writes.
func (r *Record) Commit(req store.CommitRequest) error { return r.CommitAs(Usual, req) }

// CommitAs is [Record.Commit] with a say in whether it waits for the disk.
func (r *Record) CommitAs(how Durability, req store.CommitRequest) error {
	req.Claim = r.Run.Claim()
	if r.changes.Load() == r.written.Load() && (empty(&req) || !r.carrying.Load()) {
		return r.write(how, req)
	}
	r.writing <- struct{}{}
	defer func() { <-r.writing }()

	r.mu.Lock()
	changes, moved := r.changes.Load(), false
	if !r.released && changes != r.written.Load() {
		state := r.stateLocked(r.moveLocked(), nil)
		if moved = state.Status != r.stored.Status; moved || state.Crashes != r.stored.Crashes || !bytes.Equal(state.Detail, r.stored.Detail) {
			req.State, r.stored = state, *state
		}
		// A rollback that has begun, and an undo that is owed, must outlast the steps that follow.
		switch {
		case r.detail.Cause != nil && req.State != nil, slices.ContainsFunc(r.steps, func(s store.Step) bool { return s.Status == store.StepOwed }):
			how = Vital
		case how == Written && len(r.steps)+len(r.drops) > 0:
			how = Usual
		}
	}
	if !r.released {
		r.attachLocked(&req)
	}
	r.mu.Unlock()

	if err := r.write(how, req); err != nil {
		return err
	}
	r.mu.Lock()
	r.carrying.Store(len(r.steps) > 0)
	r.mu.Unlock()
	if r.written.Store(changes); moved {
		r.env.Changed(r.Run.ID)
	}
	return nil
}

// Flush writes all that waits.
func (r *Record) Flush() error { return r.Commit(store.CommitRequest{}) }

// FlushCarried is [Record.Flush] for what was given to [Record.Carry] too.
func (r *Record) FlushCarried() error {
	if r.carrying.Load() {
		r.changes.Add(1)
	}
	return r.Flush()
}

func empty(req *store.CommitRequest) bool {
	return req.State == nil && len(req.Steps) == 0 && len(req.Drop) == 0 && len(req.Consume) == 0
}

// attachLocked moves the steps that wait into a request, whose own parts are newer.
func (r *Record) attachLocked(req *store.CommitRequest) {
	if len(r.steps) == 0 && len(r.drops) == 0 {
		return
	}
	older := slices.DeleteFunc(r.steps, func(s store.Step) bool {
		return slices.Contains(req.Drop, s.Seq) || slices.ContainsFunc(req.Steps, func(newer store.Step) bool { return newer.Seq == s.Seq })
	})
	req.Steps, req.Drop = append(older, req.Steps...), append(r.drops, req.Drop...)
	r.steps, r.drops = nil, nil
}

func (r *Record) moveLocked() Move {
	switch {
	case r.idle:
		return Wait
	case r.detail.Cause != nil:
		return Compensate
	default:
		return Execute
	}
}

func (r *Record) stateLocked(m Move, err error) *store.State {
	if len(r.loops) > 0 {
		r.detail.Loops = r.loopsLocked()
	}
	state := m.State(&r.detail, r.env.Clock.Now(), err)
	if r.crashed.Load() {
		state.Crashes = r.Run.Crashes
	}
	return state
}

// Forgive clears the run's count of crashes, and reports whether it had any.
func (r *Record) Forgive() bool {
	if !r.crashed.Load() || !r.crashed.Swap(false) {
		return false
	}
	r.changes.Add(1)
	return true
}

// Readmit asks the run's queue for the place that the run gave up when it began to
// wait, and reports whether it has one.
func (r *Record) Readmit() (bool, error) {
	r.writing <- struct{}{}
	defer func() { <-r.writing }()
	r.mu.Lock()
	gaveUp := r.stored.Status == store.Waiting
	r.mu.Unlock()
	d, ok := r.env.Store.(store.Dispatcher)
	if gaveUp = gaveUp && ok; gaveUp {
		taken, err := d.Take(r.Keep, store.TakeRequest{RunID: r.Run.ID, Epoch: r.Run.Epoch, Limit: 1, Now: r.env.Clock.Now()})
		if err != nil || len(taken.Runs) == 0 {
			return false, err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.idle = false; gaveUp {
		r.stored.Status = store.Running
	}
	r.changes.Add(1)
	return true, nil
}

// End is how an execution ends.
type End struct {
	Move   Move
	Output []byte
	Err    error
	// Due is when a worker may take the run up, and Suspend what else makes it due.
	Due     time.Time
	Suspend *store.Suspend
	// Wake tells those who wait for the run that it needs someone to execute it.
	Wake bool
	// UnlessCancelled is that of [store.CommitRequest].
	UnlessCancelled bool
}

// Release makes the execution's last commit. If that gives
// [store.ErrCancelPending], the caller still owns the run.
func (r *Record) Release(end *End) error {
	r.writing <- struct{}{}
	defer func() { <-r.writing }()
	req := store.CommitRequest{Claim: r.Run.Claim(), Release: true, Suspend: end.Suspend, Wake: end.Wake, UnlessCancelled: end.UnlessCancelled}

	r.mu.Lock()
	r.endLocked()
	r.attachLocked(&req)
	d := &r.detail
	switch d.Resident = false; end.Move {
	case Complete, Fail:
		d.FailedItems = r.failedItems
	case Wait:
		d.Suspensions++
	default:
	}
	if end.Move.To().Finished() {
		d.RetriedAt, d.Suspensions = 0, 0
	}
	if end.Move != Interrupt {
		d.SkipUndos = false
	}
	if end.Move != Interrupt && end.Move != Block {
		r.crashed.Store(false)
	}
	req.State = r.stateLocked(end.Move, end.Err)
	r.mu.Unlock()

	req.State.Due, req.State.Output = end.Due, end.Output
	err := r.env.Store.Commit(r.Keep, req)
	if err != nil && end.UnlessCancelled {
		r.mu.Lock()
		r.steps, r.drops = req.Steps, req.Drop
		r.mu.Unlock()
	}
	return err
}

// HandBack ends the execution without releasing the run, which is to be executed again.
func (r *Record) HandBack() error {
	r.writing <- struct{}{}
	defer func() { <-r.writing }()
	req := store.CommitRequest{Claim: r.Run.Claim()}
	r.mu.Lock()
	r.endLocked()
	r.attachLocked(&req)
	r.idle = false
	req.State = r.stateLocked(r.moveLocked(), nil)
	r.mu.Unlock()
	return r.env.Store.Commit(r.Keep, req)
}

func (r *Record) endLocked() {
	if r.released = true; r.timer != nil {
		r.timer.Stop()
	}
	r.disk.end()
}
