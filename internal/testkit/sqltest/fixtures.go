// Package sqltest holds the tests and benchmarks that both SQL stores run beyond
// the conformance suite: those that need real processes, great sizes or a look
// at the tables.
package sqltest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

// Store is what both SQL stores implement.
type Store interface {
	store.Store
	store.Signaler
	store.Dispatcher
	store.Scheduler
	store.Watcher
	store.Transactor
	store.Maintainer
}

// Now is the time of the tests' requests.
var Now = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// Pending returns the request for a run of the workflow "w" that is due.
func Pending(id string) store.CreateRequest {
	return store.CreateRequest{
		ID:    id,
		Spec:  store.Spec{Workflow: "w", Created: Now, Input: []byte(`{"n":1}`), Fingerprint: fingerprint},
		State: store.State{Status: store.Pending, Due: Now},
	}
}

// Running returns the request for a run that its creator executes.
func Running(id string) store.CreateRequest {
	req := Pending(id)
	req.Own, req.State = true, store.State{Status: store.Running}
	return req
}

// Create records a new run.
func Create(t testing.TB, s store.Store, req store.CreateRequest) store.Claim {
	t.Helper()
	run, created, err := s.Create(context.Background(), req)
	require.NoError(t, err)
	require.True(t, created)
	return run.Claim()
}

// Get reads a run that exists.
func Get(t testing.TB, s store.Store, id string) store.Run {
	t.Helper()
	runs, err := s.Runs(context.Background(), store.RunsRequest{IDs: []string{id}, Limit: 1, Values: true})
	require.NoError(t, err)
	require.Len(t, runs, 1, id)
	return runs[0]
}

// Steps reads all steps of a run.
func Steps(t testing.TB, s store.Store, id string) []store.Step {
	t.Helper()
	steps, err := s.Steps(context.Background(), store.StepsRequest{RunID: id, Limit: 1 << 30, MaxOutput: 1 << 30})
	require.NoError(t, err)
	return steps
}

var (
	fingerprint = []byte("0123456789abcdef")
	output      = []byte(`{"id":12345,"name":"abcdefgh"}`)
)

// Step returns the request that records one small step.
func Step(claim store.Claim, seq int) store.CommitRequest {
	return store.CommitRequest{Claim: claim, Steps: []store.Step{{
		Seq: int64(seq), Path: "crawl/fetch/https://example.org/a", Status: store.StepCompleted,
		Fingerprint: fingerprint, Output: output, Started: Now, Duration: time.Millisecond,
	}}}
}

// ManySteps returns the request that records n small steps, from first on.
func ManySteps(claim store.Claim, first, n int) store.CommitRequest {
	req := store.CommitRequest{Claim: claim}
	for i := range n {
		req.Steps = append(req.Steps, Step(claim, first+i).Steps...)
	}
	return req
}

// Finish returns the request that completes and releases a run.
func Finish(claim store.Claim) store.CommitRequest {
	return store.CommitRequest{Claim: claim, Release: true, State: &store.State{Status: store.Completed, Finished: Now, Output: output}}
}

// SmallRun creates a run and executes it.
func SmallRun(ctx context.Context, s store.Store, id string) error {
	run, created, err := s.Create(ctx, Running(id))
	if err == nil && !created {
		err = fmt.Errorf("the run %s exists", id)
	}
	if err != nil {
		return err
	}
	return Execute(ctx, s, run.Claim())
}

// Execute records three steps of a run, and finishes it.
func Execute(ctx context.Context, s store.Store, claim store.Claim) error {
	for seq := 1; seq <= 3; seq++ {
		if err := s.Commit(ctx, Step(claim, seq)); err != nil {
			return err
		}
	}
	return s.Commit(ctx, Finish(claim))
}

// Fill creates n runs in few commits. shape changes the request for the i-th.
func Fill(t testing.TB, s Store, prefix string, n int, shape func(i int, req *store.CreateRequest)) {
	t.Helper()
	var runs []store.CreateRequest
	for i := range n {
		req := Pending(fmt.Sprintf("%s%07d", prefix, i))
		shape(i, &req)
		if runs = append(runs, req); len(runs) == 1000 || i == n-1 {
			ok, err := s.SetSchedule(context.Background(), store.SetScheduleRequest{Schedule: store.Schedule{Name: "fill"}, Runs: runs})
			require.NoError(t, err)
			require.True(t, ok)
			runs = nil
		}
	}
}

// Sound checks that Check finds no fault.
func Sound(t testing.TB, s Store) {
	t.Helper()
	faults, err := s.Check(context.Background(), store.CheckRequest{})
	require.NoError(t, err)
	require.Empty(t, faults)
}
