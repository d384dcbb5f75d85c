package history

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

const (
	pageSize = 1024
	// smallOutput is the largest result that is read before a call asks for it.
	smallOutput = 2 << 10
	// outputBudget bounds the results that are kept in memory.
	outputBudget = 28 << 20
)

// Load reads the run's checkpoints. Past the first page, two readers take half each.
func (h *History) Load(ctx context.Context) error {
	l := &loader{History: h}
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
	*History
	// full means that the budget for outputs is spent.
	full   atomic.Bool
	adding sync.Mutex
	// scope is that of the last step that had a result.
	scope string
	// recent keeps out most repeats of a nest when the steps of items interleave.
	recent [512]uint64
}

var statusFlags = map[store.StepStatus]flags{
	store.StepFailed: failed, store.StepReopened: reopened, store.StepStopped: stopped, store.StepOwed: owed,
	store.StepNote: note, store.StepWaiting: waiting, store.StepAsking: waiting, store.StepRetrying: waiting,
}

func (l *loader) add(page []store.Step) {
	if len(page) == 0 {
		return
	}
	l.adding.Lock()
	defer l.adding.Unlock()
	l.entries = append(l.entries, make([]entry, len(page))...)
	entries := l.entries[len(l.entries)-len(page):]
	for i := range page {
		l.index(&page[i], &entries[i])
	}
	l.loadedSeq = max(l.loadedSeq, page[len(page)-1].Seq)
	l.full.Store(len(l.outputs) > outputBudget-smallOutput)
}

func (l *loader) index(step *store.Step, e *entry) {
	scope, name, key := steppath.Split(step.Path)
	e.group, e.id, e.seq = l.short(step.Path[:len(scope)+len(name)]), l.hash(step.Path), step.Seq
	sum, tag := DecodeTag(step.Fingerprint)
	e.sum, e.marks = BriefOf(sum), tag.Marks
	if sum, ok := steppath.Sum(key); ok {
		e.sum, e.flags = BriefOf(sum), byInput
	}
	if step.Status == store.StepCompleted {
		e.flags |= completed
		if n := len(step.Output); n <= smallOutput && len(l.outputs)+n <= outputBudget {
			e.at, e.size = uint32(len(l.outputs)), uint16(n)
			l.outputs = append(l.outputs, step.Output...)
		}
	} else {
		e.flags |= statusFlags[step.Status]
	}
	switch {
	case name == "" || name[0] != '$':
	case name == stopName:
		e.flags = note // Format 1 has it as a step.
	case name == blameName:
		l.blameSeq = step.Seq
	case strings.HasPrefix(name, undoName):
		e.flags |= undo
	}
	if !e.is(note) {
		l.unclaimed++
	}
	l.retried = l.retried || e.is(reopened)
	if tag.Marks&Loose != 0 && !e.is(stopped) {
		l.lastLoose = max(l.lastLoose, e.seq)
		if e.is(failed) {
			l.looseFailures = append(l.looseFailures, e.seq)
		}
	}
	if tag.After != 0 {
		e.flags |= linked
		l.links = append(l.links, link{
			after: tag.After, self: anchorOf(step.Path), name: l.short(name), stem: l.short(stem(name)),
			group: e.group, id: e.id, seq: e.seq, number: numberOf(key),
		})
	}
	if scope != l.scope || !e.is(completed) {
		l.nest(scope, e)
	}
}

// numberOf returns the count at the end of a key, or zero for a StepID.
func numberOf(key string) int {
	if strings.HasPrefix(key, ":") {
		return 0
	}
	n, _ := strconv.Atoi(key[strings.LastIndexByte(key, '#')+1:])
	return n
}

// nest records each level of a step's scope.
func (l *loader) nest(scope string, e *entry) {
	if e.is(completed) {
		l.scope = scope
	}
	var parent uint64
	inFrame := false
	for end := 0; end < len(scope); {
		start := end
		end += strings.IndexByte(scope[end:], '/') + 1
		h := l.short(scope[:end])
		if slot := &l.recent[h%uint64(len(l.recent))]; inFrame && *slot != h {
			*slot = h
			l.nests = append(l.nests, nest{parent, h, e.seq})
		}
		parent, inFrame = h, !inFrame && strings.Contains(scope[start:end], "#")
		if inFrame {
			c := l.frames[h]
			if c.first == 0 || e.seq < c.first {
				c.first = e.seq
			}
			c.solid = c.solid || !e.is(reopened|stopped|note)
			c.holds |= e.flags
			put(&l.frames, h, c)
		}
	}
}

func (l *loader) sort() {
	l.lastSeq = max(l.lastSeq, l.loadedSeq)
	slices.SortFunc(l.entries, func(a, b entry) int {
		switch {
		case a.group != b.group:
			return cmp.Compare(a.group, b.group)
		case a.id != b.id:
			return slices.Compare(a.id[:], b.id[:])
		}
		return cmp.Compare(a.seq, b.seq)
	})
	order.Quickly(l.nests, func(a, b nest) int {
		return cmp.Or(cmp.Compare(a.parent, b.parent), cmp.Compare(a.child, b.child), cmp.Compare(a.seq, b.seq))
	})
	l.nests = slices.CompactFunc(l.nests, func(a, b nest) bool { return a.child == b.child })
	order.By(l.links, func(a, b link) int { return cmp.Or(cmp.Compare(a.after, b.after), cmp.Compare(a.seq, b.seq)) })
	for i := range l.links {
		k := &l.links[i]
		same := withID(l.inGroup(k.group), k.id)
		k.entry = &same[slices.IndexFunc(same, func(e entry) bool { return e.seq == k.seq })]
	}
	slices.Sort(l.looseFailures)
}
