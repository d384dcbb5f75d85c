package engine

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Send puts a signal in a run's mailbox. From inside a run, it is a step.
func (e *Engine) Send(ctx context.Context, c *runctx.Call, req store.SendRequest) error {
	if err := e.Fits(req.Payload); err != nil {
		return fmt.Errorf("durable: signal %q: %w", req.Name, err)
	}
	err := errors.Join(runctx.CheckName("the run ID", req.RunID), runctx.CheckID("the deduplication key", req.Key))
	if err != nil {
		return err
	}
	s := runctx.From(ctx)
	if s == nil {
		_, err := e.send(ctx, req)
		return err
	}
	c.Kind, c.Task = steppath.Send, req.Name
	c.Sum, c.HasInput = fingerprint.Strings(req.RunID, string(req.Payload)), true
	_, err = runctx.Resolve(ctx, s, c, func(l *runctx.Live) (none struct{}, err error) {
		if err := l.Gate(ctx); err != nil {
			return none, l.Stopped(ctx, err)
		}
		if req.Key == "" {
			req.Key = l.Key() // A crash before the checkpoint must not send it twice.
		}
		if _, err := e.send(ctx, req); err != nil {
			return none, conclude(ctx, l, err)
		}
		return none, l.Complete([]byte("{}"))
	})
	return err
}

func (e *Engine) send(ctx context.Context, req store.SendRequest) (duplicate bool, err error) {
	box, err := runctx.Need[store.Signaler](e.Env, "sending a signal")
	if err := errors.Join(err, e.Usable(ctx)); err != nil {
		return false, err
	}
	req.Now = e.Clock.Now()
	duplicate, err = box.Send(ctx, req)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return false, fmt.Errorf("%w; to keep the signal for a run that has not started, use KeepIfMissing()", notFound(req.RunID))
	case err != nil:
		return false, explain(err, req.RunID)
	}
	e.monitor.woke(ctx, req.RunID)
	return duplicate, nil
}

// Prompt is a question that waits for its answer.
type Prompt struct {
	RunID  string
	Step   *store.Step
	Detail record.Step
}

// Prompts yields the open questions of one run, or of all if runID is empty.
func (e *Engine) Prompts(ctx context.Context, runID string) iter.Seq2[Prompt, error] {
	return func(yield func(Prompt, error) bool) {
		box, err := runctx.Need[store.Signaler](e.Env, "a prompt")
		if err = errors.Join(err, e.Usable(ctx)); err == nil {
			err = e.prompts(ctx, box, runID, func(p Prompt) bool { return yield(p, nil) })
		}
		if err != nil {
			yield(Prompt{}, err)
		}
	}
}

func (e *Engine) prompts(ctx context.Context, box store.Signaler, runID string, yield func(Prompt) bool) error {
	if runID != "" {
		run, err := e.Get(ctx, runID, false)
		if err == nil && !run.Status.Finished() {
			_, err = e.promptsOf(ctx, box, runID, yield)
		}
		return err
	}
	for req := (store.AskingRequest{Limit: 100}); ; {
		ids, err := box.Asking(ctx, req)
		if err != nil {
			return err
		}
		for _, req.After = range ids {
			if more, err := e.promptsOf(ctx, box, req.After, yield); !more {
				return err
			}
		}
		if len(ids) < req.Limit {
			return nil
		}
	}
}

func (e *Engine) promptsOf(ctx context.Context, box store.Signaler, runID string, yield func(Prompt) bool) (more bool, err error) {
	for step, err := range e.Steps(ctx, store.StepsRequest{RunID: runID, Statuses: []store.StepStatus{store.StepAsking}}) {
		if err != nil {
			return false, err
		}
		d, err := record.OfStep(step)
		if err != nil {
			return false, err
		}
		// The record stands until the run is next executed, whatever has happened since.
		answers, err := box.Signals(ctx, store.SignalsRequest{RunID: runID, Names: []string{d.Mailbox}})
		if err != nil {
			return false, err
		}
		open := len(answers) == 0 && (d.Until.IsZero() || d.Until.After(e.Clock.Now()))
		if open && !yield(Prompt{runID, step, d}) {
			return false, nil
		}
	}
	return true, nil
}

// Answer answers a run's open question. name is the question's name or its step's.
func (e *Engine) Answer(ctx context.Context, runID, name, answer string) error {
	if err := runctx.CheckName("the run ID", runID); err != nil {
		return err
	}
	var matches []Prompt
	var open []string
	for p, err := range e.Prompts(ctx, runID) {
		if err != nil {
			return err
		}
		s := steppath.Parse(p.Step.Path)
		if open = append(open, s.Name); s.Name == name || s.Task == name {
			matches = append(matches, p)
		}
	}
	if len(matches) == 0 {
		return runctx.Describe(fmt.Sprintf("durable: run %q has no open prompt %q; its open prompts are %q", runID, name, open), store.ErrNotFound)
	}
	if len(matches) > 1 {
		return runctx.Invalid("durable: run %q has %d open prompts named %q; use one of %q", runID, len(matches), name, open)
	}
	d := matches[0].Detail
	if len(d.Choices) > 0 && !slices.Contains(d.Choices, answer) {
		return runctx.Invalid("durable: %.100q is not an answer to prompt %q; choose one of %q", answer, name, d.Choices)
	}
	payload, err := codec.Encode(answer)
	if err == nil {
		err = e.Fits(payload)
	}
	if err != nil {
		return runctx.Invalid("durable: the answer cannot be stored: %w", err)
	}
	duplicate, err := e.send(ctx, store.SendRequest{RunID: runID, Name: d.Mailbox, Key: "answer", Payload: payload})
	if duplicate {
		return runctx.Describe(fmt.Sprintf("durable: prompt %q of run %q has just been answered", name, runID), store.ErrNotFound)
	}
	return err
}
