package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// An action changes the run, queue or schedule with the ID. The API decodes its
// request from JSON and the pages fill it from a form, so both do the same.
type action[R any] func(s *server, ctx context.Context, id string, req R) error

type noRequest struct{}

type startRequest struct {
	Workflow string          `json:"workflow"`
	Input    json.RawMessage `json:"input"`
	ID       view.ID         `json:"id"`
	At       time.Time       `json:"at"`
	Delay    float64         `json:"delay_seconds"`
	Priority *int            `json:"priority"`
	QueueKey view.ID         `json:"queue_key"`
}

func (s *server) start(ctx context.Context, req startRequest) (runID string, err error) {
	w, ok := s.workflows[req.Workflow]
	switch {
	case req.Workflow == "":
		return "", refuse(invalid, "workflow is missing; give one of %q", s.workflowNames())
	case !ok:
		return "", refuse(notFound, "the workflow %.100q cannot be started here; admin.Workflows was given %q", req.Workflow, s.workflowNames())
	case req.Delay < 0 || req.Delay >= math.MaxInt64/float64(time.Second):
		return "", refuse(invalid, "delay_seconds is %v; give from 0 to 9e9", req.Delay)
	}
	opts := []durable.RunOption{durable.Delay(duration(req.Delay))}
	if req.ID != "" {
		opts = append(opts, durable.RunID(string(req.ID)))
	}
	if !req.At.IsZero() {
		opts = append(opts, durable.At(req.At))
	}
	if req.Priority != nil {
		opts = append(opts, durable.Priority(*req.Priority))
	}
	if req.QueueKey != "" {
		opts = append(opts, durable.QueueKey(string(req.QueueKey)))
	}
	return w.StartJSON(ctx, s.engine, req.Input, opts...)
}

// decisions are the retry options that make sense for many runs at once.
type decisions struct {
	Handled   bool `json:"handled"`
	Unknown   bool `json:"unknown"`
	SkipUndos bool `json:"skip_missing_undos"`
}

func (d decisions) options() (opts []durable.RetryOption) {
	if d.Handled {
		opts = append(opts, durable.RetryHandled())
	}
	if d.Unknown {
		opts = append(opts, durable.RetryUnknown())
	}
	if d.SkipUndos {
		opts = append(opts, durable.SkipMissingUndos())
	}
	return opts
}

type retryRequest struct {
	decisions
	AssumeDone map[view.ID]json.RawMessage `json:"assume_done"`
}

func (s *server) retry(ctx context.Context, id string, req retryRequest) error {
	opts := req.options()
	for step, output := range req.AssumeDone {
		opts = append(opts, durable.AssumeDone(string(step), output))
	}
	return s.engine.Retry(ctx, id, opts...)
}

func (s *server) retryAll(ctx context.Context, f durable.Filter, d decisions) (int, error) {
	n, err := s.engine.RetryAll(ctx, f, d.options()...)
	if err != nil && n > 0 {
		err = fmt.Errorf("%w (%d runs had been retried by then)", err, n)
	}
	return n, err
}

type rewindRequest struct {
	// Step must be given, so that a forgotten field does not drop every step.
	Step  *view.ID `json:"step"`
	Force bool     `json:"force"`
}

func (s *server) rewind(ctx context.Context, id string, req rewindRequest) error {
	if req.Step == nil {
		return refuse(invalid, `step is missing; give a step's name, or "" to rewind to the start`)
	}
	if req.Force {
		return s.engine.ForceRewind(ctx, id, string(*req.Step))
	}
	return s.engine.Rewind(ctx, id, string(*req.Step))
}

type cancelRequest struct {
	Reason string `json:"reason"`
}

func (s *server) cancel(ctx context.Context, id string, req cancelRequest) error {
	return s.engine.Cancel(ctx, id, req.Reason)
}

type signalRequest struct {
	Name          string          `json:"name"`
	Payload       json.RawMessage `json:"payload"`
	DedupKey      string          `json:"dedup_key"`
	KeepIfMissing bool            `json:"keep_if_missing"`
}

func (s *server) signal(ctx context.Context, id string, req signalRequest) error {
	var opts []durable.SendOption
	if req.DedupKey != "" {
		opts = append(opts, durable.DedupKey(req.DedupKey))
	}
	if req.KeepIfMissing {
		opts = append(opts, durable.KeepIfMissing())
	}
	return s.engine.SendJSON(ctx, id, req.Name, req.Payload, opts...)
}

type answerRequest struct {
	Step view.ID `json:"step"`
	// Answer must be given, because the first one counts.
	Answer *string `json:"answer"`
}

func (s *server) answer(ctx context.Context, id string, req answerRequest) error {
	if req.Step == "" || req.Answer == nil {
		return refuse(invalid, "step or answer is missing; give the prompt's step and the answer")
	}
	return s.engine.Answer(ctx, id, string(req.Step), *req.Answer)
}

func (s *server) deleteRun(ctx context.Context, id string, _ noRequest) error {
	return s.engine.Delete(ctx, id)
}

func (s *server) pauseQueue(ctx context.Context, name string, _ noRequest) error {
	return s.engine.PauseQueue(ctx, name)
}

func (s *server) resumeQueue(ctx context.Context, name string, _ noRequest) error {
	return s.engine.ResumeQueue(ctx, name)
}

func (s *server) deleteSchedule(ctx context.Context, name string, _ noRequest) error {
	return s.engine.DeleteSchedule(ctx, name)
}
