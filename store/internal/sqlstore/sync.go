package sqlstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/durable/durable/store"
)

// A lazy commit does not wait for the disk. In this process it can only be lost together
// with the process. A server that crashes can lose it alone, so there a run counts its
// lazy commits, and every later commit and sync checks that count.

var errForgotten = errors.New("durable: the database has lost commits that were not yet on its disk, as when its server crashes; " +
	"the run goes on from the last that it kept")

// Sync implements [store.Syncer].
func (s *Store) Sync(ctx context.Context, req store.SyncRequest) error {
	if err := s.checkCommit(&store.CommitRequest{Claim: req.Claim}); err != nil {
		return err
	}
	last, unsynced := s.claims.lastLazy(req.Claim)
	switch {
	case !unsynced:
		return nil
	case s.config.Log != nil:
		return Use(ctx, s, func() error { return s.config.Log.Sync(last) })
	}
	// This takes no lock on the run, so that lazy commits go on beside it.
	kept := int64(-1)
	err := Use(ctx, s, func() error {
		return s.backend.Write(false, func(tx Tx) error {
			kept = -1
			tx.Query(`SELECT lazy FROM @runs WHERE id = $1 AND epoch = $2`, func(r Row) { kept = r.Int(0) }, raw(key(req.Claim.RunID)), Int(req.Claim.Epoch))
			return tx.Flush()
		})
	})
	switch {
	case err != nil:
		return err
	case kept < 0:
		return store.ErrLost
	case kept < last:
		return errForgotten
	}
	s.claims.noteSynced(req.Claim, kept)
	return nil
}

func (s *Store) lazy(ops []*op) bool {
	return s.config.Lazy || !slices.ContainsFunc(ops, func(o *op) bool { return !o.lazy })
}

// countLazy checks that a server has all of a claim's lazy commits, and counts this one.
func (b *batch) countLazy(claim store.Claim, h *head) error {
	if b.s.config.Log != nil {
		return nil
	}
	if last, _ := b.s.claims.lastLazy(claim); h.lazy < last {
		return errForgotten
	}
	if b.lazy && !slices.Contains(b.counted, h) {
		h.lazy, b.counted = h.lazy+1, append(b.counted, h)
		b.tx.Exec(`UPDATE @runs SET lazy = $2 WHERE num = $1`, Int(h.num), Int(h.lazy))
	}
	return nil
}

// settleLazy notes which claims a committed batch has left unsynced, or has synced.
func (s *Store) settleLazy(b *batch, ops []*op) {
	log := s.config.Log
	if log != nil && !b.lazy {
		return // The log knows.
	}
	var last int64
	if log != nil {
		last = log.Written()
	}
	for i := 0; b.lazy && i < len(b.gained); i++ {
		s.claims.noteLazy(b.gained[i], last)
	}
	var before store.Claim
	for _, o := range ops {
		if o.commit == nil || o.err != nil || o.commit.Claim == before {
			continue
		}
		if before = o.commit.Claim; log == nil {
			last = b.heads[before.RunID].lazy
		}
		if b.lazy {
			s.claims.noteLazy(before, last)
		} else {
			s.claims.noteSynced(before, last)
		}
	}
}

func (c *claims) lastLazy(claim store.Claim) (last int64, unsynced bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	last, unsynced = c.unsynced[claim]
	return last, unsynced
}

func (c *claims) noteLazy(claim store.Claim, last int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, held := c.held[claim]; held {
		c.unsynced[claim] = max(c.unsynced[claim], last)
	}
}

func (c *claims) noteSynced(claim store.Claim, upTo int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unsynced[claim] <= upTo {
		delete(c.unsynced, claim)
	}
}

// timed commits a leader's ops.
func (s *Store) timed(ops []*op) error {
	if s.lazy(ops) {
		return s.commit(ops)
	}
	start := time.Now()
	defer func() { s.writer.syncTime = time.Since(start) }()
	return s.commit(ops)
}

// slowSync is the time from which a sync is worth putting off for others to share it.
const slowSync = time.Millisecond

// hurry commits the lazy ones of a leader's ops ahead of those that wait for a slow disk,
// and returns the rest. Their callers may soon be back to share that wait.
func (s *Store) hurry(ops []*op) []*op {
	w, lazy := &s.writer, func(o *op) bool { return o.lazy }
	if w.syncTime < slowSync || s.lazy(ops) {
		return ops
	}
	// The leader's own op stays first, and waits with the rest.
	for start := time.Now(); slices.ContainsFunc(ops[1:], lazy) && time.Since(start) < w.syncTime/2; {
		quick := slices.DeleteFunc(slices.Clone(ops[1:]), func(o *op) bool { return !o.lazy })
		if err := s.commit(quick); errors.Is(err, ErrInDoubt) {
			for _, o := range quick {
				o.err = s.describe(err)
			}
		} else if err != nil {
			return ops // The whole batch meets the same fault.
		}
		ops = append(ops[:1], slices.DeleteFunc(ops[1:], lazy)...)
		w.dismiss(quick)
		ops = w.gather(ops)
	}
	return ops
}

// dismiss wakes ops that the leader has committed, and expects their callers back.
func (w *writer) dismiss(done []*op) {
	w.mu.Lock()
	w.crowd = 1 + len(done) + len(w.queue)
	w.mu.Unlock()
	for _, o := range done {
		o.next <- finished
	}
}
