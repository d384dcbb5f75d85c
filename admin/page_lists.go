package admin

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

const (
	runsPerPage = 50
	// The seconds between updates of a page that is likely to change, and of one that is not.
	lively, quiet = 2, 10
)

// tab is a link that narrows a list.
type tab struct {
	Label, Link, Tone, Count string
	Current                  bool
}

type choice struct {
	Value, Label string
	Chosen       bool
}

// choices lists the values, and the chosen one even if it is not among them.
func choices(values []string, chosen string) (list []choice) {
	values = append(slices.Clone(values), chosen)
	slices.Sort(values)
	for _, v := range slices.Compact(values) {
		if v != "" {
			list = append(list, choice{v, v, v == chosen})
		}
	}
	return list
}

type runsData struct {
	runList
	Self                     string
	Query                    *query
	Tabs                     []tab
	Workflows, Queues, Since []choice
	Filtered                 bool
	// Exact is the run whose whole ID was searched for, if it is not on the page.
	Exact view.ID
	// Counted is set if the counts are not of this moment.
	Counted time.Time
}

func (s *server) runsPage(w http.ResponseWriter, r *http.Request) error {
	ctx, q := r.Context(), pageQuery(r)
	f := q.filter()
	if q.err != nil {
		return q.err
	}
	list, err := s.runs(ctx, f, runsPerPage)
	if err != nil {
		return err
	}
	t, err := s.counts.get(ctx, true)
	if err = optional(err); err != nil {
		return err
	}
	d := runsData{runList: list, Self: q.self("./"), Query: q, Filtered: slices.ContainsFunc(filterParams, func(p string) bool { return q.Get(p) != "" })}
	d.Tabs = statusTabs(d.Self, f, t)
	d.Workflows, d.Queues = filterChoices(f, t, list.Runs)
	d.Since = sinceChoices(q.Get("since"))
	if !t.few() {
		d.Counted = t.at
	}
	if id := view.ID(f.IDPrefix); id != "" && !slices.ContainsFunc(list.Runs, func(r view.Run) bool { return r.ID == id }) {
		if _, err := s.engine.Get(ctx, f.IDPrefix); err == nil {
			d.Exact = id
		} else if !errors.Is(err, durable.ErrNotFound) {
			return err
		}
	}
	return s.show(w, r, page{Template: "runs", Title: "Runs", Section: "runs", Live: lively, Data: d, Counts: &t})
}

// tabOrder puts what needs a person first, and then follows a run's life.
var tabOrder = []durable.Status{
	durable.StatusFailed, durable.StatusBlocked, durable.StatusCompensationFailed, durable.StatusPending, durable.StatusRunning,
	durable.StatusWaiting, durable.StatusInterrupted, durable.StatusCompensating, durable.StatusCompleted,
	durable.StatusCompensated, durable.StatusCancelled,
}

func statusTabs(self string, f durable.Filter, t tally) []tab {
	// The counts know a run's workflow, queue and status, and nothing else.
	exact := !t.at.IsZero() && f.Parent == "" && f.IDPrefix == "" && f.Since.IsZero() && f.Until.IsZero()
	count := func(statuses ...durable.Status) string {
		if !exact {
			return ""
		}
		return number(t.sum(f.Workflow, f.Queue, statuses...))
	}
	tabs := []tab{{Label: "All", Link: link(self, "status", "", "after", ""), Count: count(), Current: len(f.Statuses) == 0}}
	for _, status := range tabOrder {
		current := slices.Contains(f.Statuses, status)
		if name := string(status); current || !t.few() && status == durable.StatusFailed || t.at.IsZero() || t.sum(f.Workflow, f.Queue, status) > 0 {
			tabs = append(tabs, tab{label(name), link(self, "status", name, "after", ""), cmp.Or(tones[name], "idle"), count(status), current})
		}
	}
	return tabs
}

func filterChoices(f durable.Filter, t tally, shown []view.Run) (workflows, queues []choice) {
	var ws, qs []string
	for _, s := range t.stats {
		ws, qs = append(ws, s.Workflow), append(qs, s.Queue)
	}
	for _, r := range shown {
		ws, qs = append(ws, r.Workflow), append(qs, r.Queue)
	}
	return choices(ws, f.Workflow), choices(qs, f.Queue)
}

func sinceChoices(chosen string) []choice {
	list := []choice{{Value: "1h", Label: "Last hour"}, {Value: "24h", Label: "Last day"}, {Value: "168h", Label: "Last week"}, {Value: "720h", Label: "Last 30 days"}}
	if i := slices.IndexFunc(list, func(c choice) bool { return c.Value == chosen }); i >= 0 {
		list[i].Chosen = true
	} else if chosen != "" {
		list = append(list, choice{chosen, "Since " + chosen, true})
	}
	return list
}

type failedData struct {
	runList
	Self, Workflow string
	Paged          bool
	Tabs           []tab
}

func (s *server) failedPage(w http.ResponseWriter, r *http.Request) error {
	q := pageQuery(r)
	f := durable.Filter{Statuses: stuckStatuses, Workflow: q.Get("workflow"), After: q.Get("after")}
	list, err := s.runs(r.Context(), f, runsPerPage)
	if err != nil {
		return err
	}
	t, err := s.counts.get(r.Context(), true)
	if err = optional(err); err != nil {
		return err
	}
	d := failedData{runList: list, Self: q.self("failed"), Workflow: f.Workflow, Paged: f.After != ""}
	d.Tabs = []tab{{Label: "All workflows", Link: "failed", Current: f.Workflow == ""}}
	workflows, _ := filterChoices(f, t, nil)
	for _, c := range workflows {
		if n := t.sum(c.Value, "", stuckStatuses...); n > 0 || c.Chosen {
			d.Tabs = append(d.Tabs, tab{Label: c.Label, Link: link("failed", "workflow", c.Value), Count: number(n), Current: c.Chosen})
		}
	}
	return s.show(w, r, page{Template: "failed", Title: "Failed runs", Section: "failed", Live: lively, Data: d, Counts: &t})
}

// promptCard is a prompt, and the page to come back to once it is answered.
type promptCard struct {
	view.Prompt
	Back string
}

func promptCards(prompts []view.Prompt, back string) []promptCard {
	return view.Map(prompts, func(p view.Prompt) promptCard { return promptCard{p, back} })
}

type approvalsData struct {
	Prompts    []promptCard
	Self, Next string
	Paged      bool
}

func (s *server) approvalsPage(w http.ResponseWriter, r *http.Request) error {
	q := pageQuery(r)
	skip := q.position("after")
	if q.err != nil {
		return q.err
	}
	list, err := s.prompts(r.Context(), "", skip, runsPerPage)
	if err != nil {
		return err
	}
	self := q.self("approvals")
	d := approvalsData{Prompts: promptCards(list.Prompts, self), Self: self, Next: list.Next, Paged: skip > 0}
	return s.show(w, r, page{Template: "approvals", Title: "Approvals", Section: "approvals", Live: lively, Data: d})
}

type queuesData struct {
	Queues []view.Queue
	// Loose counts the runs that are on no queue.
	Loose   view.Queue
	Counted bool
}

func (s *server) queuesPage(w http.ResponseWriter, r *http.Request) error {
	queues, err := s.engine.Queues(r.Context())
	if err != nil {
		return err
	}
	t, err := s.counts.unfinished.get(r.Context(), true)
	if err = optional(err); err != nil {
		return err
	}
	all := view.OfQueues(append(queues, durable.QueueRecord{}), t.stats)
	d := queuesData{Queues: all[:len(queues)], Loose: all[len(queues)], Counted: !t.at.IsZero()}
	return s.show(w, r, page{Template: "queues", Title: "Queues", Section: "queues", Live: lively, Data: d})
}

func (s *server) schedulesPage(w http.ResponseWriter, r *http.Request) error {
	schedules, err := s.engine.Schedules(r.Context())
	if err != nil {
		return err
	}
	return s.show(w, r, page{Template: "schedules", Title: "Schedules", Section: "schedules", Live: lively, Data: view.Map(schedules, view.OfSchedule)})
}

func (s *server) startPage(w http.ResponseWriter, r *http.Request) error {
	return s.show(w, r, page{Template: "start", Title: "Start a run", Section: "runs", Data: s.workflowNames()})
}
