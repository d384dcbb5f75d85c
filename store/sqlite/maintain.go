package sqlite

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqliteconn"
	"github.com/durable/durable/store/internal/sqlstore"
)

// Check implements [store.Maintainer]. It reads the whole file, the
// application's tables too, and then checks that the store's tables agree.
func (s *Store) Check(ctx context.Context, _ store.CheckRequest) ([]string, error) {
	var faults []string
	err := s.alone(ctx, func(conn *sqliteconn.Conn) error {
		faults = nil
		conn.Query("PRAGMA integrity_check", func(r sqlstore.Row) {
			if line := string(r.Bytes(0)); line != "ok" {
				faults = append(faults, strings.Split(strings.TrimPrefix(line, "*** in database main ***\n"), "\n")...)
			}
		})
		// That check follows the pages of a long value without reading them.
		conn.Query(`SELECT (SELECT count(*) FROM durable_large WHERE NOT json_valid(value))
  + (SELECT count(*) FROM durable_steps WHERE output <> '' AND NOT json_valid(output) OR detail <> '' AND NOT json_valid(detail))`, func(r sqlstore.Row) {
			if n := r.Int(0); n > 0 {
				faults = append(faults, fmt.Sprintf("%d stored values are not JSON", n))
			}
		})
		return conn.Flush()
	})
	if err == nil && len(faults) == 0 {
		faults, err = sqlstore.Check(ctx, s.shared)
	}
	if damaged(err) || code(err) == lib.SQLITE_NOTADB {
		return append(faults, err.Error()), nil
	}
	return faults, err
}

// alone runs a long read on a new connection, which has nothing cached and keeps
// no other read waiting. Close interrupts it.
func (s *Store) alone(ctx context.Context, fn func(*sqliteconn.Conn) error) error {
	return sqlstore.Use(ctx, s.shared, func() error {
		conn, err := s.db.connect()
		if err != nil {
			return err
		}
		done, stopped := make(chan struct{}), make(chan error)
		go func() {
			var cause error
			select {
			case <-done:
			case <-ctx.Done():
				cause = ctx.Err()
			case <-sqlstore.Closing(s.shared):
				cause = store.ErrClosed
			}
			conn.Interrupt()
			stopped <- cause
		}()
		err = fn(conn)
		close(done)
		return cmp.Or(<-stopped, err, conn.Close())
	})
}

// Backup implements [store.Maintainer]. The copy holds the application's tables
// too, and is private to its owner. Runs that were being executed read as
// interrupted in it.
func (s *Store) Backup(ctx context.Context, req store.BackupRequest) error {
	if err := sqlstore.Use(ctx, s.shared, func() error { return nil }); err != nil {
		return err
	}
	if err := refuseURL(req.Path); err != nil {
		return err
	}
	if err := s.backup(ctx, req.Path); err != nil {
		return fmt.Errorf("durable: cannot back up to %q: %w", req.Path, err)
	}
	return nil
}

func (s *Store) backup(ctx context.Context, path string) error {
	if path == "" {
		return errors.New("the path is empty")
	}
	// A leftover journal would be played into the copy when it is first opened.
	for _, name := range [...]string{path, path + "-wal", path + "-journal"} {
		if exists(name) {
			return fmt.Errorf("%s: %w; choose a new name", name, fs.ErrExist)
		}
	}
	folder, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return err
	}
	// The copy gets its name only when it is whole, so a crash leaves no half.
	temp, err := os.CreateTemp(folder, ".durable-backup-*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name()) //nolint:errcheck // It is gone if it was renamed.
	err = s.alone(ctx, func(conn *sqliteconn.Conn) error { return conn.CopyTo(temp.Name()) })
	if err = cmp.Or(err, markAsBackup(temp), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	if err := publish(temp.Name(), path); err != nil {
		return err
	}
	syncFolder(folder)
	return nil
}

func syncFolder(path string) {
	if folder, err := os.Open(path); err == nil {
		defer folder.Close()
		_ = folder.Sync() // Not every system can sync a folder.
	}
}

// publish gives a file a name that no file has.
func publish(from, to string) error {
	err := os.Link(from, to)
	if err == nil || errors.Is(err, fs.ErrExist) {
		return err
	}
	// The file system has no hard links, so the name is reserved first.
	reserved, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err = cmp.Or(reserved.Close(), os.Rename(from, to)); err != nil {
		_ = os.Remove(to)
	}
	return err
}
