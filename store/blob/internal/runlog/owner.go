package runlog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/store"
)

// maxBatch is the size after which no more commits join an entry. It keeps an
// upload, during which the lease cannot be renewed, short.
const maxBatch = 4 << 20

// owner is a claim. Its goroutine is the only one that extends the log, and
// writes all the commits that arrived during one upload with the next.
type owner struct {
	store *Store
	log   logID
	name  string
	epoch int64
	wake  chan struct{}
	steps stepIndex

	// unsure is an entry that may or may not have been written. It is sent again
	// before any other, since only that can settle what its slot holds.
	unsure *entry

	mu    sync.Mutex
	last  head
	queue []*write
	ended bool
}

type write struct {
	*store.CommitRequest
	done chan error
}

// adopt takes up the claim that an entry began.
func (s *Store) adopt(log logID, e *entry) {
	o := &owner{
		store: s, log: log, name: e.Owner, epoch: e.slot, wake: make(chan struct{}, 1),
		last: head{slot: e.slot, header: e.header},
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// A call that stalled may get here after its claim has been replaced.
	if other := s.owners[log]; other == nil || other.epoch < o.epoch {
		s.owners[log] = o
		s.busy.Go(o.serve)
	}
}

func (s *Store) ownerOf(log logID) *owner {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.owners[log]
}

// Commit implements [store.Store]. It does not end with ctx, since the commits
// of one run share their requests.
func (s *Store) Commit(ctx context.Context, req store.CommitRequest) error {
	return s.withOwner(ctx, req.Claim, func(o *owner) error { return o.commit(&req) })
}

// Hold implements [store.Leaser]. It makes no request during the first half of
// a lease.
func (s *Store) Hold(ctx context.Context, req store.HoldRequest) error {
	return s.withOwner(ctx, req.Claim, func(o *owner) error {
		for renewals := 0; ; renewals++ {
			if _, ok := o.fresh(); ok {
				return nil
			}
			if renewals == 5 {
				return fmt.Errorf("blob: writes keep taking more than half of the lease of %v; set a longer Lease", s.lease)
			}
			if err := o.commit(new(store.CommitRequest)); err != nil {
				return err
			}
		}
	})
}

func (s *Store) withOwner(ctx context.Context, claim store.Claim, fn func(*owner) error) error {
	return s.call(ctx, func(context.Context) error {
		o := s.ownerOf(logOf(claim.RunID))
		if o == nil || o.epoch != claim.Epoch {
			return store.ErrLost
		}
		return fn(o)
	})
}

// fresh returns the head that the owner wrote last, and whether it is too recent
// for anyone to have taken over. The other half of the lease allows for clocks
// that differ.
func (o *owner) fresh() (head, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.last, !o.ended && age(o.last.Renewed) < o.store.lease/2
}

// age believes whichever clock has run further: the monotonic one stands still
// while a machine sleeps, and the wall clock can be set back.
func age(t time.Time) time.Duration {
	now := time.Now()
	return max(now.Sub(t), now.Round(0).Sub(t))
}

func (o *owner) commit(req *store.CommitRequest) error {
	w := &write{req, make(chan error, 1)}
	o.mu.Lock()
	if o.ended {
		o.mu.Unlock()
		return store.ErrLost
	}
	o.queue = append(o.queue, w)
	o.mu.Unlock()
	select {
	case o.wake <- struct{}{}:
	default:
	}
	return <-w.done
}

func (o *owner) serve() {
	s := o.store
	renew := time.NewTimer(s.lease/3 - age(o.last.Renewed))
	defer renew.Stop()
	for {
		batch := o.nextBatch()
		if len(batch) == 0 {
			select {
			case <-o.wake:
				continue
			case <-s.life.Done():
			case <-renew.C:
			}
		}
		started := time.Now()
		won, err := o.append(batch)
		releases := len(batch) > 0 && batch[len(batch)-1].Release
		over := releases || s.life.Err() != nil
		if err == nil && !won {
			err, over = store.ErrLost, true
		} else if over && (err != nil || !releases) {
			s.forsake(o.log, o.name)
		}
		if over {
			o.end()
		}
		for _, w := range batch {
			w.done <- err
		}
		if over {
			return
		}
		renew.Reset(s.lease/3 - time.Since(started))
	}
}

// nextBatch takes commits from the queue. A release is the last of its batch.
func (o *owner) nextBatch() []*write {
	o.mu.Lock()
	defer o.mu.Unlock()
	n := 0
	for size := 0; n < len(o.queue) && size < maxBatch && (n == 0 || !o.queue[n-1].Release); n++ {
		for _, step := range o.queue[n].Steps {
			size += len(step.Path) + len(step.Output) + len(step.Detail)
		}
	}
	batch := slices.Clone(o.queue[:n])
	o.queue = slices.Delete(o.queue, 0, n)
	return batch
}

func (o *owner) end() {
	o.store.mu.Lock()
	if o.store.owners[o.log] == o {
		delete(o.store.owners, o.log)
	}
	o.store.mu.Unlock()

	o.mu.Lock()
	defer o.mu.Unlock()
	o.ended = true
	for _, w := range o.queue {
		w.done <- store.ErrLost
	}
	o.queue = nil
}

// append writes a batch, which may be empty, to the next slot. It reports false
// if that holds a fence.
func (o *owner) append(batch []*write) (bool, error) {
	if err := o.store.life.Err(); err != nil {
		return false, err
	}
	if o.unsure != nil {
		if won, err := o.send(o.unsure); !won {
			return false, err
		}
	}
	e, err := o.encode(batch)
	if err != nil {
		return false, err
	}
	return o.send(e)
}

func (o *owner) send(e *entry) (bool, error) {
	o.unsure = e
	won, err := o.store.put(o.store.life, o.log, e)
	if won {
		h := head{slot: e.slot, header: e.header, seen: time.Now()}
		o.store.remember(o.log, h)
		o.mu.Lock()
		o.last, o.unsure = h, nil
		o.mu.Unlock()
	}
	return won, err
}

func (o *owner) encode(batch []*write) (*entry, error) {
	slot, h, run := o.last.slot+1, o.last.header, *o.last.Run
	h.Run, h.Renewed = &run, time.Now()
	var (
		changes []change
		values  valueArea
	)
	type pair struct {
		step   *store.Step
		record *stepRecord
	}
	var steps []pair
	for _, w := range batch {
		if w.DropFrom == 1 {
			h.Changes = nil
		}
		if w.DropFrom > 0 || len(w.Drop) > 0 || len(w.Steps) > 0 {
			c := change{DropFrom: w.DropFrom, Drop: w.Drop, Steps: make([]stepRecord, len(w.Steps))}
			for i := range w.Steps {
				steps = append(steps, pair{&w.Steps[i], &c.Steps[i]})
			}
			changes = append(changes, c)
		}
	}
	// Small outputs go first, where the read that gets the changes gets them too.
	slices.SortStableFunc(steps, func(a, b pair) int { return cmp.Compare(len(a.step.Output), len(b.step.Output)) })
	for _, p := range steps {
		*p.record = recordStep(p.step, &values)
	}
	for _, w := range batch {
		if w.Spec != nil {
			run.setSpec(w.Spec, &values)
		}
		if w.State != nil {
			run.setState(w.State, &values)
		}
		if w.Release {
			h.Owner, h.Renewed, h.Lease = "", time.Time{}, 0
		}
	}
	if len(changes) > 0 {
		h.Changes = append([]int64{slot}, h.Changes[:min(len(h.Changes), maxChanges-1)]...)
	}
	return newEntry(slot, h, changes, &values)
}
