package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
	"github.com/durable/durable/notify"
)

// request holds the flags that say which run of a workflow is meant.
type request struct {
	cmd                 *cobra.Command
	input, id, onChange string
	restart             bool
	timeout             time.Duration
}

func (r *request) inputFlag(cmd *cobra.Command) {
	r.cmd = cmd
	cmd.Flags().StringVarP(&r.input, "input", "i", "", "the workflow's input: `JSON`, @file, or - for the standard input (default its zero value)")
}

func (r *request) flags(cmd *cobra.Command, defaultID string) {
	r.inputFlag(cmd)
	textFlag(cmd, &r.id, "id", "the run's `ID` (default $WORKFLOW_ID, the workflow's own, or "+defaultID+")")
	cmd.Flags().BoolVar(&r.restart, "restart", false, "start afresh if the run has completed")
	choiceFlag(cmd, &r.onChange, "on-input-change", "what to do if the run was recorded with another input", "reject", "reuse", "reset")
	durationFlag(cmd, &r.timeout, "timeout", "fail the run if it takes longer than this `duration`")
}

// call is a request that has been read.
type call struct {
	workflow durable.AnyWorkflow
	input    json.RawMessage
	opts     []durable.RunOption
}

func (p *program) read(ctx context.Context, r *request, name string) (c call, err error) {
	if c.workflow, err = p.workflow(name); err != nil {
		return c, err
	}
	if r.cmd.Flags().Changed("input") {
		if c.input, err = p.readJSON(ctx, r.input); err != nil {
			return c, err
		}
	}
	if id := cmp.Or(r.id, os.Getenv("WORKFLOW_ID")); id != "" {
		c.opts = append(c.opts, durable.RunID(id))
	}
	if r.restart {
		c.opts = append(c.opts, durable.RestartIfDone())
	}
	if r.onChange != "" {
		policies := map[string]durable.InputPolicy{"reject": durable.Reject, "reuse": durable.Reuse, "reset": durable.Reset}
		c.opts = append(c.opts, durable.OnInputChange(policies[r.onChange]))
	}
	if r.cmd.Flags().Changed("timeout") {
		c.opts = append(c.opts, durable.Timeout(r.timeout))
	}
	return c, nil
}

func (p *program) runCommand() *cobra.Command {
	var r request
	var quiet bool
	cmd := p.command(spec{
		use: "run WORKFLOW", short: "Execute a run here, and print its output",
		long: "The same command again resumes the run, retries it if it failed, or prints its recorded\n" +
			"output if it completed. Ctrl-C stops it, and prints the command that resumes it.",
		example: "run crawl --input '{\"name\": \"docs\"}'\nrun crawl --input @site.json --restart",
		min:     1, max: 1, complete: []completer{words(p.workflowNames()...)},
	}, func(ctx context.Context, args []string) error {
		c, err := p.read(ctx, &r, args[0])
		if err != nil {
			return err
		}
		x := p.newExecution(quiet)
		return p.launch(ctx, mayCreate, x.option(), func(e *durable.Engine) error { return x.run(ctx, e, c) })
	})
	r.flags(cmd, "one made from the input")
	quietFlag(cmd, &quiet)
	return cmd
}

func quietFlag(cmd *cobra.Command, quiet *bool) {
	cmd.Flags().BoolVarP(quiet, "quiet", "q", false, "show no progress, and log only warnings and errors")
}

func (p *program) resumeCommand() *cobra.Command {
	var quiet bool
	cmd := p.command(spec{
		use: "resume ID", short: "Execute a stopped or failed run here, with its recorded input",
		example: "resume crawl-docs",
		min:     1, max: 1, complete: []completer{p.runIDs(append(statusesThat(false), durable.StatusFailed, durable.StatusCompensationFailed)...)},
	}, func(ctx context.Context, args []string) error {
		x := p.newExecution(quiet)
		return p.launch(ctx, mustExist, x.option(), func(e *durable.Engine) error {
			run, err := getRun(ctx, e, args[0])
			if err != nil {
				return err
			}
			if run.Status == durable.StatusCompleted {
				// Executing it could restart it, if the workflow has RestartIfDone.
				return x.completed(ctx, e, run.ID, run.Output, true)
			}
			w, err := p.workflow(run.Workflow)
			if err != nil {
				return err
			}
			// An input's fingerprint may cover more than its JSON, hence Reuse.
			err = x.run(ctx, e, call{w, run.Input, []durable.RunOption{durable.RunID(run.ID), durable.OnInputChange(durable.Reuse)}})
			if errors.Is(err, durable.ErrInvalid) {
				return usagef("%s\nThe recorded input does not fit the code as it is now. A worker passes over fields that are gone:\n  %s\n  %s",
					message(err), p.suggestOn("retry", run.ID), p.suggest("serve", nil, flag{"--drain"}))
			}
			return err
		})
	})
	quietFlag(cmd, &quiet)
	return cmd
}

func (p *program) startCommand() *cobra.Command {
	var (
		r        request
		delay    time.Duration
		at       time.Time
		priority int
		key      string
	)
	cmd := p.command(spec{
		use: "start WORKFLOW", short: "Record a run for a worker, and print its ID",
		long:    "Starting an ID again starts nothing.",
		example: "start crawl --input @site.json\nstart report --delay 2h",
		min:     1, max: 1, complete: []completer{words(p.workflowNames()...)},
	}, func(ctx context.Context, args []string) error {
		c, err := p.read(ctx, &r, args[0])
		if err != nil {
			return err
		}
		for name, o := range map[string]durable.RunOption{
			"delay": durable.Delay(delay), "at": durable.At(at), "priority": durable.Priority(priority), "queue-key": durable.QueueKey(key),
		} {
			if r.cmd.Flags().Changed(name) {
				c.opts = append(c.opts, o)
			}
		}
		return p.launch(ctx, mayCreate, nil, func(e *durable.Engine) error { return p.start(ctx, e, c) })
	})
	r.flags(cmd, "a new UUID")
	durationFlag(cmd, &delay, "delay", "put off the start by this `duration`")
	cmd.Flags().Var(parsed{set: func(s string) (err error) {
		at, err = parseTime(s)
		return err
	}}, "at", "put off the start until this `time`")
	cmd.MarkFlagsMutuallyExclusive("delay", "at")
	cmd.Flags().IntVar(&priority, "priority", 0, "runs with a higher `number` are taken first")
	textFlag(cmd, &key, "queue-key", "the `key` that the run counts against for its queue's per-key limit")
	return cmd
}

func (p *program) start(ctx context.Context, e *durable.Engine, c call) error {
	id, err := c.workflow.StartJSON(ctx, e, c.input, c.opts...)
	if err != nil {
		return explainRefusal(err)
	}
	// The run exists, so its ID is printed even after Ctrl-C.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), connectTimeout)
	defer cancel()
	run, err := e.Get(ctx, id)
	if err != nil {
		return fmt.Errorf("run %q was started, and could not be read back: %w", id, err)
	}
	if err := p.result(view.OfRun(run), "%s", spell(id)); err != nil {
		return err
	}
	if run.Status.Finished() || run.Status == durable.StatusBlocked {
		p.notef("That run is already %s. For more:\n  %s", run.Status, p.suggestOn("show", id))
	}
	return nil
}

// explainRefusal adds the flags that do what the engine's error suggests in Go.
func explainRefusal(err error) error {
	if errors.Is(err, durable.ErrInputChanged) {
		return fmt.Errorf("%w\nAs flags, those are --id, --on-input-change reuse and --on-input-change reset", err)
	}
	return err
}

// launch opens the engine for a command that executes or starts runs.
func (p *program) launch(ctx context.Context, how access, extra durable.Option, fn func(*durable.Engine) error) error {
	return p.open(ctx, how, durable.Options(extra, notify.ManagedRunner(os.Getenv, notify.Logger(p.logger(true)))), func(e *durable.Engine) error {
		if p.Setup != nil {
			if err := p.Setup(ctx, e); err != nil {
				return cmp.Or(ctx.Err(), exitf(exitError, "setting up: %w", err))
			}
		}
		return fn(e)
	})
}
