package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

var errOtherWorkflow = runctx.Invalid("durable: the ID belongs to another workflow")

func otherWorkflow(run *store.Run, want string) error {
	return runctx.Describe(fmt.Sprintf("durable: run %q belongs to workflow %q, not %q; give this run another ID",
		run.ID, run.Workflow, want), errOtherWorkflow)
}

// manner is how a request treats its run.
type manner struct {
	// own takes a run that is new or begins again, for the caller to execute.
	own bool
	// retry gives a failed or blocked run another go.
	retry bool
}

// placed is the run that a request got.
type placed struct {
	store.Run
	// mine means that the caller owns the run and must execute it. fresh means
	// that it has no checkpoints.
	mine, fresh bool
}

type action int

const (
	keep action = iota
	restart
	retry
)

// decide applies the rules of run identity to a run that exists.
func (r *Request) decide(run *store.Run, how manner) (action, error) {
	err := r.check(run)
	if errors.Is(err, errOtherWorkflow) {
		return keep, err
	}
	// A record that does not decode blocks the run when it is executed.
	detail, _ := record.OfRun(run)
	switch {
	case r.Restart && run.Status == store.Completed && (r.Origin == "" || r.Origin != detail.Origin):
		return restart, nil
	case err != nil && r.OnChange == runctx.Reset && detail.Cause != nil && run.Status != store.Compensated:
		return keep, runctx.Describe(fmt.Sprintf("durable: run %q has undo tasks left, which a Reset would drop; "+
			"finish it with its recorded input, or Rewind it", run.ID), runctx.ErrInputChanged)
	case err != nil && r.OnChange == runctx.Reset:
		return restart, nil
	case err == nil && how.retry && retriable(run.Status):
		return retry, nil
	default:
		return keep, err
	}
}

func retriable(s store.Status) bool {
	return s == store.Failed || s == store.Blocked || s == store.CompensationFailed
}

// place creates the request's run, or makes of the one that has its ID what the
// request asks for.
func (e *Engine) place(ctx context.Context, req *Request, how manner) (placed, error) {
	if err := errors.Join(ctx.Err(), e.Declare(ctx, req.Queue)); err != nil {
		return placed{}, err
	}
	for {
		create := req.Create(e.Clock.Now(), how.own)
		run, created, err := e.Store.Create(context.WithoutCancel(ctx), create)
		if err != nil {
			return placed{}, err
		}
		if created {
			e.monitor.changed(run.ID)
			run.Input = req.Input
			return placed{run, create.Own, true}, nil
		}
		act, err := req.decide(&run, how)
		if err != nil || act == keep {
			return placed{Run: run}, err
		}
		owned, err := e.acquire(ctx, req.ID)
		switch {
		case err == nil:
			return e.renew(ctx, req, owned, how)
		case errors.Is(err, store.ErrNotFound):
		case errors.Is(err, store.ErrOwned) && req.sameInput(&run):
			return placed{Run: run}, nil // Someone else got there first, with the same request.
		case errors.Is(err, store.ErrOwned) && how.own:
			if err := e.awaitRelease(ctx, req.ID); err != nil {
				return placed{}, err
			}
		default:
			return placed{}, err
		}
	}
}

// renew restarts or retries an owned run, if that is still what it needs.
func (e *Engine) renew(ctx context.Context, req *Request, run store.Run, how manner) (placed, error) {
	create := req.Create(e.Clock.Now(), how.own)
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
		if commit, err = e.reopen(ctx, &run, &detail, Reopening{}); err == nil && create.Own {
			commit.State.Status, commit.State.Due = store.Running, time.Time{}
		}
	case keep:
	}
	if err != nil || act == keep {
		return placed{Run: run}, errors.Join(err, e.release(ctx, &run, store.CommitRequest{}))
	}

	if run.State = *commit.State; commit.DropCancel {
		run.Cancel = ""
	}
	if !create.Own {
		return placed{Run: run}, e.release(ctx, &run, commit)
	}
	if err := e.amend(ctx, &run, commit); err != nil {
		return placed{}, err
	}
	return placed{run, true, act == restart}, nil
}

func (e *Engine) awaitRelease(ctx context.Context, id string) error {
	w := e.monitor.watch(id)
	defer w.Stop()
	for {
		run, err := e.Get(ctx, id, false)
		if errors.Is(err, store.ErrNotFound) || err == nil && !run.Owned {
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
	if _, err := runctx.Need[store.Dispatcher](e.Env, "Start"); err != nil {
		return err
	}
	if err := e.Usable(ctx); err != nil {
		return err
	}
	_, err := e.place(ctx, req, manner{})
	return err
}

// Run executes a run here, or waits for whoever does, and returns its output.
func (e *Engine) Run(ctx context.Context, req *Request) ([]byte, error) {
	if runctx.Within(ctx).Executes(e.Env, req.ID) {
		return nil, waitsForItself(req.ID)
	}
	ctx, done, err := e.Bind(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	p, err := e.place(ctx, req, manner{own: true, retry: true})
	var out runctx.Outcome
	if err == nil {
		out, err = e.follow(ctx, &follower{id: req.ID, req: req, first: &p})
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, runctx.Interrupted(req.ID, context.Cause(ctx), ctx.Err())
	case err != nil:
		return nil, err
	case p.Status.Finished() && !p.Owned:
		e.Emit(runctx.Event{Kind: runctx.RunReplayed, RunID: p.ID, Workflow: p.Workflow, Status: out.Status, Err: out.Err})
		if req.Derived && out.Err == nil {
			e.Log.Info("durable: this run has completed before, so nothing ran and its recorded output is returned; "+
				"to run it afresh each time, use RestartIfDone()", "run", p.ID)
		}
	}
	return out.Output, out.Err
}

func waitsForItself(id string) error {
	return runctx.Describe(fmt.Sprintf("durable: run %q would wait for itself; give the inner run another ID", id), store.ErrOwned)
}
