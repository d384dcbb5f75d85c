package runlog

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/store"
)

const (
	// outputBudget bounds the outputs that one index keeps. The rest are read
	// when they are asked for.
	outputBudget = 32 << 20
	maxIndexes   = 4
)

// stepIndex is the steps of a run as of some slot. Each entry is read once,
// however many pages are asked for.
type stepIndex struct {
	mu     sync.Mutex
	cursor string // the run that it is of
	slot   int64  // the last that was applied
	steps  []*stepRecord
	kept   int64 // bytes of output
}

// Steps implements [store.Store].
func (s *Store) Steps(ctx context.Context, req store.StepsRequest) (page []store.Step, err error) {
	log := logOf(req.RunID)
	err = s.call(ctx, func(ctx context.Context) error {
		o := s.ownerOf(log)
		read := func(h head) (err error) {
			if page = nil; h.Run != nil && len(h.Changes) > 0 {
				page, err = s.readSteps(ctx, log, s.indexFor(log, o), &h, &req)
			}
			return err
		}
		if o != nil {
			if h, ok := o.fresh(); ok {
				return read(h)
			}
		}
		return s.withHead(ctx, log, read)
	})
	return page, err
}

func (s *Store) indexFor(log logID, o *owner) *stepIndex {
	if o != nil {
		return &o.steps
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.indexes[log] == nil {
		makeRoom(s.indexes, log, maxIndexes)
		s.indexes[log] = new(stepIndex)
	}
	return s.indexes[log]
}

func (s *Store) readSteps(ctx context.Context, log logID, x *stepIndex, h *head, req *store.StepsRequest) ([]store.Step, error) {
	x.mu.Lock()
	err := s.catchUp(ctx, log, x, h)
	records := x.page(req)
	x.mu.Unlock()
	if err != nil {
		return nil, err
	}
	page := make([]store.Step, len(records))
	var wants []wanted
	for i, r := range records {
		if page[i] = r.bare(); page[i].Size <= req.MaxOutput {
			wants = append(wants, wanted{r.Output, &page[i].Output})
		}
	}
	if err := s.fetch(ctx, log, wants); err != nil {
		return nil, err
	}
	return page, nil
}

// catchUp applies the changes up to a head. The index may already be past it.
func (s *Store) catchUp(ctx context.Context, log logID, x *stepIndex, h *head) error {
	if x.cursor != h.Run.Cursor {
		x.cursor, x.slot, x.steps, x.kept = h.Run.Cursor, 0, nil, 0
	}
	var (
		entries []*entry // newest first
		kept    atomic.Int64
	)
	kept.Store(x.kept)
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	read := func(into *entry) error {
		e, err := s.readEntry(ctx, log, into.slot, true)
		if err != nil {
			return err
		}
		if e.Run == nil || e.Run.Cursor != h.Run.Cursor || len(e.changes) == 0 {
			return describe("reading", log.key(e.slot), errMissing) // The slot was freed and filled again.
		}
		e.keepOutputs(&kept)
		into.changes, into.Changes = e.changes, e.Changes
		return nil
	}

	// The oldest entry of each list is read here, to get at the next list while
	// the others are still on their way.
	var err error
	for slots := h.Changes; len(slots) > 0 && slots[0] > x.slot && err == nil; {
		e := &entry{slot: slots[0]}
		entries = append(entries, e)
		if slots = slots[1:]; len(slots) > 0 {
			g.Go(func() error { return read(e) })
		} else if err = read(e); err == nil {
			slots = e.Changes[1:]
			e.Changes = nil
		}
	}
	if err := cmp.Or(g.Wait(), err); err != nil {
		return err
	}
	x.kept = kept.Load()
	for _, e := range slices.Backward(entries) {
		for _, c := range e.changes {
			x.apply(&c)
		}
		x.slot = e.slot
	}
	return nil
}

// keepOutputs keeps the outputs that came with an entry's changes, while the
// budget lasts.
func (e *entry) keepOutputs(kept *atomic.Int64) {
	for _, c := range e.changes {
		for i := range c.Steps {
			v := &c.Steps[i].Output
			if v.Size == 0 || kept.Load()+v.Size > outputBudget {
				continue
			}
			v.Inline, _ = v.from(e.data, 0)
			kept.Add(int64(len(v.Inline)))
		}
	}
}

func (x *stepIndex) find(seq int64) (int, bool) {
	return slices.BinarySearchFunc(x.steps, seq, func(r *stepRecord, seq int64) int { return cmp.Compare(r.Seq, seq) })
}

func (x *stepIndex) apply(c *change) {
	if c.DropFrom > 0 || len(c.Drop) > 0 {
		slices.Sort(c.Drop)
		x.steps = slices.DeleteFunc(x.steps, func(r *stepRecord) bool {
			_, drop := slices.BinarySearch(c.Drop, r.Seq)
			if drop = drop || c.DropFrom > 0 && r.Seq >= c.DropFrom; drop {
				x.kept -= int64(len(r.Output.Inline))
			}
			return drop
		})
	}
	for i := range c.Steps {
		r := &c.Steps[i]
		if at, ok := x.find(r.Seq); ok {
			x.kept -= int64(len(x.steps[at].Output.Inline))
			x.steps[at] = r
		} else {
			x.steps = slices.Insert(x.steps, at, r)
		}
	}
}

func (x *stepIndex) page(req *store.StepsRequest) []*stepRecord {
	at, exact := x.find(req.After)
	var order iter.Seq2[int, *stepRecord]
	switch {
	case req.Reverse && req.After == 0:
		order = slices.Backward(x.steps)
	case req.Reverse:
		order = slices.Backward(x.steps[:at])
	case exact:
		order = slices.All(x.steps[at+1:])
	default:
		order = slices.All(x.steps[at:])
	}
	var page []*stepRecord
	for _, r := range order {
		if len(page) >= req.Limit {
			break
		}
		if len(req.Statuses) == 0 || slices.Contains(req.Statuses, r.Status) {
			page = append(page, r)
		}
	}
	return page
}
