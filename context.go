package durable

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
)

// CallInfo says where in a run a context is.
type CallInfo struct {
	RunID    string
	Workflow string
	// Tick is the scheduled time of a run that a [Schedule] started, in UTC.
	Tick time.Time

	// The rest is set only inside a step's function.

	// Step is the step's name, as in [StepRecord].
	Step string
	// StepID is the call's [StepID] or, if it has none, Step.
	StepID string
	// Attempt counts from 1.
	Attempt int
	// IdempotencyKey is 32 hexadecimal digits that no other step has. It is the
	// same across attempts, resumes and retries of a failed run, and new after a
	// reset, a restart or a rewind. Give it to a service so that the service can
	// recognise a repeat of the step that was in flight at a crash.
	IdempotencyKey string
}

// Info describes the run and the step that ctx belongs to. It returns the zero
// value outside a run.
func Info(ctx context.Context) CallInfo {
	r := runctx.Within(ctx)
	if r == nil {
		return CallInfo{}
	}
	info := CallInfo{RunID: r.ID, Workflow: r.Workflow, Tick: r.Tick}
	if a := runctx.AttemptOf(ctx); a != nil {
		s := steppath.Parse(a.Step.Path())
		info.Step, info.StepID, info.Attempt, info.IdempotencyKey = s.Name, cmp.Or(s.ID, s.Name), a.Number, a.Step.Key()
	}
	return info
}

// Scope returns a context whose steps are identified apart from all others. Give
// one to each goroutine that a workflow starts itself. The same name gives the
// same scope.
func Scope(ctx context.Context, name string) context.Context {
	if s := runctx.From(ctx); s != nil {
		return s.Named(name).Into(ctx)
	}
	return ctx
}

// Log returns the engine's logger with the run, and in a step's function the step
// and the attempt, as attributes. The last 100 lines or 8 KiB that an attempt logs
// at level Info or above are stored with it, so log no secrets. In a workflow's
// own code the logger is quiet during replay. Outside a run it is [slog.Default].
func Log(ctx context.Context) *slog.Logger {
	return cmp.Or(step.Logger(ctx), slog.Default())
}

// inWorkflow returns the scope of ctx, for a feature that means nothing without one.
func inWorkflow(ctx context.Context, feature string) (*runctx.Scope, error) {
	if s := runctx.From(ctx); s != nil {
		return s, nil
	}
	if runctx.Within(ctx) != nil {
		return nil, Permanent(fault.Invalid("durable: %s was called inside a step's function; call it from the workflow's own code", feature))
	}
	return nil, fault.Invalid("durable: %s was called outside a run; call it from a workflow, with the workflow's context", feature)
}
