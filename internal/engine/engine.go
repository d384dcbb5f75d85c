// Package engine is the life of runs: it gives a request its run (place.go),
// executes the run or waits for whoever does (follow.go), and changes runs from
// outside (retry.go, cancel.go, remove.go).
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// Engine runs workflows on one store.
type Engine struct {
	*runctx.Env

	// alive ends when Close is called.
	alive   context.Context
	end     context.CancelFunc
	monitor monitor
	// queues holds the limits that this engine has recorded, by name.
	queues sync.Map

	mu   sync.Mutex
	busy int
	idle chan struct{} // closed when busy is zero after Close
}

// New returns an engine over env, which it completes.
func New(env *runctx.Env) *Engine {
	e := &Engine{Env: env, idle: make(chan struct{})}
	e.alive, e.end = context.WithCancel(context.Background())
	e.monitor.init(e)
	env.Engine, env.Changed = e, e.monitor.changed
	return e
}

// Of returns the engine that executes a scope's run.
func Of(s *runctx.Scope) *Engine { return s.Env().Engine.(*Engine) }

// Usable returns an error if the caller may not use the engine now.
func (e *Engine) Usable(ctx context.Context) error {
	if e.alive.Err() != nil {
		return store.ErrClosed
	}
	return e.OutsideTx(ctx)
}

// Bind returns a context that also ends when the engine closes. Close waits for done.
func (e *Engine) Bind(ctx context.Context) (_ context.Context, done func(), err error) {
	if err := e.OutsideTx(ctx); err != nil {
		return nil, nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.alive.Err() != nil {
		return nil, nil, store.ErrClosed
	}
	e.busy++
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(e.alive, func() { cancel(store.ErrClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.busy--; e.busy == 0 && e.alive.Err() != nil {
			close(e.idle)
		}
	}, nil
}

// Close interrupts every execution, waits for them for up to grace, and closes
// the store. It is called once.
func (e *Engine) Close(grace time.Duration) error {
	e.mu.Lock()
	e.end()
	busy := e.busy > 0
	e.mu.Unlock()

	var stuck error
	if busy {
		// Even with no grace, runs that are only waiting get to record that they stopped.
		limit := time.NewTimer(max(grace, 100*time.Millisecond))
		defer limit.Stop()
		select {
		case <-e.idle:
		case <-limit.C:
			stuck = fmt.Errorf("durable: closed after waiting %v for %s; a step should return when its context ends", grace, e.Stuck(nil))
		}
	}
	err := e.Store.Close()
	e.monitor.running.Wait()
	return errors.Join(stuck, err)
}

// Stuck names the executions that have not returned, or those of one worker.
func (e *Engine) Stuck(of *runctx.Worker) string {
	const shown = 5
	var names []string
	for _, x := range e.monitor.executions() {
		if of != nil && x.Worker() != of {
			continue
		}
		steps := x.InFlight()
		for _, step := range steps {
			names = append(names, fmt.Sprintf("step %q of run %q", step, x.Claim().RunID))
		}
		if len(steps) == 0 {
			names = append(names, fmt.Sprintf("run %q", x.Claim().RunID))
		}
	}
	switch {
	case len(names) == 0:
		return "the store"
	case len(names) > shown:
		names = append(names[:shown], fmt.Sprintf("%d more", len(names)-shown))
	}
	return strings.Join(names, ", ")
}

// Get reads one run.
func (e *Engine) Get(ctx context.Context, id string, values bool) (store.Run, error) {
	if err := errors.Join(e.Usable(ctx), runctx.CheckID("the run ID", id)); err != nil {
		return store.Run{}, err
	}
	runs, err := e.Store.Runs(ctx, store.RunsRequest{IDs: []string{id}, Limit: 1, Values: values})
	switch {
	case err != nil:
		return store.Run{}, err
	case len(runs) == 0:
		return store.Run{}, notFound(id)
	}
	return runs[0], nil
}

func notFound(id string) error {
	return runctx.Describe(fmt.Sprintf("durable: no run has the ID %q", id), store.ErrNotFound)
}

// explain puts a store's verdict on a run into words that name the run.
func explain(err error, id string) error {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return notFound(id)
	case errors.Is(err, store.ErrFinished):
		return runctx.Describe(fmt.Sprintf("durable: run %q has finished", id), store.ErrFinished)
	case errors.Is(err, store.ErrOwned):
		return runctx.Describe(fmt.Sprintf("durable: run %q is being executed; cancel it, or wait until it stops", id), store.ErrOwned)
	default:
		return err
	}
}

// Execute runs an owned run until it ends or halts, and releases it.
func (e *Engine) Execute(ctx context.Context, run store.Run, body runctx.Body, setting runctx.Setting) runctx.Outcome {
	defer e.monitor.changed(run.ID)
	detail, err := record.OfRun(&run)
	if err != nil {
		return e.Block(ctx, run, err)
	}
	x := runctx.New(ctx, e.Env, run, detail, setting)
	defer e.monitor.track(x)()
	return x.Execute(body)
}

// Block releases an owned run as blocked, without executing it.
func (e *Engine) Block(ctx context.Context, run store.Run, cause error) runctx.Outcome {
	out := runctx.Outcome{Status: store.Blocked, Err: runctx.Blocked(run.ID, cause)}
	state := store.State{Status: store.Blocked, Crashes: run.Crashes, Error: record.EncodeError(out.Err), Detail: run.Detail}
	if err := e.release(ctx, &run, store.CommitRequest{State: &state}); err != nil {
		return runctx.Outcome{Status: store.Interrupted, Err: runctx.Interrupted(run.ID, err)}
	}
	e.Emit(runctx.Event{Kind: runctx.RunFailed, RunID: run.ID, Workflow: run.Workflow, Status: out.Status, Err: out.Err})
	return out
}

// acquire takes a run in order to change or execute it. Neither it nor release
// can be cancelled, because that could leave a claim that nobody knows of.
func (e *Engine) acquire(ctx context.Context, id string) (store.Run, error) {
	if err := errors.Join(e.Usable(ctx), ctx.Err(), runctx.CheckID("the run ID", id)); err != nil {
		return store.Run{}, err
	}
	run, err := e.Store.Acquire(context.WithoutCancel(ctx), store.AcquireRequest{RunID: id})
	return run, explain(err, id)
}

func (e *Engine) release(ctx context.Context, run *store.Run, req store.CommitRequest) error {
	req.Claim, req.Release = run.Claim(), true
	// A wake while the run had an owner did not make it due, and a parent that is
	// the only one to execute it may have found it taken, or must see the change.
	req.Wake = !cmp.Or(req.State, &run.State).Status.Finished()
	defer e.monitor.changed(run.ID)
	return e.Store.Commit(context.WithoutCancel(ctx), req)
}

// amend changes an owned run that is about to be executed. If that fails, the
// run is released.
func (e *Engine) amend(ctx context.Context, run *store.Run, req store.CommitRequest) error {
	req.Claim = run.Claim()
	err := e.Store.Commit(context.WithoutCancel(ctx), req)
	if err != nil {
		_ = e.release(ctx, run, store.CommitRequest{}) // The claim ends whatever this returns.
	}
	return err
}

// edit changes a run that nobody is executing. If change fails, the run is
// released as it is.
func (e *Engine) edit(ctx context.Context, id string, change func(*store.Run, *record.Run) (store.CommitRequest, error)) error {
	run, err := e.acquire(ctx, id)
	if err != nil {
		return err
	}
	var req store.CommitRequest
	detail, err := record.OfRun(&run)
	if err == nil {
		req, err = change(&run, &detail)
	}
	if err != nil {
		return errors.Join(err, e.release(ctx, &run, store.CommitRequest{}))
	}
	return e.release(ctx, &run, req)
}
