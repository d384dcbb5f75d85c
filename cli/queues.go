package cli

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func (p *program) queuesCommand() *cobra.Command {
	cmd := p.engineCommand(spec{
		use: "queues", short: "List queues with their limits and depth; pause or resume one",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		queues, err := e.Queues(ctx)
		if err != nil {
			return err
		}
		stats, err := e.Stats(ctx, durable.StatsFilter{Unfinished: true})
		return listing[view.Queue, view.Queue]{
			header: []string{"QUEUE", "STATE", "UNFINISHED", "RUNNING", "DUE", "OLDEST DUE", "CONCURRENCY", "PER KEY", "RATE"},
			row:    queueRow, shape: func(q view.Queue) view.Queue { return q }, none: "There are no queues.",
		}.print(p, each(view.OfQueues(queues, stats), err))
	})
	set := func(use, short string, paused bool, fn func(*durable.Engine, context.Context, string) error) *cobra.Command {
		return p.engineCommand(spec{use: use, short: short, min: 1, max: 1, complete: []completer{p.queueNames}},
			func(ctx context.Context, e *durable.Engine, args []string) error {
				if err := fn(e, ctx, args[0]); err != nil {
					return err
				}
				return p.result(map[string]any{"name": args[0], "paused": paused}, "Queue %s is %s.", args[0], queueState(paused))
			})
	}
	cmd.AddCommand(
		set("pause NAME", "Hold back a queue's runs, and the steps that go through it; those under way go on", true, (*durable.Engine).PauseQueue),
		set("resume NAME", "Let a paused queue's runs and steps go on", false, (*durable.Engine).ResumeQueue))
	return cmd
}

func queueState(paused bool) string {
	if paused {
		return "paused"
	}
	return "active"
}

func queueRow(q view.Queue) []string {
	rate := ""
	if q.Rate > 0 {
		rate = fmt.Sprintf("%d per %s", q.Rate, view.Span(time.Duration(q.PerSeconds*float64(time.Second))))
	}
	state := queueState(q.Paused)
	if !q.Paused && !q.ThrottledUntil.IsZero() {
		state = "throttled until " + clockTime(q.ThrottledUntil)
	}
	perKey := number(q.PerKey)
	if q.InOrder {
		perKey = number(max(q.PerKey, 1)) + ", in order"
	}
	return []string{
		q.Name, state, strconv.Itoa(q.Unfinished), strconv.Itoa(q.Running), strconv.Itoa(q.Due), ago(q.OldestDue),
		number(q.Concurrency), perKey, rate,
	}
}

func ago(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return view.Span(time.Since(t)) + " ago"
}

func (p *program) statsCommand() *cobra.Command {
	var f durable.StatsFilter
	cmd := p.engineCommand(spec{
		use: "stats", short: "Count runs by workflow, queue and status",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		return listing[durable.Stat, view.Stat]{
			header: []string{"WORKFLOW", "QUEUE", "STATUS", "RUNS", "DUE", "OLDEST DUE"},
			row: func(s durable.Stat) []string {
				return []string{s.Workflow, s.Queue, string(s.Status), strconv.Itoa(s.Runs), number(s.Due), ago(s.OldestDue)}
			},
			shape: view.OfStat, none: "There are no runs to count.",
		}.print(p, each(e.Stats(ctx, f)))
	})
	cmd.Flags().BoolVar(&f.Unfinished, "unfinished", false, "leave out finished runs, which is quicker")
	return cmd
}
