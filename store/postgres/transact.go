package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// session is the transaction of one Transact. It is the driver's transaction
// too, so that it decides what a Commit does.
type session struct {
	db      *database
	receipt receipt
	tx      *tx
	// finish is set once the application's function has returned.
	finish  func(sqlstore.Tx) error
	inDoubt bool
	// cut is set if the connection was gone before the rollback.
	cut atomic.Bool
	// unwatch stops Close from cutting the connection.
	unwatch func() bool
}

type sessionKey struct{}

func (db *database) Transact(ctx context.Context, do func(*sql.Tx) error, finish func(sqlstore.Tx) error) error {
	select {
	case db.seats <- struct{}{}:
		defer func() { <-db.seats }()
	case <-ctx.Done():
		return ctx.Err()
	case <-db.life.Done():
		return store.ErrClosed
	}
	s := &session{db: db, receipt: db.receipts.take()}
	err := s.run(ctx, do, finish)
	if err = db.conclude(s.receipt, s.inDoubt, err); isCut(err) {
		// By the convention of database/sql, this says that nothing was done.
		return fmt.Errorf("%w: %w", driver.ErrBadConn, err)
	}
	return err
}

func (s *session) run(ctx context.Context, do func(*sql.Tx) error, finish func(sqlstore.Tx) error) error {
	// The caller's context ends the wait for a connection, and nothing after it.
	waiting, cancel := context.WithCancel(s.db.life)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	conn, err := s.db.sessions.Conn(waiting)
	if err != nil {
		if !errors.As(err, new(*pgconn.ConnectError)) {
			return cmp.Or(ctx.Err(), err) // such as a pool that the application has closed
		}
		return s.db.observe(nil, err)
	}
	defer conn.Close()
	tx, err := conn.BeginTx(context.WithValue(s.db.life, sessionKey{}, s), nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // Mostly the transaction has ended already.
	if err := do(tx); err != nil {
		_ = tx.Rollback()
		return s.blame(ctx, err)
	}
	s.finish = finish
	if err = tx.Commit(); errors.Is(err, sql.ErrTxDone) {
		return sqlstore.ErrTxEnded
	}
	return err
}

// blame marks the error of the application's function if the database caused it.
func (s *session) blame(ctx context.Context, err error) error {
	// pgx also closes a connection to stop a statement whose context has ended.
	stopped := ctx.Err() != nil || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
	switch code := sqlState(err); {
	case s.cut.Load() && !stopped:
		return fmt.Errorf("%w: %w", sqlstore.ErrUnderTx, cutError{err})
	case slices.Contains(faultCodes, code):
		return fmt.Errorf("%w: %w", sqlstore.ErrUnderTx, err)
	default:
		return err
	}
}

// faultCodes are a full disk, no memory, an I/O error, damaged data and a damaged index.
var faultCodes = []string{"53100", "53200", "58030", "XX001", "XX002"}

func (s *session) begin() error {
	t := s.tx
	t.Exec(`BEGIN ISOLATION LEVEL READ COMMITTED`)
	t.Exec(`SELECT pg_advisory_xact_lock_shared($1)`, sqlstore.Int(s.db.lessee.marker(s.db)))
	s.receipt.write(t)
	// A COMMIT has to run the query of a cursor that is held, and this one fails.
	// So until the store closes it, no statement can commit the transaction.
	t.Exec(`DECLARE durable_guard CURSOR WITH HOLD FOR
SELECT CAST('a step must not commit its transaction' || left(CAST(random() AS TEXT), 0) AS INTEGER)`)
	if err := t.Flush(); err != nil {
		t.rollBack()
		return err
	}
	t.lent = true
	socket := t.conn.PgConn().Conn()
	s.unwatch = context.AfterFunc(s.db.life, func() { _ = socket.Close() })
	return nil
}

func (s *session) Commit() error {
	defer s.Rollback() //nolint:errcheck // It never fails.
	t := s.tx
	if s.finish == nil || !t.conn.IsClosed() && t.conn.PgConn().TxStatus() == 'I' {
		return sqlstore.ErrTxEnded
	}
	t.Exec(`CLOSE durable_guard`)
	// Deferred checks run now, so that their errors are not taken for the store's.
	t.Exec(`SET CONSTRAINTS ALL IMMEDIATE`)
	// The function may take any time, but from here on silence is a lost connection.
	sound := false
	t.Query(planning+`, set_config('idle_in_transaction_session_timeout', $1, true)`,
		func(sqlstore.Row) { sound = true }, milliseconds(s.db.idleTimeout()))
	if err := s.finish(t); err != nil || t.err != nil {
		if err = cmp.Or(err, t.err); !sound {
			return unsound(err)
		}
		return err
	}
	t.Exec(`COMMIT`)
	s.inDoubt = isCut(t.Flush())
	return t.err
}

// unsound explains why the application's part of a transaction cannot be committed.
func unsound(err error) error {
	switch code := sqlState(err); {
	case code == "", isCut(err), slices.Contains(faultCodes, code):
		return err
	case code == invalidCursorName:
		return sqlstore.ErrTxEnded
	case code == inFailedTransaction:
		return sqlstore.Rejected(errors.New("one of its statements failed; return that error, or roll back to a savepoint"))
	default:
		return sqlstore.Rejected(err)
	}
}

func (s *session) Rollback() error {
	s.cut.Store(s.tx.conn.IsClosed())
	s.tx.rollBack()
	if !s.unwatch() {
		_ = s.tx.conn.Close(s.db.life) // Its socket is closed, so the pool must not keep it.
	}
	return nil
}

// guardedConnector makes connections whose transactions are sessions.
type guardedConnector struct{ driver.Connector }

func (c guardedConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return guardedConn{conn.(*stdlib.Conn)}, nil
}

type guardedConn struct{ *stdlib.Conn }

func (c guardedConn) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	s := ctx.Value(sessionKey{}).(*session)
	s.tx = &tx{db: s.db, ctx: s.db.life, conn: c.Conn.Conn()}
	if err := s.begin(); err != nil {
		return nil, err
	}
	return s, nil
}

// ended reports whether a ROLLBACK has got through, after which each statement
// would commit by itself.
func (c guardedConn) ended() bool { return c.Conn.Conn().PgConn().TxStatus() == 'I' }

func (c guardedConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if c.ended() {
		return nil, sqlstore.ErrTxEnded
	}
	return c.Conn.ExecContext(ctx, query, args)
}

func (c guardedConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if c.ended() {
		return nil, sqlstore.ErrTxEnded
	}
	return c.Conn.QueryContext(ctx, query, args)
}
