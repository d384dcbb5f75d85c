package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

var errLossy = fault.Invalid("durable: the input would not reach a worker whole")

// Sum returns the fingerprint of the input for a step of a run that makes the request.
func (r *Request) Sum() fingerprint.Sum {
	if r.Legacy {
		return r.Fingerprint
	}
	return r.Exact
}

// about returns what the run's detail keeps about the request's input.
func (r *Request) about() record.Input {
	in := record.Input{Residue: r.Residue, Lost: r.Lost}
	if r.Exact != r.Fingerprint {
		in.Exact = r.Exact.String()
	}
	return in
}

// sameData reports whether the run has the request's input, as format 1 compares them.
func (r *Request) sameData(run *store.Run) bool {
	return bytes.Equal(run.Fingerprint, r.Fingerprint[:])
}

func (r *Request) sameInput(run *store.Run) bool {
	if !r.sameData(run) {
		return false
	}
	// A record that does not decode blocks the run when it is executed.
	detail, err := record.OfRun(run)
	return err != nil || detail.Legacy() || detail.Input.Unknown || detail.Input.Exact == r.about().Exact
}

// checkInput returns an error if the run has another input than the request.
func (r *Request) checkInput(run *store.Run) error {
	how := ""
	switch {
	case !r.sameData(run):
	case r.Legacy || r.sameInput(run):
		return nil
	default:
		how = ", which differs only in what is nil or empty, a type inside an interface, or a time zone"
	}
	return fault.Describe(fmt.Sprintf("durable: run %q was recorded with another input%s; give this run another ID, "+
		"or choose OnInputChange(Reuse) or OnInputChange(Reset)", run.ID, how), fault.ErrInputChanged)
}

// Portable returns an error if a worker could not rebuild the request's input.
func (r *Request) Portable() error {
	if r.Lost == "" {
		return nil
	}
	return fault.Describe(fmt.Sprintf("durable: workflow %q: a worker would not get the input that was given: %s", r.Workflow.Name, r.Lost), errLossy)
}

// admit refuses a request for a worker that would store an input which the worker
// cannot rebuild. A run that has begun goes on with the input that it has.
func (e *Engine) admit(ctx context.Context, req *Request, how Manner) error {
	if !req.ForWorker || req.Lost == "" {
		return nil
	}
	run, err := e.Get(ctx, req.ID, false)
	if errors.Is(err, store.ErrNotFound) {
		return req.Portable()
	} else if err != nil {
		return err
	}
	if act, _ := req.decide(&run, how); act == restart { // Place reports the error.
		return req.Portable()
	}
	return nil
}

// holder returns the request whose own value the run is executed with, or nil if
// its input must be rebuilt from the store.
func (r *Request) holder(run *store.Run) *Request {
	if r != nil && r.Body == nil {
		r = r.Workflow.Spawned
	}
	if r == nil || !r.sameInput(run) {
		return nil
	}
	if r.Decoded {
		detail, _ := record.OfRun(run)
		if detail.Input.Wanted = false; !detail.Input.Equal(r.about()) {
			return nil
		}
	}
	return r
}

// supplies reports whether the run is blocked only for want of a value that the request
// has. A child on a queue stays blocked, since it must not start ahead of the others.
func (r *Request) supplies(run *store.Run) bool {
	if run.Status != store.Blocked || run.Parent != "" && run.Queue != "" || r.holder(run) == nil {
		return false
	}
	detail, _ := record.OfRun(run)
	return detail.Input.Wanted
}

// bodyFor returns what to execute for an owned run. If that fails, the run is released.
func (e *Engine) bodyFor(ctx context.Context, req *Request, run *store.Run) (execution.Body, error) {
	r := req.holder(run)
	if r == nil {
		return req.Workflow.Bind(run.Input), nil
	}
	// Two values can count as one input, as they do under a Fingerprint. A worker that
	// resumes the run later must go on with the one that is used now.
	var commit store.CommitRequest
	if !bytes.Equal(run.Input, r.Input) {
		run.Input, commit.Spec = r.Input, &run.Spec
	}
	if detail, err := record.OfRun(run); err == nil && !detail.Legacy() && !detail.Input.Equal(r.about()) {
		if detail.Input = r.about(); run.Status == store.Blocked {
			run.Status, run.Due, run.Error = store.Running, time.Time{}, nil
		}
		run.Detail, commit.State = record.Encode(&detail), &run.State
	}
	if commit.Spec == nil && commit.State == nil {
		return r.Body, nil
	}
	return r.Body, e.amend(ctx, run, commit)
}
