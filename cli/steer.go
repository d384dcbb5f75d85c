package cli

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// changed is how a run stands after a command. A run that is gone is "deleted".
type changed struct {
	ID     view.ID        `json:"id"`
	Status durable.Status `json:"status"`
}

// change applies fn to each run that is named, and says how it stands afterwards. A
// refusal does not stop the others, and the first one gives the exit code.
func (p *program) change(ctx context.Context, e *durable.Engine, ids []string, fn func(durable.Run) error) error {
	array, code := jsonArray{p: p}, exitOK
	for _, id := range ids {
		run, err := getRun(ctx, e, id)
		if err == nil {
			err = fn(run)
		}
		if err == nil {
			err = p.printChanged(ctx, e, run.ID, &array, len(ids) == 1)
		}
		if code = cmp.Or(code, p.report(ctx, err)); ctx.Err() != nil && err != nil {
			break
		}
	}
	if p.json {
		array.end()
	}
	if code != exitOK {
		return exit{code, errReported}
	}
	return nil
}

func (p *program) printChanged(ctx context.Context, e *durable.Engine, id string, array *jsonArray, advise bool) error {
	run, err := e.Get(ctx, id)
	if errors.Is(err, durable.ErrNotFound) {
		run.Status = "deleted"
	} else if err != nil {
		return err
	}
	if p.json {
		return array.add(changed{view.ID(id), run.Status})
	}
	state := string(run.Status)
	if run.CancelReason != "" && !run.Status.Finished() {
		state += ", and has been asked to stop"
	}
	p.printf("Run %s is %s.\n", clean(spell(id)), state)
	if !advise || run.Status != durable.StatusPending {
		return nil
	}
	r, err := survey(ctx, e, run, 0)
	if err != nil {
		return err
	}
	// Without a decision, such a step would only fail the run again.
	if next := p.adviseOnUnknown(r); len(next) > 0 && run.CancelReason == "" {
		p.notef("%s", adviceText(next))
	} else {
		p.notef("%s", adviceText([]advice{p.execute(run)}))
	}
	return nil
}

func (p *program) rewindCommand() *cobra.Command {
	var toStart, force bool
	cmd := p.engineCommand(spec{
		use: "rewind ID {STEP | --to-start}", short: "Drop a step and all after it, so that they run again",
		long: "STEP is a step's name, or else a task's name or a StepID, for the first step that has it.\n" +
			"Nothing is undone, and the steps that run again get new idempotency keys.",
		example: "rewind crawl-docs publish\nrewind crawl-docs --to-start",
		min:     1, max: 2, complete: []completer{p.runIDs(), p.latestSteps(stepName)},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		step := ""
		if len(args) == 2 {
			step = view.ParseID(args[1])
		}
		if toStart == (step != "") {
			return usagef("give either the step to rewind to, or --to-start")
		}
		return p.change(ctx, e, args[:1], func(run durable.Run) error {
			if force {
				return e.ForceRewind(ctx, run.ID, step)
			}
			err := e.Rewind(ctx, run.ID, step)
			if err == nil || !strings.Contains(err.Error(), "ForceRewind") {
				return err
			}
			again := p.suggestOn("rewind", run.ID, flag{"--to-start"}, flag{"--force"})
			if !toStart {
				again = p.suggest("rewind", []string{spell(run.ID), spell(step)}, flag{"--force"})
			}
			return exitf(exitConflict, "%s:\n  %s", message(err), again)
		})
	})
	cmd.Flags().BoolVar(&toStart, "to-start", false, "drop every step")
	cmd.Flags().BoolVar(&force, "force", false, "rewind even if a step that runs at most once will then run again")
	return cmd
}

func (p *program) cancelCommand() *cobra.Command {
	var reason string
	cmd := p.engineCommand(spec{
		use: "cancel ID...", short: "Stop runs for good, and have their undo tasks run",
		long:    "It does not wait. A run that is being executed, or that has undo tasks, is ended by its program.",
		example: `cancel order-7 --reason "ordered twice"`,
		min:     1, max: -1, complete: []completer{p.runIDs(statusesThat(false)...)},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		return p.change(ctx, e, args, func(run durable.Run) error { return e.Cancel(ctx, run.ID, reason) })
	})
	cmd.Flags().StringVar(&reason, "reason", "from the command line", "`text` to record with the run")
	return cmd
}

func (p *program) deleteCommand() *cobra.Command {
	return p.engineCommand(spec{
		use: "delete ID...", short: "Delete runs with their steps and signals",
		long:    "Their IDs are free again, and their children stay. A run that is being executed is refused.",
		example: "delete crawl-docs",
		min:     1, max: -1, complete: []completer{p.runIDs()},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		return p.change(ctx, e, args, func(run durable.Run) error { return e.Delete(ctx, run.ID) })
	})
}
