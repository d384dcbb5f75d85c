package journal

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sort"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/steppath"
	"github.com/durable/durable/store"
)

const (
	pageSize = 2048
	// smallOutput is the largest result that is read before a call asks for it.
	smallOutput = 2 << 10
	// outputBudget bounds the results that are kept in memory.
	outputBudget = 16 << 20
	windowSize   = 256
)

// Load reads the run's checkpoints. Past the first page, two readers take half each.
func (j *Journal) Load(ctx context.Context) error {
	l := &loader{Journal: j}
	reached, more, err := l.page(ctx, 0, pageSize)
	if err == nil && more {
		err = l.rest(ctx, reached)
	}
	l.sort()
	return err
}

func (l *loader) rest(ctx context.Context, after int64) error {
	last, err := l.store.Steps(ctx, store.StepsRequest{RunID: l.runID, Reverse: true, Limit: 1, Brief: true})
	if err != nil || len(last) == 0 {
		return err
	}
	middle := after + (last[0].Seq-after)/2
	var g errgroup.Group
	g.Go(func() error { return l.stretch(ctx, after, middle) })
	g.Go(func() error { return l.stretch(ctx, middle, last[0].Seq) })
	return g.Wait()
}

// stretch loads the steps whose Seq is above after and at most end.
func (l *loader) stretch(ctx context.Context, after, end int64) (err error) {
	for more := true; more && err == nil && after < end; {
		after, more, err = l.page(ctx, after, end)
	}
	return err
}

// page loads the next page of a stretch, and returns the Seq that it reached.
func (l *loader) page(ctx context.Context, after, end int64) (reached int64, more bool, _ error) {
	req := store.StepsRequest{RunID: l.runID, After: after, Limit: int(min(pageSize, end-after)), MaxOutput: smallOutput, Brief: true}
	if l.full.Load() {
		req.MaxOutput = 0
	}
	page, err := l.store.Steps(ctx, req)
	if err != nil || len(page) == 0 {
		return after, false, err
	}
	// Seq has gaps, so a page may run past the end.
	within := sort.Search(len(page), func(i int) bool { return page[i].Seq > end })
	l.add(page[:within])
	return min(end, page[len(page)-1].Seq), len(page) == req.Limit || within < len(page), nil
}

type loader struct {
	*Journal
	// full means that the budget for outputs is spent.
	full   atomic.Bool
	adding sync.Mutex
	// pages become entries at the end, so that no slice of that size has to grow.
	pages [][]Entry
	// scope is that of the last step that was not reopened.
	scope string
	// recent keeps out most repeats of a nest when the steps of items interleave.
	recent [512]uint64
}

func (l *loader) add(page []store.Step) {
	if len(page) == 0 {
		return
	}
	entries := make([]Entry, len(page))
	l.adding.Lock()
	defer l.adding.Unlock()
	for i := range page {
		step, e := &page[i], &entries[i]
		scope, name, key := steppath.Split(step.Path)
		e.group, e.id, e.Seq = l.short(step.Path[:len(scope)+len(name)]), l.Hash(step.Path), step.Seq
		if sum, ok := steppath.Sum(key); ok {
			e.Sum, e.flags = sum, bare
		} else {
			copy(e.Sum[:], step.Fingerprint)
		}
		switch step.Status {
		case store.StepCompleted:
			e.flags |= completed
			if n := len(step.Output); n <= smallOutput && len(l.outputs)+n <= outputBudget {
				e.at, e.size = uint32(len(l.outputs)), uint16(n)
				l.outputs = append(l.outputs, step.Output...)
			}
		case store.StepFailed:
			e.flags |= failed
		case store.StepReopened:
			e.flags, l.Retried = e.flags|reopened, true
		default:
		}
		if scope != l.scope {
			l.nest(scope, e)
		}
	}
	l.pages = append(l.pages, entries)
	l.LastSeq = max(l.LastSeq, page[len(page)-1].Seq)
	l.full.Store(len(l.outputs) > outputBudget-smallOutput)
}

// nest records each level of a step's scope.
func (l *loader) nest(scope string, e *Entry) {
	if !e.Reopened() {
		l.scope = scope
	}
	if l.solid == nil {
		l.solid = map[uint64]bool{}
	}
	var parent uint64
	inLoop := false
	for end := 0; end < len(scope); {
		start := end
		end += strings.IndexByte(scope[end:], '/') + 1
		h := l.short(scope[:end])
		if slot := &l.recent[h%uint64(len(l.recent))]; inLoop && *slot != h {
			*slot = h
			l.nests = append(l.nests, nest{parent, h, e.Seq})
		}
		parent, inLoop = h, !inLoop && strings.Contains(scope[start:end], "#")
		if inLoop && !e.Reopened() {
			l.solid[h] = true
		}
	}
}

func (l *loader) sort() {
	l.entries = slices.Concat(l.pages...)
	l.pages = nil
	l.Unclaimed = len(l.entries)
	slices.SortFunc(l.entries, func(a, b Entry) int {
		if a.group != b.group {
			return cmp.Compare(a.group, b.group)
		}
		return cmp.Compare(a.id[0], b.id[0])
	})
	slices.SortFunc(l.nests, func(a, b nest) int {
		return cmp.Or(cmp.Compare(a.parent, b.parent), cmp.Compare(a.child, b.child), cmp.Compare(a.seq, b.seq))
	})
	l.nests = slices.CompactFunc(l.nests, func(a, b nest) bool { return a.child == b.child })
}

// reader fetches what the index leaves on disk.
type reader struct {
	store store.Store
	runID string

	mu sync.Mutex
	// window is a stretch of the loaded steps. Calls come nearly in the order of
	// their records, so the next one is likely to be in it.
	window []store.Step
}

// Loaded returns the whole record of a step that has not been written since the
// journal was loaded.
func (r *reader) Loaded(ctx context.Context, seq int64) (store.Step, error) {
	find := func(steps []store.Step) (int, bool) {
		return slices.BinarySearchFunc(steps, seq, func(s store.Step, seq int64) int { return cmp.Compare(s.Seq, seq) })
	}
	r.mu.Lock()
	window := r.window
	r.mu.Unlock()
	i, ok := find(window)
	if !ok {
		var err error
		window, err = r.store.Steps(ctx, store.StepsRequest{
			RunID: r.runID, After: max(0, seq-windowSize/4), Limit: windowSize, MaxOutput: smallOutput,
		})
		if err != nil {
			return store.Step{}, err
		}
		r.mu.Lock()
		r.window = window
		r.mu.Unlock()
		i, ok = find(window)
	}
	if ok && window[i].Size == len(window[i].Output) {
		return window[i], nil
	}
	return r.Read(ctx, seq)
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
