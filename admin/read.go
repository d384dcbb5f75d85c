package admin

import (
	"context"
	"iter"
	"maps"
	"slices"
	"strconv"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// take collects up to limit records, and reports whether there are more.
func take[R any](records iter.Seq2[R, error], limit int) (page []R, more bool, err error) {
	for r, err := range records {
		if err != nil {
			return nil, false, err
		}
		if len(page) == limit {
			return page, true, nil
		}
		page = append(page, r)
	}
	return page, false, nil
}

// In each list, Next is the "after" of the next page, and empty on the last.
type (
	runList struct {
		Runs []view.Run `json:"runs"`
		Next string     `json:"next,omitempty"`
	}
	stepList struct {
		Steps []view.Step `json:"steps"`
		Next  string      `json:"next,omitempty"`
	}
	promptList struct {
		Prompts []view.Prompt `json:"prompts"`
		Next    string        `json:"next,omitempty"`
	}
)

func (s *server) runs(ctx context.Context, f durable.Filter, limit int) (runList, error) {
	f.Limit = limit + 1
	runs, more, err := take(s.engine.Runs(ctx, f), limit)
	list := runList{Runs: view.Map(runs, view.OfRun)}
	if more {
		list.Next = runs[limit-1].Cursor
	}
	return list, err
}

func (s *server) steps(ctx context.Context, runID string, f durable.StepFilter, limit int) (stepList, error) {
	steps, more, err := take(s.engine.FindSteps(ctx, runID, f), limit)
	list := stepList{Steps: view.Map(steps, view.OfStep)}
	if more {
		list.Next = strconv.FormatInt(steps[limit-1].Seq, 10)
	}
	return list, err
}

func (s *server) step(ctx context.Context, runID, seq string) (view.Step, error) {
	n, err := strconv.ParseInt(seq, 10, 64)
	if err != nil || n < 1 {
		return view.Step{}, refuse(invalid, "%.100q is not the seq of a step; give a number from the run's list of steps", seq)
	}
	list, err := s.steps(ctx, runID, durable.StepFilter{After: n - 1, Statuses: view.StepStatuses()}, 1)
	if err != nil {
		return view.Step{}, err
	}
	if len(list.Steps) == 0 || list.Steps[0].Seq != n {
		return view.Step{}, refuse(notFound, "run %q has no step %d; a step gets a new number when it fails, and a rewind drops it", view.ID(runID), n)
	}
	return list.Steps[0], nil
}

// prompts pages by count, because the engine lists prompts only from the first.
func (s *server) prompts(ctx context.Context, runID string, skip int64, limit int) (promptList, error) {
	prompts, more, err := take(func(yield func(durable.Prompt, error) bool) {
		var seen int64
		for p, err := range s.engine.Prompts(ctx, runID) {
			if seen++; (seen > skip || err != nil) && !yield(p, err) {
				return
			}
		}
	}, limit)
	list := promptList{Prompts: view.Map(prompts, view.OfPrompt)}
	if more {
		list.Next = strconv.FormatInt(skip+int64(limit), 10)
	}
	return list, err
}

func (s *server) workflowNames() []string {
	names := slices.AppendSeq([]string{}, maps.Keys(s.workflows))
	slices.Sort(names)
	return names
}
