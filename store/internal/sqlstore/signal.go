package sqlstore

import (
	"cmp"
	"context"
	"slices"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

// Send implements [store.Signaler].
func (s *Store) Send(ctx context.Context, req store.SendRequest) (duplicate bool, err error) {
	run, name, dedup := raw(key(req.RunID)), raw(key(req.Name)), raw(key(req.Key))
	o := &op{lock: []string{req.RunID}, apply: func(b *batch) error {
		created := false
		if duplicate = false; req.Key != "" {
			b.tx.Query(`SELECT 1 FROM @signal_keys WHERE run_id = $1 AND name = $2 AND dedup = $3`,
				func(Row) { duplicate = true }, run, name, dedup)
			if !b.flush() || duplicate {
				return nil
			}
		}
		switch h := b.heads[req.RunID]; {
		case h == nil && !req.Keep:
			return store.ErrNotFound
		case h == nil:
			// The lock on the ID does not keep out a run that is created in bulk.
			b.tx.Exclude(bulkLock)
			b.tx.Query(`SELECT 1 FROM @runs WHERE id = $1`, func(Row) { created = true }, run)
			if b.flush() && created {
				b.fail(errRaced)
			}
		case h.status.Finished():
			return store.ErrFinished
		default:
			b.wake(h)
		}
		if req.Key != "" {
			b.tx.Exec(`INSERT INTO @signal_keys (run_id, name, dedup, sent) VALUES ($1, $2, $3, $4)`, run, name, dedup, instant(req.Now))
		}
		b.tx.Exec(`INSERT INTO @signals (run_id, name, sent, payload) VALUES ($1, $2, $3, $4)`,
			run, name, instant(req.Now), raw(view(req.Payload)))
		return nil
	}}
	if req.Keep {
		// Otherwise the run could be created, find no signal and be suspended
		// before this commits, and miss its wake.
		o.exclude = &req.RunID
	}
	err = s.write(ctx, o)
	return duplicate && err == nil, err
}

func (b *batch) dropSignals(runID string) {
	b.tx.Exec(`DELETE FROM @signals WHERE run_id = $1`, raw(key(runID)))
	b.tx.Exec(`DELETE FROM @signal_keys WHERE run_id = $1`, raw(key(runID)))
}

// Signals implements [store.Signaler].
func (s *Store) Signals(ctx context.Context, req store.SignalsRequest) ([]store.Signal, error) {
	names := slices.Compact(slices.Sorted(slices.Values(req.Names)))
	var signals []store.Signal
	err := Use(ctx, s, func() error {
		return s.backend.Read(ctx, len(names) > 1, func(tx Tx) error {
			signals = nil
			for _, name := range present(tx, req.RunID, names) {
				tx.Query(`SELECT id, payload, sent FROM @signals WHERE run_id = $1 AND name = $2 ORDER BY id LIMIT 1`, func(r Row) {
					signals = append(signals, store.Signal{ID: r.Int(0), Name: name, Payload: bytesAt(r, 1), Sent: timeAt(r, 2)})
				}, raw(key(req.RunID)), raw(key(name)))
			}
			return tx.Flush()
		})
	})
	if err != nil {
		return nil, err
	}
	order.By(signals, func(x, y store.Signal) int { return cmp.Compare(x.ID, y.ID) })
	return signals, nil
}

// present leaves out of many names those of which the run has no signal, in one query.
func present(tx Tx, runID string, names []string) []string {
	const few = 4
	if len(names) <= few {
		return names
	}
	has := map[string]bool{}
	tx.Query(`SELECT DISTINCT name FROM @signals WHERE run_id = $1`, func(r Row) { has[stringAt(r, 0)] = true }, raw(key(runID)))
	if tx.Flush() != nil {
		return nil // The caller's Flush returns the error too.
	}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !has[key(name)] })
}

// Cancel implements [store.Signaler].
func (s *Store) Cancel(ctx context.Context, req store.CancelRequest) error {
	return s.write(ctx, &op{lock: []string{req.RunID}, apply: func(b *batch) error {
		h := b.heads[req.RunID]
		switch {
		case h == nil:
			return store.ErrNotFound
		case h.status.Finished():
			return store.ErrFinished
		}
		h.cancelled = true
		b.tx.Exec(`UPDATE @runs SET cancel = $2 WHERE num = $1 AND cancel = ''`, Int(h.num), Text(req.Reason))
		b.wake(h)
		return nil
	}})
}

// Asking implements [store.Signaler].
func (s *Store) Asking(ctx context.Context, req store.AskingRequest) ([]string, error) {
	if err := cmp.Or(s.check(ctx), checkLimit(req.Limit)); err != nil {
		return nil, err
	}
	var ids []string
	err := s.read(ctx, func(tx Tx) error {
		ids = nil
		tx.Query(`SELECT coalesce(long_id, id) FROM @runs
WHERE num IN (SELECT run FROM @steps {by steps_asking} WHERE status = 'asking')
  AND status NOT IN `+finishedStatuses+` AND coalesce(long_id, id) > $1 ORDER BY 1 LIMIT $2`,
			func(r Row) { ids = append(ids, stringAt(r, 0)) }, raw(req.After), Int(req.Limit))
		return tx.Flush()
	})
	if err != nil {
		return nil, err
	}
	return ids, nil
}

// Sweep implements [store.Maintainer].
func (s *Store) Sweep(ctx context.Context, req store.SweepRequest) error {
	return s.writeApart(ctx, &op{late: true, apply: func(b *batch) error {
		for _, table := range [...]string{`@signals`, `@signal_keys`} {
			b.tx.Exec(`DELETE FROM `+table+` AS s WHERE (sent IS NULL OR sent < $1)
  AND NOT EXISTS (SELECT 1 FROM @runs r WHERE r.id = s.run_id)`, Int(req.SentBefore.UnixMicro()))
		}
		return nil
	}})
}
