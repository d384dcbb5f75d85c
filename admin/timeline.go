package admin

import (
	"cmp"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// timeline lays a page of steps out on one axis of time. The bars are SVG, whose
// attributes the content policy allows where it would not allow a style.
type timeline struct {
	Rows []timelineRow
	// Length is the time from the left edge to the right.
	Length string
}

type timelineRow struct {
	view.Step
	Took string
	// Whole covers the step with its waits, and Bars its attempts.
	Whole bar
	Bars  []bar
	// Fault is the latest error of a step that has not succeeded.
	Fault string
	Tries int
}

type bar struct{ X, Width, Tone string }

// leastBar keeps a quick step visible beside a long one.
const leastBar = 0.012

func timelineOf(run view.Run, steps []view.Step, now time.Time) timeline {
	var from, to time.Time
	cover := func(start, end time.Time) {
		if !start.IsZero() && (from.IsZero() || start.Before(from)) {
			from = start
		}
		if end.After(to) {
			to = end
		}
	}
	ends := make([]time.Time, len(steps))
	for i, s := range steps {
		ends[i] = after(s.Started, s.Seconds)
		if s.Status != durable.StepStatusCompleted && s.Status != durable.StepStatusFailed && s.Status != durable.StepStatusReopened &&
			s.Status != durable.StepStatusStopped && s.Status != durable.StepStatusOwed && !run.Status.Finished() {
			ends[i] = now
		}
		cover(s.Started, ends[i])
		for _, a := range s.Attempts {
			cover(a.Started, after(a.Started, a.Seconds))
		}
	}
	length := float64(max(to.Sub(from), 1))
	place := func(start, end time.Time, tone string) bar {
		width := min(max(float64(end.Sub(start))/length, leastBar), 1)
		return bar{percent(min(max(float64(start.Sub(from))/length, 0), 1-width)), percent(width), tone}
	}

	t := timeline{Length: view.Span(to.Sub(from))}
	for i, s := range steps {
		row := timelineRow{Step: s, Took: view.Span(ends[i].Sub(s.Started)), Whole: place(s.Started, ends[i], cmp.Or(tones[string(s.Status)], "idle"))}
		if s.Kind != "" && s.Kind != "undo" && s.Status == durable.StepStatusCompleted {
			row.Whole.Tone = "wait"
		}
		for _, a := range s.Attempts {
			tone := "ok"
			if a.Error != "" {
				tone = "bad"
			}
			row.Bars = append(row.Bars, place(a.Started, after(a.Started, a.Seconds), tone))
			row.Tries = a.Number
			if s.Status != durable.StepStatusCompleted {
				row.Fault = a.Error
			}
		}
		if s.Error != nil && s.Status != durable.StepStatusCompleted {
			row.Fault = s.Error.Message
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

func after(t time.Time, seconds float64) time.Time { return t.Add(duration(seconds)) }
