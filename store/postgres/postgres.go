// Package postgres keeps runs in PostgreSQL, for workers on many hosts.
//
//	s, err := postgres.Open(ctx, os.Getenv("DATABASE_URL"))
//	...
//	engine, err := durable.New(s)
//
// Its tables are named durable_*, and it creates them on first use. A process
// owns its runs under a lease that it renews in the background. When the server
// cannot be reached, calls wait and try again until their context ends or the
// Store is closed.
package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// Store is a PostgreSQL database of runs. It implements [store.Store] and every
// optional interface of that package, and is safe for concurrent use.
type Store struct {
	*shared
	db *database
}

type shared = sqlstore.Store

var _ interface {
	store.Store
	store.Signaler
	store.Dispatcher
	store.Scheduler
	store.Watcher
	store.Tracker
	store.Syncer
	store.Leaser
	store.Transactor
	store.Maintainer
} = (*Store)(nil)

// Option is a setting of [Open] and [New].
type Option func(*options)

type options struct {
	schema                string
	mustExist, keepFormat bool
	noListen              bool
	lease                 time.Duration
	primary               *primary
}

const (
	defaultLease = 4 * time.Second
	minLease     = 100 * time.Millisecond
	maxLease     = 24 * time.Hour
)

// Schema keeps the tables in the named schema, which is created if need be. The
// name is taken as it is, capitals included. The default is the first schema of
// the connection's search path.
func Schema(name string) Option { return func(o *options) { o.schema = name } }

// MustExist makes it an error if the store's tables are not there, instead of
// creating them.
func MustExist() Option { return func(o *options) { o.mustExist = true } }

// KeepFormat leaves the tables of an older release as they are, so that its programs
// can go on using them. The store can then be read and not changed. Without it, opening
// upgrades the tables, after which only this release and later ones can use them.
func KeepFormat() Option { return func(o *options) { o.keepFormat = true } }

// Lease sets how long this process keeps its runs after it was last heard from,
// between 100 ms and a day. The default is four seconds. A longer lease rides
// out longer pauses, and leaves the runs of a killed process waiting longer. A
// step may take any time: the lease is renewed while it runs.
func Lease(d time.Duration) Option { return func(o *options) { o.lease = d } }

// NoListen keeps the Store from using LISTEN, which a pooler in transaction mode, such as
// PgBouncer, would leave on a connection that it lends to other clients. Work that another
// process records is then seen within half a second. For [Open], listen=off in the address
// does the same.
func NoListen() Option { return func(o *options) { o.noListen = true } }

// Open connects to the database that url names, as a postgres:// URL or as
// key=value pairs, with the settings that [pgxpool.ParseConfig] describes. It
// fails if the server cannot be reached now. ctx bounds the opening alone.
func Open(ctx context.Context, url string, opts ...Option) (*Store, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		// The parser's message may quote the password.
		return nil, errors.New("durable: cannot parse the PostgreSQL address, or read a file that it names; " +
			"write it as postgres://user:password@host:5432/database, with special characters percent-encoded")
	}
	if !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = max(config.MaxConns, 10)
	}
	// This setting is the Store's, and a server would refuse it.
	listen := config.ConnConfig.RuntimeParams["listen"]
	delete(config.ConnConfig.RuntimeParams, "listen")
	o := options{lease: defaultLease, primary: new(primary)}
	switch strings.ToLower(listen) {
	case "", "on", "true", "yes", "1":
	case "off", "false", "no", "0":
		o.noListen = true
	default:
		return nil, errors.New("durable: listen in the PostgreSQL address must be on or off")
	}
	o.primary.insist(config)
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		return nil, fmt.Errorf("durable: cannot open PostgreSQL: %w", err)
	}
	s, err := newStore(ctx, pool, o, opts)
	if err != nil {
		pool.Close()
		return nil, err
	}
	s.db.ownsPool = true
	return s, nil
}

// New is [Open] with the application's own pool, which the Store never closes.
//
// The pool serves [Store.DB] and TxStep. For its own statements the Store opens
// up to six more connections with the pool's settings, so that a busy pool can
// neither hold up checkpoints nor let the lease lapse. If it finds that a failover has
// left it on a standby, it resets the pool.
func New(ctx context.Context, pool *pgxpool.Pool, opts ...Option) (*Store, error) {
	return newStore(ctx, pool, options{lease: defaultLease, primary: new(primary)}, opts)
}

func newStore(ctx context.Context, pool *pgxpool.Pool, o options, opts []Option) (*Store, error) {
	for _, opt := range opts {
		if opt != nil {
			opt(&o)
		}
	}
	switch {
	case pool == nil:
		return nil, errors.New("durable: postgres.New needs a pool, not nil")
	case o.lease < minLease || o.lease > maxLease:
		return nil, fmt.Errorf("durable: a lease of %v is not between %v and %v", o.lease, minLease, maxLease)
	case len(o.schema) > 63 || !utf8.ValidString(o.schema) || strings.ContainsRune(o.schema, 0):
		return nil, fmt.Errorf("durable: %.80q cannot name a schema; use up to 63 bytes of UTF-8", o.schema)
	}
	db, err := newDatabase(pool, o)
	if err != nil {
		return nil, fmt.Errorf("durable: cannot open PostgreSQL: %w", err)
	}
	if err := db.setUp(ctx); err != nil {
		_ = db.Close()
		return nil, fmt.Errorf("durable: cannot open %s: %w", db.name, err)
	}
	return &Store{shared: sqlstore.New(db, sqlstore.Config{MaxPause: min(o.lease/16, 250*time.Millisecond), ReadOnly: db.old}), db: db}, nil
}

// DB returns a handle on the pool for the application's own statements. The
// Store closes the handle. [Schema] does not change its search path.
func (s *Store) DB() *sql.DB { return s.db.app }

// Check implements [store.Maintainer]. It checks that the store's tables agree
// with each other. Damage to the server's files is for pg_amcheck to find.
func (s *Store) Check(ctx context.Context, _ store.CheckRequest) ([]string, error) {
	return sqlstore.Check(ctx, s.shared)
}

// Backup returns an error that wraps [errors.ErrUnsupported]: use pg_dump.
func (s *Store) Backup(ctx context.Context, _ store.BackupRequest) error {
	if err := sqlstore.Use(ctx, s.shared, func() error { return nil }); err != nil {
		return err
	}
	return fmt.Errorf("durable: back up a PostgreSQL database with pg_dump: %w", errors.ErrUnsupported)
}
