package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/durable/durable/store/internal/sqlstore"
)

// database is the [sqlstore.Backend] for PostgreSQL.
type database struct {
	// old means that the tables have been left in an older format.
	old bool
	options
	// name says which database this is in errors, without the password.
	name    string
	dialect *sqlstore.Dialect
	// channel carries the schema's notifications, and sender marks this Store's.
	channel, sender string

	// pool is the application's. own serves the store's statements, and side the
	// lease and the listener.
	pool, own, side *pgxpool.Pool
	ownsPool        bool
	app, sessions   *sql.DB
	// seats bounds the Transacts, so that they leave DB a connection.
	seats chan struct{}

	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup

	link     link
	lessee   lessee
	receipts receipts
	listener listener
}

func newDatabase(pool *pgxpool.Pool, o options) (*database, error) {
	config := pool.Config()
	db := &database{
		options: o, pool: pool,
		name:     fmt.Sprintf("PostgreSQL database %q on %s", config.ConnConfig.Database, config.ConnConfig.Host),
		sender:   strconv.FormatInt(sqlstore.NewID(), 36),
		seats:    make(chan struct{}, max(1, config.MaxConns-1)),
		lessee:   lessee{turn: make(chan struct{}, 1)},
		listener: listener{news: make(chan struct{}, 1)},
	}
	var err error
	if db.own, err = db.siblingPool(4); err != nil {
		return nil, err
	}
	if db.side, err = db.siblingPool(2); err != nil {
		db.own.Close()
		return nil, err
	}
	db.life, db.end = context.WithCancel(context.Background())
	db.link.ctx, db.link.cancel = context.WithCancel(db.life)
	db.app = stdlib.OpenDBFromPool(pool)
	db.sessions = sql.OpenDB(guardedConnector{stdlib.GetPoolConnector(pool)})
	db.sessions.SetMaxIdleConns(0)
	return db, nil
}

func (db *database) siblingPool(size int32) (*pgxpool.Pool, error) {
	config := db.pool.Config()
	db.primary.insist(config)
	config.MaxConns, config.MinConns, config.MinIdleConns = size, 0, 0
	config.ConnConfig.OnNotification = nil
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = 10 * time.Second
	}
	return pgxpool.NewWithConfig(context.Background(), config)
}

// planning makes plans independent of statistics, which are always out of date
// for a queue. Every statement is written for one index. The settings last for a
// transaction, so that a pooler can share the connection.
const planning = `SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
  set_config('plan_cache_mode', 'force_generic_plan', true), set_config('jit', 'off', true)`

// with lends fn a connection of a pool.
func (db *database) with(ctx context.Context, pool *pgxpool.Pool, fn func(*tx) error) error {
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return db.observe(nil, err)
	}
	defer conn.Release()
	t := &tx{db: db, ctx: ctx, conn: conn.Conn()}
	defer t.rollBack()
	return fn(t)
}

func (db *database) Read(ctx context.Context, snapshot bool, fn func(sqlstore.Tx) error) error {
	reading := db.link.context()
	if ctx.Done() != nil {
		var cancel context.CancelFunc
		reading, cancel = context.WithCancel(reading)
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
	}
	err := db.with(reading, db.own, func(t *tx) error {
		if snapshot {
			t.Exec(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`)
			t.Exec(planning)
		} else {
			t.opening = planning
		}
		return fn(t)
	})
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

func (db *database) Write(lazy bool, fn func(sqlstore.Tx) error) error {
	receipt := db.receipts.take()
	var inDoubt bool
	err := db.with(db.link.context(), db.own, func(t *tx) error {
		t.Exec(`BEGIN ISOLATION LEVEL READ COMMITTED`)
		// The short wait for locks breaks deadlocks sooner than the server would.
		// The other limit takes the locks away from a process that is frozen.
		t.Exec(planning+`, set_config('lock_timeout', $1, true), set_config('idle_in_transaction_session_timeout', $2, true),
  pg_advisory_xact_lock_shared($3)`,
			milliseconds(db.lockTimeout()), milliseconds(db.idleTimeout()), sqlstore.Int(db.lessee.marker(db)))
		if lazy {
			t.Exec(`SET LOCAL synchronous_commit = off`)
		}
		receipt.write(t)
		if err := fn(t); err != nil || t.err != nil {
			return cmp.Or(err, t.err)
		}
		t.Exec(`COMMIT`)
		inDoubt = isCut(t.Flush())
		return t.err
	})
	if err == nil {
		db.wrote()
	}
	return db.conclude(receipt, inDoubt, err)
}

// lockTimeout varies, so that of two who wait for each other one gives up first.
func (*database) lockTimeout() time.Duration {
	return 150*time.Millisecond + rand.N(200*time.Millisecond)
}

// idleTimeout is how long the server lets a silent client hold a run's lock.
func (db *database) idleTimeout() time.Duration { return max(db.lease, defaultLease) }

func milliseconds(d time.Duration) sqlstore.Value {
	return sqlstore.Text(strconv.FormatInt(d.Milliseconds(), 10))
}

func (db *database) Exec(_ bool, query string, args ...sqlstore.Value) (changed int64, err error) {
	values, err := driverValues(args)
	if err != nil {
		return 0, err
	}
	err = db.with(db.link.context(), db.own, func(t *tx) error {
		tag, err := t.conn.Exec(t.ctx, db.dialect.Render(query), values...)
		changed = tag.RowsAffected()
		return db.misdirected(db.observe(t.conn, err))
	})
	return changed, err
}

func (db *database) Describe(err error) error { return fmt.Errorf("durable: %s: %w", db.name, err) }

func (db *database) Abort() { db.end() }

func (db *database) Close() error {
	db.end()
	db.background.Wait()
	db.resign()
	done := make(chan error, 1)
	go func() {
		err := errors.Join(db.sessions.Close(), db.app.Close())
		db.own.Close()
		db.side.Close()
		if db.ownsPool {
			db.pool.Close()
		}
		done <- err
	}()
	// A pool waits for its connections, and the application may never return one.
	select {
	case err := <-done:
		return err
	case <-time.After(time.Second):
		return nil
	}
}
