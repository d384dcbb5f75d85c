package dispatch

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/durable/durable/internal/dispatch/cronspec"
	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/store"
)

// Plan starts runs at the ticks of a cron spec.
type Plan struct {
	Name, Spec, Zone string
	Cron             *cronspec.Spec
	// Request is what each tick's run is made from, and Prefix starts its ID.
	Request engine.Request
	Prefix  string
	// Unnamed means that Name is a default one, which says nothing of the input.
	Unnamed bool
	Policy
}

// Policy says what a plan does with ticks that overlap or were missed.
type Policy struct {
	// Concurrency is how many of the schedule's runs may be unfinished at once.
	// A tick beyond that is skipped or, with QueueOne, kept until there is room.
	Concurrency int  `json:"concurrency"`
	QueueOne    bool `json:"queueOne,omitempty"`
	// CatchUp is how many missed ticks are made up for.
	CatchUp int `json:"catchUp"`
	// Resume spends a tick on retrying the last run, if that failed.
	Resume bool `json:"resume,omitempty"`
}

// entry is a plan as one worker fires it.
type entry struct {
	Plan
	// stored means that the plan comes from the store, and ends when it is deleted there.
	stored bool

	// looked is when the ticks were last dealt with, and next when they are due again.
	looked, next time.Time
	// waiting means that a tick or a trigger waits for room.
	waiting bool
	warned  bool
}

var errDeleted = errors.New("the schedule is no longer stored")

// fire does what the plan's ticks and triggers call for. With once set, only the
// ticks up to its first call count.
func (n *entry) fire(ctx context.Context, e *engine.Engine, once bool) error {
	now := e.Clock.Now()
	ticking := n.looked.IsZero() || !once && (!now.Before(n.next) || n.looked.Sub(now) > skew)
	if !ticking && !n.waiting {
		return nil
	}
	var state *State
	var ticks *Ticks
	err := Edit(ctx, e, n.Name, func(s *State, found bool) (runs []store.CreateRequest, err error) {
		now, state = e.Clock.Now(), s
		if ticks, err = n.enter(e, s, found, now); err != nil {
			return nil, err
		}
		return n.advance(ctx, e, s, ticks, now, ticking)
	})
	if err != nil {
		return err
	}
	if ticking {
		n.looked = now
	}
	n.next, n.waiting = ticks.Next, len(state.Triggers) > 0 || len(ticks.Backlog) > 0 && !state.Paused
	return nil
}

// enter reconciles the plan with what is stored, and returns the ticks that are its own.
func (n *entry) enter(e *engine.Engine, s *State, found bool, now time.Time) (*Ticks, error) {
	if n.stored {
		if s.Definition == nil || s.Workflow != n.Request.Workflow.Name {
			return nil, errDeleted
		}
		plan, err := s.plan(n.Name)
		if err == nil {
			n.Plan = plan
		}
		return &s.Ticks, err
	}
	input, first := inputOf(&n.Request), n.looked.IsZero() || !found
	if first {
		s.Definition = nil
		s.follow(&n.Plan, now)
	}
	switch {
	case n.Unnamed:
		return s.ticksOf(input, now), nil
	case first:
		s.Input = input
	case s.Input != input && !n.warned:
		n.warned = true
		e.Log.Warn("durable: another worker has this schedule with another input, and each tick goes to only one of them; "+
			"if both are wanted, give each a ScheduleName of its own", "schedule", n.Name)
	}
	return &s.Ticks, nil
}

// advance moves a schedule on, and returns the runs to start.
func (n *entry) advance(ctx context.Context, e *engine.Engine, s *State, t *Ticks, now time.Time, ticking bool) ([]store.CreateRequest, error) {
	if was := t.Seen; ticking && t.mend(now) {
		e.Log.Warn("durable: the clock has gone back, and a schedule goes on from the time that it now shows", "schedule", n.Name, "was", was)
	}
	failed, stalled, err := review(ctx, e, t, now)
	if err != nil {
		return nil, err
	}
	if ticking {
		n.admit(t, now, stalled, s.Paused)
	}
	t.Next = n.Cron.Next(t.Seen).UTC()

	room := func() bool { return len(t.Active) < n.Concurrency }
	due := func() bool { return len(t.Backlog) > 0 && !s.Paused && room() }
	if n.Resume && failed && due() {
		// This comes before the commit, because it can be repeated after a crash and the tick cannot.
		if err := e.Retry(ctx, t.LastRun, history.Decision{}); err != nil && !engine.Verdict(err) {
			return nil, err
		}
		t.Backlog, t.Active = t.Backlog[1:], append(t.Active, t.LastRun)
	}
	var runs []store.CreateRequest
	start := func(id string, tick time.Time) {
		req := n.Request
		req.ID, req.Schedule, req.Tick = id, n.Name, tick
		runs, t.Active, t.LastRun = append(runs, req.Create(now, false)), append(t.Active, id), id
	}
	prefix := n.Prefix
	if t != &s.Ticks {
		prefix += "-" + inputOf(&n.Request)[:8]
	}
	for ; due(); t.Backlog = t.Backlog[1:] {
		start(prefix+"-"+t.Backlog[0].Format("20060102T150405.999999999Z"), t.Backlog[0])
	}
	for ; len(s.Triggers) > 0 && room(); s.Triggers = s.Triggers[1:] {
		start(s.Triggers[0].RunID, s.Triggers[0].At)
	}
	return runs, nil
}

// review forgets the runs that have ended, and reports whether the last one failed
// and how many are unfinished only because they were interrupted.
func review(ctx context.Context, e *engine.Engine, t *Ticks, now time.Time) (failed bool, stalled int, err error) {
	ids := slices.Concat(t.Active, t.Early)
	if t.LastRun != "" && !slices.Contains(ids, t.LastRun) {
		ids = append(ids, t.LastRun)
	}
	t.Active, t.Early = nil, nil
	for _, id := range ids {
		run, err := e.Get(ctx, id, false)
		switch {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return false, 0, err
		case run.Status == store.Failed, run.Status == store.Blocked:
			failed = failed || id == t.LastRun
		case run.Status.Finished():
		case run.Status != store.Running && run.Created.Sub(now) > skew:
			t.Early = append(t.Early, id)
		default:
			if t.Active = append(t.Active, id); run.Status == store.Interrupted {
				stalled++
			}
		}
	}
	return failed, stalled, nil
}

// admit applies the policies for missed and for overlapping ticks. A stalled run
// overlaps nothing: it would have ended, had its process not stopped.
func (p *Plan) admit(t *Ticks, now time.Time, stalled int, paused bool) {
	ticks := p.Cron.Last(t.Seen, now, max(p.CatchUp, 1))
	if len(ticks) == 0 {
		return
	}
	for i := range ticks {
		ticks[i] = ticks[i].UTC()
	}
	if ticks[0].Sub(p.Cron.Next(t.Seen)) > skew {
		t.GapFrom, t.GapTo = t.Seen, ticks[0]
	}
	last := ticks[len(ticks)-1]
	t.Seen = last
	missed := now.Sub(last) > min(30*time.Second, p.Cron.Next(last).Sub(last)/2)
	switch room := len(t.Active)-stalled+len(t.Backlog) < p.Concurrency; {
	case paused:
	case p.CatchUp == 0 && missed:
		t.Skipped++
	case room:
		t.Backlog = append(t.Backlog, ticks...)
	case p.QueueOne && len(t.Backlog) == 0:
		t.Backlog = []time.Time{last}
	default:
		t.Skipped += len(ticks)
	}
}
