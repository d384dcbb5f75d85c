package engine

import (
	"crypto/rand"
	"time"

	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Workflow is a workflow without its types.
type Workflow struct {
	Name string
	// Bind returns the workflow's function applied to a stored input.
	Bind func(input []byte) execution.Body
	// Spawned, if set, is the request of a child whose input only its parent has.
	Spawned *Request
}

// Request asks for a run.
type Request struct {
	Workflow Workflow
	// ID is empty if the caller gave none.
	ID string
	// Derived means that ID was made from the input.
	Derived bool

	Input []byte
	// Fingerprint is that of format 1, from which IDs are derived.
	Fingerprint, Exact fingerprint.Sum
	// Residue and Lost are those of [record.Input].
	Residue []byte
	Lost    string
	// Decoded means that the caller's value came from JSON, so the store may know more of it.
	Decoded bool
	// ForWorker means that the run may be executed without the caller's value.
	ForWorker bool
	// Legacy means that a run of format 1 makes the request. Its own input may not
	// come back exactly, so neither need this one.
	Legacy bool
	// Body is the workflow's function applied to the caller's own value.
	Body     execution.Body
	OnChange history.OnChange
	Restart  bool

	Queue    *store.Queue
	QueueKey string
	Priority int
	Timeout  time.Duration
	// Delay and At each put off the start.
	Delay time.Duration
	At    time.Time

	Parent, Origin, Schedule string
	Called                   bool
	Tick                     time.Time
}

// Create returns the run as it is first stored. If own is set and the run is
// due, it is the caller's to execute.
func (r *Request) Create(now time.Time, own bool) store.CreateRequest {
	req := store.CreateRequest{
		ID: r.ID,
		Spec: store.Spec{
			Workflow: r.Workflow.Name, Parent: r.Parent, QueueKey: r.QueueKey, Priority: r.Priority,
			Created: now, Input: r.Input, Fingerprint: r.Fingerprint[:],
		},
		State: store.State{Status: store.Pending, Due: now, Detail: record.Encode(&record.Run{
			Format: record.Format, Seed: rand.Text(), Origin: r.Origin, Called: r.Called, Schedule: r.Schedule, Tick: r.Tick, Timeout: r.Timeout,
			Input: r.about(),
		})},
	}
	if r.Queue != nil {
		req.Spec.Queue = r.Queue.Name
	}
	due := now.Add(r.Delay)
	if r.At.After(due) {
		due = r.At
	}
	if due.After(now) {
		req.State.Due = record.Instant(due)
	} else if own {
		req.Own, req.State.Status, req.State.Due = true, store.Running, time.Time{}
	}
	return req
}

// check returns an error if the run is not the one that the request means.
func (r *Request) check(run *store.Run) error {
	switch {
	case run.Workflow != r.Workflow.Name:
		return otherWorkflow(run, r.Workflow.Name)
	case r.OnChange == history.Reuse:
		return nil
	default:
		return r.checkInput(run)
	}
}
