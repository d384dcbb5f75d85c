package view

import (
	"time"

	"github.com/durable/durable"
)

// Queue is a [durable.QueueRecord] with its depth. A limit that is not set is left out.
type Queue struct {
	Name           string    `json:"name"`
	Paused         bool      `json:"paused"`
	Concurrency    int       `json:"concurrency,omitempty"`
	PerKey         int       `json:"per_key,omitempty"`
	Rate           int       `json:"rate,omitempty"`
	PerSeconds     float64   `json:"per_seconds,omitempty"`
	InOrder        bool      `json:"in_order,omitempty"`
	ThrottledUntil time.Time `json:"throttled_until,omitzero"`

	// Unfinished counts the queue's runs without an outcome. Of those, Running are
	// being executed and Due could be taken now, limits aside.
	Unfinished int       `json:"unfinished"`
	Running    int       `json:"running"`
	Due        int       `json:"due"`
	OldestDue  time.Time `json:"oldest_due,omitzero"`
}

// OfQueues returns the shapes of queues, with their depths from stats, which need
// only cover unfinished runs. It is never nil.
func OfQueues(queues []durable.QueueRecord, stats []durable.Stat) []Queue {
	shapes := make([]Queue, len(queues))
	byName := make(map[string]*Queue, len(queues))
	for i, q := range queues {
		shapes[i] = Queue{
			Name: q.Name, Paused: q.Paused, Concurrency: q.Concurrency, PerKey: q.PerKey, Rate: q.Rate, PerSeconds: q.Per.Seconds(),
			InOrder: q.InOrder, ThrottledUntil: utc(q.ThrottledUntil),
		}
		byName[q.Name] = &shapes[i]
	}
	for _, s := range stats {
		q := byName[s.Queue]
		if q == nil || s.Status.Finished() {
			continue
		}
		q.Unfinished += s.Runs
		q.Due += s.Due
		if s.Status == durable.StatusRunning || s.Status == durable.StatusCompensating {
			q.Running += s.Runs - s.Due
		}
		if s.Due > 0 && (q.OldestDue.IsZero() || s.OldestDue.Before(q.OldestDue)) {
			q.OldestDue = utc(s.OldestDue)
		}
	}
	return shapes
}

// Schedule is a [durable.ScheduleRecord].
type Schedule struct {
	Name     string    `json:"name"`
	Workflow string    `json:"workflow"`
	Spec     string    `json:"spec"`
	TimeZone string    `json:"time_zone,omitempty"`
	Next     time.Time `json:"next,omitzero"`
	LastRun  ID        `json:"last_run,omitempty"`
	Queued   int       `json:"queued"`
	Skipped  int       `json:"skipped"`
}

// OfSchedule returns the shape of a schedule.
func OfSchedule(s durable.ScheduleRecord) Schedule {
	return Schedule{
		Name: s.Name, Workflow: s.Workflow, Spec: s.Spec, TimeZone: s.TimeZone,
		Next: utc(s.Next), LastRun: ID(s.LastRun), Queued: s.Queued, Skipped: s.Skipped,
	}
}

// Stat is a [durable.Stat].
type Stat struct {
	Workflow  string         `json:"workflow"`
	Queue     string         `json:"queue,omitempty"`
	Status    durable.Status `json:"status"`
	Runs      int            `json:"runs"`
	Due       int            `json:"due"`
	OldestDue time.Time      `json:"oldest_due,omitzero"`
}

// OfStat returns the shape of a count of runs.
func OfStat(s durable.Stat) Stat {
	return Stat{Workflow: s.Workflow, Queue: s.Queue, Status: s.Status, Runs: s.Runs, Due: s.Due, OldestDue: utc(s.OldestDue)}
}
