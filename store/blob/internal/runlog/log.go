package runlog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/store"
)

// head is the end of a log. An ID that was never used has the zero head. Its
// header is shared, and is never changed.
type head struct {
	// slot is the highest that is filled. If it holds a fence, the header is that
	// of the slot below.
	slot   int64
	fenced bool
	header
	// seen is when this Store first knew of the slot.
	seen time.Time
	// live reports whether the run had a live owner when the head was read.
	live bool
}

// maxHeads bounds the heads that are remembered, so that to poll a run costs a
// listing and no read.
const maxHeads = 256

// run returns the run as it reads, without its values.
func (h *head) run() store.Run {
	run := h.Run.bare()
	if run.Owned = h.live; h.Owner != "" && !h.live {
		run.Abandon()
	}
	return run
}

// needsFence reports whether an owner may still try to fill the next slot.
func (h *head) needsFence() bool { return h.Owner != "" && !h.fenced }

// withHead calls use with the head of a log. A deletion may take objects away
// under either of them, so it starts again if one is missing and the log moved.
func (s *Store) withHead(ctx context.Context, log logID, use func(head) error) error {
	for last := int64(-1); ; {
		h, err := s.readHead(ctx, log)
		if err == nil {
			err = use(h)
		}
		if !errors.Is(err, errMissing) && !errors.Is(err, errDamaged) || h.slot == last {
			return err
		}
		last = h.slot
	}
}

func (s *Store) head(ctx context.Context, log logID) (h head, err error) {
	err = s.withHead(ctx, log, func(got head) error {
		h = got
		return nil
	})
	return h, err
}

func (s *Store) readHead(ctx context.Context, log logID) (head, error) {
	// A lease is judged by a time before the listing: a slow read makes none lapse.
	asked := time.Now()
	var h head
	for o, err := range s.objects.list(ctx, log.folder(), 1) {
		if err != nil {
			return h, err
		}
		if slot, ok := parseDescending(o.name); ok {
			h.slot, h.fenced = slot, o.size == 0
			break
		}
	}
	if h.slot == 0 {
		return h, nil
	}

	s.mu.Lock()
	known, ok := s.heads[log]
	s.mu.Unlock()
	if ok && known.slot == h.slot && known.fenced == h.fenced {
		h = known
	} else {
		slot := h.slot
		if h.fenced {
			slot--
		}
		e, err := s.readEntry(ctx, log, slot, false)
		if err != nil {
			return h, err
		}
		h.header, h.seen = e.header, time.Now()
		s.remember(log, h)
	}
	h.live = h.needsFence() && s.alive(log, &h, asked)
	return h, nil
}

func (s *Store) remember(log logID, h head) {
	s.mu.Lock()
	defer s.mu.Unlock()
	makeRoom(s.heads, log, maxHeads)
	s.heads[log] = h
}

// makeRoom drops an arbitrary entry of a cache that is too full for key.
func makeRoom[V any](cache map[logID]V, key logID, limit int) {
	if _, ok := cache[key]; ok || len(cache) < limit {
		return
	}
	for victim := range cache {
		delete(cache, victim)
		return
	}
}

// alive judges the owner that a head names. A lease has lapsed when the owner's
// clock says so, or when it has been watched for its whole length, which holds
// even if that clock is far ahead.
func (s *Store) alive(log logID, h *head, now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.owners[log]; o != nil && o.name == h.Owner {
		return true
	}
	if _, ok := s.forsaken[h.Owner]; ok {
		return false
	}
	return now.Sub(h.Renewed) < h.Lease && now.Sub(h.seen) < h.Lease
}

// put tries to fill a slot, and reports whether the slot holds the entry. It may
// be repeated after an error.
func (s *Store) put(ctx context.Context, log logID, e *entry) (bool, error) {
	err := s.objects.create(ctx, log.key(e.slot), e.data)
	if !errors.Is(err, errExists) {
		return err == nil, err
	}
	// The object may be this one, from a request whose answer was lost. Its size
	// comes first, because a fence has no byte to read.
	size, err := s.objects.size(ctx, log.key(e.slot))
	if err == nil && size == int64(len(e.data)) {
		var got *entry
		if got, err = s.readEntry(ctx, log, e.slot, false); err == nil {
			return got.Nonce == e.Nonce, nil
		}
	}
	if errors.Is(err, errMissing) {
		return false, nil // The run has been deleted since.
	}
	return false, err
}

// enterLog fills a slot for a writer that is not the run's owner, and reports
// whether the entry counts. It does not if a deletion had freed the slot.
func (s *Store) enterLog(ctx context.Context, log logID, e *entry) (bool, error) {
	won, err := s.put(ctx, log, e)
	if won {
		s.remember(log, head{slot: e.slot, header: e.header, seen: time.Now()})
		var h head
		if h, err = s.head(ctx, log); err == nil && h.Floor > e.slot {
			_ = s.objects.remove(ctx, log.key(e.slot)) // If it stays, nothing reads it.
			return false, nil
		}
	}
	if err != nil {
		s.forsake(log, e.Owner)
		return false, err
	}
	return won, nil
}

// fence tries to end the claim that a head names. The next head tells whether it did.
func (s *Store) fence(ctx context.Context, log logID, h *head) error {
	if err := s.objects.create(ctx, log.key(h.slot+1), nil); !errors.Is(err, errExists) {
		return err
	}
	return nil
}

// maxRounds bounds the races that one call may lose. Each is another's progress,
// unless the service's listings lag behind its writes.
const maxRounds = 100

func errContended(log logID) error {
	return fmt.Errorf("blob: %s changed %d times under one call; check that the service lists objects as soon as they are written", log.folder(), maxRounds)
}
