package durable

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/idtemplate"
)

// A RunOption is a setting of one run: any [WorkflowOption], [RunID],
// [Fingerprint], [Delay], [At], [QueueKey] or [StepID]. It overrides the workflow's.
type RunOption interface{ applyRun(*runConfig) }

// A WorkflowOption is a setting of a workflow. It also fits one run.
type WorkflowOption interface {
	RunOption
	forWorkflow()
}

type runConfig struct {
	callConfig
	req         engine.Request
	template    *string
	fingerprint *string
	queue       *Queue
}

type runOption func(*runConfig)

func (o runOption) applyRun(c *runConfig) { o(c) }

type workflowOption struct{ runOption }

func (workflowOption) forWorkflow() {}

// ID makes a run's ID from its input. A placeholder holds a field's Go or JSON
// name, or a map key, and may be nested: "order-{Customer.ID}". {} is a scalar
// input itself, and {{ and }} are literal braces. An unknown placeholder, or an
// empty value, is an error before anything runs.
func ID(template string) WorkflowOption {
	return workflowOption{func(c *runConfig) { c.template, c.req.ID = &template, "" }}
}

// RestartIfDone starts a completed run afresh instead of returning its recorded
// output, and still resumes an unfinished one. It is the option for a nightly script.
func RestartIfDone() WorkflowOption {
	return workflowOption{func(c *runConfig) { c.req.Restart = true }}
}

// OnQueue puts runs on a queue, whose limits workers keep to. nil is no queue.
func OnQueue(q *Queue) WorkflowOption {
	return workflowOption{func(c *runConfig) { c.queue = q }}
}

// Priority orders the runs that are due: highest first, then oldest. The default is 0.
func Priority(n int) WorkflowOption {
	return workflowOption{func(c *runConfig) {
		if c.req.Priority = n; int64(n) < -math.MaxInt32 || int64(n) > math.MaxInt32 {
			c.refuse("Priority(%d) is out of range; keep within ±%d", n, math.MaxInt32)
		}
	}}
}

// RunID gives the run its ID as it is. It may be any bytes, up to 4 KiB.
func RunID(id string) RunOption {
	return runOption(func(c *runConfig) {
		if c.template, c.req.ID = nil, id; id == "" {
			c.refuse("RunID is empty; give an ID, or leave the option out")
		}
	})
}

// Fingerprint stands for the input when it is compared with the recorded one, and
// when an ID is derived from it. Use it when part of an input, such as a request's
// time, may differ without making it another run. [Workflow.Run] then goes on with
// the input that it was given.
func Fingerprint(s string) RunOption {
	return runOption(func(c *runConfig) { c.fingerprint = &s })
}

// Delay puts off the start of a new run by d.
func Delay(d time.Duration) RunOption {
	return runOption(func(c *runConfig) { c.req.Delay, c.req.At = d, time.Time{} })
}

// At puts off the start of a new run until t.
func At(t time.Time) RunOption {
	return runOption(func(c *runConfig) { c.req.Delay, c.req.At = 0, t })
}

// QueueKey names what the run counts against for its queue's [PerKey] limit, such
// as a customer.
func QueueKey(key string) RunOption {
	return runOption(func(c *runConfig) { c.req.QueueKey = key })
}

// configure applies the workflow's options and a run's.
func (w *Workflow[I, O]) configure(opts []RunOption) (*runConfig, error) {
	if err := w.check(); err != nil {
		return nil, err
	}
	c := &runConfig{}
	for _, o := range w.opts {
		if o != nil {
			o.applyRun(c)
		}
	}
	for _, o := range opts {
		if o != nil {
			o.applyRun(c)
		}
	}
	if c.queue != nil {
		c.req.Queue, c.err = &c.queue.stored, errors.Join(c.err, c.queue.err)
		if c.queue.stored.InOrder && (c.req.Priority != 0 || c.req.Restart) {
			c.refuse("queue %q is InOrder, so its runs cannot have a Priority or RestartIfDone; give each an ID of its own", c.queue.stored.Name)
		}
	}
	if c.template != nil {
		if _, err := w.ids.parse(*c.template); err != nil {
			c.refuse("%w", err)
		}
	}
	if c.err != nil {
		return nil, fmt.Errorf("durable: workflow %q: %w", w.name, c.err)
	}
	c.req.Workflow, c.req.OnChange, c.req.Timeout = w.untyped(), c.OnChange, c.Timeout
	return c, nil
}

// request returns the request for a run, and the call that stands for it inside another run.
func (w *Workflow[I, O]) request(e *env.Env, in I, opts []RunOption) (*engine.Request, *step.Call, error) {
	c, err := w.configure(opts)
	if err != nil {
		return nil, nil, err
	}
	req := &c.req
	if err := w.setInput(e, req, in, c.fingerprint); err != nil {
		return nil, nil, fault.Invalid("durable: workflow %q: its input cannot be stored: %w", w.name, err)
	}
	if c.template != nil {
		t, _ := w.ids.parse(*c.template) // configure has checked it.
		if req.ID, err = t.Expand(in); err != nil {
			return nil, nil, fault.Invalid("durable: workflow %q: %w", w.name, err)
		}
	}
	if err := errors.Join(fault.CheckID("the run ID", req.ID), fault.CheckID("the queue key", req.QueueKey)); err != nil {
		return nil, nil, err
	}
	return req, &step.Call{Identity: history.Identity{ID: c.ID, HasID: c.HasID}}, nil
}

// templates remembers the last ID template that a workflow parsed.
type templates[I any] struct {
	mu     sync.Mutex
	text   string
	parsed *idtemplate.Template[I]
}

func (t *templates[I]) parse(text string) (_ *idtemplate.Template[I], err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.parsed == nil || t.text != text {
		t.text = text
		t.parsed, err = idtemplate.Parse[I](text)
	}
	return t.parsed, err
}

// maxName leaves room, in an ID that is made from a name, for the rest of it.
const maxName = 1 << 10

// checkText returns an error unless a name is one that every store can keep as text.
func checkText(what, name string) error {
	switch {
	case len(name) > maxName:
		return fault.Invalid("durable: %s is %d bytes and the limit is %d; choose a shorter one", what, len(name), maxName)
	case !utf8.ValidString(name) || strings.Contains(name, "\x00"):
		return fault.Invalid("durable: %s, %q, is not text; use valid UTF-8 without NUL", what, name)
	default:
		return fault.CheckName(what, name)
	}
}
