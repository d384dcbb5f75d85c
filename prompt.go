package durable

import (
	"context"
	"iter"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/codec"
)

// maxQuestion bounds a question together with its choices.
const maxQuestion = 64 << 10

// Ask waits for a person to answer a question, through [Engine.Answer], the
// command line or the dashboard. With choices, only one of them is accepted. It is
// a wait, as [Signal.Wait] is. The question and choices may take up to 64 KiB.
//
// An answer holds only for the question and choices that were shown. If a replay asks
// something else, an open prompt is replaced, and an answered one blocks the run: see
// [OnInputChange].
func Ask(ctx context.Context, name, question string, choices []string, opts ...WaitOption) (string, error) {
	s, err := inWorkflow(ctx, "Ask")
	if err != nil {
		return "", err
	}
	if err := fault.CheckName("the name of a prompt", name); err != nil {
		return "", err
	}
	if text := question + strings.Join(choices, " "); question == "" || len(text) > maxQuestion || !utf8.ValidString(text) {
		return "", fault.Invalid("durable: prompt %q needs a question, and with its choices that must be valid UTF-8 of at most %d bytes; it is %d",
			name, maxQuestion, len(text))
	}
	call, err := newWait(steppath.Prompt, name, opts)
	if err != nil {
		return "", err
	}
	got, err := step.Receive(ctx, s, call, step.Reception{Question: &step.Question{Text: question, Choices: choices}, Fits: func(_ string, payload []byte) error {
		_, err := codec.Decode[string](payload)
		return err
	}})
	if err != nil {
		return "", err
	}
	return step.Restore[string](s.Run, steppath.Name(steppath.Prompt, name), got[step.Answer])
}

// Approve is [Ask] with the choices "approve" and "reject". It reports whether the
// answer was "approve".
func Approve(ctx context.Context, name, question string, opts ...WaitOption) (bool, error) {
	answer, err := Ask(ctx, name, question, []string{"approve", "reject"}, opts...)
	return answer == "approve", err
}

// Prompt is a question that waits for its answer.
type Prompt struct {
	RunID string
	// Step is the name to give [Engine.Answer].
	Step     string
	Question string
	Choices  []string
	Asked    time.Time
	// Deadline is zero if the prompt has no timeout.
	Deadline time.Time
}

// Prompts yields the open prompts of one run or, if runID is empty, of all runs.
// An error ends the sequence.
func (e *Engine) Prompts(ctx context.Context, runID string) iter.Seq2[Prompt, error] {
	return func(yield func(Prompt, error) bool) {
		for p, err := range e.core.Prompts(ctx, runID) {
			if err != nil {
				yield(Prompt{}, err)
				return
			}
			if !yield(Prompt{
				RunID: p.RunID, Step: p.Name(), Question: p.Detail.Question, Choices: p.Detail.Choices,
				Asked: p.Step.Started, Deadline: p.Detail.Until,
			}, nil) {
				return
			}
		}
	}
}

// Answer answers an open prompt, named by [Prompt.Step] or by the name given to
// [Ask]. The first answer counts: a prompt that is not open gives [ErrNotFound]. An
// answer that is not among the choices gives [ErrInvalid]. So does the name given to
// Ask once the run has had another prompt of that name, since it could mean either.
func (e *Engine) Answer(ctx context.Context, runID, prompt, answer string) error {
	return e.core.Answer(ctx, runID, prompt, answer)
}
