package sqlstore

import (
	"bytes"
	"context"
	"time"

	"github.com/durable/durable/store"
)

// creation is a run to insert, and what came of it.
type creation struct {
	req *store.CreateRequest
	// num is zero if the ID was taken.
	num, epoch, owner int64
	// rival is the run that has the ID, if wantsRival is set.
	rival      *record
	wantsRival bool
}

// Create implements [store.Store].
func (s *Store) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	c := &creation{req: &req, wantsRival: true}
	err := s.write(ctx, &op{create: []*creation{c}, owns: req.Own, lazy: req.Own && req.Unsynced, apply: func(b *batch) error {
		switch {
		case c.num != 0:
		case c.rival == nil:
			b.fail(errRaced) // It was deleted between two statements.
		default:
			b.fail((&liveness{s: s}).resolve(c.rival))
		}
		return nil
	}})
	switch {
	case err != nil:
		return store.Run{}, false, err
	case c.num == 0:
		return c.rival.Run, false, nil
	default:
		return c.run(), true, nil
	}
}

// run returns the created run as reading it would.
func (c *creation) run() store.Run {
	r := store.Run{ID: c.req.ID, Spec: c.req.Spec, State: c.req.State, Epoch: c.epoch, Owned: c.req.Own}
	r.Cursor = place{r.Created.UnixMicro(), c.num}.String()
	r.Input, r.Output = nil, nil
	r.Fingerprint, r.Error, r.Detail = bytes.Clone(r.Fingerprint), bytes.Clone(r.Error), bytes.Clone(r.Detail)
	for _, t := range [...]*time.Time{&r.Created, &r.Due, &r.Finished} {
		*t = fromMicro(t.UnixMicro())
	}
	return r
}

func (b *batch) insertRun(c *creation) {
	spec, state := &c.req.Spec, &c.req.State
	c.num, c.epoch, c.owner = 0, NewID(), 0
	if c.req.Own {
		c.owner = b.owner
	}
	var longID Value
	if len(c.req.ID) > maxKey {
		longID = raw(c.req.ID)
	}
	b.tx.Insert(`INSERT INTO @runs (id, long_id, epoch, owner, phase, last_large,
  workflow, parent, queue, queue_key, priority, created, input, fingerprint,
  status, due, finished, crashes, output, error, detail, lane, wakes, awaited, cancel)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, 0, 0, 0, '')
ON CONFLICT (id) DO NOTHING`, &c.num,
		raw(key(c.req.ID)), longID, Int(c.epoch), ownerValue(c.owner),
		phase(c.owner, state.Status, spec.Created, state.Due), Int(lastLargeOf(state)),
		Text(spec.Workflow), raw(spec.Parent), Text(spec.Queue), raw(spec.QueueKey), Int(spec.Priority),
		Int(spec.Created.UnixMicro()), inline(spec.Input), blob(spec.Fingerprint),
		Text(state.Status), instant(state.Due), instant(state.Finished), Int(state.Crashes),
		inline(state.Output), jsonText(state.Error), jsonText(state.Detail))
}

func lastLargeOf(state *store.State) int64 {
	if len(state.Output) > maxInline {
		return seqOutput
	}
	return seqInput
}

// finishRun does the part of a creation that needs the run's number.
func (b *batch) finishRun(c *creation) {
	if c.rival = nil; c.num == 0 {
		if c.wantsRival {
			findRun(b.tx, c.req.ID, false, func(r record) { c.rival = &r })
		}
		return
	}
	putLarge(b.tx, c.num, seqInput, c.req.Spec.Input, false)
	putLarge(b.tx, c.num, seqOutput, c.req.State.Output, false)
	if c.req.Own {
		b.gained = append(b.gained, store.Claim{RunID: c.req.ID, Epoch: c.epoch})
	}
	b.tx.Announce()
}

// Acquire implements [store.Store].
func (s *Store) Acquire(ctx context.Context, req store.AcquireRequest) (store.Run, error) {
	var run store.Run
	err := s.write(ctx, &op{lock: []string{req.RunID}, owns: true, apply: func(b *batch) error {
		h := b.heads[req.RunID]
		switch {
		case h == nil:
			return store.ErrNotFound
		case b.hasLiveOwner(h):
			return store.ErrOwned
		case h.owner != 0:
			b.tx.Exec(abandon+`num = $1`, Int(h.num))
		}
		h.owner, h.epoch = b.owner, NewID()
		b.tx.Exec(`UPDATE @runs SET owner = $2, epoch = $3, phase = 0 WHERE num = $1`, Int(h.num), Int(h.owner), Int(h.epoch))
		b.own(h.num, func(r store.Run) { run, h.status, h.due = r, r.Status, r.Due })
		b.flush()
		return nil
	}})
	if err != nil {
		return store.Run{}, err
	}
	return run, nil
}

// own finishes giving a run to this Store, and reads it.
func (b *batch) own(num int64, found func(store.Run)) {
	loadRun(b.tx, num, true, func(r record) {
		r.Owned = true
		b.gained = append(b.gained, r.Claim())
		found(r.Run)
	})
}
