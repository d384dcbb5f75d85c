package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

var errOtherWorkflow = fault.Invalid("durable: the ID belongs to another workflow")

func otherWorkflow(run *store.Run, want string) error {
	return fault.Describe(fmt.Sprintf("durable: run %q belongs to workflow %q, not %q; give this run another ID",
		run.ID, run.Workflow, want), errOtherWorkflow)
}

// Manner is how a request treats its run.
type Manner struct {
	// Own takes a run that is new or begins again, for the caller to execute.
	Own bool
	// Retry gives a failed or blocked run another go.
	Retry bool
}

// Placed is the run that a request got.
type Placed struct {
	store.Run
	// Mine means that the caller owns the run and must execute it. fresh means
	// that it has no checkpoints.
	Mine, fresh bool
}

type action int

const (
	keep action = iota
	restart
	retry
)

// decide applies the rules of run identity to a run that exists.
func (r *Request) decide(run *store.Run, how Manner) (action, error) {
	err := r.check(run)
	if errors.Is(err, errOtherWorkflow) {
		return keep, err
	}
	// A record that does not decode blocks the run when it is executed.
	detail, _ := record.OfRun(run)
	switch {
	case r.Restart && lifecycle.Restart.From(run.Status) && (r.Origin == "" || r.Origin != detail.Origin):
		return restart, nil
	case err != nil && r.OnChange == history.Reset && detail.Cause != nil && run.Status != store.Compensated:
		return keep, fault.Describe(fmt.Sprintf("durable: run %q has undo tasks left, which a Reset would drop; "+
			"finish it with its recorded input, or Rewind it", run.ID), fault.ErrInputChanged)
	case err != nil && r.OnChange == history.Reset:
		return restart, nil
	case err == nil && how.Retry && lifecycle.Resume.From(run.Status):
		return retry, nil
	default:
		return keep, err
	}
}

// Place creates the request's run, or makes of the one that has its ID what the
// request asks for.
func (e *Engine) Place(ctx context.Context, req *Request, how Manner) (Placed, error) {
	if err := errors.Join(ctx.Err(), e.Declare(ctx, req.Queue)); err != nil {
		return Placed{}, err
	}
	if err := e.admit(ctx, req, how); err != nil {
		return Placed{}, err
	}
	for {
		create := req.Create(e.Clock.Now(), how.Own)
		create.Unsynced = create.Own && req.Parent == "" && e.SyncWithin > 0
		run, created, err := e.Store.Create(context.WithoutCancel(ctx), create)
		if err != nil {
			return Placed{}, err
		}
		if created {
			e.monitor.changed(run.ID)
			run.Input = req.Input
			return Placed{run, create.Own, true}, nil
		}
		act, err := req.decide(&run, how)
		if err != nil || act == keep {
			return Placed{Run: run}, err
		}
		owned, err := e.seize(ctx, req.ID)
		switch {
		case err == nil:
			return e.renew(ctx, req, owned, how)
		case errors.Is(err, store.ErrNotFound):
		case errors.Is(err, store.ErrOwned) && req.sameInput(&run):
			return Placed{Run: run}, nil // Someone else got there first, with the same request.
		case errors.Is(err, store.ErrOwned) && how.Own:
			if err := e.awaitRelease(ctx, req.ID, run.Epoch); err != nil {
				return Placed{}, err
			}
		default:
			return Placed{}, err
		}
	}
}

// renew restarts or retries an owned run, if that is still what it needs.
func (e *Engine) renew(ctx context.Context, req *Request, run store.Run, how Manner) (Placed, error) {
	create := req.Create(e.Clock.Now(), how.Own)
	commit := store.CommitRequest{State: &create.State}
	act, err := req.decide(&run, how)
	switch act {
	case restart:
		create.Spec.Created = run.Created
		run.Spec = create.Spec
		commit.Spec, commit.DropFrom, commit.DropSignals, commit.DropCancel = &create.Spec, 1, true, true
	case retry:
		var detail record.Run
		if detail, err = record.OfRun(&run); err != nil {
			break
		}
		if req.Timeout > 0 {
			detail.Timeout = req.Timeout
		}
		if commit, err = e.Reopen(ctx, lifecycle.Resume, &run, &detail, history.Decision{}); err == nil && create.Own {
			commit.State.Status, commit.State.Due = store.Running, time.Time{}
		}
	case keep:
	}
	if err != nil || act == keep {
		return Placed{Run: run}, errors.Join(err, e.release(ctx, &run, store.CommitRequest{}))
	}

	if run.State = *commit.State; commit.DropCancel {
		run.Cancel = ""
	}
	if !create.Own {
		return Placed{Run: run}, e.release(ctx, &run, commit)
	}
	if err := e.amend(ctx, &run, commit); err != nil {
		return Placed{}, err
	}
	return Placed{run, true, act == restart}, nil
}

// awaitRelease waits until a run no longer has the owner that it had under an epoch.
func (e *Engine) awaitRelease(ctx context.Context, id string, epoch int64) error {
	w := e.monitor.watch(id)
	defer w.Stop()
	for {
		run, err := e.Get(ctx, id, false)
		if errors.Is(err, store.ErrNotFound) || err == nil && (!run.Owned || run.Epoch != epoch) {
			return nil
		}
		if err == nil {
			w.saw(&run)
			err = e.Clock.Wait(ctx, time.Time{}, w.C)
		}
		if err != nil {
			return err
		}
	}
}

// Start records a run for a worker.
func (e *Engine) Start(ctx context.Context, req *Request) error {
	if _, err := env.Need[store.Dispatcher](e.Env, "Start"); err != nil {
		return err
	}
	if err := e.Usable(ctx); err != nil {
		return err
	}
	_, err := e.Place(ctx, req, Manner{})
	return err
}

// Run executes a run here, or waits for whoever does, and returns its output.
func (e *Engine) Run(ctx context.Context, req *Request) ([]byte, error) {
	if runctx.Within(ctx).Executes(e.Env, req.ID) {
		return nil, WaitsForItself(req.ID)
	}
	ctx, done, err := e.Bind(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	p, err := e.Place(ctx, req, Manner{Own: true, Retry: true})
	var out execution.Outcome
	if err == nil {
		out, err = e.Follow(ctx, &Follower{ID: req.ID, Req: req, First: &p})
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, fault.Interrupted(req.ID, context.Cause(ctx), ctx.Err())
	case err != nil:
		return nil, err
	case p.Status.Finished() && !p.Owned:
		e.Emit(env.Event{Kind: env.RunReplayed, RunID: p.ID, Workflow: p.Workflow, Status: out.Status, Err: out.Err})
		if req.Derived && out.Err == nil {
			e.Log.Info("durable: this run has completed before, so nothing ran and its recorded output is returned; "+
				"to run it afresh each time, use RestartIfDone()", "run", p.ID)
		}
	}
	return out.Output, out.Err
}

// WaitsForItself is the error of a run that would.
func WaitsForItself(id string) error {
	return fault.Describe(fmt.Sprintf("durable: run %q would wait for itself; give the inner run another ID", id), store.ErrOwned)
}
