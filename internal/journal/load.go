package journal

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

const (
	pageSize = 1024
	// smallOutput is the largest result that is read before a call asks for it.
	smallOutput = 2 << 10
	// outputBudget bounds the results that are kept in memory.
	outputBudget = 24 << 20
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
	// Growing a slice of millions would need twice its memory.
	most := min(last[0].Seq-after, 1<<22)
	l.outputs = slices.Grow(l.outputs, int(min(most*int64(len(l.outputs)/max(1, len(l.entries))+4), outputBudget)))
	l.entries = slices.Grow(l.entries, int(most))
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
	// scope is that of the last step that was not reopened.
	scope string
	// recent keeps out most repeats of a nest when the steps of items interleave.
	recent [512]uint64
}

func (l *loader) add(page []store.Step) {
	if len(page) == 0 {
		return
	}
	l.adding.Lock()
	defer l.adding.Unlock()
	l.entries = append(l.entries, make([]Entry, len(page))...)
	entries := l.entries[len(l.entries)-len(page):]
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
