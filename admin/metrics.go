package admin

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func (s *server) metrics(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	t, err := s.counts.get(ctx, false)
	if err != nil {
		return err
	}
	live, err := s.counts.unfinished.get(ctx, false)
	if err != nil {
		return err
	}
	queues, err := s.engine.Queues(ctx)
	if err = optional(err); err != nil {
		return err
	}
	schedules, err := s.engine.Schedules(ctx)
	if err = optional(err); err != nil {
		return err
	}

	var e exposition
	e.runs(t.stats)
	// Runs on no queue wait for a worker too.
	e.queues(view.OfQueues(append([]durable.QueueRecord{{}}, queues...), live.stats), live.at)
	e.gauge("durable_schedule_next_tick_timestamp_seconds", "When the schedule next ticks. If that is past, no worker has it.")
	for _, sch := range schedules {
		if !sch.Next.IsZero() {
			e.sample(float64(sch.Next.Unix()), "schedule", sch.Name, "workflow", sch.Workflow)
		}
	}
	e.gauge("durable_counted_timestamp_seconds", "When the finished runs were last counted.")
	e.sample(float64(t.at.Unix()))
	write(w, http.StatusOK, "text/plain; version=0.0.4; charset=utf-8", e.text.Bytes())
	return nil
}

// optional drops the error of a feature that the store lacks.
func optional(err error) error {
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// exposition writes gauges in the Prometheus text format.
type exposition struct {
	text bytes.Buffer
	name string
}

// runs writes the zeros too, so that a series does not vanish when it empties.
func (e *exposition) runs(stats []durable.Stat) {
	type group struct{ workflow, queue string }
	groups := map[group]map[durable.Status]int{}
	for _, s := range stats {
		g := group{s.Workflow, s.Queue}
		if groups[g] == nil {
			groups[g] = map[durable.Status]int{}
		}
		groups[g][s.Status] += s.Runs
	}
	e.gauge("durable_runs", "Stored runs, by workflow, queue and status.")
	for _, g := range slices.SortedFunc(maps.Keys(groups), func(a, b group) int {
		return cmp.Or(cmp.Compare(a.workflow, b.workflow), cmp.Compare(a.queue, b.queue))
	}) {
		for _, status := range durable.Statuses() {
			e.sample(float64(groups[g][status]), "workflow", g.workflow, "queue", g.queue, "status", string(status))
		}
	}
}

func (e *exposition) queues(queues []view.Queue, counted time.Time) {
	each := func(name, help string, value func(view.Queue) float64) {
		e.gauge(name, help)
		for _, q := range queues {
			e.sample(value(q), "queue", q.Name)
		}
	}
	each("durable_queue_depth", "Runs that are due and wait for a worker.", func(q view.Queue) float64 { return float64(q.Due) })
	each("durable_queue_running", "Runs that are being executed.", func(q view.Queue) float64 { return float64(q.Running) })
	each("durable_queue_oldest_due_age_seconds", "How long the oldest due run has waited for a worker, or 0.", func(q view.Queue) float64 {
		if q.Due == 0 {
			return 0
		}
		return max(0, counted.Sub(q.OldestDue).Round(time.Millisecond).Seconds())
	})
	each("durable_queue_paused", "1 if the queue is paused, or 0.", func(q view.Queue) float64 {
		if q.Paused {
			return 1
		}
		return 0
	})
}

func (e *exposition) gauge(name, help string) {
	e.name = name
	fmt.Fprintf(&e.text, "# HELP %s %s\n# TYPE %s gauge\n", name, help, name)
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// sample writes a value of the last gauge. labels are pairs of a name and a value.
func (e *exposition) sample(value float64, labels ...string) {
	var pairs []string
	for pair := range slices.Chunk(labels, 2) {
		pairs = append(pairs, pair[0]+`="`+labelEscaper.Replace(strings.ToValidUTF8(pair[1], "\uFFFD"))+`"`)
	}
	e.text.WriteString(e.name)
	if len(pairs) > 0 {
		e.text.WriteString("{" + strings.Join(pairs, ",") + "}")
	}
	e.text.WriteString(" " + strconv.FormatFloat(value, 'f', -1, 64) + "\n")
}
