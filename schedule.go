package durable

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/durable/durable/internal/dispatch"
	"github.com/durable/durable/internal/dispatch/cronspec"
	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Schedule starts a run at each tick of a cron spec. It is a [ServeOption], and
// brings its workflow with it. However many processes serve it, a tick has one run.
type Schedule struct {
	plan     dispatch.Plan
	workflow AnyWorkflow
	request  func(*env.Env) (*engine.Request, error)
	err      error
}

// Schedule returns a schedule of the workflow. spec has five cron fields, or is
// one of @hourly, @daily, @weekly, @monthly, @yearly and "@every 90s". A spec that
// is malformed or can never fire is an error from Serve at once.
//
// Ticks count from when a worker first has the schedule. Each tick's run has an ID
// of its own, whatever the workflow's [ID], and reads its time in [CallInfo.Tick].
// By default a tick is skipped while the last run is unfinished (see [QueueOne] and
// [Concurrency]), and of the ticks missed while no worker ran, the latest is made
// up for (see [CatchUp]). The input must be one that [Workflow.Start] accepts.
func (w *Workflow[I, O]) Schedule(spec string, in I, opts ...ScheduleOption) *Schedule {
	s := &Schedule{
		plan:     dispatch.Plan{Spec: strings.Join(strings.Fields(spec), " "), Policy: dispatch.Policy{Concurrency: 1, CatchUp: 1}},
		workflow: w,
		request: func(e *env.Env) (*engine.Request, error) {
			req, _, err := w.request(e, in, []RunOption{RunID(w.name)})
			if err != nil {
				return nil, err
			}
			return req, req.Portable()
		},
	}
	for _, o := range opts {
		if o != nil {
			o.applySchedule(s)
		}
	}
	var err error
	s.plan.Cron, err = cronspec.Parse(s.plan.Spec, s.plan.Zone)
	if err = errors.Join(err, s.err, checkConcurrency(s.plan.Concurrency)); err != nil {
		s.err = fault.Invalid("durable: a schedule of workflow %q: %w", w.name, err)
	}
	return s
}

// A ScheduleOption is a setting of a schedule: [TimeZone], [Concurrency],
// [QueueOne], [CatchUp], [ResumeFailed] or [ScheduleName].
type ScheduleOption interface{ applySchedule(*Schedule) }

type scheduleOption func(*Schedule)

func (o scheduleOption) applySchedule(s *Schedule) { o(s) }

// TimeZone reads the spec in an IANA zone such as "America/New_York". The default
// is UTC. A time of day that a clock change skips or repeats fires once. A program
// for a machine without a zone database should import time/tzdata.
func TimeZone(name string) ScheduleOption {
	return scheduleOption(func(s *Schedule) { s.plan.Zone = name })
}

// QueueOne keeps one tick that would be skipped, and starts its run when there is room.
func QueueOne() ScheduleOption {
	return scheduleOption(func(s *Schedule) { s.plan.QueueOne = true })
}

// CatchUp makes up for the latest n missed ticks, oldest first, where n is from 0
// to 1,000. The default is 1. With 0, a tick is dropped once it is 30 seconds late,
// or halfway to the next.
func CatchUp(n int) ScheduleOption {
	return scheduleOption(func(s *Schedule) {
		if s.plan.CatchUp = n; n < 0 || n > 1000 {
			s.err = errors.Join(s.err, fmt.Errorf("CatchUp(%d) is out of range; use 0 to 1000", n))
		}
	})
}

// ResumeFailed makes a tick retry the last run from its failed step, if that run
// has failed or is blocked, instead of starting a new one.
func ResumeFailed() ScheduleOption {
	return scheduleOption(func(s *Schedule) { s.plan.Resume = true })
}

// ScheduleName names the schedule, and starts the IDs of its runs. By default the
// name is made of the workflow's name, the spec and the zone, so a schedule with a
// new spec knows nothing of the old one's runs.
//
// Workers that give a schedule with a default name different inputs each get every
// tick. Under a name of your own, a tick has one run whatever the inputs.
func ScheduleName(name string) ScheduleOption {
	return scheduleOption(func(s *Schedule) {
		s.plan.Name, s.err = name, errors.Join(s.err, checkText("the name of a schedule", name))
	})
}

func (s *Schedule) check() error {
	if s == nil || s.workflow == nil {
		return fault.Invalid("durable: the schedule is empty; make one with Workflow.Schedule")
	}
	return s.err
}

func (s *Schedule) applyServe(c *serveConfig) {
	if err := s.check(); err != nil {
		c.fail(err)
	} else if !slices.Contains(c.schedules, s) {
		c.schedules = append(c.schedules, s)
		s.workflow.applyServe(c)
	}
}

func (s *Schedule) defaultName() string {
	return strings.TrimSpace(s.workflow.Name() + " " + s.plan.Spec + " " + s.plan.Zone)
}

// planned returns a copy of the schedule's plan, named apart from the others.
func (s *Schedule) planned(e *env.Env, others []*Schedule) (dispatch.Plan, error) {
	plan := s.plan
	req, err := s.request(e)
	if err != nil {
		return plan, err
	}
	if plan.Request, plan.Prefix = *req, plan.Name; plan.Name == "" {
		plan.Name, plan.Unnamed = s.defaultName(), true
		if slices.ContainsFunc(others, func(other *Schedule) bool {
			return other != s && other.plan.Name == "" && other.defaultName() == plan.Name
		}) {
			plan.Name += " " + req.Fingerprint.String()[:8]
		}
		plan.Prefix = s.workflow.Name() + "-" + fingerprint.Strings("schedule", plan.Name).String()[:8]
	}
	if plan.Cron.DiffersFromCrontab() {
		e.Log.Warn("durable: a schedule fires on the days that match either of its day fields, where crontab would need both; "+
			"if that is meant, write the field that starts with * as a range, such as 1-31/2", "schedule", plan.Name, "spec", plan.Spec)
	}
	return plan, nil
}

// planSchedules gives the worker its schedules, and has it look for stored ones.
func (c *serveConfig) planSchedules(e *env.Env) {
	var plans []dispatch.Plan
	for _, s := range c.schedules {
		plan, err := s.planned(e, c.schedules)
		if err == nil && slices.ContainsFunc(plans, func(other dispatch.Plan) bool { return other.Name == plan.Name }) {
			err = fault.Invalid("durable: the worker was given two schedules named %q; give each a ScheduleName of its own", plan.Name)
		}
		c.fail(err)
		plans = append(plans, plan)
	}
	if _, keeps := e.Store.(store.Scheduler); keeps || len(plans) > 0 {
		c.Schedules = append(c.Schedules, dispatch.NewSchedule(c.Workflows, plans))
	}
}
