package lifecycle

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/store"
)

// Durability says whether a commit waits for the disk.
type Durability int

const (
	// Usual waits unless the engine has SyncWithin.
	Usual Durability = iota
	// Written does not wait. Unless the engine has SyncWithin, the caller then calls [Record.Sync].
	Written
	// Strict waits as far as the store does by itself.
	Strict
	// Vital waits even if the store is set not to.
	Vital
)

// disk is the part of a run's record that knows what is written and not yet synced.
type disk struct {
	// seeded means that what the run's idempotency keys are made from is on disk.
	// seeding lets one caller at a time change that.
	seeded  atomic.Bool
	seeding chan struct{}
	// began is when the execution did, and waited and worked are how long its steps
	// have spent in slow commits and in their functions.
	began          time.Time
	waited, worked atomic.Int64

	mu sync.Mutex
	// written counts the commits that did not wait, and synced those that are on disk.
	written, synced int64
	// oldest is when the first of the rest was written.
	oldest time.Time
	// syncing, if set, is closed when the sync in flight ends.
	syncing chan struct{}
	timer   *time.Timer
	// failure ends all syncing.
	failure error
	ended   bool
}

func (r *Record) write(how Durability, req store.CommitRequest) error {
	if empty(&req) {
		return nil
	}
	e, start := r.env, time.Now()
	req.Unsynced = e.Syncer != nil && (how == Written || how == Usual && e.SyncWithin > 0)
	if err := e.Store.Commit(r.Keep, req); err != nil {
		return r.Failed(err)
	}
	switch {
	case req.Unsynced:
		return r.wroteLazily(start)
	case how == Vital:
		return r.syncStore()
	case how == Usual:
		r.waitedFor(time.Since(start))
	}
	return nil
}

// wroteLazily counts a commit that did not wait. Under SyncWithin, a sync begins halfway
// through that time. If the disk is too slow for that, the run waits for it.
func (r *Record) wroteLazily(at time.Time) error {
	d, within := &r.disk, r.env.SyncWithin
	d.mu.Lock()
	if d.written++; d.oldest.IsZero() {
		d.oldest = at
	}
	overdue := within > 0 && time.Since(d.oldest) >= within
	if within > 0 && d.timer == nil && !d.ended {
		d.timer = time.AfterFunc(within/2, func() {
			d.mu.Lock()
			d.timer = nil
			d.mu.Unlock()
			_ = r.Sync() // A failure halts the execution.
		})
	}
	failure := d.failure
	d.mu.Unlock()
	if overdue {
		return r.Sync()
	}
	return failure
}

// Sync returns once all that the run has written is on disk. Callers share the wait.
func (r *Record) Sync() error {
	d := &r.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	for want := d.written; d.synced < want && d.failure == nil; {
		if done := d.syncing; done != nil {
			d.mu.Unlock()
			<-done
			d.mu.Lock()
			continue
		}
		upTo, start := d.written, time.Now()
		d.syncing = make(chan struct{})
		d.mu.Unlock()
		err := r.syncStore()
		d.mu.Lock()
		close(d.syncing)
		if d.syncing, d.failure = nil, err; err != nil {
			break
		}
		if d.synced, d.oldest = upTo, start; upTo == d.written {
			d.oldest = time.Time{}
		}
	}
	return d.failure
}

func (r *Record) syncStore() error {
	if r.env.Syncer == nil {
		return nil
	}
	if err := r.env.Syncer.Sync(r.Keep, store.SyncRequest{Claim: r.Run.Claim()}); err != nil {
		return r.Failed(err)
	}
	return nil
}

// SyncSeed returns once what the run's idempotency keys are made from is on disk.
func (r *Record) SyncSeed() error {
	if r.disk.seeded.Load() {
		return nil
	}
	r.disk.seeding <- struct{}{}
	defer func() { <-r.disk.seeding }()
	if r.disk.seeded.Load() {
		return nil
	}
	err := r.syncStore()
	r.disk.seeded.Store(err == nil)
	return err
}

// Reseed notes that the run has recorded a value that later inputs, and so keys, are often made from.
func (r *Record) Reseed() {
	r.disk.seeding <- struct{}{}
	r.disk.seeded.Store(false)
	<-r.disk.seeding
}

func (d *disk) end() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ended = true; d.timer != nil {
		d.timer.Stop()
	}
}

// Worked counts the time that a step spent in its function.
func (r *Record) Worked(d time.Duration) { r.disk.worked.Add(int64(d)) }

// waitedFor counts a commit, and says what would help a run that does little else.
func (r *Record) waitedFor(took time.Duration) {
	const slowCommit, worthSaying = time.Millisecond, 2 * time.Second
	if took < slowCommit {
		return
	}
	d, e := &r.disk, r.env
	waited, all := time.Duration(d.waited.Add(int64(took))), time.Since(d.began)
	if all < worthSaying || waited < all/2 || waited < time.Duration(d.worked.Load()) || e.Syncer == nil || !e.Once("slow disk") {
		return
	}
	e.Log.Info("durable: a run spends most of its time waiting for the disk; a Map with Concurrency shares those waits among its items, "+
		"and with durable.SyncWithin(100*time.Millisecond) steps do not wait, and a power cut repeats the last 100ms of them",
		"run", r.Run.ID, "commit", took.Round(100*time.Microsecond))
}
