package durable

import (
	"context"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/history/steppath"
)

// EventKind says what an [Event] is about. Later releases may add kinds.
type EventKind string

// The kinds of event. Each RunStarted is followed by RunCompleted, RunFailed or
// RunStopped, and each StepStarted by StepRetrying, StepCompleted, StepFailed or
// StepStopped, unless the process dies.
const (
	// RunStarted begins an execution: the first, or a resume.
	RunStarted EventKind = env.RunStarted
	// RunRetried gives a run that had failed or was blocked another go.
	RunRetried EventKind = env.RunRetried
	// RunCompleted ends a run with an output.
	RunCompleted EventKind = env.RunCompleted
	// RunFailed ends a run with an error, or blocks it. Status says which way.
	RunFailed EventKind = env.RunFailed
	// RunStopped ends an execution of a run that is interrupted or suspended.
	RunStopped EventKind = env.RunStopped
	// RunReplayed returns a finished run's recorded outcome.
	RunReplayed EventKind = env.RunReplayed

	// StepStarted begins an attempt or a wait.
	StepStarted EventKind = env.StepStarted
	// StepRetrying ends an attempt that is to be followed by another.
	StepRetrying EventKind = env.StepRetrying
	// StepCompleted follows the commit of a step's result.
	StepCompleted EventKind = env.StepCompleted
	// StepFailed follows the commit of a step's last failure.
	StepFailed EventKind = env.StepFailed
	// StepStopped ends an attempt or a wait without an outcome.
	StepStopped EventKind = env.StepStopped
	// StepReplayed returns a recorded result or, with Err, a recorded failure.
	StepReplayed EventKind = env.StepReplayed

	// LoopProgress comes when a loop starts, after each item, and when it ends.
	LoopProgress EventKind = env.LoopProgress
)

// Event is something that happened to a run in this engine.
type Event struct {
	Kind     EventKind
	Time     time.Time
	RunID    string
	Workflow string
	// Status is the run's, in an event of a run.
	Status Status

	// Step and Task are as in [StepError], in an event of a step. Attempt counts from 1.
	Step, Task string
	Attempt    int
	// Duration is that of the execution or the attempt that has ended.
	Duration time.Duration
	// Delay is the wait before the next attempt.
	Delay time.Duration
	// Err is the error as the workflow or the step returned it.
	Err error

	// Progress is set for LoopProgress.
	Progress Progress
}

// Progress is how far a loop has got.
type Progress struct {
	Loop string
	// Done counts the items that succeeded, the Replayed ones included.
	Done, Failed, Replayed int
	// Total is -1 for a stream that has not been read to its end.
	Total int
	// Ended means that the loop has returned.
	Ended bool
}

func eventOf(ev env.Event) Event {
	step := steppath.Parse(ev.Path)
	return Event{
		Kind: EventKind(ev.Kind), Time: ev.Time, RunID: ev.RunID, Workflow: ev.Workflow, Status: ev.Status,
		Step: step.Name, Task: step.Label(), Attempt: ev.Attempt, Duration: ev.Duration, Delay: ev.Delay, Err: ev.Err,
		Progress: Progress(ev.Loop),
	}
}

// Observe calls fn with every event. It may be given more than once. fn runs on the
// goroutine where the event happens, so it must be quick and safe for concurrent
// use. If it panics, that is logged and the run goes on.
func Observe(fn func(Event)) Option {
	return engineOption(func(c *engineConfig) {
		if fn != nil {
			c.env.Observers = append(c.env.Observers, func(ev env.Event) { fn(eventOf(ev)) })
		}
	})
}

// Trace is [Observe] for a tracer. fn gets each [RunStarted] and [StepStarted] with
// the context that the workflow or the step would have, and returns one derived from
// it to use instead. end, if not nil, gets the event that ends what started.
func Trace(fn func(ctx context.Context, start Event) (_ context.Context, end func(Event))) Option {
	return engineOption(func(c *engineConfig) {
		if fn == nil {
			return
		}
		c.env.Tracers = append(c.env.Tracers, func(ctx context.Context, start env.Event) (context.Context, func(env.Event)) {
			ctx, end := fn(ctx, eventOf(start))
			if end == nil {
				return ctx, nil
			}
			return ctx, func(ev env.Event) { end(eventOf(ev)) }
		})
	})
}
