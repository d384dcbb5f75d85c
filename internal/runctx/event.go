package runctx

import (
	"context"
	"slices"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// The kinds of event. Package durable describes them.
const (
	RunStarted    = "run_started"
	RunRetried    = "run_retried"
	RunCompleted  = "run_completed"
	RunFailed     = "run_failed"
	RunStopped    = "run_stopped"
	RunReplayed   = "run_replayed"
	StepStarted   = "step_started"
	StepRetrying  = "step_retrying"
	StepCompleted = "step_completed"
	StepFailed    = "step_failed"
	StepStopped   = "step_stopped"
	StepReplayed  = "step_replayed"
	LoopProgress  = "loop_progress"
)

// Event is something that observers are told.
type Event struct {
	Kind            string
	Time            time.Time
	RunID, Workflow string
	Status          store.Status
	// Path is the step's, for an event of a step.
	Path            string
	Attempt         int
	Duration, Delay time.Duration
	Err             error
	Loop            record.Loop
}

// Emit tells the observers.
func (env *Env) Emit(ev Event) {
	if len(env.Observers) == 0 {
		return
	}
	ev.Time = env.Clock.Now()
	for _, observe := range env.Observers {
		env.shield(func() { observe(ev) })
	}
}

// span is the tracers' interest in one execution or attempt.
type span []func(Event)

// begin emits an event that starts something, and lets the tracers add to its context.
func (env *Env) begin(ctx context.Context, ev Event) (context.Context, span) {
	env.Emit(ev)
	if len(env.Tracers) == 0 {
		return ctx, nil
	}
	ev.Time = env.Clock.Now()
	var sp span
	for _, trace := range env.Tracers {
		env.shield(func() {
			next, end := trace(ctx, ev)
			if next != nil {
				ctx = next
			}
			if end != nil {
				sp = append(sp, end)
			}
		})
	}
	return ctx, sp
}

// end emits the event that ends what begin started.
func (env *Env) end(sp span, ev Event) {
	env.Emit(ev)
	for _, end := range slices.Backward(sp) {
		ev.Time = env.Clock.Now()
		env.shield(func() { end(ev) })
	}
}

func (env *Env) shield(fn func()) {
	defer func() {
		if p := recover(); p != nil {
			env.Log.Error("durable: an observer panicked", "error", Panicked(p))
		}
	}()
	fn()
}

func (x *Exec) event(kind, path string) Event {
	return Event{Kind: kind, RunID: x.run.ID, Workflow: x.run.Workflow, Path: path}
}
