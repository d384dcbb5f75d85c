package durable

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/fingerprint"
)

// A CallOption is a setting of one call of a step: any [TaskOption], or [StepID].
// It overrides the task's.
type CallOption interface{ applyCall(*callConfig) }

// A TaskOption is a setting of a task. It also fits one call, and [Task.Map].
type TaskOption interface {
	CallOption
	LoopOption
	forTask()
}

type callConfig struct {
	step.Call
	err error
	// depends holds the values of DependsOn, if that was given.
	depends []any
	// costs holds the input types of the functions given to ThroughBy.
	costs []reflect.Type
}

func (c *callConfig) refuse(format string, args ...any) {
	c.err = errors.Join(c.err, fault.Invalid(format, args...))
}

func applyCall[O CallOption](c *callConfig, opts []O) {
	for _, o := range opts {
		if CallOption(o) != nil {
			o.applyCall(c)
		}
	}
}

// newCall applies a task's and a call's options to the engine's defaults.
func newCall[I any](s *runctx.Scope, name string, hasFunction bool, task []TaskOption, call []CallOption) (*callConfig, error) {
	if !hasFunction {
		return nil, noFunction("step", name)
	}
	c := &callConfig{Call: step.Call{Identity: history.Identity{Task: name}, Policy: s.Run.Env.Defaults}}
	applyCall(c, task)
	applyCall(c, call)
	if c.depends != nil {
		var err error
		c.HasInput, c.Depends = true, true
		if c.Sum, err = fingerprint.For(s.Run.Legacy, c.depends); err != nil {
			c.refuse("the values of DependsOn cannot be fingerprinted: %w; give plain values instead", err)
		}
	}
	if c.check(reflect.TypeFor[I]()); c.err != nil {
		return nil, fmt.Errorf("durable: step %q: %w", name, c.err)
	}
	return c, nil
}

// check refuses options that do not fit each other, or the type of the input.
func (c *callConfig) check(input reflect.Type) {
	for _, t := range c.costs {
		if !input.AssignableTo(t) || input != t && t.Kind() != reflect.Interface {
			c.refuse("ThroughBy has a func(%v) int where it needs a func(%v) int", t, input)
		}
	}
	if c.Cache != nil && c.AtMostOnce {
		c.refuse("Cache would skip an effect that AtMostOnce guards; choose one of them")
	}
}

// newStep is newCall for a function without an input.
func newStep(s *runctx.Scope, name string, hasFunction bool, opts []CallOption) (*step.Call, error) {
	c, err := newCall[struct{}](s, name, hasFunction, nil, opts)
	if err != nil {
		return nil, err
	}
	if c.Cache != nil && !c.HasID && c.depends == nil {
		return nil, fault.Invalid("durable: step %q has Cache and no input, so every call would get the first one's result; "+
			"give it DependsOn or a StepID, or make it a task", name)
	}
	if c.Cache != nil {
		c.Exact = func() (fingerprint.Sum, error) { return fingerprint.Exact([]any{c.ID, c.depends}) }
	}
	c.Input = struct{}{}
	return &c.Call, nil
}

type taskOption func(*callConfig)

func (o taskOption) forTask()                {}
func (o taskOption) applyCall(c *callConfig) { o(c) }
func (o taskOption) applyLoop(c *loopConfig) { c.calls, c.needsTask = append(c.calls, o), true }

// Retries sets how many attempts may follow the first. The default is 3.
func Retries(n int) TaskOption {
	return taskOption(func(c *callConfig) {
		if c.Retries, c.RetriesChosen = n, true; n < 0 {
			c.refuse("Retries(%d) is negative; use 0 for a single attempt", n)
		}
	})
}

// Backoff sets the waits between attempts. The default is
// backoff.Exponential(time.Second, time.Minute).
func Backoff(s backoff.Strategy) TaskOption {
	return taskOption(func(c *callConfig) {
		if c.Backoff = s; s == nil {
			c.refuse("Backoff(nil) has no delays; use backoff.Constant(0) for none")
		}
	})
}

// RetryIf retries only the errors for which fn returns true. fn sees the error
// that the step returned. A [Permanent] error is never retried.
func RetryIf(fn func(error) bool) TaskOption {
	return taskOption(func(c *callConfig) { c.RetryIf = fn })
}

// AtMostOnce records that a step starts before it does, at the cost of a second
// commit. If the step then crashes, panics, times out or is interrupted, the call
// fails with [ErrUnknownOutcome] and is not repeated until someone decides, with
// [RetryUnknown] or [AssumeDone].
//
// An error that the step returns counts as a known outcome, unless it wraps
// ErrUnknownOutcome. It is retried only if the task or the call has [Retries], or
// when the failed run is run again.
func AtMostOnce() TaskOption {
	return taskOption(func(c *callConfig) { c.AtMostOnce = true })
}

// DependsOn gives a [Step], a [Do] or a [TxStep] an input: the step runs again, with a
// new idempotency key, when a replay calls it with other values. Use it for a step that
// reads what earlier steps returned, such as a report after a loop whose failed items
// may be retried. On a task's call, the values count as part of the input.
//
// The values are fingerprinted and never stored. DependsOn chooses
// OnInputChange(Reset), which a later option may override.
func DependsOn(values ...any) CallOption { return dependsOnOption(values) }

type dependsOnOption []any

func (o dependsOnOption) applyCall(c *callConfig) {
	if len(o) > 0 {
		c.depends, c.OnChange = append(c.depends, o...), history.Reset
	}
}

// TimeoutOption is the type of [Timeout].
type TimeoutOption interface {
	TaskOption
	WorkflowOption
	WaitOption
}

// Timeout bounds one attempt of a step, through its context; a wait; or a whole
// run, from when it is first executed. The deadlines of waits and runs are stored,
// so they hold across restarts. Zero is no bound. Each gives [ErrTimeout].
func Timeout(d time.Duration) TimeoutOption {
	return timeoutOption{func(c *callConfig) {
		if c.Timeout = d; d < 0 {
			c.refuse("Timeout(%v) is negative; use 0 for none", d)
		}
	}}
}

type timeoutOption struct{ taskOption }

func (o timeoutOption) forWorkflow()            {}
func (o timeoutOption) applyRun(c *runConfig)   { o.applyCall(&c.callConfig) }
func (o timeoutOption) applyWait(c *callConfig) { o.applyCall(c) }

// InputPolicy says what to do when a run, a step or a loop was recorded with
// another input.
type InputPolicy int

const (
	// Reject gives [ErrInputChanged]. A run is left untouched; for a step or a
	// loop, the run is blocked. It is the default.
	Reject InputPolicy = iota
	// Reuse goes on with what was recorded: the run's input, the step's outcome,
	// or the loop's items in their order.
	Reuse
	// Reset starts the run, the step or the loop afresh.
	Reset
)

// InputChangeOption is the type of [OnInputChange].
type InputChangeOption interface {
	TaskOption
	WorkflowOption
	WaitOption
}

// OnInputChange sets the policy of a task, a loop, a prompt or a workflow. A
// prompt's input is its question and choices. A workflow's policy is for its own
// input, and does not pass to its steps.
func OnInputChange(p InputPolicy) InputChangeOption {
	return inputChangeOption{func(c *callConfig) {
		if c.OnChange = history.OnChange(p); p < Reject || p > Reset {
			c.refuse("OnInputChange(%d) is not a policy; use Reject, Reuse or Reset", p)
		}
	}}
}

type inputChangeOption struct{ taskOption }

func (o inputChangeOption) forWorkflow()            {}
func (o inputChangeOption) applyRun(c *runConfig)   { o.applyCall(&c.callConfig) }
func (o inputChangeOption) applyWait(c *callConfig) { o.applyCall(c) }
func (o inputChangeOption) applyLoop(c *loopConfig) { c.calls = append(c.calls, o) }

// StepIDOption is the type of [StepID].
type StepIDOption interface {
	CallOption
	RunOption
	WaitOption
	SendOption
}

// StepID identifies a call among those of its task in its scope. It may be any
// bytes, up to 4 KiB. It should name the item, such as a URL or an order number,
// and not its position. A second call with the same ID gets the first one's outcome.
//
// It also identifies a wait and, inside a run, a child, a Start or a Send.
func StepID(id string) StepIDOption { return stepIDOption(id) }

type stepIDOption string

func (o stepIDOption) applyCall(c *callConfig) { c.ID, c.HasID = string(o), true }
func (o stepIDOption) applyRun(c *runConfig)   { o.applyCall(&c.callConfig) }
func (o stepIDOption) applyWait(c *callConfig) { o.applyCall(c) }
func (o stepIDOption) applySend(c *sendConfig) { o.applyCall(&c.callConfig) }
