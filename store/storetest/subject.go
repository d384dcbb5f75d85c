package storetest

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

// rig is one case's storage.
type rig struct {
	*testing.T
	config
	opener  Opener
	created int // how many runs have been given a time of creation
}

// subject is one open Store, with shorthands that fail the case on an error.
type subject struct {
	*rig
	store.Store
	ctx    context.Context
	closed bool
}

// open opens one more Store on the storage.
func (r *rig) open() *subject {
	r.Helper()
	st, err := r.opener()
	require.NoError(r, err, "opening the store")
	r.Cleanup(func() { assert.NoError(r, st.Close(), "closing the store") })
	return &subject{rig: r, Store: st, ctx: r.Context()}
}

// other returns a second Store, or skips the case if there can be none.
func (s *subject) other() *subject {
	s.Helper()
	if s.singleOpen {
		s.Skip("the storage can be opened only once")
	}
	return s.open()
}

// peer returns a second Store if there can be one, and otherwise s.
func (s *subject) peer() *subject {
	s.Helper()
	if s.singleOpen {
		return s
	}
	return s.open()
}

// need returns the store as an optional interface, or skips the case.
func need[I any](s *subject) I {
	s.Helper()
	v, ok := s.Store.(I)
	if !ok {
		s.Skipf("the store is not a %v", reflect.TypeFor[I]())
	}
	return v
}

// die closes s, and returns once the survivor should know that the runs have
// lost their owner.
func (s *subject) die(survivor *subject, ids ...string) {
	s.Helper()
	s.close()
	if _, leases := s.Store.(store.Leaser); leases {
		for _, id := range ids {
			s.eventually("a closed Store's run has no owner", func() bool { return !survivor.get(id).Owned })
		}
	}
}

func (s *subject) close() {
	s.Helper()
	s.closed = true
	require.NoError(s, s.Close())
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	deadline := time.Now().Add(r.patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		late := time.Now().After(deadline)
		if holds() {
			return
		}
		require.False(r, late, "still not so after %v: %s", r.patience, what)
		time.Sleep(pause)
	}
}

// checkUndamaged ends every case: nothing that the contract allows is a fault.
func (s *subject) checkUndamaged() {
	m, ok := s.Store.(store.Maintainer)
	if !ok || s.closed {
		return
	}
	faults, err := m.Check(s.ctx, store.CheckRequest{})
	if !errors.Is(err, errors.ErrUnsupported) {
		require.NoError(s, err)
		require.Empty(s, faults, "Check found damage after ordinary use")
	}
}

// request describes a pending run that is due, and newer than all before it.
func (r *rig) request(id string, edits ...edit) store.CreateRequest {
	r.created++
	created := start.Add(time.Duration(r.created) * time.Millisecond)
	req := store.CreateRequest{
		ID:    id,
		Spec:  store.Spec{Workflow: workflow, Created: created, Input: []byte(`"in"`)},
		State: store.State{Status: store.Pending, Due: created},
	}
	for _, e := range edits {
		e(&req)
	}
	return req
}

func (s *subject) create(id string, edits ...edit) store.Run {
	s.Helper()
	run, created, err := s.Create(s.ctx, s.request(id, edits...))
	require.NoError(s, err)
	require.True(s, created, "Create did not create %.40q", id)
	return run
}

// own creates a running run, and returns the claim on it.
func (s *subject) own(id string, edits ...edit) store.Claim {
	s.Helper()
	run := s.create(id, append([]edit{owned, status(store.Running), due(time.Time{})}, edits...)...)
	return run.Claim()
}

func (s *subject) acquire(id string) store.Run {
	s.Helper()
	run, err := s.Acquire(s.ctx, store.AcquireRequest{RunID: id})
	require.NoError(s, err)
	return run
}

func (s *subject) claim(id string) store.Claim {
	s.Helper()
	run := s.acquire(id)
	return run.Claim()
}

func (s *subject) commit(req store.CommitRequest) {
	s.Helper()
	require.NoError(s, s.Commit(s.ctx, req))
}

func (s *subject) write(c store.Claim, steps ...store.Step) {
	s.Helper()
	s.commit(store.CommitRequest{Claim: c, Steps: steps})
}

func (s *subject) set(c store.Claim, st store.Status) {
	s.Helper()
	s.commit(store.CommitRequest{Claim: c, State: &store.State{Status: st}})
}

// leave gives a run a status and releases it.
func (s *subject) leave(c store.Claim, st store.Status) {
	s.Helper()
	state := store.State{Status: st}
	if st.Finished() {
		state.Finished = now
	}
	s.commit(store.CommitRequest{Claim: c, State: &state, Release: true})
}

func (s *subject) list(req store.RunsRequest) []store.Run {
	s.Helper()
	if req.Limit == 0 {
		req.Limit = 1000
	}
	runs, err := s.Runs(s.ctx, req)
	require.NoError(s, err)
	return runs
}

func (s *subject) get(id string) store.Run {
	s.Helper()
	runs := s.list(store.RunsRequest{IDs: []string{id}, Limit: 1, Values: true})
	require.Len(s, runs, 1, "reading run %.40q", id)
	return runs[0]
}

func (s *subject) page(req store.StepsRequest) []store.Step {
	s.Helper()
	steps, err := s.Steps(s.ctx, req)
	require.NoError(s, err)
	return steps
}

func (s *subject) steps(id string) []store.Step {
	s.Helper()
	return s.page(store.StepsRequest{RunID: id, Limit: 10000, MaxOutput: 1 << 30})
}

func (s *subject) remove(runs ...store.Claim) []string {
	s.Helper()
	removed, err := s.Delete(s.ctx, store.DeleteRequest{Runs: runs})
	require.NoError(s, err)
	return removed
}

// discard deletes a run that has no owner.
func (s *subject) discard(id string) {
	s.Helper()
	run := s.get(id)
	require.Equal(s, []string{id}, s.remove(run.Claim()))
}

// together calls fn with 0 to n-1 at the same moment, and waits. On its
// goroutines fn may use assert, but not require or the shorthands.
func together(n int, fn func(i int)) {
	var wg sync.WaitGroup
	gate := make(chan struct{})
	for i := range n {
		wg.Go(func() {
			<-gate
			fn(i)
		})
	}
	close(gate)
	wg.Wait()
}
