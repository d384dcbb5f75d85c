package durabletest

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

const takeFromStep = "take whatever may differ between executions from a step (Now, UUID, Step)"

// fault is something wrong with a workflow. Rounds that find the same thing give it
// the same key, though its text has their own IDs and times.
type fault struct{ key, text string }

func (r *round) fault(key, format string, args ...any) {
	r.faults = append(r.faults, fault{key, fmt.Sprintf(format, args...)})
}

// snapshot is a run as the database has it.
type snapshot struct {
	durable.Run
	steps []durable.StepRecord
}

func (r *round) snapshots() []snapshot {
	var all []snapshot
	for run, err := range r.outside.Runs(r.t.Context(), durable.Filter{}) {
		r.must(err)
		s := snapshot{Run: run}
		for step, err := range r.outside.Steps(r.t.Context(), run.ID) {
			r.must(err)
			s.steps = append(s.steps, step)
		}
		all = append(all, s)
	}
	return all
}

// taskOf returns a step's task as an event has it.
func taskOf(s durable.StepRecord) string {
	if s.Kind == "" || s.Task == "" {
		return s.Kind + s.Task
	}
	return s.Kind + " " + s.Task
}

// activity is what happened to each run between the resume and the run's end.
type activity struct {
	mu     sync.Mutex
	events map[string][]durable.Event
	ended  map[string]bool
}

func (a *activity) observe(ev durable.Event) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.events == nil {
		a.events, a.ended = map[string][]durable.Event{}, map[string]bool{}
	}
	switch {
	case a.ended[ev.RunID]:
	case ev.Kind == durable.RunCompleted, ev.Kind == durable.RunFailed:
		a.ended[ev.RunID] = true
	case ev.Kind == durable.StepStarted, ev.Kind == durable.StepReplayed:
		a.events[ev.RunID] = append(a.events[ev.RunID], ev)
	}
}

// judge finds the faults that show within one round, and returns the run. before is
// the database at the crash, and offered the outcome that the crash kept from it.
func (r *round) judge(before []snapshot, resume *activity, offered *store.CommitRequest) durable.Run {
	after := r.snapshots()
	for _, now := range after {
		r.unknown = r.unknown || r.crash != "" && slices.ContainsFunc(now.steps, func(s durable.StepRecord) bool {
			return errors.Is(s.Err, durable.ErrUnknownOutcome)
		})
		i := slices.IndexFunc(before, func(s snapshot) bool { return s.ID == now.ID })
		blockedChild := func(s snapshot) bool { return s.Parent == now.ID && s.Status == durable.StatusBlocked }
		switch {
		case now.Status == durable.StatusBlocked && slices.ContainsFunc(after, blockedChild):
			// The child's report says it all.
		case now.Status == durable.StatusBlocked && errors.Is(now.Err, durable.ErrInputChanged):
			_, rest, _ := strings.Cut(now.Err.Error(), fmt.Sprintf("%q: ", now.ID))
			r.fault("changed "+now.Workflow+firstQuoted(rest), "an input changed on replay: %v", now.Err)
		case now.Status == durable.StatusBlocked:
			r.fault("blocked "+now.Workflow, "a run is blocked: %v", now.Err)
		case i >= 0 && resume.ended[now.ID] && !before[i].Status.Finished():
			r.judgeReplay(before[i], resume.events[now.ID], now)
		}
	}
	if offered != nil && len(r.faults) == 0 {
		first, _ := r.read(offered)
		second, err := r.outside.Get(r.t.Context(), first.ID)
		r.must(err)
		if a, b := outcomeOf(first), outcomeOf(second); second.Status.Finished() && a != b {
			r.fault("outcome "+second.Workflow, "workflow %q had a different outcome on replay, from the same checkpoints; "+
				"%s, and pass values out of a step only as its result\nfirst:  %v\nreplay: %v", second.Workflow, takeFromStep, a, b)
		}
	}
	// A run that went wrong makes the outside world fail too, which would say nothing new.
	if err := errors.Join(r.worldErrs...); err != nil && !r.unknown && (len(r.faults) == 0 || r.crash == "") {
		r.fault("meanwhile", "Meanwhile failed: %v", err)
	}
	run := r.get()
	r.outcome = outcomeOf(run)
	return run
}

func firstQuoted(text string) string {
	_, rest, _ := strings.Cut(text, `"`)
	quoted, _, _ := strings.Cut(rest, `"`)
	return " " + quoted
}

// judgeReplay checks that the resume replayed each step that had an outcome at the crash.
func (r *round) judgeReplay(before snapshot, events []durable.Event, after snapshot) {
	type id struct{ task, name string }
	recorded := map[id]bool{}
	for _, s := range after.steps {
		recorded[id{taskOf(s), s.Name}] = true
	}
	started, replayed := map[id]bool{}, map[id]bool{}
	// OnInputChange(Reuse) replays a checkpoint under the name of the new input.
	reused := map[string]int{}
	for _, ev := range events {
		switch step := (id{ev.Task, ev.Step}); {
		case ev.Kind == durable.StepStarted:
			started[step] = true
		case recorded[step]:
			replayed[step] = true
		default:
			reused[ev.Task]++
		}
	}
	old := map[id]bool{}
	for _, s := range before.steps {
		old[id{taskOf(s), s.Name}] = true
	}

	for _, s := range before.steps {
		if s.Status != durable.StepStatusCompleted && s.Status != durable.StepStatusFailed {
			continue
		}
		step := id{taskOf(s), s.Name}
		key := " " + before.Workflow + " " + step.task
		where := fmt.Sprintf("step %q of workflow %q", s.Name, before.Workflow)
		if replayed[step] {
			continue
		}
		if started[step] {
			r.fault("twice"+key, "%s ran twice: its input changed on replay, and OnInputChange(Reset) dropped its checkpoint; %s", where, takeFromStep)
			continue
		}
		if reused[step.task]--; reused[step.task] >= 0 {
			continue
		}
		again := slices.IndexFunc(after.steps, func(s durable.StepRecord) bool { return taskOf(s) == step.task && !old[id{step.task, s.Name}] })
		if again >= 0 {
			r.fault("twice"+key, "%s ran twice: its checkpoint was left unclaimed and it ran again as %q, "+
				"so its input, StepID or scope changed on replay; %s", where, after.steps[again].Name, takeFromStep)
		} else {
			r.fault("unclaimed"+key, "%s left its checkpoint unclaimed: the replay took another path; %s", where, takeFromStep)
		}
	}
}

// read returns what a commit says. Its records are in the engine's own format, so
// they go through an engine, on a scratch database.
func (r *round) read(req *store.CommitRequest) (run durable.Run, steps []durable.StepRecord) {
	ctx, id := r.t.Context(), req.Claim.RunID
	s, err := sqlite.Open(":memory:")
	r.must(err)
	e, err := durable.New(s)
	r.must(err)
	defer e.Close()
	state := store.State{Status: store.Running, Detail: []byte("{}")}
	created, _, err := s.Create(ctx, store.CreateRequest{ID: id, Spec: store.Spec{Workflow: "scratch"}, State: state, Own: true})
	r.must(err)
	r.must(s.Commit(ctx, store.CommitRequest{Claim: created.Claim(), Steps: req.Steps, State: req.State}))
	run, err = e.Get(ctx, id)
	r.must(err)
	for step, err := range e.Steps(ctx, id) {
		r.must(err)
		steps = append(steps, step)
	}
	return run, steps
}

// describe says where the round crashed.
func (r *round) describe(fatal *store.CommitRequest) string {
	when := "after"
	if r.plan.mishap == crashBefore {
		when = "before"
	}
	what := "the run"
	if id := fatal.Claim.RunID; id != r.runID {
		what = fmt.Sprintf("run %q", id)
	}
	_, steps := r.read(fatal)
	switch {
	case len(steps) > 0:
		return fmt.Sprintf("just %s step %q of %s was recorded as %s", when, steps[0].Name, what, steps[0].Status)
	case fatal.Release:
		return fmt.Sprintf("just %s %s was recorded as %s", when, what, fatal.State.Status)
	default:
		return fmt.Sprintf("just %s %s recorded an undo task that it owes, or what it had called off", when, what)
	}
}

// waits lists the steps that unfinished runs are waiting in.
func (r *round) waits() string {
	var names []string
	for _, run := range r.snapshots() {
		for _, s := range run.steps {
			if !run.Status.Finished() && s.Status != durable.StepStatusCompleted && s.Status != durable.StepStatusFailed {
				names = append(names, fmt.Sprintf("%q", s.Name))
			}
		}
	}
	if len(names) == 0 {
		return ""
	}
	return ", and waits at " + strings.Join(names, ", ")
}
