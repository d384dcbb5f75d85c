package store_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/durable/durable/store"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func TestFinished(t *testing.T) {
	for _, s := range []store.Status{store.Completed, store.Failed, store.Cancelled, store.Compensated, store.CompensationFailed} {
		assert.True(t, s.Finished(), s)
	}
	for _, s := range []store.Status{store.Pending, store.Running, store.Waiting, store.Interrupted, store.Blocked, store.Compensating, ""} {
		assert.False(t, s.Finished(), s)
	}
}

func TestAbandon(t *testing.T) {
	later := noon.Add(time.Hour)
	for from, want := range map[store.Status]store.State{
		store.Running:      {Status: store.Interrupted, Due: noon, Crashes: 2},
		store.Compensating: {Status: store.Interrupted, Due: noon, Crashes: 2},
		store.Waiting:      {Status: store.Interrupted, Due: noon, Crashes: 1},
		store.Pending:      {Status: store.Pending, Due: later, Crashes: 1},
		store.Blocked:      {Status: store.Blocked, Due: later, Crashes: 1},
		store.Completed:    {Status: store.Completed, Due: later, Crashes: 1},
	} {
		run := store.Run{Spec: store.Spec{Created: noon}, State: store.State{Status: from, Due: later, Crashes: 1}, Owned: true}
		for range 2 { // A second call changes nothing.
			run.Abandon()
			assert.Equal(t, want, run.State, from)
			assert.False(t, run.Owned)
		}
	}
}

func TestMatch(t *testing.T) {
	end := noon.Add(time.Hour)
	run := store.Run{
		ID:    "mail-1",
		Spec:  store.Spec{Workflow: "mail", Queue: "q", Parent: "p", Created: noon},
		State: store.State{Status: store.Failed, Finished: end},
	}
	for _, req := range []store.RunsRequest{
		{},
		{After: "ignored"},
		{IDs: []string{"other", "mail-1"}, IDPrefix: "mail-", Workflow: "mail", Queue: "q", Parent: "p"},
		{Statuses: []store.Status{store.Blocked, store.Failed}},
		{CreatedFrom: noon, CreatedBefore: noon.Add(1), FinishedBefore: end.Add(1)},
	} {
		assert.True(t, req.Match(&run), "%+v", req)
	}
	for _, req := range []store.RunsRequest{
		{IDs: []string{"mail"}},
		{IDPrefix: "Mail"},
		{Workflow: "other"},
		{Queue: "other"},
		{Parent: "other"},
		{Statuses: []store.Status{store.Blocked}},
		{CreatedFrom: noon.Add(1)},
		{CreatedBefore: noon},
		{FinishedBefore: end},
	} {
		assert.False(t, req.Match(&run), "%+v", req)
	}
	assert.False(t, (&store.RunsRequest{FinishedBefore: end}).Match(&store.Run{}), "an unfinished run")
}
