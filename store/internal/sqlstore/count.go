package sqlstore

import (
	"cmp"
	"context"
	"time"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

const (
	finishedStatuses   = `('completed', 'failed', 'cancelled', 'compensated', 'compensation_failed')`
	unfinishedStatuses = `('pending', 'running', 'waiting', 'interrupted', 'blocked', 'compensating')`
)

// Count implements [store.Maintainer].
func (s *Store) Count(ctx context.Context, req store.CountRequest) ([]store.Count, error) {
	var counts tally
	err := s.snapshot(ctx, func(tx Tx) error {
		counts = tally{}
		if !req.Unfinished {
			tx.Query(`SELECT status, workflow, queue, count(*) FROM @runs {by runs_listed}
WHERE status IN `+finishedStatuses+` GROUP BY status, workflow, queue`,
				func(r Row) { counts.add(scanGroup(r), int(r.Int(3)), 0, time.Time{}) })
		}
		tx.Query(s.forFormat(`SELECT status, workflow, queue, count(*),
  count(CASE WHEN phase > 0 AND due <= $1 THEN 1 END), min(CASE WHEN phase > 0 AND due <= $1 THEN due END)
FROM @runs {by runs_listed} WHERE status IN `+unfinishedStatuses+` AND owner IS NULL GROUP BY status, workflow, queue`),
			func(r Row) { counts.add(scanGroup(r), int(r.Int(3)), int(r.Int(4)), timeAt(r, 5)) }, Int(req.Now.UnixMicro()))

		// What an owned run counts as depends on whether its owner lives.
		var owned []record
		tx.Query(`SELECT `+runColumns+` FROM @runs r {by runs_owned} WHERE r.owner IS NOT NULL AND r.status NOT IN `+finishedStatuses,
			func(r Row) { owned = append(owned, scanRun(r, false)) })
		if err := tx.Flush(); err != nil {
			return err
		}
		owners := liveness{s: s}
		for i := range owned {
			r := &owned[i]
			if err := owners.resolve(r); err != nil {
				return err
			}
			due := !r.Owned && takeable(r.Status) && !r.Due.IsZero() && !r.Due.After(req.Now)
			counts.add(group{r.Status, r.Workflow, r.Queue}, 1, int(flag(due).Int), r.Due)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	var list []store.Count
	for _, c := range counts {
		list = append(list, c)
	}
	order.By(list, func(x, y store.Count) int {
		return cmp.Or(cmp.Compare(x.Workflow, y.Workflow), cmp.Compare(x.Queue, y.Queue), cmp.Compare(x.Status, y.Status))
	})
	return list, nil
}

type tally map[group]store.Count

func (t tally) add(g group, runs, due int, oldest time.Time) {
	c := t[g]
	c.Workflow, c.Queue, c.Status = g.workflow, g.queue, g.status
	if due > 0 && (c.Due == 0 || oldest.Before(c.OldestDue)) {
		c.OldestDue = oldest
	}
	c.Runs += runs
	c.Due += due
	t[g] = c
}
