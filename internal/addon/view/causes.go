package view

import (
	"context"
	"slices"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/value/causes"
)

// CausesRead bounds the failures that are grouped, and so the time that it takes.
const CausesRead = 10_000

// Cause is the failed steps of one task whose errors differ only in what they name.
type Cause struct {
	Task  string `json:"task"`
	Text  string `json:"text"`
	Count int    `json:"count"`
	// Positions holds the places of the first few in their loop, from 1.
	Positions []int `json:"positions,omitempty"`

	keys []string
}

// String returns the cause as "2,941: 401 Unauthorized, such as items 10, 11, 12".
func (c Cause) String() string {
	return causes.Group{Text: c.Text, Count: c.Count, Positions: c.Positions, Keys: c.keys}.String()
}

// Causes groups a run's failed steps, the commonest cause first. more means that there
// are failures after the first [CausesRead].
func Causes(ctx context.Context, e *durable.Engine, runID string) (all []Cause, more bool, _ error) {
	var tasks []string
	tallies, read := map[string]*causes.Tally{}, 0
	for s, err := range e.FindSteps(ctx, runID, durable.StepFilter{Statuses: []durable.StepStatus{durable.StepStatusFailed}}) {
		if err != nil {
			return nil, false, err
		}
		if more = read == CausesRead; more {
			break
		}
		if read++; s.Err == nil {
			continue
		}
		if tallies[s.Task] == nil {
			tasks, tallies[s.Task] = append(tasks, s.Task), new(causes.Tally)
		}
		tallies[s.Task].Add(s.Err.Error(), s.StepID, s.Position)
	}
	for _, task := range tasks {
		for _, g := range tallies[task].Groups() {
			all = append(all, Cause{task, g.Text, g.Count, g.Positions, g.Keys})
		}
	}
	slices.SortStableFunc(all, func(a, b Cause) int { return b.Count - a.Count })
	return all, more, nil
}
