package history

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// reader fetches what the index leaves on disk.
type reader struct {
	store store.Store
	runID string

	// turn lets one call at a time move the window, for all who need it moved.
	turn chan struct{}
	// window is a stretch of the loaded steps. Calls mostly come in the order of
	// their records, so the next one is likely to be in it.
	window []store.Step
	// last is the Seq that was last asked for.
	last int64
	// credit falls with each window that is read, and rises with each step that is asked for.
	credit int
}

const windowSize = 512

// Loaded returns the whole record of a step that has not been written since the
// history was loaded.
func (r *reader) Loaded(ctx context.Context, seq int64) (store.Step, error) {
	step, ok, err := r.fromWindow(ctx, seq)
	if err != nil || ok && step.Size == len(step.Output) {
		return step, err
	}
	return r.Read(ctx, seq)
}

func (r *reader) fromWindow(ctx context.Context, seq int64) (step store.Step, ok bool, err error) {
	r.turn <- struct{}{}
	defer func() { <-r.turn }()
	find := func() (int, bool) {
		return slices.BinarySearchFunc(r.window, seq, func(s store.Step, seq int64) int { return cmp.Compare(s.Seq, seq) })
	}
	i, ok := find()
	// For calls in no order, a window would be read for every step.
	r.credit = min(r.credit+1, windowSize)
	if inOrder := max(seq-r.last, r.last-seq) < windowSize/2; !ok && inOrder && r.credit > 0 {
		r.credit -= windowSize / 4
		r.window, err = r.store.Steps(ctx, store.StepsRequest{
			RunID: r.runID, After: max(0, seq-windowSize/4), Limit: windowSize, MaxOutput: smallOutput,
		})
		i, ok = find()
	}
	if r.last = seq; ok {
		step = r.window[i]
	}
	return step, ok, err
}

// Read returns the whole record of a step, as it is now.
func (r *reader) Read(ctx context.Context, seq int64) (store.Step, error) {
	return Read(ctx, r.store, r.runID, seq)
}

// Read returns the whole record of one step of a run.
func Read(ctx context.Context, s store.Store, runID string, seq int64) (store.Step, error) {
	const anySize = 1<<31 - 1
	steps, err := s.Steps(ctx, store.StepsRequest{RunID: runID, After: max(0, seq-1), Limit: 1, MaxOutput: anySize})
	if err != nil {
		return store.Step{}, err
	}
	if len(steps) == 0 || steps[0].Seq != seq {
		return store.Step{}, fmt.Errorf("%w: run %q has no step number %d", store.ErrNotFound, runID, seq)
	}
	return steps[0], nil
}

// Steps yields the steps of a run that match, a page at a time.
func Steps(ctx context.Context, s store.Store, req store.StepsRequest) iter.Seq2[*store.Step, error] {
	return func(yield func(*store.Step, error) bool) {
		req := req
		req.Limit = 256
		for {
			page, err := s.Steps(ctx, req)
			if err != nil {
				yield(nil, err)
				return
			}
			for i := range page {
				if !yield(&page[i], nil) {
					return
				}
			}
			if len(page) < req.Limit {
				return
			}
			req.After = page[len(page)-1].Seq
		}
	}
}

// Detailed is a step with its detail decoded.
type Detailed struct {
	*store.Step
	Decoded record.Step
}

// WithStatus calls visit for each step of a run that has one of the statuses,
// until it fails.
func WithStatus(ctx context.Context, s store.Store, runID string, visit func(Detailed) error, statuses ...store.StepStatus) error {
	for step, err := range Steps(ctx, s, store.StepsRequest{RunID: runID, Statuses: statuses}) {
		if err != nil {
			return err
		}
		d, err := record.OfStep(step)
		if err == nil {
			err = visit(Detailed{step, d})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
