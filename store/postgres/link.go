package postgres

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// link is the state of the way to the server.
type link struct {
	mu sync.Mutex
	// ctx is that of the statements in flight.
	ctx    context.Context
	cancel context.CancelFunc
	// down is set from a failure to connect until the next success, at restored.
	down     bool
	restored time.Time
}

func (l *link) context() context.Context {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ctx
}

// reconnect gives up the statements in flight, to try them again on new
// connections. A network that drops packets would keep them for many minutes.
func (db *database) reconnect() {
	l := &db.link
	l.mu.Lock()
	l.cancel()
	l.ctx, l.cancel = context.WithCancel(db.life)
	l.down = true
	l.mu.Unlock()
	db.own.Reset()
}

func (l *link) stumble() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.restored = time.Now()
}

func (l *link) fail() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = true
}

// steadyFor reports whether the server has been within reach for some time.
func (l *link) steadyFor(d time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.down && time.Since(l.restored) >= d
}

// cutError is the loss of a connection, or a failure to make one, that waiting
// may cure.
type cutError struct{ error }

func (e cutError) Unwrap() error { return e.error }

func isCut(err error) bool { return errors.As(err, new(cutError)) }

// observe classifies the outcome of a round trip, or with a nil conn of an
// attempt to get a connection.
func (db *database) observe(conn *pgx.Conn, err error) error {
	l := &db.link
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.down {
			l.down, l.restored = false, time.Now()
		}
		return nil
	}
	switch code := sqlState(err); {
	case conn != nil && !conn.IsClosed() && !errors.Is(err, context.Canceled):
		return err
	case conn == nil && code != "" && !strings.HasPrefix(code, "08") && !strings.HasPrefix(code, "57P") && code != tooManyConnections:
		return err // such as a wrong password
	case conn == nil && !errors.Is(err, context.Canceled):
		l.fail()
	}
	return cutError{err}
}

// The SQLSTATE codes that the store acts on.
const (
	serializationFailure = "40001"
	deadlockDetected     = "40P01"
	lockNotAvailable     = "55P03"
	queryCanceled        = "57014"
	tooManyConnections   = "53300"
	invalidCursorName    = "34000"
	inFailedTransaction  = "25P02"
	readOnlyTransaction  = "25006"
)

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

func (*database) Transient(err error) bool {
	code := sqlState(err)
	return isCut(err) || code == serializationFailure || code == deadlockDetected || code == lockNotAvailable
}

// nap waits, and reports whether the Store is still open.
func (db *database) nap(d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-db.life.Done():
		return false
	}
}
