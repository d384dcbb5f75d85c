package dispatch

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/durable/durable/internal/dispatch/cronspec"
	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// Schedule starts runs at the ticks of a cron spec. It belongs to one worker.
type Schedule struct {
	Name, Spec, Zone string
	Cron             *cronspec.Spec
	// Request is what each tick's run is made from, and Prefix starts its ID.
	Request engine.Request
	Prefix  string

	// Concurrency is how many of the schedule's runs may be unfinished at once.
	// A tick beyond that is skipped or, with QueueOne, kept until there is room.
	Concurrency int
	QueueOne    bool
	// CatchUp is how many missed ticks are made up for.
	CatchUp int
	// Resume spends a tick on retrying the last run, if that failed.
	Resume bool

	known   bool // the stored schedule has been read
	next    time.Time
	backlog bool
}

// fire does what the schedule's ticks call for, and returns the time of the
// next. With once set, only the ticks up to its first call count.
func (s *Schedule) fire(ctx context.Context, e *engine.Engine, once bool) (time.Time, error) {
	for {
		now := e.Clock.Now()
		due := !s.known || !once && !now.Before(s.next)
		if !due && !s.backlog {
			break
		}
		done, err := s.advance(ctx, e, now, due)
		if err != nil {
			return time.Time{}, err
		}
		if done {
			break
		}
	}
	if once {
		return time.Time{}, nil
	}
	return s.next, nil
}

// advance moves the stored schedule on. It reports false if another process did so first.
func (s *Schedule) advance(ctx context.Context, e *engine.Engine, now time.Time, ticking bool) (bool, error) {
	scheduler := e.Store.(store.Scheduler)
	rows, err := scheduler.Schedules(ctx, store.SchedulesRequest{Name: s.Name})
	if err != nil {
		return false, err
	}
	row, state := store.Schedule{Name: s.Name}, record.Schedule{}
	if len(rows) > 0 {
		row = rows[0]
		if state, err = record.OfSchedule(&row); err != nil {
			return false, err
		}
	}
	// A schedule that is new, or has a new spec, owes nothing for the past.
	if len(rows) == 0 || !s.known && (state.Spec != s.Spec || state.Zone != s.Zone) {
		state.Workflow, state.Spec, state.Zone, state.Seen = s.Request.Workflow.Name, s.Spec, s.Zone, now.UTC()
	}
	failed, stalled, err := s.review(ctx, e, &state)
	if err != nil {
		return false, err
	}
	if ticking {
		s.admit(&state, now, stalled)
	}
	resume := ""
	if s.Resume && failed && len(state.Backlog) > 0 && len(state.Active) < s.Concurrency {
		resume = state.LastRun
		state.Backlog, state.Active = state.Backlog[1:], append(state.Active, resume)
	}
	runs := s.start(&state, now)
	next := s.Cron.Next(state.Seen)
	state.Next = next.UTC()

	if detail := record.Encode(&state); !slices.Equal(detail, row.Detail) {
		if resume != "" {
			// This comes first, because it can be repeated after a crash and the tick cannot.
			if err := e.Retry(ctx, resume, history.Decision{}); err != nil && !engine.Verdict(err) {
				return false, err
			}
		}
		row.Detail = detail
		if ok, err := scheduler.SetSchedule(ctx, store.SetScheduleRequest{Schedule: row, Runs: runs}); !ok {
			return false, err
		}
		e.Changed("")
	}
	s.known, s.next, s.backlog = true, next, len(state.Backlog) > 0
	return true, nil
}

// review forgets the runs that have ended, and reports whether the last one failed
// and how many are unfinished only because they were interrupted.
func (s *Schedule) review(ctx context.Context, e *engine.Engine, state *record.Schedule) (failed bool, stalled int, err error) {
	ids := state.Active
	if state.LastRun != "" && !slices.Contains(ids, state.LastRun) {
		ids = append(ids, state.LastRun)
	}
	state.Active = nil
	for _, id := range ids {
		run, err := e.Get(ctx, id, false)
		switch {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return false, 0, err
		case run.Status == store.Failed, run.Status == store.Blocked:
			failed = failed || id == state.LastRun
		case !run.Status.Finished():
			if state.Active = append(state.Active, id); run.Status == store.Interrupted {
				stalled++
			}
		}
	}
	return failed, stalled, nil
}

// admit applies the policies for missed and for overlapping ticks. A stalled run
// overlaps nothing: it would have ended, had its process not stopped.
func (s *Schedule) admit(state *record.Schedule, now time.Time, stalled int) {
	ticks := s.Cron.Last(state.Seen, now, max(s.CatchUp, 1))
	if len(ticks) == 0 {
		return
	}
	for i := range ticks {
		ticks[i] = ticks[i].UTC()
	}
	last := ticks[len(ticks)-1]
	state.Seen = last
	missed := now.Sub(last) > min(30*time.Second, s.Cron.Next(last).Sub(last)/2)
	switch room := len(state.Active)-stalled+len(state.Backlog) < s.Concurrency; {
	case s.CatchUp == 0 && missed:
		state.Skipped++
	case room:
		state.Backlog = append(state.Backlog, ticks...)
	case s.QueueOne && len(state.Backlog) == 0:
		state.Backlog = []time.Time{last}
	default:
		state.Skipped += len(ticks)
	}
}

// start returns the runs for the ticks that there is room for.
func (s *Schedule) start(state *record.Schedule, now time.Time) (runs []store.CreateRequest) {
	for len(state.Backlog) > 0 && len(state.Active) < s.Concurrency {
		req := s.Request
		req.Schedule, req.Tick = s.Name, state.Backlog[0]
		req.ID = s.Prefix + "-" + req.Tick.Format("20060102T150405.999999999Z")
		runs = append(runs, req.Create(now, false))
		state.Backlog, state.Active, state.LastRun = state.Backlog[1:], append(state.Active, req.ID), req.ID
	}
	return runs
}
