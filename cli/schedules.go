package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// scheduleShape is a schedule as JSON.
type scheduleShape struct {
	view.Schedule
	Paused bool `json:"paused"`
}

func (p *program) schedulesCommand() *cobra.Command {
	cmd := p.engineCommand(spec{
		use: "schedules", short: "List schedules with their next tick; pause, resume, trigger or delete one",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		return listing[durable.ScheduleRecord, scheduleShape]{
			header: []string{"SCHEDULE", "WORKFLOW", "SPEC", "ZONE", "NEXT", "LAST RUN", "QUEUED", "SKIPPED", "NOTE"},
			row:    scheduleRow, none: "There are no schedules.",
			shape: func(s durable.ScheduleRecord) scheduleShape { return scheduleShape{view.OfSchedule(s), s.Paused} },
		}.print(p, each(e.Schedules(ctx)))
	})
	add := func(s spec, run func(ctx context.Context, e *durable.Engine, name string) error) {
		s.min, s.max, s.complete = 1, 1, []completer{p.scheduleNames}
		cmd.AddCommand(p.engineCommand(s, func(ctx context.Context, e *durable.Engine, args []string) error {
			err := run(ctx, e, args[0])
			if errors.Is(err, durable.ErrNotFound) {
				all, _ := e.Schedules(ctx) // No list, no suggestions.
				return fmt.Errorf("%w%s", err, didYouMean(nearest(args[0], view.Map(all, func(s durable.ScheduleRecord) string { return s.Name }))))
			}
			return err
		}))
	}
	add(spec{
		use: "pause NAME", short: "Stop a schedule from starting runs; those under way go on",
		long: "The ticks that pass while it is paused are not made up for.",
	}, func(ctx context.Context, e *durable.Engine, name string) error {
		if err := e.PauseSchedule(ctx, name); err != nil {
			return err
		}
		return p.result(map[string]any{"name": name, "paused": true}, "Schedule %q is paused.", name)
	})
	add(spec{use: "resume NAME", short: "Let a paused schedule start runs again, from its next tick"},
		func(ctx context.Context, e *durable.Engine, name string) error {
			if err := e.ResumeSchedule(ctx, name); err != nil {
				return err
			}
			return p.result(map[string]any{"name": name, "paused": false}, "Schedule %q is active.", name)
		})
	add(spec{
		use: "trigger NAME", short: "Start one run of a schedule now, even if it is paused",
		long: "A worker that has the schedule starts the run, as soon as the schedule's unfinished\nruns leave room for it.",
	}, p.trigger)
	add(spec{
		use: "delete NAME", short: "Forget a schedule that is no longer served",
		long: "Its runs stay. A worker that was given the schedule stores it again: pause that one instead.",
	}, func(ctx context.Context, e *durable.Engine, name string) error {
		if err := e.DeleteSchedule(ctx, name); err != nil {
			return err
		}
		return p.result(map[string]any{"name": name, "deleted": true}, "Schedule %q is deleted.", name)
	})
	return cmd
}

// trigger gives a worker a moment to start the run, so that the next command finds it.
func (p *program) trigger(ctx context.Context, e *durable.Engine, name string) error {
	id, err := e.TriggerSchedule(ctx, name)
	if err != nil {
		return err
	}
	for until := time.Now().Add(2 * time.Second); time.Now().Before(until) && ctx.Err() == nil; time.Sleep(25 * time.Millisecond) {
		if _, err := e.Get(ctx, id); err == nil {
			return p.result(map[string]any{"name": name, "id": view.ID(id), "started": true}, "Run %s is started.", spell(id))
		}
	}
	return p.result(map[string]any{"name": name, "id": view.ID(id), "started": false},
		"Run %s is queued. It starts once a worker has the schedule, and the schedule has room.", spell(id))
}

func scheduleRow(s durable.ScheduleRecord) []string {
	next, note := moment(s.Next), ""
	switch {
	case s.Paused:
		next, note = "", "paused"
	case !s.Next.IsZero() && time.Since(s.Next) > 30*time.Second:
		note = "overdue: no worker has it"
	}
	return []string{
		s.Name, s.Workflow, s.Spec, cmp.Or(s.TimeZone, "UTC"), next, spell(s.LastRun),
		strconv.Itoa(s.Queued), strconv.Itoa(s.Skipped), note,
	}
}
