package admin

import (
	"context"
	"encoding/json"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

const (
	stepsPerPage  = 100
	childrenShown = 10
	// The top of a run's page names a few failures and waits, and links to the rest.
	leadsShown = 5
	// failuresRead bounds the search for the step that failed a run.
	failuresRead = 250
	logsShown    = 8
	causesShown  = 10
)

var openSteps = []durable.StepStatus{durable.StepStatusWaiting, durable.StepStatusRetrying}

type runData struct {
	view.Run
	Self string
	diagnosis
	Prompts     []promptCard
	Waits       []wait
	QueuePaused bool

	Timeline         timeline
	StepTabs         []tab
	Order            tab
	Next             string
	Paged, Narrowed  bool
	Children         runList
	Stuck, Executing bool
}

func (s *server) runPage(w http.ResponseWriter, r *http.Request) error {
	ctx, q := r.Context(), pageQuery(r)
	id, f := q.id("id"), q.stepFilter()
	if id == "" {
		q.fail("id is missing; open a run from the list")
	}
	if q.err != nil {
		return q.err
	}
	run, err := s.engine.Get(ctx, id)
	if err != nil {
		return err
	}
	d := runData{
		Run: view.OfRun(run), Self: q.self("run"), Paged: f.After > 0, Narrowed: len(f.Statuses) > 0,
		Stuck: slices.Contains(stuckStatuses, run.Status), Executing: executing(run),
	}
	steps, err := s.steps(ctx, id, f, stepsPerPage)
	if err != nil {
		return err
	}
	d.Timeline, d.Next = timelineOf(d.Run, steps.Steps, time.Now()), steps.Next
	d.StepTabs, d.Order = stepTabs(d.Self, q.Get("status"), f.Reverse)
	if d.Children, err = s.runs(ctx, durable.Filter{Parent: id}, childrenShown); err != nil {
		return err
	}
	if d.diagnosis, err = s.diagnose(ctx, d.Run); err != nil {
		return err
	}
	p := page{Template: "run", Title: clip(80, d.ID.String()) + " · " + label(string(run.Status)), Section: "runs", Live: quiet, Data: &d}
	if !run.Status.Finished() {
		p.Live = lively
		if err := s.readWaits(ctx, &d); err != nil {
			return err
		}
	}
	return s.show(w, r, p)
}

// executing reports whether the engine would refuse to change the run. One that is
// compensating has a due time once its executor has let it go.
func executing(r durable.Run) bool {
	return r.Status == durable.StatusRunning || r.Status == durable.StatusCompensating && r.Due.IsZero()
}

func stepTabs(self, status string, reverse bool) (tabs []tab, order tab) {
	for _, t := range []struct{ label, status string }{{"All", ""}, {"Failed", "failed,retrying,reopened"}, {"Waiting", "waiting,asking"}, {"Not run", "owed,stopped"}} {
		tabs = append(tabs, tab{Label: t.label, Link: link(self, "status", t.status, "after", ""), Current: t.status == status})
	}
	if reverse {
		return tabs, tab{Label: "Show oldest first", Link: link(self, "reverse", "", "after", "")}
	}
	return tabs, tab{Label: "Show latest first", Link: link(self, "reverse", "true", "after", "")}
}

// diagnosis is why a run went wrong, as far as its steps tell.
type diagnosis struct {
	// Lead is the step that the run failed of, if it failed of one.
	Lead *view.Step
	// Tries counts the lead's attempts since it was last retried, and Logs is the
	// end of what the last one logged.
	Tries int
	Logs  []string
	// Undecided are steps that may have had their effect, and Others the rest that failed.
	Undecided, Others []view.Step
	More              bool
	// Causes sums up the failures, if they are too many to list. Counted is set if it is
	// of only that many of them.
	Causes  []view.Cause
	Counted int
}

func (s *server) diagnose(ctx context.Context, run view.Run) (d diagnosis, err error) {
	if run.Error == nil && run.FailedItems == 0 {
		return d, nil
	}
	failures, err := s.steps(ctx, string(run.ID), durable.StepFilter{Statuses: []durable.StepStatus{durable.StepStatusFailed}, Reverse: true}, failuresRead)
	if err != nil {
		return d, err
	}
	lead := slices.IndexFunc(failures.Steps, func(s view.Step) bool {
		if run.Status == durable.StatusCompensationFailed {
			return s.Kind == "undo"
		}
		return run.Error != nil && run.Error.Step != "" && s.Name == run.Error.Step
	})
	for i, step := range failures.Steps {
		list := &d.Others
		if step.Error != nil && step.Error.Kind == view.KindUnknownOutcome && step.Run == "" {
			list = &d.Undecided
		} else if i == lead {
			continue
		}
		if len(*list) < leadsShown {
			*list = append(*list, step)
		} else {
			d.More = true
		}
	}
	if lead >= 0 {
		d.Lead = &failures.Steps[lead]
		if n := len(d.Lead.Attempts); n > 0 {
			last := d.Lead.Attempts[n-1]
			d.Tries, d.Logs = last.Number, last.Logs[max(0, len(last.Logs)-logsShown):]
		}
	}
	if !d.More {
		return d, nil
	}
	causes, more, err := view.Causes(ctx, s.engine, string(run.ID))
	if d.Causes = causes[:min(len(causes), causesShown)]; more {
		d.Counted = view.CausesRead
	}
	return d, err
}

// wait is a step that an unfinished run is held by.
type wait struct {
	view.Step
	// Signals are the names that would end it, if it waits for signals.
	Signals []string
	// Last is the latest attempt of a step that is to be tried again.
	Last *view.Attempt
}

func (s *server) readWaits(ctx context.Context, d *runData) error {
	prompts, err := s.prompts(ctx, string(d.ID), 0, runsPerPage)
	if err = optional(err); err != nil {
		return err
	}
	d.Prompts = promptCards(prompts.Prompts, d.Self)

	open, err := s.steps(ctx, string(d.ID), durable.StepFilter{Statuses: openSteps}, leadsShown)
	if err != nil {
		return err
	}
	for _, step := range open.Steps {
		w := wait{Step: step}
		if step.Kind == "signal" {
			w.Signals = signalJoint.Split(step.Task, -1)
		}
		if n := len(step.Attempts); n > 0 {
			w.Last = &step.Attempts[n-1]
		}
		d.Waits = append(d.Waits, w)
	}
	if d.Queue != "" {
		queues, err := s.engine.Queues(ctx)
		d.QueuePaused = slices.ContainsFunc(queues, func(q durable.QueueRecord) bool { return q.Name == d.Queue && q.Paused })
		return optional(err)
	}
	return nil
}

// signalJoint parts the names in the task of a wait for several signals.
var signalJoint = regexp.MustCompile(` (or|and) `)

type stepData struct {
	view.Step
	RunID view.ID
	// Value is the output, or the start of one that is too large to list.
	Value json.RawMessage
}

func (s *server) stepPage(w http.ResponseWriter, r *http.Request) error {
	ctx, q := r.Context(), pageQuery(r)
	step, err := s.step(ctx, q.id("id"), q.Get("seq"))
	if err != nil {
		return err
	}
	d := stepData{Step: step, RunID: view.ID(q.id("id")), Value: step.Output}
	if step.Output == nil && step.OutputSize > 0 {
		if d.Value, err = s.engine.StepOutput(ctx, q.id("id"), step.Seq); err != nil {
			return err
		}
	}
	p := page{Template: "step", Title: clip(80, step.Name.String()), Section: "runs", Data: d}
	if step.Status != durable.StepStatusCompleted {
		p.Live = lively
	}
	return s.show(w, r, p)
}
