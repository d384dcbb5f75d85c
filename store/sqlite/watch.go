package sqlite

import (
	"context"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// watchInterval is the pause between two looks at the file.
const watchInterval = 40 * time.Millisecond

// watcher is what Watch last saw.
type watcher struct {
	version int64
	// living holds the owners that had runs and were alive.
	living []int64
}

// Watch implements [store.Watcher]. It looks 25 times a second for a commit or
// for the death of an owner.
func (s *Store) Watch(ctx context.Context, _ store.WatchRequest) error {
	var tick <-chan time.Time
	for start := time.Now(); ; {
		if s.db.name != memoryPath {
			tick = time.After(clock.Poll(watchInterval, time.Since(start)))
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-sqlstore.Closing(s.shared):
			return store.ErrClosed
		case <-tick:
		}
		var changed bool
		err := sqlstore.Use(ctx, s.shared, func() (err error) {
			changed, err = s.watch.look(s.db)
			return err
		})
		if err != nil && s.db.presence.known() != nil {
			// An idle worker has no write that would rescue a deleted log, and may be killed before it closes.
			_ = sqlstore.InTurn(ctx, s.shared, func() error { return sqlstore.Use(ctx, s.shared, s.db.tend) })
		}
		if changed || err != nil {
			return err
		}
	}
}

func (w *watcher) look(db *database) (changed bool, err error) {
	db.watching.Lock()
	defer db.watching.Unlock()
	// Nobody else can reach a file that is gone, so an idle worker would wait for ever.
	if err := db.presence.glance(); err != nil {
		return false, err
	}
	if db.watcher == nil {
		if db.watcher, err = db.connect(); err != nil {
			return false, err
		}
	}
	conn, version := db.watcher, w.version
	conn.Query("PRAGMA data_version", func(r sqlstore.Row) { version = r.Int(0) })
	owners := w.living
	if changed = version != w.version; changed {
		found, _ := sqlstore.Owners(conn) // End returns the error.
		owners = nil
		for owner := range found {
			owners = append(owners, owner)
		}
	}
	if err := conn.End(); err != nil {
		return false, err
	}
	var living []int64
	for _, owner := range owners {
		alive, err := db.Alive(owner)
		if err != nil {
			return false, err
		}
		if alive {
			living = append(living, owner)
		}
	}
	w.version, w.living = version, living
	return changed || len(living) < len(owners), nil
}
