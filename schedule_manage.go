package durable

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/durable/durable/internal/dispatch"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
)

const (
	maxTriggers = 100
	// maxStoredInput is small because every worker reads the stored schedules.
	maxStoredInput = 256 << 10
)

// ScheduleRecord is a stored schedule.
type ScheduleRecord struct {
	Name, Workflow string
	Spec, TimeZone string
	// Next is the next tick. If it is in the past, no worker has the schedule.
	Next    time.Time
	LastRun string
	// Queued counts the ticks and triggers that wait for room, and Skipped the ticks
	// that were dropped for want of it or for being late.
	Queued, Skipped int
	Paused          bool
	// Input is the JSON input of a schedule that was stored with [Engine.SetSchedule].
	Input string
}

// Schedules returns the schedules that workers have had or that were set, by name.
func (e *Engine) Schedules(ctx context.Context) ([]ScheduleRecord, error) {
	s, err := need[store.Scheduler](ctx, e, "a schedule")
	if err != nil {
		return nil, err
	}
	rows, err := s.Schedules(ctx, store.SchedulesRequest{})
	all := make([]ScheduleRecord, len(rows))
	for i := range rows {
		state, err := dispatch.StateOf(&rows[i])
		if err != nil {
			return nil, err
		}
		t := state.Latest()
		all[i] = ScheduleRecord{
			Name: rows[i].Name, Workflow: t.Workflow, Spec: t.Spec, TimeZone: t.Zone, Next: t.Next, LastRun: t.LastRun,
			Queued: len(t.Backlog) + len(state.Triggers), Skipped: t.Skipped, Paused: state.Paused,
		}
		if state.Definition != nil {
			all[i].Input = state.Definition.Input
		}
	}
	return all, err
}

// SetSchedule stores a schedule with its input, of up to 256 KiB, so that every worker
// that serves its workflow fires it until it is deleted. It is for schedules that are
// made while the program runs; give each a [ScheduleName].
//
// It replaces the schedule that was set under that name, and keeps its pause. The name
// of a schedule that was given to a worker gives [ErrInvalid].
func (e *Engine) SetSchedule(ctx context.Context, s *Schedule) error {
	_, err := need[store.Scheduler](ctx, e, "a schedule")
	if err := errors.Join(err, s.check()); err != nil {
		return err
	}
	plan, err := s.planned(e.core.Env, nil)
	if err != nil {
		return err
	}
	if n := len(plan.Request.Input); n > maxStoredInput {
		return fault.Invalid("durable: the input of schedule %q has %d bytes, and the limit is %d; give it a reference to the data", plan.Name, n, maxStoredInput)
	}
	if err := e.core.Declare(ctx, plan.Request.Queue); err != nil {
		return err
	}
	return dispatch.Edit(ctx, e.core, plan.Name, func(state *dispatch.State, found bool) ([]store.CreateRequest, error) {
		switch {
		case found && state.Definition == nil:
			return nil, fault.Invalid("durable: a worker was given a schedule named %q; choose another name, or delete that one", plan.Name)
		case found && plan.Unnamed && state.Definition.Input != string(plan.Request.Input):
			return nil, fault.Invalid("durable: schedule %q is stored with another input; give each schedule a ScheduleName", plan.Name)
		}
		state.Define(&plan, e.core.Clock.Now())
		return nil, nil
	})
}

// PauseSchedule stops a schedule's ticks from starting runs, in every process and
// across restarts. Its runs go on. An unknown name gives [ErrNotFound].
func (e *Engine) PauseSchedule(ctx context.Context, name string) error {
	return e.editSchedule(ctx, name, func(s *dispatch.State) error {
		s.Paused = true
		return nil
	})
}

// ResumeSchedule undoes [Engine.PauseSchedule]. The ticks that passed meanwhile are
// not made up for.
func (e *Engine) ResumeSchedule(ctx context.Context, name string) error {
	return e.editSchedule(ctx, name, func(s *dispatch.State) error {
		s.Resume(e.core.Clock.Now())
		return nil
	})
}

// TriggerSchedule asks for one more run of a schedule, paused or not, and returns the
// ID that the run will have. A worker that has the schedule starts it as soon as the
// schedule's [Concurrency] leaves room: unlike a tick, it is never skipped. Its
// [CallInfo.Tick] is the time of this call. Up to 100 triggers may wait.
func (e *Engine) TriggerSchedule(ctx context.Context, name string) (runID string, err error) {
	err = e.editSchedule(ctx, name, func(s *dispatch.State) error {
		if len(s.Triggers) >= maxTriggers {
			return fault.Invalid("durable: schedule %q has %d triggers waiting, which is the limit; check that a worker has it", name, maxTriggers)
		}
		now := e.core.Clock.Now().UTC()
		runID = s.Workflow + now.Format("-20060102T150405Z-") + strings.ToLower(rand.Text()[:8])
		s.Triggers = append(s.Triggers, dispatch.Trigger{RunID: runID, At: now})
		return nil
	})
	if err != nil {
		return "", err
	}
	return runID, nil
}

func (e *Engine) editSchedule(ctx context.Context, name string, change func(*dispatch.State) error) error {
	_, err := need[store.Scheduler](ctx, e, "a schedule")
	if err := errors.Join(err, checkText("the name of a schedule", name)); err != nil {
		return err
	}
	return dispatch.Edit(ctx, e.core, name, func(s *dispatch.State, found bool) ([]store.CreateRequest, error) {
		if !found {
			return nil, noSchedule(name)
		}
		return nil, change(s)
	})
}

// DeleteSchedule forgets a schedule. Its runs stay. A worker that was given the
// schedule stores it again at its next tick, which it skips.
func (e *Engine) DeleteSchedule(ctx context.Context, name string) error {
	s, err := need[store.Scheduler](ctx, e, "a schedule")
	if err := errors.Join(err, checkText("the name of a schedule", name)); err != nil {
		return err
	}
	for {
		rows, err := s.Schedules(ctx, store.SchedulesRequest{Name: name})
		if err != nil {
			return err
		}
		if len(rows) == 0 {
			return noSchedule(name)
		}
		rows[0].Detail = nil
		if ok, err := s.SetSchedule(ctx, store.SetScheduleRequest{Schedule: rows[0]}); ok || err != nil {
			return err
		}
	}
}

func noSchedule(name string) error {
	return fault.Describe(fmt.Sprintf("durable: no schedule is named %q", name), ErrNotFound)
}
