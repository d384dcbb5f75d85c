package cli

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func (p *program) signalCommand() *cobra.Command {
	var key string
	var keep bool
	cmd := p.engineCommand(spec{
		use: "signal ID NAME [JSON | @file | -]", short: "Send a signal to a run",
		long:    "Without a payload, it sends null. The signal is kept until the run waits for it.",
		example: "signal order-7 paid 1250\nsignal order-7 shipped @label.json --dedup-key parcel-1",
		min:     2, max: 3, complete: []completer{p.runIDs(statusesThat(false)...), p.latestSteps(signalsOf, durable.StepStatusWaiting)},
	}, func(ctx context.Context, e *durable.Engine, args []string) (err error) {
		var payload json.RawMessage
		if len(args) == 3 {
			if payload, err = p.readJSON(ctx, args[2]); err != nil {
				return err
			}
		}
		var opts []durable.SendOption
		if key != "" {
			opts = append(opts, durable.DedupKey(key))
		}
		if keep {
			opts = append(opts, durable.KeepIfMissing())
		} else if _, err := getRun(ctx, e, args[0]); err != nil {
			return err
		}
		id := view.ID(view.ParseID(args[0]))
		if err := e.SendJSON(ctx, string(id), args[1], payload, opts...); err != nil {
			return err
		}
		return p.result(map[string]any{"id": id, "signal": args[1]}, "Sent the signal %q to run %s.", args[1], id)
	})
	textFlag(cmd, &key, "dedup-key", "send nothing if the run has had this signal with this `key`")
	cmd.Flags().BoolVar(&keep, "keep", false, "keep the signal if the run has not been started yet")
	return cmd
}

func (p *program) promptsCommand() *cobra.Command {
	return p.engineCommand(spec{
		use: "prompts [ID]", short: "List the questions that wait for an answer",
		max: 1, complete: []completer{p.askingRuns},
	}, func(ctx context.Context, e *durable.Engine, args []string) (err error) {
		var run durable.Run
		if len(args) == 1 {
			if run, err = getRun(ctx, e, args[0]); err != nil {
				return err
			}
		}
		return listing[durable.Prompt, view.Prompt]{
			header: []string{"RUN", "PROMPT", "ASKED", "DEADLINE", "CHOICES", "QUESTION"},
			row: func(q durable.Prompt) []string {
				return []string{spell(q.RunID), spell(q.Step), clockTime(q.Asked), clockTime(q.Deadline), strings.Join(q.Choices, ", "), q.Question}
			},
			shape: view.OfPrompt, none: "No question waits for an answer.",
		}.print(p, e.Prompts(ctx, run.ID))
	})
}

func (p *program) answerCommand() *cobra.Command {
	return p.engineCommand(spec{
		use: "answer ID [PROMPT] ANSWER", short: "Answer a run's question",
		long:    "PROMPT may be left out if the run has only one open. The first answer counts.",
		example: "answer release-42 approve\nanswer release-42 region eu-west",
		min:     2, max: 3, complete: []completer{p.askingRuns, p.answers, p.answers},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		run, err := getRun(ctx, e, args[0])
		if err != nil {
			return err
		}
		prompt, answer := view.ParseID(args[1]), args[len(args)-1]
		if len(args) == 2 {
			if prompt, err = p.onlyPrompt(ctx, e, run.ID, answer); err != nil {
				return err
			}
		}
		if err := e.Answer(ctx, run.ID, prompt, answer); err != nil {
			return err
		}
		return p.result(map[string]any{"id": view.ID(run.ID), "prompt": view.ID(prompt), "answer": answer},
			"Answered %q of run %s with %q.", prompt, spell(run.ID), answer)
	})
}

func (p *program) onlyPrompt(ctx context.Context, e *durable.Engine, runID, answer string) (string, error) {
	open, err := collect(e.FindSteps(ctx, runID, durable.StepFilter{Statuses: []durable.StepStatus{durable.StepStatusAsking}}), 2)
	switch {
	case err != nil:
		return "", err
	case len(open) == 0:
		return "", exitf(exitNotFound, "run %q has no open prompt", runID)
	case len(open) > 1:
		return "", usagef("run %q has several open prompts; name one. To list them:\n  %s", runID, p.suggestOn("prompts", runID))
	case named(open[0], answer):
		// More likely than not, the answer was left out; and an answer cannot be taken back.
		return "", usagef("%q is the prompt's name; put the answer after it", answer)
	default:
		return open[0].Name, nil
	}
}

func (p *program) openPrompts(ctx context.Context, runID string) []durable.Prompt {
	return lookUp(ctx, p, func(e *durable.Engine) ([]durable.Prompt, error) {
		return collect(e.Prompts(ctx, runID), maxCompletions)
	}, func(q durable.Prompt) durable.Prompt { return q })
}

func (p *program) askingRuns(ctx context.Context, _ []string, _ string) []string {
	return distinct(view.Map(p.openPrompts(ctx, ""), func(q durable.Prompt) string { return spell(q.RunID) }))
}

// answers completes a prompt's name if one is needed, and otherwise its choices.
func (p *program) answers(ctx context.Context, args []string, _ string) []string {
	open := p.openPrompts(ctx, view.ParseID(args[0]))
	if len(open) == 1 {
		return open[0].Choices
	}
	var offered []string
	for _, q := range open {
		if len(args) == 1 {
			offered = append(offered, spell(q.Step))
		} else if spell(q.Step) == args[1] {
			return q.Choices
		}
	}
	return offered
}
