package sqlstore

import (
	"context"
	"time"

	"github.com/durable/durable/store"
)

const selectQueue = `SELECT name, concurrency, per_key, rate, period, paused, in_order, throttled_from, throttled_until, spent FROM @queues `

func scanQueue(r Row) store.Queue {
	return store.Queue{
		Name: stringAt(r, 0), Paused: r.Int(5) != 0, Throttle: store.Throttle{From: timeAt(r, 7), Until: timeAt(r, 8)},
		Limits: store.Limits{
			Concurrency: int(r.Int(1)), PerKey: int(r.Int(2)), Rate: int(r.Int(3)), Per: time.Duration(r.Int(4)), InOrder: r.Int(6) != 0,
		},
	}
}

// Queues implements [store.Dispatcher].
func (s *Store) Queues(ctx context.Context, _ store.QueuesRequest) ([]store.Queue, error) {
	query := selectQueue
	if s.config.ReadOnly {
		query = `SELECT name, concurrency, per_key, rate, period, paused, 0, NULL, NULL FROM @queues `
	}
	var queues []store.Queue
	err := s.read(ctx, func(tx Tx) error {
		queues = nil
		tx.Query(query+`ORDER BY name`, func(r Row) { queues = append(queues, scanQueue(r)) })
		return tx.Flush()
	})
	if err != nil {
		return nil, err
	}
	return queues, nil
}

// SetQueue implements [store.Dispatcher].
func (s *Store) SetQueue(ctx context.Context, req store.SetQueueRequest) error {
	return s.writeApart(ctx, &op{apply: func(b *batch) error {
		setQueue(b.tx, &req)
		b.flush() // Sent with its COMMIT, a request that arrives late could undo a newer one.
		return nil
	}})
}

const insertQueue = `INSERT INTO @queues (name) VALUES ($1) ON CONFLICT DO NOTHING`

func setQueue(tx Tx, req *store.SetQueueRequest) {
	name := Text(req.Name)
	defer tx.Announce()
	if req.Delete {
		tx.Exec(`DELETE FROM @queues WHERE name = $1`, name)
		tx.Exec(`DELETE FROM @starts WHERE queue = $1`, name)
		tx.Exec(`DELETE FROM @shares WHERE queue = $1`, name)
		return
	}
	tx.Exec(insertQueue, name)
	if l := req.Limits; l != nil {
		// Limits that are stored already take no lock, which an application's transaction would keep.
		tx.Exec(`UPDATE @queues SET concurrency = $2, per_key = $3, rate = $4, period = $5, in_order = $6
WHERE name = $1 AND (concurrency <> $2 OR per_key <> $3 OR rate <> $4 OR period <> $5 OR in_order <> $6)`,
			name, Int(l.Concurrency), Int(l.PerKey), Int(l.Rate), Int(int64(l.Per)), flag(l.InOrder))
	}
	if req.Paused != nil {
		tx.Exec(`UPDATE @queues SET paused = $2 WHERE name = $1`, name, flag(*req.Paused))
	}
}
