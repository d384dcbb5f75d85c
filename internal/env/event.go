package env

import (
	"context"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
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
func (e *Env) Emit(ev Event) {
	if len(e.Observers) == 0 {
		return
	}
	ev.Time = e.Clock.Now()
	for _, observe := range e.Observers {
		e.shield(func() { observe(ev) })
	}
}

// Span is the tracers' interest in one execution or attempt.
type Span []func(Event)

// Begin emits an event that starts something, and lets the tracers add to its context.
func (e *Env) Begin(ctx context.Context, ev Event) (context.Context, Span) {
	e.Emit(ev)
	if len(e.Tracers) == 0 {
		return ctx, nil
	}
	ev.Time = e.Clock.Now()
	var sp Span
	for _, trace := range e.Tracers {
		e.shield(func() {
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

// End emits the event that ends what Begin started.
func (e *Env) End(sp Span, ev Event) {
	e.Emit(ev)
	for _, end := range slices.Backward(sp) {
		ev.Time = e.Clock.Now()
		e.shield(func() { end(ev) })
	}
}

func (e *Env) shield(fn func()) {
	defer func() {
		if p := recover(); p != nil {
			e.Log.Error("durable: an observer panicked", "error", fault.Panicked(p))
		}
	}()
	fn()
}
