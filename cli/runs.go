package cli

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

var runHeader = []string{"ID", "WORKFLOW", "STATUS", "CREATED", "TOOK", "NOTE"}

func (p *program) runsCommand() *cobra.Command {
	var f durable.Filter
	limit := 50
	cmd := p.engineCommand(spec{
		use: "runs", short: "List runs, newest first",
		example: "runs --status failed,blocked --since 24h\nruns --workflow crawl --limit 0 --json",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		if f.Values && !p.json {
			return usagef("--values needs --json; for one run's values, use show")
		}
		return p.listRuns(ctx, e, f, limit)
	})
	p.filterFlags(cmd, &f)
	countFlag(cmd, &limit, "limit", "list at most this `number`; 0 for all")
	cmd.Flags().BoolVar(&f.Values, "values", false, "with --json, include inputs and outputs")
	return cmd
}

func (p *program) listRuns(ctx context.Context, e *durable.Engine, f durable.Filter, limit int) error {
	if limit > 0 {
		f.Limit = max(limit+1, limit) // One more shows whether there are more.
	}
	return listing[durable.Run, view.Run]{
		header: runHeader, row: runRow, shape: view.OfRun, none: "No runs match.", limit: limit,
	}.print(p, e.Runs(ctx, f))
}

func runRow(r durable.Run) []string {
	return []string{spell(r.ID), r.Workflow, string(r.Status), clockTime(r.Created), took(r), runNote(r)}
}

func took(r durable.Run) string {
	if r.Finished.IsZero() {
		return ""
	}
	return view.Span(r.Finished.Sub(r.Created))
}

// runNote is the one thing most worth knowing about a run.
func runNote(r durable.Run) string {
	open := slices.IndexFunc(r.Progress, func(l durable.Progress) bool { return !l.Ended })
	switch e := view.OfError(r.Err); {
	case e != nil && e.Step != "":
		return e.Step.String() + ": " + e.Cause
	case r.CancelReason != "" && !r.Status.Finished():
		return "cancelling: " + r.CancelReason
	case r.CancelReason != "" && r.Status == durable.StatusCancelled:
		return r.CancelReason
	case e != nil:
		return runError(r.ID, r.Err)
	case r.FailedItems > 0:
		return plural(r.FailedItems, "failed item")
	case open >= 0:
		return loopNote(r.Progress[open])
	case r.Due.After(time.Now()):
		return "due " + moment(r.Due)
	default:
		return ""
	}
}

func loopNote(l durable.Progress) string {
	text := spell(l.Loop) + ": " + strconv.Itoa(l.Done)
	if l.Total >= 0 {
		text += fmt.Sprintf(" of %d", l.Total)
	}
	if text += " done"; l.Failed > 0 {
		text += fmt.Sprintf(", %d failed", l.Failed)
	}
	return text
}

// runError is an error's text for a place that has already named the run.
func runError(runID string, err error) string {
	return strings.TrimPrefix(message(err), fmt.Sprintf("run %q: ", runID))
}
