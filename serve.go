package durable

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/durable/durable/internal/dispatch"
	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/family"
	"github.com/durable/durable/internal/fault"
)

// A ServeOption is something for a worker to do, or a setting of it: a [*Workflow],
// a [*Queue], a [*Schedule], [Concurrency], [Grace] or [Retention].
type ServeOption interface{ applyServe(*serveConfig) }

type serveConfig struct {
	dispatch.Config
	// sources tells a workflow that is given twice from two that share a name.
	sources   map[string]AnyWorkflow
	schedules []*Schedule
	err       error
}

// Serve is a worker. It executes the runs of the given workflows as they become
// due, those that were interrupted under [Workflow.Run] or in another process
// included, and fires the given schedules. Any number of processes may serve one
// database. A fault in an option is an error at once; a fault of the store is
// logged, and Serve keeps trying, unless its SQLite file has been deleted or replaced.
//
// When ctx ends, Serve starts no new run or step, gives the steps in flight the
// [Grace] period, leaves the rest resumable and returns nil. If the engine closes
// first, it returns [ErrClosed].
func (e *Engine) Serve(ctx context.Context, opts ...ServeOption) error {
	return e.serve(ctx, false, opts)
}

// Drain is [Engine.Serve] until nothing is due, for a cron job or an application's
// start-up. It waits for runs that a queue's limits hold back, and not for those
// that are suspended or on a paused queue. A wait that cannot be suspended, such as one
// under a deadline of the workflow's own, is waited for. Runs that fail are not its error. If
// ctx ends first, it returns the error of ctx.
func (e *Engine) Drain(ctx context.Context, opts ...ServeOption) error {
	return e.serve(ctx, true, opts)
}

func (e *Engine) serve(ctx context.Context, drain bool, opts []ServeOption) error {
	c := &serveConfig{
		Config:  dispatch.Config{Workflows: map[string]engine.Workflow{}, Concurrency: 128, Grace: e.grace, Drain: drain},
		sources: map[string]AnyWorkflow{},
	}
	for _, o := range opts {
		if o != nil {
			o.applyServe(c)
		}
	}
	if err := checkConcurrency(c.Concurrency); err != nil {
		c.fail(fmt.Errorf("durable: worker: %w", err))
	}
	if c.planSchedules(e.core.Env); c.err == nil && len(c.Workflows)+len(c.Retention) == 0 {
		c.fail(fault.Invalid("durable: the worker has nothing to do; give it the workflows to execute"))
	}
	if c.err != nil {
		return c.err
	}
	return dispatch.Serve(ctx, e.core, c.Config)
}

func (c *serveConfig) fail(err error) { c.err = errors.Join(c.err, err) }

func (w *Workflow[I, O]) applyServe(c *serveConfig) {
	if w == nil {
		c.fail(fault.Invalid("durable: the worker was given a nil workflow"))
		return
	}
	run, err := w.configure(nil)
	switch other := c.sources[w.name]; {
	case err != nil:
		c.fail(err)
	case other == nil:
		c.sources[w.name], c.Workflows[w.name] = w, run.req.Workflow
		if run.queue != nil {
			run.queue.applyServe(c)
		}
	case other != AnyWorkflow(w):
		c.fail(fault.Invalid("durable: the worker was given two workflows named %q; give each a name of its own", w.name))
	}
}

// Retention makes a worker prune, as [Engine.Prune] does, the runs that finished
// more than age ago: those with the given statuses, or all. It may be given more
// than once, for instance to keep failed runs for longer than completed ones.
func Retention(age time.Duration, statuses ...Status) ServeOption {
	return retentionOption{OlderThan: age, Statuses: slices.Clone(statuses)}
}

type retentionOption family.Pruning

func (o retentionOption) applyServe(c *serveConfig) {
	p := family.Pruning(o)
	if c.Retention = append(c.Retention, p); p.OlderThan == 0 {
		c.fail(fault.Invalid("durable: Retention(0) would delete runs before their results are read; give a positive age"))
	}
	c.fail(p.Check())
}
