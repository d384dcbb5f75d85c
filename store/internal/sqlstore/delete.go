package sqlstore

import (
	"context"

	"github.com/durable/durable/store"
)

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, req store.DeleteRequest) ([]string, error) {
	var removed []string
	o := &op{apply: func(b *batch) error {
		removed = nil
		b.insertSteps()
		var doomed []*head
		var waiters []int64
		for _, run := range req.Runs {
			h := b.heads[run.RunID]
			if h == nil || h.epoch != run.Epoch || b.hasLiveOwner(h) {
				continue
			}
			b.heads[run.RunID] = nil
			removed, doomed = append(removed, run.RunID), append(doomed, h)
			if h.awaited {
				queryWaiters(b.tx, h.num, &waiters)
			}
			b.dropSignals(run.RunID)
		}
		b.flush()
		for _, h := range doomed {
			b.deleteRun(h)
		}
		b.wakeAll(waiters)
		return nil
	}}
	for _, run := range req.Runs {
		o.lock = append(o.lock, run.RunID)
	}
	if err := s.writeApart(ctx, o); err != nil {
		return nil, err
	}
	return removed, nil
}

func (b *batch) deleteRun(h *head) {
	for _, statement := range [...]string{
		`DELETE FROM @steps WHERE run = $1`,
		`DELETE FROM @large WHERE run = $1`,
		dropAwaits,
		`DELETE FROM @awaits WHERE awaited = $1`,
		`DELETE FROM @runs WHERE num = $1`,
	} {
		b.tx.Exec(statement, Int(h.num))
	}
	b.tx.Announce()
}
