package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/durable/durable/store"
)

// Take implements [store.Dispatcher].
func (s *Store) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	if err := cmp.Or(s.check(ctx), checkLimit(req.Limit)); err != nil {
		return store.Taken{}, err
	}
	req.Workflows = slices.Compact(slices.Sorted(slices.Values(req.Workflows)))
	if req.RunID == "" {
		req.Epoch = 0
	} else if _, ok := Holder(s, store.Claim{RunID: req.RunID, Epoch: req.Epoch}); req.Epoch != 0 && !ok {
		return store.Taken{}, store.ErrLost
	}

	// Most calls find nothing, and a reader can tell.
	var p *plan
	err := s.read(ctx, func(tx Tx) error {
		first := req
		first.Limit = 1
		p = &plan{s: s, tx: tx, req: &first}
		return p.make()
	})
	if err == nil && (p.wantsWrite || len(p.chosen) > 0) {
		err = s.writeApart(ctx, &op{owns: true, late: true, apply: func(b *batch) error {
			if req.Clock != nil {
				req.Now = req.Clock()
			}
			p = &plan{s: s, tx: b.tx, req: &req, writing: true}
			if b.fail(p.make()); b.err == nil && !p.lost {
				b.take(p)
			}
			return nil
		}})
	}
	switch {
	case err != nil:
		return store.Taken{}, err
	case p.lost:
		return store.Taken{}, store.ErrLost
	}
	return p.taken, nil
}

// take acquires the runs that a plan has chosen and locked.
func (b *batch) take(p *plan) {
	for _, c := range p.chosen {
		b.tx.Announce()
		if p.req.Epoch != 0 {
			b.tx.Exec(`UPDATE @runs SET status = 'running' WHERE num = $1`, Int(c.num))
			loadRun(b.tx, c.num, true, func(r record) { p.taken.Runs = append(p.taken.Runs, r.Run) })
			continue
		}
		// The run was found through an index. If that is damaged, the row knows better.
		epoch := NewID()
		b.tx.Exec(`UPDATE @runs SET status = 'running', owner = $2, epoch = $3, phase = 0 WHERE num = $1 AND phase > 0`,
			Int(c.num), Int(b.owner), Int(epoch))
		b.tx.Exec(dropAwaits, Int(c.num))
		b.own(c.num, func(r store.Run) {
			if p.taken.Runs = append(p.taken.Runs, r); r.Epoch != epoch {
				b.gained = b.gained[:len(b.gained)-1]
				b.fail(fmt.Errorf("the database is damaged: an index offers run %q, which is %s; restore a backup, or run REINDEX", r.ID, r.Status))
			}
		})
	}
	if p.req.Epoch == 0 {
		for _, g := range p.gates {
			g.spend(b.tx, g.passed, p.now)
		}
	}
	b.flush()
}
