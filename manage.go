package durable

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/family"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/value/codec"
)

// Cancel asks a run to stop, from any process, and returns without waiting. It ends
// the contexts of the run's steps in flight, makes its waits and new calls return
// [ErrCancelled], and cancels the children that it awaits. Then the run's undo tasks
// run.
//
// A run that nobody is executing is cancelled at once, unless it may have undo tasks;
// that one is cancelled when it is next executed. Cancelling it again does nothing. A
// run that has otherwise finished gives [ErrFinished].
func (e *Engine) Cancel(ctx context.Context, runID, reason string) error {
	return family.Cancel(ctx, e.core, runID, reason)
}

// Retry makes a run pending, for a worker or the next [Workflow.Run]:
//
//	failed               the steps that failed it get fresh attempts
//	blocked              it goes on as an interrupted run
//	compensation_failed  the failed undo tasks get fresh attempts
//	completed            the failed items of its loops get fresh attempts
//
// The steps that failed a run are those whose failures its error wraps or quotes, and
// those that no step followed; if it names none, all failed steps. A timeout names
// none that the workflow had dealt with. What those failures cut off gets another go
// too. If the run then ends with a failure that was only replayed, the failures of that
// task are retried as well.
//
// A run with nothing to retry gives [ErrFinished], and one being executed [ErrRunning].
func (e *Engine) Retry(ctx context.Context, runID string, opts ...RetryOption) error {
	c, err := e.configureRetry(opts)
	if err != nil {
		return err
	}
	return e.core.Retry(ctx, runID, c.Decision)
}

// RetryAll retries every run that matches, and returns how many. Without
// [Filter.Statuses] it takes the failed, blocked and compensation_failed runs: the
// dead-letter queue. It passes over runs that cannot be retried. Unless
// [Filter.Parent] is set, it also passes over a child that was started with
// [Workflow.Call], which is retried with its parent, and one whose parent has been
// cancelled or compensated, unless an undo task of the child's has failed.
func (e *Engine) RetryAll(ctx context.Context, f Filter, opts ...RetryOption) (int, error) {
	c, err := e.configureRetry(opts)
	if err != nil {
		return 0, err
	}
	if f.Values = false; len(f.Statuses) == 0 {
		f.Statuses = []Status{StatusFailed, StatusBlocked, StatusCompensationFailed}
	}
	count := 0
	for run, err := range e.Runs(ctx, f) {
		dependent := false
		if err == nil && run.Parent != "" && f.Parent == "" {
			dependent, err = e.core.Dependent(ctx, run.ID)
		}
		if dependent {
			continue
		}
		if err == nil {
			err = e.core.Retry(ctx, run.ID, c.Decision)
		}
		if err == nil {
			count++
		} else if !engine.Verdict(err) {
			return count, err
		}
	}
	return count, nil
}

// A RetryOption is a decision about a run's failures, for [Engine.Retry].
type RetryOption interface{ applyRetry(*retryConfig) }

type retryConfig struct {
	history.Decision
	env *env.Env
	err error
}

type retryOption func(*retryConfig)

func (o retryOption) applyRetry(c *retryConfig) { o(c) }

func (e *Engine) configureRetry(opts []RetryOption) (*retryConfig, error) {
	c := &retryConfig{Decision: history.Decision{Done: map[string][]byte{}}, env: e.core.Env}
	for _, o := range opts {
		if o != nil {
			o.applyRetry(c)
		}
	}
	return c, c.err
}

// RetryHandled also retries the failures that the workflow dealt with. A fallback
// that it took may then be taken differently.
func RetryHandled() RetryOption {
	return retryOption(func(c *retryConfig) { c.Handled = true })
}

// RetryUnknown decides that the steps with [ErrUnknownOutcome] had no effect, and
// runs them again.
func RetryUnknown() RetryOption {
	return retryOption(func(c *retryConfig) { c.Unknown = true })
}

// SkipMissingUndos decides that a run is compensated without the undo tasks that it
// owes and that the workflow no longer registers. Undo their steps yourself. The
// decision holds for the run's next execution.
func SkipMissingUndos() RetryOption {
	return retryOption(func(c *retryConfig) { c.SkipUndos = true })
}

// AssumeDone decides that a step with [ErrUnknownOutcome] did have its effect, and
// gives it a result. step is its [StepRecord.Name]. An empty output is null, which
// decodes as the zero value.
func AssumeDone(step string, output json.RawMessage) RetryOption {
	return retryOption(func(c *retryConfig) {
		data := output
		if len(data) == 0 {
			data = json.RawMessage("null")
		}
		data, err := codec.Encode(data)
		if err == nil {
			err = c.env.Fits(data)
		}
		if c.Done[step] = data; err != nil {
			c.err = errors.Join(c.err, fault.Invalid("durable: the result for step %q: %w", step, err))
		}
	})
}

// Rewind drops a step and every step that started after it, and makes the run
// pending. step is a [StepRecord.Name], or else a task's name or a StepID, for the
// first step that has it. An empty step rewinds to the start, which is the only way
// back for a run that has been compensated.
//
// Nothing is undone. The steps that run again have new idempotency keys and start
// new children, and signals that were delivered are not delivered again. A run that
// is being executed gives [ErrRunning]. If an [AtMostOnce] step would run a second
// time, Rewind changes nothing and gives [ErrInvalid].
func (e *Engine) Rewind(ctx context.Context, runID, step string) error {
	return e.core.Rewind(ctx, runID, step, false)
}

// ForceRewind is [Engine.Rewind] for a caller who has decided that the [AtMostOnce]
// steps that it drops are to run again.
func (e *Engine) ForceRewind(ctx context.Context, runID, step string) error {
	return e.core.Rewind(ctx, runID, step, true)
}

// Delete removes a run with its steps and signals, and frees its ID. Its children
// stay. A run that is being executed gives [ErrRunning].
func (e *Engine) Delete(ctx context.Context, runID string) error {
	return e.core.Delete(ctx, runID)
}

// PruneFilter chooses finished runs to delete.
type PruneFilter struct {
	// OlderThan is the least time since a run finished. Zero takes them all.
	OlderThan time.Duration
	// Workflow and Statuses narrow the choice, if set.
	Workflow string
	Statuses []Status
	// DryRun counts the runs and deletes nothing.
	DryRun bool
}

// Prune deletes finished runs in small batches, and returns how many. Each run is
// left whole or gone, whenever Prune is stopped. It never touches an unfinished run,
// or one that another run may still ask for. When only OlderThan is set, signals
// of that age that were kept with [KeepIfMissing] for no run are deleted too.
func (e *Engine) Prune(ctx context.Context, f PruneFilter) (int, error) {
	return family.Prune(ctx, e.core, family.Pruning(f))
}
