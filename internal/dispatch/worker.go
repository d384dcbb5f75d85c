// Package dispatch is a worker: it takes due runs from the store and executes
// them, fires schedules, and prunes.
package dispatch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/family"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

const (
	// lookAnyway is how often a worker looks for runs without having been told to.
	lookAnyway = 10 * time.Second
	// drainTries is how many times in a row Drain lets the store fail.
	drainTries = 3
	// unwind is how long a stopping worker waits for steps whose contexts it has ended.
	unwind = 2 * time.Second
	// residentBytes is what a worker spends on runs that it keeps in memory while they wait.
	residentBytes = 32 << 20
)

// Config is what a worker does.
type Config struct {
	Workflows   map[string]engine.Workflow
	Queues      []*store.Queue
	Schedules   []*Schedule
	Retention   []family.Pruning
	Concurrency int
	Grace       time.Duration
	// Drain makes the worker return once nothing is due.
	Drain bool
}

type worker struct {
	Config
	e       *engine.Engine
	store   store.Dispatcher
	names   []string
	shared  *sched.Worker
	changes *engine.Watch

	// running is the context of executions. It outlasts the worker's by the grace period.
	running context.Context
	group   sync.WaitGroup
	// open counts the executions.
	open      atomic.Int64
	slots     slots
	memory    sched.Memory
	probation probation
}

// Serve runs a worker until ctx ends or, with Drain set, until nothing is due.
func Serve(ctx context.Context, e *engine.Engine, cfg Config) error {
	d, err := env.Need[store.Dispatcher](e.Env, "a worker")
	if err != nil {
		return err
	}
	if len(cfg.Schedules) > 0 {
		if _, err := env.Need[store.Scheduler](e.Env, "a schedule"); err != nil {
			return err
		}
	}
	closing, done, err := e.Bind(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	running, interrupt := context.WithCancelCause(closing)
	serving, stop := context.WithCancel(ctx)
	defer context.AfterFunc(closing, stop)()

	w := &worker{
		Config: cfg, e: e, store: d, names: slices.Sorted(maps.Keys(cfg.Workflows)),
		shared: &sched.Worker{Draining: serving}, changes: e.WatchAll(), running: running,
	}
	w.slots.free, w.slots.freed, w.memory.Limit = cfg.Concurrency, w.changes.Poke, residentBytes
	defer w.changes.Stop()
	if len(cfg.Retention) > 0 && !cfg.Drain {
		w.group.Go(func() { w.retain(serving) })
	}
	if err = w.loop(serving); err == nil {
		err = w.prune(serving)
	}
	stop()
	switch {
	case closing.Err() != nil:
		err = store.ErrClosed
	case ctx.Err() != nil && !cfg.Drain:
		err = nil
	}
	w.shutDown(interrupt, done)
	return err
}

// shutDown gives steps in flight their grace period, then ends their contexts.
func (w *worker) shutDown(interrupt context.CancelCauseFunc, done func()) {
	ended := make(chan struct{})
	go func() {
		w.group.Wait()
		interrupt(nil)
		done()
		close(ended)
	}()
	over := func(ctx context.Context, d time.Duration) bool {
		_ = w.e.Clock.Wait(ctx, w.e.Clock.Now().Add(d), ended) // Whichever ends it, the answer is below.
		select {
		case <-ended:
			return true
		default:
			return false
		}
	}
	if over(w.running, w.Grace) {
		return
	}
	interrupt(errors.New("its worker stopped, and the grace period is over"))
	if !over(context.Background(), unwind) {
		w.e.Log.Warn("durable: the worker stopped, leaving work that ignores its context", "stuck", w.e.Stuck(w.shared))
	}
}

// loop returns nil only when Drain has nothing left to do.
func (w *worker) loop(ctx context.Context) error {
	failures := 0
	for quiet := time.Now(); ctx.Err() == nil; {
		// This is read first: an execution that ends later may make more due.
		idle := w.open.Load() == 0
		next, more, err := w.pass(ctx)
		now, early := w.e.Clock.Now(), w.changes.C
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, store.ErrClosed), errors.Is(err, fault.ErrStoreLost), err != nil && w.Drain && failures+1 == drainTries:
			return err
		case err != nil:
			pause := min(100*time.Millisecond<<min(failures, 6), 5*time.Second)
			w.e.Log.Warn("durable: the worker could not use the store; trying again", "error", err, "delay", pause)
			next, early = now.Add(pause), nil
			failures++
		case w.Drain && idle && !more:
			return nil
		default:
			failures = 0
		}
		if more {
			quiet = time.Now()
		}
		next = clock.Earliest(next, now.Add(clock.Poll(lookAnyway, time.Since(quiet))))
		_ = w.e.Clock.Wait(ctx, next, early) // The loop's condition covers its error.
	}
	return ctx.Err()
}

// pass fires schedules and takes what is due. It returns when time alone will
// give it more to do, and whether it found anything that is due.
func (w *worker) pass(ctx context.Context) (next time.Time, more bool, err error) {
	for _, q := range w.Queues {
		if err := w.e.Define(ctx, q); err != nil {
			return next, false, err
		}
	}
	w.Queues = nil
	// A schedule that cannot be fired must not keep runs from being taken.
	var faults error
	for _, s := range w.Schedules {
		at, err := s.fire(ctx, w.e, w.Drain)
		next, faults = clock.Earliest(next, at), errors.Join(faults, err)
	}
	for ctx.Err() == nil {
		free := w.slots.reserve(256)
		if free <= 0 {
			break
		}
		now := w.e.Clock.Now()
		req := store.TakeRequest{Workflows: w.names, Limit: free, Now: now, Clock: w.e.Clock.Now, SuspectAt: suspectAt}
		if until, busy := w.probation.busy(now); busy {
			next = clock.Earliest(next, until)
		} else {
			req.Suspects = 1
		}
		// A Take that was cancelled could leave claims that nobody knows of.
		taken, err := w.store.Take(context.WithoutCancel(ctx), req)
		if w.slots.release(free-len(taken.Runs), false); err != nil {
			return next, more, err
		}
		for _, run := range taken.Runs {
			w.launch(run)
		}
		if more = more || len(taken.Runs) > 0 || taken.Held; len(taken.Runs) < free {
			return clock.Earliest(next, taken.Next), more, faults
		}
	}
	return next, true, faults
}

func (w *worker) launch(run store.Run) {
	w.open.Add(1)
	acquit := func() {}
	if run.Crashes >= suspectAt {
		end := w.probation.begin(w.e.Clock.Now(), run.Crashes)
		w.changes.Poke()
		acquit = func() { end(); w.changes.Poke() }
	}
	mine := &slot{slots: &w.slots, held: true, left: acquit}
	setting := execution.Setting{Host: sched.Host{Worker: w.shared, Slot: mine}, Progress: acquit}
	w.group.Go(func() {
		defer func() {
			w.open.Add(-1)
			mine.Leave()
			w.changes.Poke()
		}()
		if w.mayStay(&run) {
			setting.Memory = &w.memory
		}
		var out execution.Outcome
		if run.Crashes >= blockAt {
			out = w.e.Block(w.running, run, fmt.Errorf("its process crashed %d times in a row while it made no progress; "+
				"find what kills the process, then Retry the run", run.Crashes))
		} else {
			out = w.e.Execute(w.running, run, w.Workflows[run.Workflow].Bind(run.Input), setting)
		}
		w.report(&run, out)
	})
}

// mayStay reports whether a run may be kept in memory while it waits. Drain returns
// when nothing is due, and a queue's rate counts each time that a run is taken up.
func (w *worker) mayStay(run *store.Run) bool {
	if w.Drain || run.Queue == "" {
		return !w.Drain
	}
	if detail, _ := record.OfRun(run); detail.Suspensions < sched.OftenSuspended {
		return false
	}
	queues, err := w.store.Queues(w.running, store.QueuesRequest{})
	return err == nil && !slices.ContainsFunc(queues, func(q store.Queue) bool { return q.Name == run.Queue && q.Rate > 0 })
}

// report logs an outcome that needs attention, since no caller gets its error.
func (w *worker) report(run *store.Run, out execution.Outcome) {
	switch out.Status {
	case store.Completed, store.Waiting, store.Cancelled:
	case store.Interrupted:
		if w.shared.Draining.Err() == nil {
			w.e.Log.Warn("durable: a run was interrupted", "run", run.ID, "workflow", run.Workflow, "error", out.Err)
		}
	default:
		w.e.Log.Error("durable: a run did not complete", "run", run.ID, "workflow", run.Workflow, "status", out.Status, "error", out.Err)
	}
}

func (w *worker) prune(ctx context.Context) error {
	for _, p := range w.Retention {
		if _, err := family.Prune(ctx, w.e, p); err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) retain(ctx context.Context) {
	every := time.Hour
	for _, p := range w.Retention {
		every = min(every, max(p.OlderThan/2, 100*time.Millisecond))
	}
	for {
		if err := w.prune(ctx); err != nil && ctx.Err() == nil {
			w.e.Log.Warn("durable: old runs could not be pruned", "error", err)
		}
		if w.e.Clock.Sleep(ctx, w.e.Clock.Now().Add(every)) != nil {
			return
		}
	}
}
