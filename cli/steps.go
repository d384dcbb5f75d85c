package cli

import (
	"context"
	"iter"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

var (
	stepHeader = []string{"#", "STEP", "STATUS", "TRIES", "STARTED", "TOOK", "NOTE"}

	stepStatuses = view.StepStatuses()
	incomplete   = stepStatuses[1:]
)

func (p *program) stepsCommand() *cobra.Command {
	var f durable.StepFilter
	limit := 0
	cmd := p.engineCommand(spec{
		use: "steps ID", short: "List a run's steps in order",
		long:    "Undo tasks that are owed, and steps that were cut off, are listed only if --status names them.",
		example: "steps crawl-docs --status failed\nsteps crawl-docs --reverse --limit 100",
		min:     1, max: 1, complete: []completer{p.runIDs()},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		run, err := getRun(ctx, e, args[0])
		if err != nil {
			return err
		}
		return listing[durable.StepRecord, view.Step]{
			header: stepHeader, row: stepRow, shape: view.OfStep, none: "No steps match.", limit: limit,
		}.print(p, e.FindSteps(ctx, run.ID, f))
	})
	statusFlag(cmd, &f.Statuses, stepStatuses)
	countFlag(cmd, &limit, "limit", "list at most this `number`; 0 for all")
	cmd.Flags().Int64Var(&f.After, "after", 0, "go on after the step with this `number`")
	cmd.Flags().BoolVar(&f.Reverse, "reverse", false, "list the latest first")
	return cmd
}

func stepRow(s durable.StepRecord) []string {
	tries, took := "1", view.Span(s.Duration)
	if len(s.Attempts) > 0 {
		tries = strconv.Itoa(s.Attempts[len(s.Attempts)-1].Number)
	}
	if s.Status != durable.StepStatusCompleted && s.Status != durable.StepStatusFailed {
		took = ""
	}
	return []string{strconv.FormatInt(s.Seq, 10), spell(s.Name), string(s.Status), tries, clockTime(s.Started), took, stepNote(s)}
}

// stepNote is a step's result, its error, or what it waits for.
func stepNote(s durable.StepRecord) string {
	until := ""
	if !s.Until.IsZero() {
		until = ", until " + moment(s.Until)
	}
	switch {
	case s.Status == durable.StepStatusCompleted && s.Output == nil && s.OutputSize > 0:
		return cachedNote(s) + "(" + plural(s.OutputSize, "byte") + ")"
	case s.Status == durable.StepStatusCompleted:
		return cachedNote(s) + string(s.Output)
	case s.Status == durable.StepStatusFailed && s.Err != nil && s.Position > 0 && s.StepID == "":
		return "item " + strconv.Itoa(s.Position) + ": " + message(s.Err)
	case s.Status == durable.StepStatusFailed && s.Err != nil:
		return message(s.Err)
	case s.Status == durable.StepStatusRetrying && len(s.Attempts) > 0:
		return "another attempt at " + moment(s.Until) + ", after: " + firstLine(s.Attempts[len(s.Attempts)-1].Error)
	case s.Status == durable.StepStatusAsking:
		return "an answer to " + strconv.Quote(s.Question) + until
	case s.Status == durable.StepStatusStarted:
		return "its outcome; it runs at most once"
	case s.Status == durable.StepStatusReopened:
		return "fresh attempts, when the run is next executed"
	case s.Status == durable.StepStatusOwed:
		return "runs if the run is compensated"
	case s.Status == durable.StepStatusStopped && s.Kind == "undo":
		return "skipped, as was decided"
	case s.Status == durable.StepStatusStopped:
		return "cut off by the workflow"
	case s.Run != "":
		return "run " + spell(s.Run) + until
	case s.Kind == "signal":
		return "awaited since " + moment(s.Started) + until
	default:
		return moment(s.Until)
	}
}

func cachedNote(s durable.StepRecord) string {
	if s.Cached {
		return "from the cache: "
	}
	return ""
}

// findStep returns the step with a number or a name, or the latest with that StepID
// or task. Steps that have not completed are searched first: they are few, and are
// what people look for.
func (p *program) findStep(ctx context.Context, e *durable.Engine, runID, arg string) (durable.StepRecord, error) {
	if seq, err := strconv.ParseInt(arg, 10, 64); err == nil && seq > 0 {
		found, err := collect(e.FindSteps(ctx, runID, durable.StepFilter{After: seq - 1, Statuses: stepStatuses}), 1)
		if err != nil {
			return durable.StepRecord{}, err
		}
		if len(found) > 0 && found[0].Seq == seq {
			return found[0], nil
		}
	}
	name := view.ParseID(arg)
	var loose *durable.StepRecord
	for _, statuses := range [][]durable.StepStatus{incomplete, nil} {
		for s, err := range e.FindSteps(ctx, runID, durable.StepFilter{Statuses: statuses, Reverse: true}) {
			if err != nil || s.Name == name {
				return s, err
			}
			if loose == nil && named(s, name) {
				loose = new(s)
			}
		}
	}
	if loose == nil {
		return durable.StepRecord{}, p.noSuchStep(runID, arg)
	}
	return *loose, nil
}

func named(s durable.StepRecord, name string) bool {
	return name != "" && slices.Contains([]string{s.Name, s.Task, s.StepID}, name)
}

func (p *program) noSuchStep(runID, arg string) error {
	return exitf(exitNotFound, "run %q has no step %q. To list its steps:\n  %s", runID, arg, p.suggestOn("steps", runID))
}

func (p *program) showStep(ctx context.Context, e *durable.Engine, runID, arg string) error {
	s, err := p.findStep(ctx, e, runID, arg)
	if err == nil && s.Output == nil && s.OutputSize > 0 {
		s.Output, err = e.StepOutput(ctx, runID, s.Seq)
	}
	if err != nil {
		return err
	}
	if p.json {
		return p.printJSON(view.OfStep(s))
	}
	p.field("Step", spell(s.Name))
	p.field("Number", strconv.FormatInt(s.Seq, 10))
	p.field("Status", string(s.Status))
	p.field("Item", number(s.Position))
	p.field("Started", moment(s.Started))
	p.field("Run", spell(s.Run))
	if s.Status == durable.StepStatusCompleted || s.Status == durable.StepStatusFailed {
		p.field("Took", view.Span(s.Duration))
	} else {
		p.field("Awaits", stepNote(s))
	}
	if s.Cached {
		p.field("From", "the cache")
	}
	p.field("Output", string(s.Output))
	if len(s.Attempts) > 0 {
		p.section("Attempts", false, "")
		p.printAttempts(s.Attempts, "  ", true)
	}
	if s.Err != nil {
		p.printf("\nError:\n%s\n", indented(message(s.Err), "  "))
	}
	return nil
}

// logEntry is an attempt that logged something or failed.
type logEntry struct {
	Step view.ID `json:"step"`
	Seq  int64   `json:"seq"`
	view.Attempt
}

func (p *program) logsCommand() *cobra.Command {
	var statuses []durable.StepStatus
	tail := 0
	cmd := p.engineCommand(spec{
		use: "logs ID [STEP]", short: "Print what a run's steps logged, and their attempts' errors",
		long: "STEP is a step's name, a task's name or a StepID. An attempt's log is stored when the\n" +
			"attempt ends, and has the last 100 lines that it wrote to durable.Log.",
		example: "logs crawl-docs --status failed\nlogs crawl-docs fetch --tail 5",
		min:     1, max: 2, complete: []completer{p.runIDs(), p.latestSteps(stepName)},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		run, err := getRun(ctx, e, args[0])
		if err != nil {
			return err
		}
		known := len(args) == 1
		steps := where(e.FindSteps(ctx, run.ID, durable.StepFilter{Statuses: statuses, Reverse: tail > 0}), func(s durable.StepRecord) bool {
			chosen := len(args) == 1 || named(s, view.ParseID(args[1]))
			known = known || chosen
			return chosen && slices.ContainsFunc(s.Attempts, logged)
		})
		if tail > 0 {
			latest, err := collect(steps, tail)
			slices.Reverse(latest)
			steps = each(latest, err)
		}
		array, count := jsonArray{p: p}, 0
		for s, err := range steps {
			if count++; err == nil {
				err = p.printLogs(s, &array)
			}
			if err != nil {
				return err
			}
		}
		switch {
		case !known && len(statuses) == 0:
			return p.noSuchStep(run.ID, args[1])
		case p.json:
			array.end()
		case count == 0:
			p.notef("Nothing was logged. A step logs with durable.Log(ctx).")
		}
		return nil
	})
	statusFlag(cmd, &statuses, stepStatuses)
	countFlag(cmd, &tail, "tail", "only this `number` of the latest steps with a log; 0 for all")
	return cmd
}

func logged(a durable.Attempt) bool { return len(a.Logs) > 0 || a.Error != "" }

func (p *program) printLogs(s durable.StepRecord, array *jsonArray) error {
	for _, a := range s.Attempts {
		if !logged(a) {
			continue
		}
		if p.json {
			if err := array.add(logEntry{view.ID(s.Name), s.Seq, view.OfAttempt(a)}); err != nil {
				return err
			}
			continue
		}
		// Each line names its step, for grep.
		source := clean(spell(s.Name)) + " attempt " + strconv.Itoa(a.Number) + ": "
		for _, line := range a.Logs {
			p.printf("%s%s\n", source, clean(line))
		}
		if a.Error != "" {
			p.printf("%s\n", indented("failed after "+view.Span(a.Duration)+": "+a.Error, source))
		}
	}
	return nil
}

func where[R any](records iter.Seq2[R, error], keep func(R) bool) iter.Seq2[R, error] {
	return func(yield func(R, error) bool) {
		for r, err := range records {
			if (err != nil || keep(r)) && !yield(r, err) {
				return
			}
		}
	}
}
