package sqlite

import (
	"context"
	"errors"
	"os"
	"time"

	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqliteconn"
	"github.com/durable/durable/store/internal/sqlstore"
)

// longestPause ends Compact's wait for the reads that began before it, after about as long in all.
const longestPause = 10 * time.Second

// Compact implements [store.Compactor] with SQLite's VACUUM. That rewrites the application's
// tables too, and may renumber the rowids of one that has no INTEGER PRIMARY KEY.
func (s *Store) Compact(ctx context.Context, _ store.CompactRequest) (freed int64, err error) {
	var before int64
	err = sqlstore.InTurn(ctx, s.shared, func() error {
		before = s.db.size()
		return s.alone(ctx, s.db.vacuum)
	})
	if err != nil {
		return 0, err
	}
	// The file shrinks when the log is moved into it, which a read of the old pages prevents.
	// Others write between the attempts.
	for pause := 20 * time.Millisecond; pause < longestPause; pause *= 2 {
		var busy bool
		err := sqlstore.InTurn(ctx, s.shared, func() error {
			return sqlstore.Use(ctx, s.shared, func() error {
				if err := s.db.tend(); err != nil {
					return err
				}
				err := s.db.checkpoint()
				if busy = s.db.Transient(err); busy {
					return nil
				}
				freed = max(0, before-s.db.size())
				return err
			})
		})
		if err != nil || !busy {
			return freed, err
		}
		select {
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-time.After(pause):
		}
	}
	return 0, s.db.Describe(errors.New("it has been rewritten, but cannot shrink while a long read or transaction is open; end that, and compact again"))
}

// vacuum is called by the holder of the turn. The writer would keep the new file in memory,
// and could not be interrupted.
func (db *database) vacuum(conn *sqliteconn.Conn) error {
	if err := db.tend(); err != nil {
		return err
	}
	for _, pragma := range db.pragmas() {
		conn.Exec("PRAGMA " + pragma)
	}
	conn.Exec("PRAGMA synchronous = FULL")
	if db.vfs != "" {
		conn.Exec("PRAGMA temp_store = MEMORY")
	}
	conn.Exec("VACUUM")
	err := db.committed(false, false, conn.End())
	if code(err) == lib.SQLITE_FULL {
		_ = db.checkpoint() // The unfinished copy in the log would keep the disk full.
	}
	return err
}

// size returns the bytes that the database and its log take on the disk.
func (db *database) size() (total int64) {
	for _, name := range [...]string{db.path, db.path + "-wal"} {
		if info, err := os.Stat(name); err == nil && db.vfs == "" {
			total += info.Size()
		}
	}
	return total
}
