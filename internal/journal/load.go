package journal

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/durable/durable/internal/steppath"
	"github.com/durable/durable/store"
)

const (
	pageSize = 4096
	// smallOutput is the largest result that is read before a call asks for it.
	smallOutput = 2 << 10
	// outputBudget bounds the results that are kept in memory.
	outputBudget = 16 << 20
	windowSize   = 256
)

// Load reads the run's checkpoints.
func (j *Journal) Load(ctx context.Context) error {
	l := loader{Journal: j}
	// Each page is indexed while the next one is read.
	var indexing sync.WaitGroup
	defer indexing.Wait()
	req := store.StepsRequest{RunID: j.runID, Limit: pageSize, MaxOutput: smallOutput, Brief: true}
	for {
		page, err := j.store.Steps(ctx, req)
		if err != nil {
			return err
		}
		indexing.Wait()
		if len(page) < pageSize {
			l.add(page)
			l.sort()
			return nil
		}
		req.After = page[len(page)-1].Seq
		if len(j.outputs) > outputBudget-smallOutput {
			req.MaxOutput = 0
		}
		indexing.Go(func() { l.add(page) })
	}
}

type loader struct {
	*Journal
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
	l.LastSeq = page[len(page)-1].Seq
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
