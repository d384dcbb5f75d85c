package dispatch

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/durable/durable/internal/dispatch/cronspec"
	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

const (
	// skew is how far the clocks of two workers may differ without either being wrong.
	skew = time.Minute
	// correction is the least step back that is taken to mend a wrong clock. After a
	// smaller one, a schedule waits for the clock instead of repeating its ticks.
	correction = 3 * time.Hour
	// keptInputs is how many inputs that are no longer served a schedule remembers.
	keptInputs = 32
)

// State is the detail of a stored schedule. Like the types of package record, it is
// part of the stored format.
type State struct {
	// Ticks are those of the input whose fingerprint is Input. Others has the ticks
	// of the other inputs that workers have given a schedule with a default name.
	Ticks
	Input  string            `json:"input,omitempty"`
	Others map[string]*Ticks `json:"others,omitempty"`

	Paused bool `json:"paused,omitempty"`
	// Triggers are the runs that were asked for by hand, and have yet to start.
	Triggers []Trigger `json:"triggers,omitempty"`
	// Definition is set if the schedule was stored whole, and not given to a worker.
	Definition *Definition `json:"definition,omitempty"`
}

// Ticks is how far a schedule has got.
type Ticks struct {
	record.Schedule
	// No tick between GapFrom and GapTo was dealt with. It is the latest such stretch.
	GapFrom time.Time `json:"gapFrom,omitzero"`
	GapTo   time.Time `json:"gapTo,omitzero"`
	// Reached is what Seen was when the clock went back.
	Reached time.Time `json:"reached,omitzero"`
	// Early holds the runs that wait for a time that only a wrong clock had reached.
	// Unlike those in Active, they take no room.
	Early []string `json:"early,omitempty"`
}

// Trigger is a run that was asked for outside a schedule's ticks.
type Trigger struct {
	RunID string    `json:"run"`
	At    time.Time `json:"at"`
}

// Definition is all that a worker needs to fire a schedule that it was not given.
type Definition struct {
	Prefix      string        `json:"prefix"`
	Input       string        `json:"input"`
	Residue     []byte        `json:"residue,omitempty"`
	Fingerprint []byte        `json:"fingerprint"`
	Exact       []byte        `json:"exact"`
	Queue       string        `json:"queue,omitempty"`
	Priority    int           `json:"priority,omitempty"`
	Timeout     time.Duration `json:"timeout,omitempty"`
	Policy
}

// StateOf decodes a schedule's detail.
func StateOf(row *store.Schedule) (*State, error) {
	s := &State{}
	if err := json.Unmarshal(row.Detail, s); err != nil {
		return nil, fmt.Errorf("durable: schedule %q: its record is damaged: %w", row.Name, err)
	}
	maps.DeleteFunc(s.Others, func(_ string, t *Ticks) bool { return t == nil })
	return s, nil
}

// Edit changes a stored schedule, together with the runs that change returns. change is
// told whether the schedule exists, and is called again if another process got there first.
func Edit(ctx context.Context, e *engine.Engine, name string, change func(s *State, found bool) ([]store.CreateRequest, error)) error {
	scheduler := e.Store.(store.Scheduler)
	for {
		rows, err := scheduler.Schedules(ctx, store.SchedulesRequest{Name: name})
		if err != nil {
			return err
		}
		row, state := store.Schedule{Name: name}, &State{}
		if len(rows) > 0 {
			row = rows[0]
			if state, err = StateOf(&row); err != nil {
				return err
			}
		}
		runs, err := change(state, len(rows) > 0)
		if err != nil {
			return err
		}
		detail, err := json.Marshal(state)
		if err != nil || slices.Equal(detail, row.Detail) {
			return err
		}
		row.Detail = detail
		if ok, err := scheduler.SetSchedule(ctx, store.SetScheduleRequest{Schedule: row, Runs: runs}); ok || err != nil {
			e.Changed("")
			return err
		}
	}
}

// Latest returns the ticks of the input that has got furthest.
func (s *State) Latest() *Ticks {
	latest := &s.Ticks
	for _, input := range slices.Sorted(maps.Keys(s.Others)) {
		if s.Others[input].Seen.After(latest.Seen) {
			latest = s.Others[input]
		}
	}
	return latest
}

// ticksOf returns the ticks of an input. A new input may have replaced the others or
// run beside them, and nothing tells which. So it goes on from where they are, and
// they keep their own ticks.
func (s *State) ticksOf(input string, now time.Time) *Ticks {
	if s.Input == "" || s.Input == input {
		s.Input = input
		return &s.Ticks
	}
	if t := s.Others[input]; t != nil {
		return t
	}
	t := *s.Latest()
	t.Backlog, t.Active, t.Early = slices.Clone(t.Backlog), slices.Clone(t.Active), slices.Clone(t.Early)
	byNext := slices.SortedFunc(maps.Keys(s.Others), func(a, b string) int { return s.Others[a].Next.Compare(s.Others[b].Next) })
	for _, old := range byNext[:max(0, len(byNext)-keptInputs)] {
		if now.Sub(s.Others[old].Next) > skew {
			delete(s.Others, old)
		}
	}
	if s.Others == nil {
		s.Others = map[string]*Ticks{}
	}
	s.Others[input] = &t
	return &t
}

// Resume ends a pause. The ticks up to now were paused, so nobody owes them.
func (s *State) Resume(now time.Time) {
	if !s.Paused {
		return
	}
	s.Paused = false
	cron, err := s.cron()
	for _, t := range append(slices.Collect(maps.Values(s.Others)), &s.Ticks) {
		if now.After(t.Seen) {
			t.Seen = now.UTC()
		}
		// Without the zone's file here, Next stays as it is until a worker looks.
		if err == nil {
			t.Next = cron.Next(t.Seen).UTC()
		}
	}
}

// Define stores a plan whole. Its pause, its runs and, unless its spec has changed,
// the ticks that it is owed are kept.
func (s *State) Define(p *Plan, now time.Time) {
	r := &p.Request
	s.Definition = &Definition{
		Prefix: p.Prefix, Input: string(r.Input), Residue: r.Residue, Fingerprint: r.Fingerprint[:], Exact: r.Exact[:],
		Priority: r.Priority, Timeout: r.Timeout, Policy: p.Policy,
	}
	if r.Queue != nil {
		s.Definition.Queue = r.Queue.Name
	}
	s.follow(p, now)
	s.Next = p.Cron.Next(s.Seen).UTC()
}

// plan undoes Define.
func (s *State) plan(name string) (Plan, error) {
	d := s.Definition
	p := Plan{Name: name, Spec: s.Spec, Zone: s.Zone, Prefix: d.Prefix, Policy: d.Policy, Request: engine.Request{
		Workflow: engine.Workflow{Name: s.Workflow}, Input: []byte(d.Input), Residue: d.Residue, Priority: d.Priority, Timeout: d.Timeout,
	}}
	copy(p.Request.Fingerprint[:], d.Fingerprint)
	copy(p.Request.Exact[:], d.Exact)
	if d.Queue != "" {
		p.Request.Queue = &store.Queue{Name: d.Queue}
	}
	var err error
	p.Cron, err = s.cron()
	return p, err
}

func (t *Ticks) cron() (*cronspec.Spec, error) { return cronspec.Parse(t.Spec, t.Zone) }

// follow takes on a plan's spec. A schedule that is new, or has a new spec, owes
// nothing for the past.
func (t *Ticks) follow(p *Plan, now time.Time) {
	t.Workflow = p.Request.Workflow.Name
	if t.Spec != p.Spec || t.Zone != p.Zone {
		t.Spec, t.Zone, t.Seen = p.Spec, p.Zone, now.UTC()
		t.GapFrom, t.GapTo, t.Reached = time.Time{}, t.Seen, time.Time{}
	}
}

// mend brings Seen back from a time that the clock no longer shows, and reports
// whether it did. Should the clock return there, the ticks up to it are not repeated.
func (t *Ticks) mend(now time.Time) bool {
	if !t.Reached.IsZero() && !now.Before(t.Reached) {
		if t.Reached.After(t.Seen) {
			t.Seen = t.Reached
		}
		t.Reached = time.Time{}
	}
	ahead := t.Seen.Sub(now)
	inGap := now.Before(t.GapTo) && !now.Before(t.GapFrom)
	if ahead <= skew || !inGap && ahead < correction {
		return false
	}
	if t.Reached.IsZero() || t.Seen.Before(t.Reached) {
		t.Reached = t.Seen
	}
	if t.Seen = now.UTC(); inGap && !t.GapFrom.IsZero() {
		t.Seen = t.GapFrom
	}
	t.GapFrom, t.GapTo = time.Time{}, time.Time{}
	t.Backlog = slices.DeleteFunc(t.Backlog, func(tick time.Time) bool { return tick.After(now) })
	return true
}

func inputOf(r *engine.Request) string {
	return fingerprint.Strings("schedule", string(r.Fingerprint[:]), string(r.Exact[:])).String()
}
