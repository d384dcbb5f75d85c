package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"
	modernc "modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// session is the connection of Transact, which only the holder of the turn to
// write uses.
type session struct {
	guard      guard
	statements map[string]*sql.Stmt

	mu     sync.Mutex
	pool   *sql.DB
	tx     *sql.Tx
	closed bool
}

func (db *database) Transact(ctx context.Context, do func(*sql.Tx) error, finish func(sqlstore.Tx) error) error {
	s := &db.session
	tx, err := s.begin(context.WithoutCancel(ctx), db)
	if err != nil {
		return err
	}
	defer s.end(tx)
	if err := do(tx); isFault(err) {
		return fmt.Errorf("%w: %w", sqlstore.ErrUnderTx, err)
	} else if err != nil {
		return err
	}
	if s.guard.broken.Load() {
		return sqlstore.ErrTxEnded
	}
	adapter := &sessionTx{session: s, tx: tx}
	if err := finish(adapter); err != nil {
		return err
	}
	if err := adapter.Flush(); err != nil {
		return err
	}
	s.guard.armed.Store(false)
	if err = tx.Commit(); code(err) == lib.SQLITE_CONSTRAINT {
		return sqlstore.Rejected(err) // a deferred foreign key
	}
	return db.committed(db.syncNormal, false, err)
}

// isFault reports whether a statement failed for a reason that is not its own.
func isFault(err error) bool {
	e, ok := errors.AsType[*modernc.Error](err)
	if !ok {
		return false
	}
	switch code(e) {
	case lib.SQLITE_FULL, lib.SQLITE_IOERR, lib.SQLITE_CORRUPT, lib.SQLITE_NOMEM:
		return true
	default:
		return false
	}
}

func (s *session) begin(ctx context.Context, db *database) (*sql.Tx, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, store.ErrClosed
	}
	if err := db.tend(); err != nil {
		return nil, err
	}
	if s.pool == nil {
		s.pool = sql.OpenDB(connector{db: db, guard: &s.guard})
		s.pool.SetMaxOpenConns(1)
		s.statements = map[string]*sql.Stmt{}
	}
	// A statement that outlives a transaction can only be prepared outside one.
	for query, stmt := range s.statements {
		if stmt == nil {
			var err error
			if s.statements[query], err = s.pool.PrepareContext(ctx, dialect.Render(query)); err != nil {
				return nil, err
			}
		}
	}
	tx, err := s.pool.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	s.tx = tx
	s.guard.broken.Store(false)
	s.guard.armed.Store(true)
	return tx, nil
}

func (s *session) end(tx *sql.Tx) {
	_ = tx.Rollback() // Mostly the transaction has ended already.
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tx = nil
}

// close rolls back the transaction of a function that is still running. It does
// not wait long for one that is inside a statement, which can commit nothing.
func (s *session) close() error {
	s.mu.Lock()
	s.closed = true
	pool, tx := s.pool, s.tx
	s.mu.Unlock()
	if pool == nil {
		return nil
	}
	done := make(chan error, 1)
	go func() {
		if tx != nil {
			_ = tx.Rollback()
		}
		done <- pool.Close()
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(time.Second):
		return nil
	}
}

// guard keeps the application from ending the transaction that it is lent.
type guard struct {
	// While armed, every commit turns into a rollback.
	armed atomic.Bool
	// broken is set by any rollback, even one that SQLite made by itself.
	broken atomic.Bool
}

// driverConn is what database/sql uses of the driver's connection.
type driverConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.SessionResetter
	driver.Validator
	modernc.HookRegisterer
}

func (g *guard) wrap(ctx context.Context, c driver.Conn) (driver.Conn, error) {
	conn, ok := c.(driverConn)
	if !ok {
		return nil, errors.Join(errors.New("this version of modernc.org/sqlite has no commit hooks"), c.Close())
	}
	// The store does the waiting, so that Close can end it.
	if _, err := conn.ExecContext(ctx, "PRAGMA busy_timeout = 0", nil); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	conn.RegisterCommitHook(func() int32 {
		if g.armed.Load() {
			return 1
		}
		return 0
	})
	conn.RegisterRollbackHook(func() { g.broken.Store(true) })
	return guardedConn{conn, g}, nil
}

type guardedConn struct {
	driverConn
	guard *guard
}

func (c guardedConn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	tx, err := c.driverConn.BeginTx(ctx, opts)
	if err != nil {
		return nil, err
	}
	return guardedTx{tx, c.guard}, nil
}

type guardedTx struct {
	driver.Tx
	guard *guard
}

func (t guardedTx) Commit() error {
	if t.guard.armed.Load() {
		_ = t.Rollback()
		return sqlstore.ErrTxEnded
	}
	return t.Tx.Commit()
}

// sessionTx runs the store's statements in the application's transaction.
type sessionTx struct {
	session *session
	tx      *sql.Tx
	err     error
}

func (t *sessionTx) Exec(query string, args ...sqlstore.Value) { t.Query(query, nil, args...) }

func (t *sessionTx) Query(query string, each func(sqlstore.Row), args ...sqlstore.Value) {
	if t.err == nil {
		t.err = t.query(query, each, args)
	}
}

func (t *sessionTx) query(query string, each func(sqlstore.Row), args []sqlstore.Value) error {
	values := make([]any, len(args))
	for i, arg := range args {
		values[i] = arg.Driver(false)
	}
	var rows *sql.Rows
	var err error
	if stmt := t.session.statements[query]; stmt != nil {
		rows, err = t.tx.Stmt(stmt).Query(values...)
	} else {
		t.session.statements[query] = nil
		rows, err = t.tx.Query(dialect.Render(query), values...)
	}
	if err != nil {
		return err
	}
	defer rows.Close()
	for each != nil && rows.Next() {
		row, err := sqlx.SliceScan(rows)
		if err != nil {
			return err
		}
		each(sqlstore.DriverRow(row))
	}
	return errors.Join(rows.Err(), rows.Close())
}

func (t *sessionTx) Insert(query string, num *int64, args ...sqlstore.Value) {
	t.Query(query+" RETURNING num", func(r sqlstore.Row) { *num = r.Int(0) }, args...)
}

func (t *sessionTx) Flush() error { return t.err }
func (*sessionTx) Exclude(string) {}
func (*sessionTx) Announce()      {}
