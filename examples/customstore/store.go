package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"

	"github.com/durable/durable/store"
)

// Memory stands for your database: it outlives the Stores that are opened on it.
// Its lock stands for a transaction.
type Memory struct {
	mu      sync.Mutex
	records map[string]*record
	// counter is the source of epochs and cursors. It belongs to no run, so an ID
	// that is deleted and used again never repeats an epoch.
	counter int64
}

type record struct {
	run   store.Run
	steps map[int64]store.Step
	owner *Store // nil once released
}

// Store implements store.Store. It stands for one process's connection.
type Store struct {
	mem    *Memory
	closed bool
}

// Open returns a new Store on the same data.
func (m *Memory) Open() *Store { return &Store{mem: m} }

// transact runs fn alone, unless the Store is closed.
func (s *Store) transact(fn func(m *Memory) error) error {
	s.mem.mu.Lock()
	defer s.mem.mu.Unlock()
	if s.closed {
		return store.ErrClosed
	}
	if s.mem.records == nil {
		s.mem.records = map[string]*record{}
	}
	return fn(s.mem)
}

// read returns a copy of the run as others should see it. Telling a live owner
// from a dead one is the hard part of a real store: use a lock that dies with
// its process, or a lease.
func (r *record) read(values bool) store.Run {
	run := r.run
	if !values {
		run.Input, run.Output = nil, nil
	}
	run.Spec, run.State = cloneSpec(run.Spec), cloneState(run.State)
	run.Owned = r.owner != nil
	if run.Owned && r.owner.closed {
		run.Abandon()
	}
	return run
}

// Create implements store.Store.
func (s *Store) Create(_ context.Context, req store.CreateRequest) (run store.Run, created bool, err error) {
	err = s.transact(func(m *Memory) error {
		if created = m.records[req.ID] == nil; created {
			m.counter++
			r := &record{steps: map[int64]store.Step{}, run: store.Run{
				ID: req.ID, Spec: cloneSpec(req.Spec), State: cloneState(req.State),
				Epoch: m.counter, Cursor: fmt.Sprintf("%019d", m.counter),
			}}
			if req.Own {
				r.owner = s
			}
			m.records[req.ID] = r
		}
		run = m.records[req.ID].read(false)
		return nil
	})
	return run, created, err
}

// Acquire implements store.Store.
func (s *Store) Acquire(_ context.Context, req store.AcquireRequest) (run store.Run, err error) {
	err = s.transact(func(m *Memory) error {
		r := m.records[req.RunID]
		if r == nil {
			return store.ErrNotFound
		}
		current := r.read(true)
		if current.Owned {
			return store.ErrOwned
		}
		m.counter++
		r.run, r.run.Epoch, r.owner = current, m.counter, s
		run = r.read(true)
		return nil
	})
	return run, err
}

// Commit implements store.Store.
func (s *Store) Commit(_ context.Context, req store.CommitRequest) error {
	return s.transact(func(m *Memory) error {
		r := m.records[req.Claim.RunID]
		if r == nil || r.owner != s || r.run.Epoch != req.Claim.Epoch {
			return store.ErrLost
		}
		if req.DropFrom > 0 {
			maps.DeleteFunc(r.steps, func(seq int64, _ store.Step) bool { return seq >= req.DropFrom })
		}
		for _, seq := range req.Drop {
			delete(r.steps, seq)
		}
		for _, step := range req.Steps {
			step.Size = len(step.Output)
			r.steps[step.Seq] = cloneStep(step)
		}
		if req.Spec != nil {
			spec := cloneSpec(*req.Spec)
			spec.Workflow, spec.Created = r.run.Workflow, r.run.Created
			r.run.Spec = spec
		}
		if req.State != nil {
			r.run.State = cloneState(*req.State)
		}
		if req.Release {
			r.owner = nil
		}
		return nil
	})
}

// Runs implements store.Store.
func (s *Store) Runs(_ context.Context, req store.RunsRequest) (runs []store.Run, err error) {
	err = s.transact(func(m *Memory) error {
		if _, err := strconv.ParseUint(req.After, 10, 63); req.After != "" && err != nil {
			return fmt.Errorf("%w: malformed cursor %q", store.ErrInvalid, req.After)
		}
		for _, r := range m.records {
			if run := r.read(req.Values); req.Match(&run) && (req.After == "" || run.Cursor < req.After) {
				runs = append(runs, run)
			}
		}
		return nil
	})
	slices.SortFunc(runs, func(a, b store.Run) int { return cmp.Compare(b.Cursor, a.Cursor) })
	return runs[:min(len(runs), req.Limit)], err
}

// Steps implements store.Store.
func (s *Store) Steps(_ context.Context, req store.StepsRequest) (page []store.Step, err error) {
	err = s.transact(func(m *Memory) error {
		r := m.records[req.RunID]
		if r == nil {
			return nil
		}
		seqs := slices.Sorted(maps.Keys(r.steps))
		if req.Reverse {
			slices.Reverse(seqs)
		}
		for _, seq := range seqs {
			step := r.steps[seq]
			past := req.After == 0 || (req.Reverse && seq < req.After) || (!req.Reverse && seq > req.After)
			if past && len(page) < req.Limit && (len(req.Statuses) == 0 || slices.Contains(req.Statuses, step.Status)) {
				if step.Size > req.MaxOutput {
					step.Output = nil
				}
				page = append(page, cloneStep(step))
			}
		}
		return nil
	})
	return page, err
}

// Delete implements store.Store.
func (s *Store) Delete(_ context.Context, req store.DeleteRequest) (removed []string, err error) {
	err = s.transact(func(m *Memory) error {
		for _, c := range req.Runs {
			if r := m.records[c.RunID]; r != nil && r.run.Epoch == c.Epoch && !r.read(false).Owned {
				delete(m.records, c.RunID)
				removed = append(removed, c.RunID)
			}
		}
		return nil
	})
	return removed, err
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.mem.mu.Lock()
	defer s.mem.mu.Unlock()
	s.closed = true
	return nil
}

// A store shares no slice with its caller. One that serialises its records has
// no need of these three.

func cloneSpec(s store.Spec) store.Spec {
	s.Input, s.Fingerprint = slices.Clone(s.Input), slices.Clone(s.Fingerprint)
	return s
}

func cloneState(s store.State) store.State {
	s.Output, s.Error, s.Detail = slices.Clone(s.Output), slices.Clone(s.Error), slices.Clone(s.Detail)
	return s
}

func cloneStep(s store.Step) store.Step {
	s.Fingerprint, s.Output, s.Detail = slices.Clone(s.Fingerprint), slices.Clone(s.Output), slices.Clone(s.Detail)
	return s
}
