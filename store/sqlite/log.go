package sqlite

import (
	"cmp"
	"fmt"
	"sync"

	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/store/internal/sqliteconn"
	"github.com/durable/durable/store/internal/sqlstore"
)

// walLog is the [sqlstore.Log]. It syncs the WAL beside the writer, without the write lock.
//
// After a sync has failed, Linux takes the pages for written, and the next sync succeeds
// without them. A power cut would then lose all that follows them in the WAL. So nothing
// more is written until a checkpoint has moved the WAL into the database.
type walLog struct {
	db *database
	// conn belongs to whoever has set syncing.
	conn *sqliteconn.Conn

	mu sync.Mutex
	// written numbers the commits, and those up to synced are on disk.
	written, synced int64
	// syncing, if set, is closed when the sync in flight ends.
	syncing chan struct{}
	// failure is that of the commits above failedFrom and up to failedTo. torn means
	// that no checkpoint has come since.
	failure              error
	failedFrom, failedTo int64
	torn                 bool
}

// Written implements [sqlstore.Log].
func (l *walLog) Written() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.written
}

// Sync implements [sqlstore.Log].
func (l *walLog) Sync(commit int64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.awaitLocked(commit)
}

func (l *walLog) awaitLocked(commit int64) error {
	for {
		switch {
		case l.failedFrom < commit && commit <= l.failedTo:
			return l.failure
		case commit <= l.synced:
			return nil
		case l.syncing != nil:
			l.awaitSyncLocked()
		default:
			if err := l.syncLocked(); err != nil {
				return err
			}
		}
	}
}

func (l *walLog) awaitSyncLocked() {
	done := l.syncing
	l.mu.Unlock()
	<-done
	l.mu.Lock()
}

func (l *walLog) syncLocked() error {
	upTo := l.written
	l.syncing = make(chan struct{})
	l.mu.Unlock()
	err := l.open()
	var failure error
	if err == nil {
		failure = l.conn.SyncLog()
		err = cmp.Or(l.db.presence.glance(), failure)
	}
	l.mu.Lock()
	close(l.syncing)
	if l.syncing = nil; err == nil {
		l.synced = max(l.synced, upTo)
	} else if failure != nil {
		l.failLocked(failure)
	}
	return err
}

// open gives the log a connection that has it open.
func (l *walLog) open() error {
	if l.conn != nil {
		return nil
	}
	conn, err := l.db.connect()
	if err != nil {
		return err
	}
	conn.Query("PRAGMA schema_version", func(sqlstore.Row) {})
	if err := conn.End(); err != nil {
		_ = conn.Close()
		return err
	}
	l.conn = conn
	return nil
}

func (l *walLog) failLocked(err error) {
	if l.failure == nil {
		l.failedFrom = l.synced
	}
	l.failure, l.failedTo, l.torn = fmt.Errorf("its log could not be synced: %w", err), l.written, true
}

// committed counts a commit that ended with err, and returns its outcome. wrote means
// that it is known to have written a page.
func (l *walLog) committed(lazy, wrote bool, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	pending := l.synced < l.written
	if err != nil {
		if pending && code(err) == lib.SQLITE_IOERR {
			l.failLocked(err) // It may have been a sync, of the lazy commits too.
		}
		return err
	}
	l.written++
	// This commit rests on those that the sync in flight covers.
	if !lazy && l.syncing != nil {
		l.awaitSyncLocked()
	}
	switch {
	case l.torn:
		l.failedTo = l.written
		return fmt.Errorf("%w: %w", sqlstore.ErrInDoubt, l.failure)
	case lazy:
	case wrote || !pending:
		l.synced = l.written
	default:
		// SQLite may have synced nothing, and the answer may rest on a lazy commit.
		if err := l.awaitLocked(l.written); err != nil {
			return fmt.Errorf("%w: %w", sqlstore.ErrInDoubt, err)
		}
	}
	return nil
}

// heal makes the log fit to be written to after a failed sync. The caller has the turn.
func (l *walLog) heal() error {
	l.mu.Lock()
	torn := l.torn
	l.mu.Unlock()
	if !torn {
		return nil
	}
	if err := l.db.checkpoint(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.synced, l.torn = l.written, false
	return nil
}
