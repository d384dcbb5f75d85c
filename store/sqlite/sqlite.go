// Package sqlite keeps runs in one SQLite file, which any number of processes on
// one machine may share. durable.Open uses it with the default options.
//
// The file may be the application's own database: the store's tables are named
// durable_*, and it leaves the rest alone. Beside the file are SQLite's -wal and
// -shm files and, while a process owns runs, a folder of lock files whose name
// ends in -owners. The file must be on a local disk.
package sqlite

import (
	"database/sql"
	"fmt"
	"time"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// Store is a SQLite database of runs. It implements [store.Store],
// [store.Signaler], [store.Dispatcher], [store.Scheduler], [store.Watcher],
// [store.Tracker], [store.Syncer], [store.Transactor], [store.Maintainer] and
// [store.Compactor], and is safe for concurrent use.
type Store struct {
	*shared
	db    *database
	watch watcher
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
	store.Transactor
	store.Maintainer
	store.Compactor
} = (*Store)(nil)

// Option is a setting of [Open].
type Option func(*options)

type options struct {
	syncNormal, mustExist, keepFormat bool
	vfs                               string
}

// SyncNormal makes commits several times faster by not waiting for the disk. A
// crash of the process still loses nothing. A power cut or a crash of the
// operating system may lose the last commits, whose steps then run again; it
// does not damage the file. The mark of an AtMostOnce step, an owed undo and the
// seed of an idempotency key are still synced first. durable.SyncWithin bounds the loss.
func SyncNormal() Option { return func(o *options) { o.syncNormal = true } }

// MustExist makes [Open] create no file, folder or table. A missing file gives
// an error that wraps [io/fs.ErrNotExist], and a database without the store's
// tables is an error too.
func MustExist() Option { return func(o *options) { o.mustExist = true } }

// KeepFormat leaves the tables of an older release as they are, so that its programs
// can go on using them. The store can then be read and not changed. Without it, opening
// upgrades the tables, after which only this release and later ones can use them.
func KeepFormat() Option { return func(o *options) { o.keepFormat = true } }

// VFS reads and writes the database through a file system that was registered
// with the driver under this name, as by modernc.org/sqlite/vfs.Register. The
// path is then that file system's. Only this process may use the database, and
// the store touches no file of the operating system.
func VFS(name string) Option { return func(o *options) { o.vfs = name } }

// Open opens the database at path, creating it and its folders if need be, for
// their owner alone. The path is a file name, never a URI. ":memory:" gives a
// database that only the returned Store can see, and that ends with it.
//
// A file that is not a database, has a newer format, or lies beside the log of
// another file is refused untouched. So is a URL.
func Open(path string, opts ...Option) (*Store, error) {
	var o options
	for _, opt := range opts {
		if opt != nil {
			opt(&o)
		}
	}
	if err := refuseURL(path); err != nil && o.vfs == "" {
		return nil, err
	}
	db, err := openDatabase(path, o)
	if err != nil {
		return nil, fmt.Errorf("durable: cannot open %q: %w", path, advise(err))
	}
	return newStore(db), nil
}

func newStore(db *database) *Store {
	return &Store{
		shared: sqlstore.New(db, sqlstore.Config{OneWriter: true, Log: &db.log, Lazy: db.syncNormal, MaxPause: 4 * time.Millisecond, ReadOnly: db.old}),
		db:     db,
	}
}

// DB returns a handle for the application's own statements, which the Store
// closes. Foreign keys are enforced, and a transaction takes the write lock at
// its start unless it is read-only. A [time.Time] is stored as text that SQLite's
// date functions read.
//
// SQLite has one writer at a time, so a write through the handle fails if it has
// waited five seconds for another. That is the fate of a write from inside a
// TxStep, which must use the step's transaction. Reads never wait.
func (s *Store) DB() *sql.DB { return s.db.app }
