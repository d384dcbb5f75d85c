package cli

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// deadLetters are the statuses that retry --all takes unless it is given others.
var deadLetters = []durable.Status{durable.StatusFailed, durable.StatusBlocked, durable.StatusCompensationFailed}

// decisions is what a person has decided about a run's failures.
type decisions struct {
	handled, unknown, skipUndos bool
	done, outputs               []string
}

func (p *program) retryCommand() *cobra.Command {
	var (
		cmd         *cobra.Command
		d           decisions
		f           durable.Filter
		filters     []string
		all, dryRun bool
	)
	cmd = p.command(spec{
		use: "retry {ID... | --all}", short: "Give failed runs another go, keeping their finished steps",
		long: "A retried run is pending: a worker executes it, or its program when that is run again.\n" +
			"--all takes the failed, blocked and compensation_failed runs, narrowed by the filters.\n\n" +
			"A step that runs at most once, and may have had its effect, is never retried unasked.\n" +
			"Find out what happened, and decide with --assume-done or --unknown.",
		example: "retry crawl-docs\nretry --all --workflow crawl --since 12h --dry-run\nretry order-7 --assume-done charge --output @receipt.json",
		max:     -1, complete: []completer{p.runIDs(deadLetters...)},
	}, func(ctx context.Context, args []string) error {
		switch {
		case all == (len(args) > 0):
			return usagef("give either the IDs of the runs to retry, or --all")
		case !all && (dryRun || slices.ContainsFunc(filters, cmd.Flags().Changed)):
			return usagef("filters and --dry-run go with --all, and not with IDs")
		case len(d.done) > 0 && len(args) != 1:
			return usagef("--assume-done is a decision about one run; give its ID")
		}
		opts, err := p.retryOptions(ctx, d)
		if err != nil {
			return err
		}
		if len(f.Statuses) == 0 {
			f.Statuses = deadLetters
		}
		return p.withEngine(ctx, func(e *durable.Engine) error {
			switch {
			case dryRun:
				return p.listRuns(ctx, e, f, 0)
			case all:
				n, err := e.RetryAll(ctx, f, opts...)
				return p.counted(map[string]int{"retried": n}, "Retried "+plural(n, "run"), err)
			default:
				return p.change(ctx, e, args, func(run durable.Run) error {
					return p.explainRetry(run, e.Retry(ctx, run.ID, opts...))
				})
			}
		})
	})
	flags := cmd.Flags()
	flags.BoolVar(&all, "all", false, "retry every run that matches the filters")
	flags.BoolVar(&dryRun, "dry-run", false, "with --all, list the runs that match and change nothing")
	flags.BoolVar(&d.handled, "handled", false, "also retry failures that the workflow dealt with")
	flags.BoolVar(&d.unknown, "unknown", false, "decide that steps with an unknown outcome had no effect, and run them again")
	flags.BoolVar(&d.skipUndos, "skip-missing-undos", false, "decide to compensate without the undo tasks that the workflow no longer registers")
	flags.StringArrayVar(&d.done, "assume-done", nil, "decide that this `step` had its effect; may be repeated")
	flags.StringArrayVar(&d.outputs, "output", nil, "the result for each --assume-done, in order: `JSON`, @file or - (default null)")
	completeFlag(cmd, "assume-done", p.latestSteps(stepName, durable.StepStatusFailed, durable.StepStatusStarted))
	filters = p.filterFlags(cmd, &f)
	return cmd
}

func (p *program) retryOptions(ctx context.Context, d decisions) (opts []durable.RetryOption, err error) {
	if len(d.outputs) > 0 && len(d.outputs) != len(d.done) {
		return nil, usagef("give one --output for each --assume-done, or none")
	}
	for i, step := range d.done {
		var output json.RawMessage
		if len(d.outputs) > 0 {
			if output, err = p.readJSON(ctx, d.outputs[i]); err != nil {
				return nil, err
			}
		}
		opts = append(opts, durable.AssumeDone(view.ParseID(step), output))
	}
	if d.handled {
		opts = append(opts, durable.RetryHandled())
	}
	if d.unknown {
		opts = append(opts, durable.RetryUnknown())
	}
	if d.skipUndos {
		opts = append(opts, durable.SkipMissingUndos())
	}
	return opts, nil
}

// explainRetry puts a refusal in terms of commands.
func (p *program) explainRetry(run durable.Run, err error) error {
	if !errors.Is(err, durable.ErrFinished) {
		return err
	}
	return exitf(exitConflict, "run %q is %s, with nothing to retry. To run it again from the start:\n  %s",
		run.ID, run.Status, p.suggestOn("rewind", run.ID, flag{"--to-start"}))
}

// counted reports how much a command did, even if an error then stopped it.
func (p *program) counted(shape any, done string, err error) error {
	if err == nil {
		return p.result(shape, "%s.", done)
	}
	if !errors.Is(err, durable.ErrInvalid) {
		p.notef("%s before stopping.", done)
	}
	return err
}
