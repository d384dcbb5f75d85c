// Package engine is the life of runs: it gives a request its run (place.go) and the
// run its input (input.go), executes the run or waits for whoever does (follow.go), and
// changes runs from outside (edit.go, retry.go, rewind.go).
package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/limit"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/store"
)

// Engine runs workflows on one store.
type Engine struct {
	*env.Env

	// end ends Env.Alive.
	end     context.CancelFunc
	monitor monitor
	lines   lines
	// queues holds the limits that this engine's code has declared, by name, or nil for a queue
	// that it has only named. memory has them if the store cannot limit attempts.
	queues sync.Map
	// ordered holds whether a queue is InOrder, as far as this engine has heard.
	ordered sync.Map
	memory  *limit.Memory
	// declaring lets one attempt at a time record a queue.
	declaring chan struct{}

	mu   sync.Mutex
	busy int
	idle chan struct{} // closed when busy is zero after Close
}

// New returns an engine in surroundings, which it completes.
func New(surroundings *env.Env) *Engine {
	e := &Engine{Env: surroundings, idle: make(chan struct{}), declaring: make(chan struct{}, 1)}
	e.Alive, e.end = context.WithCancel(context.Background())
	if e.Syncer, _ = e.Store.(store.Syncer); e.Syncer == nil {
		e.SyncWithin = 0
	}
	e.monitor.init(e)
	e.Engine, e.Changed, e.Env.Declare = e, e.monitor.changed, e.declareThrough
	limiter, ok := e.Store.(store.Limiter)
	if !ok {
		e.memory = new(limit.Memory)
		e.memory.Stored, _ = e.Store.(store.Dispatcher)
		limiter = e.memory
	}
	e.Limits = limit.New(e.Alive, limiter, &e.Clock, func() { e.monitor.changed("") })
	return e
}

// Of returns the engine that executes a scope's run.
func Of(s *runctx.Scope) *Engine { return s.Run.Env.Engine.(*Engine) }

// Usable returns an error if the caller may not use the engine now.
func (e *Engine) Usable(ctx context.Context) error {
	if e.Alive.Err() != nil {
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
	if e.Alive.Err() != nil {
		return nil, nil, store.ErrClosed
	}
	e.busy++
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(e.Alive, func() { cancel(store.ErrClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.busy--; e.busy == 0 && e.Alive.Err() != nil {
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
	e.Limits.Close()
	err := e.Store.Close()
	e.monitor.running.Wait()
	return errors.Join(stuck, err)
}

// Stuck names the executions that have not returned, or those of one worker.
func (e *Engine) Stuck(of *sched.Worker) string {
	const shown = 5
	var names []string
	for _, x := range e.monitor.executions() {
		if of != nil && x.Sched.Host().Worker != of {
			continue
		}
		steps := x.InFlight()
		for _, step := range steps {
			names = append(names, fmt.Sprintf("step %q of run %q", step, x.ID))
		}
		if len(steps) == 0 {
			names = append(names, fmt.Sprintf("run %q", x.ID))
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
	if err := errors.Join(e.Usable(ctx), fault.CheckID("the run ID", id)); err != nil {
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
	return fault.Describe(fmt.Sprintf("durable: no run has the ID %q", id), store.ErrNotFound)
}

// Explain puts a store's verdict on a run into words that name the run.
func Explain(err error, id string) error {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return notFound(id)
	case errors.Is(err, store.ErrFinished):
		return fault.Describe(fmt.Sprintf("durable: run %q has finished", id), store.ErrFinished)
	case errors.Is(err, store.ErrOwned):
		return fault.Describe(fmt.Sprintf("durable: run %q is being executed; cancel it, or wait until it stops", id), store.ErrOwned)
	default:
		return err
	}
}

// Verdict reports whether an error is an answer about a run, rather than a fault of the store.
func Verdict(err error) bool {
	return slices.ContainsFunc([]error{
		store.ErrNotFound, store.ErrFinished, store.ErrOwned, fault.ErrInputChanged, errOtherWorkflow, errLossy, errors.ErrUnsupported,
	}, func(answer error) bool { return errors.Is(err, answer) })
}

// Execute runs an owned run until it ends or halts, and releases it.
func (e *Engine) Execute(ctx context.Context, run store.Run, body execution.Body, setting execution.Setting) execution.Outcome {
	defer e.monitor.changed(run.ID)
	for {
		detail, err := record.OfRun(&run)
		if err != nil {
			return e.Block(ctx, run, err)
		}
		out := e.executeOnce(execution.New(ctx, e.Env, &run, &detail, setting), body)
		if !out.Again {
			return out
		}
		if err := e.prepareAgain(context.WithoutCancel(ctx), &run, out.Collected); err != nil {
			return execution.Outcome{Status: store.Interrupted, Err: fault.Interrupted(run.ID, err)}
		}
		if setting.Fresh = false; setting.Slot != nil {
			_ = setting.Slot.Enter(ctx) // If ctx ends, the execution halts at once.
		}
	}
}

func (e *Engine) executeOnce(x *execution.Execution, body execution.Body) execution.Outcome {
	defer e.monitor.track(x)()
	return x.Execute(body)
}

// Block releases an owned run as blocked, without executing it.
func (e *Engine) Block(ctx context.Context, run store.Run, cause error) execution.Outcome {
	out := execution.Outcome{Status: store.Blocked, Err: fault.Blocked(run.ID, cause)}
	state := lifecycle.Block.State(new(record.Run), e.Clock.Now(), out.Err)
	state.Crashes, state.Detail = run.Crashes, run.Detail // The detail may be what is damaged.
	if err := e.release(ctx, &run, store.CommitRequest{State: state}); err != nil {
		return execution.Outcome{Status: store.Interrupted, Err: fault.Interrupted(run.ID, err)}
	}
	e.Emit(env.Event{Kind: env.RunFailed, RunID: run.ID, Workflow: run.Workflow, Status: out.Status, Err: out.Err})
	return out
}
