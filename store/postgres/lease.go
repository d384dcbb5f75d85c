package postgres

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// An owner lives as long as its row in durable_owners. Once its lease has
// lapsed, anyone may delete the row. Until someone does, the owner may still
// renew it, so an outage that nobody took advantage of costs nothing.

// lapsed is true of an owner o whose lease has run out. The time that the server
// was down does not count. It goes by the start of the transaction, because a
// snapshot shows no later renewal.
const lapsed = `(greatest(o.renewed, pg_postmaster_start_time()) + o.lease < transaction_timestamp())`

// renewals is how many times a lease is renewed within its length.
const renewals = 8

// lessee is this Store as an owner.
type lessee struct {
	// turn is held while renewing.
	turn    chan struct{}
	term    atomic.Pointer[term]
	started sync.Once
}

// term is a lease as it was last renewed.
type term struct {
	owner int64
	// asked is a time before the server started counting.
	asked time.Time
}

// fresh reports whether the lease is certain to hold a little longer. It asks
// both clocks, because the monotonic one stands still while a machine sleeps.
func (t *term) fresh(lease time.Duration) bool {
	return t != nil && max(time.Since(t.asked), time.Now().Round(0).Sub(t.asked)) < lease*3/4
}

// marker is the advisory lock that each transaction holds, shared, to show whose
// it is.
func (l *lessee) marker(db *database) int64 {
	if t := l.term.Load(); t != nil {
		return t.owner
	}
	return db.lockID("no owner")
}

func (db *database) Owner() (int64, error) { return db.owner(db.life) }

func (db *database) owner(ctx context.Context) (int64, error) {
	if t := db.lessee.term.Load(); t.fresh(db.lease) {
		return t.owner, nil
	}
	t, err := db.renew(ctx, false)
	if err != nil {
		return 0, err
	}
	db.lessee.started.Do(func() { db.background.Go(db.heartbeat) })
	return t.owner, nil
}

func (db *database) heartbeat() {
	for db.nap(db.lease / renewals) {
		// A failure shows where it matters: Hold and Owner try for themselves.
		if _, err := db.renew(db.life, true); err == nil {
			_ = db.onSide(db.life, func(t *tx) error {
				db.buryLapsed(t)
				return t.Flush()
			})
		}
	}
}

// onSide makes one exchange on a connection that nothing else can keep busy.
// If the server is silent for long, the other connections are given up too.
func (db *database) onSide(ctx context.Context, fn func(*tx) error) error {
	limited, cancel := context.WithTimeout(ctx, max(db.lease/2, 2*time.Second))
	defer cancel()
	err := db.with(limited, db.side, fn)
	if err != nil && limited.Err() != nil && ctx.Err() == nil {
		db.reconnect()
		return cutError{err}
	}
	return err
}

// renew extends the lease. If it is gone, so are all claims made under it, and
// the Store goes on as a new owner.
func (db *database) renew(ctx context.Context, always bool) (*term, error) {
	l := &db.lessee
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return nil, cutError{ctx.Err()}
	}
	last := l.term.Load()
	if !always && last.fresh(db.lease) {
		return last, nil
	}
	next := &term{asked: time.Now()}
	err := db.onSide(ctx, func(t *tx) error {
		if last != nil {
			t.Query(`UPDATE @owners SET renewed = statement_timestamp() WHERE id = $1 RETURNING id`,
				func(r sqlstore.Row) { next.owner = r.Int(0) }, sqlstore.Int(last.owner))
		}
		if t.Flush() == nil && next.owner == 0 {
			next.owner = sqlstore.NewID()
			t.Exec(`INSERT INTO @owners (id, lease, renewed) VALUES ($1, CAST($2 AS BIGINT) * INTERVAL '1 microsecond', statement_timestamp())`,
				sqlstore.Int(next.owner), sqlstore.Int(db.lease.Microseconds()))
			t.Exec(`DELETE FROM @receipts WHERE slot IN (SELECT slot FROM @receipts WHERE written < now() - INTERVAL '30 days' {skip})`)
		}
		return t.Flush()
	})
	if err != nil {
		return nil, err
	}
	if last != nil && !last.fresh(db.lease) {
		db.link.stumble() // What held this process up may have held up the others.
	}
	l.term.Store(next)
	return next, nil
}

// buryLapsed deletes the other owners whose leases have lapsed, and ends the
// transactions that they left open, where this role may. A Store that has just
// been cut off itself first gives the others time to come back too.
func (db *database) buryLapsed(t sqlstore.Tx) {
	if !db.link.steadyFor(db.lease) {
		return
	}
	t.Exec(`WITH dead AS (DELETE FROM @owners WHERE id IN (SELECT id FROM @owners o WHERE id <> $2 AND `+lapsed+` {skip}) RETURNING id)
SELECT pg_notify($1, ''), (SELECT count(pg_terminate_backend(l.pid)) FROM pg_locks l JOIN pg_stat_activity a USING (pid)
  WHERE l.locktype = 'advisory' AND l.objsubid = 1 AND (CAST(l.classid AS BIGINT) << 32 | CAST(l.objid AS BIGINT)) = dead.id
    AND a.datname = current_database() AND a.usename = current_user AND l.pid <> pg_backend_pid())
FROM dead`, sqlstore.Text(db.channel), sqlstore.Int(db.lessee.marker(db)))
}

// Alive has nothing to add to the macro {alive}.
func (*database) Alive(int64) (bool, error) { return true, nil }

func (db *database) Bury(t sqlstore.Tx, owner int64) (bool, error) {
	var found, expired bool
	look := func() error {
		found, expired = false, false
		t.Query(`SELECT `+lapsed+` FROM @owners o WHERE id = $1`,
			func(r sqlstore.Row) { found, expired = true, r.Int(0) != 0 }, sqlstore.Int(owner))
		return t.Flush()
	}
	err := look()
	if expired {
		db.buryLapsed(t)
		err = look()
	}
	return !found && err == nil, err
}

// resign frees this Store's runs at once. If the server cannot be reached, the
// lease does it.
func (db *database) resign() {
	last, slots := db.lessee.term.Load(), db.receipts.drain()
	if last == nil && len(slots) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	// The first connection may be one that a restart has left dead.
	for range 2 {
		err := db.with(ctx, db.own, func(t *tx) error {
			if last != nil {
				t.Exec(`DELETE FROM @owners WHERE id = $1`, sqlstore.Int(last.owner))
				t.Announce()
			}
			for _, slot := range slots {
				t.Exec(`DELETE FROM @receipts WHERE slot = $1`, sqlstore.Int(slot))
			}
			return t.Flush()
		})
		if !isCut(err) {
			return
		}
		db.own.Reset()
	}
}

// Hold implements [store.Leaser].
func (s *Store) Hold(ctx context.Context, req store.HoldRequest) error {
	return sqlstore.Use(ctx, s.shared, func() error {
		holder, ok := sqlstore.Holder(s.shared, req.Claim)
		if !ok {
			return store.ErrLost
		}
		owner, err := s.db.owner(ctx)
		if err == nil && owner != holder {
			return store.ErrLost
		}
		return err
	})
}
