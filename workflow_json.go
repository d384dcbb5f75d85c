package durable

import (
	"context"
	"encoding/json"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/value/codec"
)

// AnyWorkflow is a [Workflow] of any types, driven by JSON. It is how a command
// line or a dashboard is given an application's workflows. Only *Workflow
// implements it, and it may gain methods.
type AnyWorkflow interface {
	ServeOption
	Name() string
	RunJSON(ctx context.Context, e *Engine, input json.RawMessage, opts ...RunOption) (runID string, output json.RawMessage, err error)
	StartJSON(ctx context.Context, e *Engine, input json.RawMessage, opts ...RunOption) (runID string, err error)
	ScheduleJSON(spec string, input json.RawMessage, opts ...ScheduleOption) *Schedule
}

// RunJSON is [Workflow.Run] for an input that a person may have typed. Malformed
// JSON or an unknown field is named in an [ErrInvalid], and an empty input is the
// zero value. The run's ID is returned whenever it is known, with an error too.
func (w *Workflow[I, O]) RunJSON(ctx context.Context, e *Engine, input json.RawMessage, opts ...RunOption) (runID string, output json.RawMessage, err error) {
	in, err := w.typed(input)
	if err != nil {
		return "", nil, err
	}
	return w.run(ctx, e, in, append([]RunOption{runOption(func(c *runConfig) { c.req.Decoded = true })}, opts...))
}

// StartJSON is [Workflow.Start] with the input of [Workflow.RunJSON].
func (w *Workflow[I, O]) StartJSON(ctx context.Context, e *Engine, input json.RawMessage, opts ...RunOption) (runID string, err error) {
	in, err := w.typed(input)
	if err != nil {
		return "", err
	}
	h, err := w.Start(ctx, e, in, opts...)
	if err != nil {
		return "", err
	}
	return h.ID(), nil
}

// ScheduleJSON is [Workflow.Schedule] with the input of [Workflow.RunJSON].
func (w *Workflow[I, O]) ScheduleJSON(spec string, input json.RawMessage, opts ...ScheduleOption) *Schedule {
	in, err := w.typed(input)
	s := w.Schedule(spec, in, opts...)
	if err != nil {
		s.err = err
	}
	return s
}

func (w *Workflow[I, O]) typed(input json.RawMessage) (in I, err error) {
	if len(input) == 0 {
		return in, nil
	}
	if in, err = codec.DecodeStrict[I](input); err != nil {
		err = fault.Invalid("durable: the input of workflow %q: %w", w.name, err)
	}
	return in, err
}
