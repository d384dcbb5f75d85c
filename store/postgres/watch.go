package postgres

import (
	"context"
	"sync"
	"time"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// pollInterval is the longest that Watch trusts silence. A lease lapses without
// a notification, and with NoListen none arrives.
const pollInterval = 500 * time.Millisecond

type listener struct {
	started sync.Once
	news    chan struct{}
}

// Watch implements [store.Watcher]. It returns on a notification from another
// Store, and otherwise after half a second.
func (s *Store) Watch(ctx context.Context, _ store.WatchRequest) error {
	db := s.db
	err := sqlstore.Use(ctx, s.shared, func() error {
		if !db.noListen {
			db.listener.started.Do(func() { db.background.Go(db.listen) })
		}
		return nil
	})
	if err != nil {
		return err
	}
	timer := time.NewTimer(pollInterval)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-sqlstore.Closing(s.shared):
		return store.ErrClosed
	case <-db.listener.news:
	case <-timer.C:
	}
	return nil
}

func (db *database) listen() {
	for again := true; again; again = db.nap(pollInterval) {
		// Polling covers for a listener that fails.
		_ = db.with(db.link.context(), db.side, func(t *tx) error {
			// A connection that listens must not go back to the pool.
			defer t.conn.Close(t.ctx) //nolint:errcheck // It is closed either way.
			if _, err := t.conn.Exec(t.ctx, "LISTEN "+db.channel); err != nil {
				return err
			}
			db.listener.tell() // of whatever came before
			for {
				notification, err := t.conn.WaitForNotification(t.ctx)
				if err != nil {
					return err
				}
				if notification.Payload != db.sender {
					db.listener.tell()
				}
			}
		})
	}
}

func (l *listener) tell() {
	select {
	case l.news <- struct{}{}:
	default:
	}
}
