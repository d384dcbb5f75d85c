package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Send puts a signal in a run's mailbox. From inside a run, it is a step.
func (e *Engine) Send(ctx context.Context, c *step.Call, req store.SendRequest) error {
	if err := e.Fits(req.Payload); err != nil {
		return fmt.Errorf("durable: signal %q: %w", req.Name, err)
	}
	err := errors.Join(fault.CheckName("the run ID", req.RunID), fault.CheckID("the deduplication key", req.Key))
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
	_, err = step.Resolve(ctx, s, c, func(ctx context.Context, l *step.Live) (none struct{}, err error) {
		if err := l.Reach(ctx); err != nil {
			return none, l.Stopped(ctx, err)
		}
		if req.Key == "" {
			req.Key = l.Key() // A crash before the checkpoint must not send it twice.
		}
		if _, err := e.send(ctx, req); err != nil {
			return none, Conclude(ctx, l, err)
		}
		return none, l.Complete([]byte("{}"))
	})
	return err
}

// Conclude ends a step whose use of the engine failed. Only a verdict is recorded.
func Conclude(ctx context.Context, l *step.Live, err error) error {
	if stop, ok := errors.AsType[StoppedError](err); ok {
		return l.Stopped(ctx, stop.Err)
	}
	switch {
	case ctx.Err() != nil || l.Run.Sched.Halted() != nil:
		return l.Stopped(ctx, cmp.Or(l.Run.Sched.Refusal(), ctx.Err()))
	case Verdict(err):
		return l.Fail(err)
	default:
		return l.Run.Sched.StoreFailed(err)
	}
}

func (e *Engine) send(ctx context.Context, req store.SendRequest) (duplicate bool, err error) {
	box, err := env.Need[store.Signaler](e.Env, "sending a signal")
	if err := errors.Join(err, e.Usable(ctx)); err != nil {
		return false, err
	}
	req.Now = e.Clock.Now()
	duplicate, err = box.Send(ctx, req)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return false, fmt.Errorf("%w; to keep the signal for a run that has not started, use KeepIfMissing()", notFound(req.RunID))
	case err != nil:
		return false, Explain(err, req.RunID)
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

// Name returns what tells the prompt from every other that its run has had.
func (p *Prompt) Name() string {
	name := steppath.Parse(p.Step.Path).Name
	if p.Detail.Reworded > 0 {
		name += "@" + strconv.Itoa(p.Detail.Reworded+1)
	}
	return name
}

// sole reports whether the name given to Ask can mean no other question of the run's.
func (p *Prompt) sole() bool {
	_, _, key := steppath.Split(p.Step.Path)
	return !p.Detail.Again && p.Detail.Reworded == 0 && (key == steppath.Number(1) || key[0] == ':')
}

// Prompts yields the open questions of one run, or of all if runID is empty.
func (e *Engine) Prompts(ctx context.Context, runID string) iter.Seq2[Prompt, error] {
	return func(yield func(Prompt, error) bool) {
		box, err := env.Need[store.Signaler](e.Env, "a prompt")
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
	for step, err := range history.Steps(ctx, e.Store, store.StepsRequest{RunID: runID, Statuses: []store.StepStatus{store.StepAsking}}) {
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
	if err := fault.CheckName("the run ID", runID); err != nil {
		return err
	}
	var matches []Prompt
	var open []string
	for p, err := range e.Prompts(ctx, runID) {
		if err != nil {
			return err
		}
		if open = append(open, p.Name()); p.Name() == name || steppath.Parse(p.Step.Path).Task == name {
			matches = append(matches, p)
		}
	}
	if len(matches) == 0 {
		return fault.Describe(fmt.Sprintf("durable: run %q has no open prompt %q; its open prompts are %q", runID, name, open), store.ErrNotFound)
	}
	if len(matches) > 1 {
		return fault.Invalid("durable: run %q has %d open prompts named %q; use one of %q", runID, len(matches), name, open)
	}
	d := matches[0].Detail
	if full := matches[0].Name(); full != name && !matches[0].sole() {
		return fault.Invalid("durable: run %q has had more than one prompt named %q, so the answer may be meant for an earlier one; "+
			"to answer %.200q, name it %q", runID, name, d.Question, full)
	}
	if len(d.Choices) > 0 && !slices.Contains(d.Choices, answer) {
		return fault.Invalid("durable: %.100q is not an answer to prompt %q; choose one of %q", answer, name, d.Choices)
	}
	payload, err := codec.Encode(answer)
	if err == nil {
		err = e.Fits(payload)
	}
	if err != nil {
		return fault.Invalid("durable: the answer cannot be stored: %w", err)
	}
	duplicate, err := e.send(ctx, store.SendRequest{RunID: runID, Name: d.Mailbox, Key: "answer", Payload: payload})
	if duplicate {
		return fault.Describe(fmt.Sprintf("durable: prompt %q of run %q has just been answered", name, runID), store.ErrNotFound)
	}
	return err
}
