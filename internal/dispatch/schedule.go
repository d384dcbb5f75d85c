package dispatch

import (
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"time"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

const (
	// A worker reads the stored schedules again after rereadAfter, or after rereadCost
	// times as long as that took, so that many schedules do not slow it down.
	rereadAfter = 250 * time.Millisecond
	rereadCost  = 50
)

// Schedule is all that one worker fires: the plans that it was given, and those that
// are stored for its workflows.
type Schedule struct {
	workflows map[string]engine.Workflow
	entries   []*entry

	// versions has a hash of each stored schedule as it was last read. A row's own
	// version starts again when it is deleted.
	versions map[string]uint64
	seed     maphash.Seed
	reread   time.Time
}

// NewSchedule returns the schedule of a worker that serves these workflows.
func NewSchedule(workflows map[string]engine.Workflow, plans []Plan) *Schedule {
	s := &Schedule{workflows: workflows, seed: maphash.MakeSeed()}
	for _, p := range plans {
		s.entries = append(s.entries, &entry{Plan: p})
	}
	return s
}

// fire does what the ticks call for, and returns when to call it again. With once
// set, only the ticks up to its first call count.
func (s *Schedule) fire(ctx context.Context, e *engine.Engine, once bool) (next time.Time, faults error) {
	switch wait := time.Until(s.reread); {
	case once && s.versions != nil:
	case wait > 0:
		// Whatever woke the worker may have been a change to a schedule.
		next = e.Clock.Now().Add(wait)
	default:
		faults = s.read(ctx, e)
	}
	s.entries = slices.DeleteFunc(s.entries, func(n *entry) bool {
		err := n.fire(ctx, e, once)
		switch {
		case errors.Is(err, errDeleted):
			delete(s.versions, n.Name)
			return true
		case err != nil:
			faults = errors.Join(faults, err)
		case !once:
			next = clock.Earliest(next, n.next)
		}
		return false
	})
	return next, faults
}

// read takes note of what has been done to the stored schedules.
func (s *Schedule) read(ctx context.Context, e *engine.Engine) error {
	began := time.Now()
	rows, err := e.Store.(store.Scheduler).Schedules(ctx, store.SchedulesRequest{})
	if err != nil {
		return err
	}
	versions := make(map[string]uint64, len(rows))
	var changed []*store.Schedule
	for i, row := range rows {
		if versions[row.Name] = maphash.Bytes(s.seed, row.Detail); versions[row.Name] != s.versions[row.Name] {
			changed = append(changed, &rows[i])
		}
	}
	s.versions, s.reread = versions, time.Now().Add(min(max(rereadAfter, rereadCost*time.Since(began)), lookAnyway))
	s.entries = slices.DeleteFunc(s.entries, func(n *entry) bool {
		_, found := versions[n.Name]
		return n.stored && !found
	})
	for _, row := range changed {
		// A damaged record is reported by the worker that has the schedule.
		if state, err := StateOf(row); err == nil {
			s.notice(e, row.Name, state)
		}
	}
	return nil
}

func (s *Schedule) notice(e *engine.Engine, name string, state *State) {
	i := slices.IndexFunc(s.entries, func(n *entry) bool { return n.Name == name })
	if i >= 0 && !s.entries[i].stored {
		s.entries[i].waiting = true // It finds out whether there is anything to wait for.
		return
	}
	if i >= 0 {
		s.entries = slices.Delete(s.entries, i, i+1)
	}
	if _, served := s.workflows[state.Workflow]; !served || state.Definition == nil {
		return
	}
	plan, err := state.plan(name)
	if err != nil {
		e.Log.Error("durable: this worker cannot fire a stored schedule", "schedule", name, "error", err)
		return
	}
	s.entries = append(s.entries, &entry{Plan: plan, stored: true})
}
