package cli

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strconv"
	"time"
	_ "time/tzdata" // --time-zone must work on Windows and in an empty container.

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func (p *program) scheduleCommand() *cobra.Command {
	var (
		w                worker
		r                request
		cron, zone, name string
		resume           bool
		overlap, catchUp = "skip", 1
	)
	cmd := p.command(spec{
		use: "schedule WORKFLOW --cron SPEC", short: "Be a worker that starts a workflow on a schedule",
		long: "SPEC has five cron fields, or is @hourly, @daily, @weekly, @monthly, @yearly or\n" +
			"\"@every 90s\". The schedule fires while this command runs, and the program's own do not.\n" +
			"If the last run is unfinished at a tick, --overlap skips the tick, queues one tick until\n" +
			"there is room, or starts another run in parallel.",
		example: "schedule report --cron '0 6 * * *' --time-zone Europe/Paris\nschedule crawl --cron '@every 10m' --input @site.json --overlap queue --resume",
		min:     1, max: 1, complete: []completer{words(p.workflowNames()...)},
	}, func(ctx context.Context, args []string) error {
		c, err := p.read(ctx, &r, args[0])
		if err != nil {
			return err
		}
		opts := []durable.ScheduleOption{durable.CatchUp(catchUp), map[string]durable.ScheduleOption{
			"queue": durable.QueueOne(), "parallel": durable.Concurrency(math.MaxInt32),
		}[overlap]}
		if zone != "" {
			opts = append(opts, durable.TimeZone(zone))
		}
		if name != "" {
			opts = append(opts, durable.ScheduleName(name))
		}
		if resume {
			opts = append(opts, durable.ResumeFailed())
		}
		// The other workflows stay, since this one may start them.
		served := slices.DeleteFunc(slices.Clone(p.Workflows), func(o durable.ServeOption) bool {
			_, isSchedule := o.(*durable.Schedule)
			return isSchedule
		})
		return p.serve(ctx, &w, append(served, c.workflow.ScheduleJSON(cron, c.input, opts...)), "Scheduling "+args[0]+" at "+cron)
	})
	r.inputFlag(cmd)
	w.flags(cmd)
	textFlag(cmd, &cron, "cron", "the `spec` of when to start runs")
	_ = cmd.MarkFlagRequired("cron") // It fails only for a flag that is not defined.
	textFlag(cmd, &zone, "time-zone", "read the spec in this IANA `zone` (default UTC)")
	textFlag(cmd, &name, "name", "the schedule's `name` (default its workflow, spec and zone)")
	choiceFlag(cmd, &overlap, "overlap", "what a tick does while the last run is unfinished", "skip", "queue", "parallel")
	cmd.Flags().BoolVar(&resume, "resume", false, "if the last run failed, make the next tick retry it instead of starting another")
	countFlag(cmd, &catchUp, "catch-up", "make up for this `number` of missed ticks")
	return cmd
}

func (p *program) schedulesCommand() *cobra.Command {
	cmd := p.engineCommand(spec{
		use: "schedules", short: "List schedules with their next tick; delete a stale one",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		return listing[durable.ScheduleRecord, view.Schedule]{
			header: []string{"SCHEDULE", "WORKFLOW", "SPEC", "ZONE", "NEXT", "LAST RUN", "QUEUED", "SKIPPED", "NOTE"},
			row:    scheduleRow, shape: view.OfSchedule, none: "There are no schedules.",
		}.print(p, each(e.Schedules(ctx)))
	})
	cmd.AddCommand(p.engineCommand(spec{
		use: "delete NAME", short: "Forget a schedule that is no longer served",
		long: "Its runs stay. A worker that still has the schedule stores it again.",
		min:  1, max: 1, complete: []completer{p.scheduleNames},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		if err := e.DeleteSchedule(ctx, args[0]); err != nil {
			return err
		}
		return p.result(map[string]any{"name": args[0], "deleted": true}, "Schedule %q is deleted.", args[0])
	}))
	return cmd
}

func scheduleRow(s durable.ScheduleRecord) []string {
	note := ""
	if !s.Next.IsZero() && time.Since(s.Next) > 30*time.Second {
		note = "overdue: no worker has it"
	}
	return []string{
		s.Name, s.Workflow, s.Spec, cmp.Or(s.TimeZone, "UTC"), moment(s.Next), spell(s.LastRun),
		strconv.Itoa(s.Queued), strconv.Itoa(s.Skipped), note,
	}
}
