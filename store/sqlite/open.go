package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store/internal/ownerlock"
	"github.com/durable/durable/store/internal/sqliteconn"
	"github.com/durable/durable/store/internal/sqlstore"
)

const memoryPath = ":memory:"

var dialect = &sqlstore.Dialect{
	Argument:  "?",
	IndexHint: "INDEXED BY ",
	Macros: map[string]string{
		"text":      "TEXT",
		"raw":       "TEXT",
		"blob":      "BLOB",
		"serial":    "INTEGER PRIMARY KEY",
		"rising":    "INTEGER PRIMARY KEY AUTOINCREMENT",
		"clustered": "WITHOUT ROWID",
		"alive":     "1",
	},
}

var errReplaced = errors.New("it was replaced while it was being opened; try again")

func openDatabase(path string, o options) (*database, error) {
	db := newDatabase(path, o)
	err := db.locate()
	if err == nil {
		err = db.prepare()
	}
	if err == nil && db.vfs == "" {
		// Only if the writer's file still has the name afterwards is it the one that is watched.
		if err = db.presence.watch(db.path); db.replaced() {
			err = errReplaced
		}
	}
	if err != nil {
		_ = db.Close()
		return nil, err
	}
	return db, nil
}

// replaced does not judge a file that was empty: FAT on macOS renumbers it when it is written.
func (db *database) replaced() bool { return db.hadData && db.writer.Moved() }

// locate settles where the database and its owners are.
func (db *database) locate() error {
	switch {
	case db.name == "":
		return errors.New(`the path is empty; name a file, or ":memory:"`)
	case strings.ContainsRune(db.name, 0):
		return errors.New("the path holds a NUL byte")
	case db.name == memoryPath && db.mustExist:
		return fmt.Errorf("a database in memory is always new: %w", fs.ErrNotExist)
	case db.name == memoryPath || db.options.vfs != "":
		return db.locateVirtual()
	}
	if !db.mustExist {
		if err := create(db.name); err != nil {
			return err
		}
	}
	// Every name of the file must lead to the same locks. Links are resolved
	// before the path is cleaned, because ".." after a link is the target's parent.
	path, err := filepath.EvalSymlinks(db.name)
	if err == nil && !filepath.IsAbs(path) {
		var here string
		if here, err = os.Getwd(); err == nil {
			here, err = filepath.EvalSymlinks(here)
		}
		if filepath.VolumeName(path) != "" || os.IsPathSeparator(path[0]) {
			path, err = filepath.Abs(path) // Windows: \jobs.db or C:jobs.db
		} else {
			path = filepath.Join(here, path)
		}
	}
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return errors.New("it is a folder; name a file in it")
	case !info.Mode().IsRegular():
		return errors.New("it is not a regular file")
	case info.Size() == 1:
		// SQLite takes any one-byte file for an empty database.
		return errors.New("the file is not a database")
	}
	db.path, db.owners, db.hadData = path, ownerlock.New(path+"-owners", info), info.Size() > 0
	return nil
}

// creating keeps this process from locking a file while create has it open:
// closing any descriptor of a file drops the process's POSIX locks on it.
var creating sync.Mutex

// create makes an empty, private file unless there is one. SQLite would make it
// readable by all.
func create(path string) error {
	creating.Lock()
	defer creating.Unlock()
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	folder, name := filepath.Split(path)
	if name == "" {
		return errors.New("it names a folder; name a file in it")
	}
	if folder != "" {
		if err := os.MkdirAll(folder, 0o700); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return file.Close()
}

// prepare opens the writing connection, waiting out other processes' locks.
func (db *database) prepare() error {
	creating.Lock()
	conn, err := sqliteconn.Open(db.path, db.vfs, db.options.vfs != "" && !db.mustExist || db.name == memoryPath, dialect)
	creating.Unlock()
	if err != nil {
		if db.options.vfs != "" && db.mustExist && code(err) == lib.SQLITE_CANTOPEN {
			return fmt.Errorf("%w: %w", fs.ErrNotExist, err)
		}
		return err
	}
	if db.writer = conn; conn.ReadOnly() {
		return fmt.Errorf("%w: the file and its folder must both be writable", fs.ErrPermission)
	}
	for start, checked := time.Now(), db.vfs != ""; ; {
		var err error
		if !checked {
			err = refuseForeignLog(conn, db.path)
			checked = err == nil
		}
		// A restore may be what this has been waiting for.
		if db.replaced() {
			return errReplaced
		}
		if checked {
			err = db.setUp(conn)
			_ = conn.End()
		}
		waited := time.Since(start)
		if !db.Transient(err) && (!errors.Is(err, sqlstore.ErrInUse) || waited >= sqlstore.UpgradeWait) {
			return err
		}
		time.Sleep(clock.Poll(rand.N(min(time.Millisecond+waited/4, 20*time.Millisecond)), waited))
	}
}

// setUp only reads a database that is ready, or that it refuses.
func (db *database) setUp(conn *sqliteconn.Conn) error {
	version, err := readFormat(conn)
	switch {
	case err != nil:
		return err
	case version == 0 && db.mustExist:
		return errors.New("the database has no durable_* tables; check the path")
	case version == 0:
		// Commits write whole pages, and most change a few bytes of each. This
		// does nothing to a database that has tables.
		conn.Exec("PRAGMA page_size = 2048")
	}
	db.configure(conn)
	var mode string
	conn.Query("PRAGMA journal_mode = WAL", func(r sqlstore.Row) { mode = string(r.Bytes(0)) })
	conn.Exec("PRAGMA schema_version") // A file that has just changed its mode opens its log now.
	switch err := conn.Flush(); {
	case err != nil:
		return err
	case mode != "wal":
		return fmt.Errorf("its file system allows the journal mode %s but not WAL; use a local disk", mode)
	case version == sqlstore.Format:
		return nil
	case version > 0 && db.keepFormat:
		db.old = true
		return nil
	}

	conn.Exec("BEGIN IMMEDIATE")
	if version, err = readFormat(conn); err != nil || version == sqlstore.Format {
		return err
	}
	if err := sqlstore.Migrate(conn, version, db.Alive); err != nil {
		return err
	}
	conn.Exec("COMMIT")
	return conn.Flush()
}

func readFormat(conn *sqliteconn.Conn) (int64, error) {
	var found bool
	var encoding string
	conn.Query(`SELECT 1 FROM sqlite_schema WHERE name = 'durable_format'`, func(sqlstore.Row) { found = true })
	if !found {
		conn.Query("PRAGMA encoding", func(r sqlstore.Row) { encoding = string(r.Bytes(0)) })
		if conn.Flush() == nil && encoding != "UTF-8" {
			return 0, errors.New("the database keeps its text as UTF-16; give the store a file of its own")
		}
		return 0, conn.Flush()
	}
	return sqlstore.ReadFormat(conn)
}

// syncPragmas make a connection's commits wait for the disk, or with lazy not.
func syncPragmas(lazy bool) []string {
	if lazy {
		// Only checkpoints wait for the disk here, so fewer are quicker. At FULL a
		// longer log is slower, because each commit that extends it syncs its length.
		return []string{"synchronous = NORMAL", "wal_autocheckpoint = 3800"}
	}
	return []string{"synchronous = FULL", "wal_autocheckpoint = 1000"}
}

// pragmas are the settings of every connection that writes.
func (db *database) pragmas() []string {
	return append(syncPragmas(db.syncNormal),
		"fullfsync = ON",
		"checkpoint_fullfsync = ON",
		// The WAL shrinks back to this after a large transaction or a long read.
		"journal_size_limit = 8388608",
	)
}

func (db *database) configure(conn *sqliteconn.Conn) {
	for _, pragma := range db.pragmas() {
		conn.Exec("PRAGMA " + pragma)
	}
	conn.Exec("PRAGMA temp_store = MEMORY")
}

// code returns the primary result code of an error from SQLite, or zero.
func code(err error) int {
	var coded interface{ Code() int }
	if errors.As(err, &coded) {
		return coded.Code() & 0xff
	}
	return 0
}

// damaged reports whether an error says that the file is corrupt or cut short.
func damaged(err error) bool {
	var coded interface{ Code() int }
	return code(err) == lib.SQLITE_CORRUPT || errors.As(err, &coded) && coded.Code() == lib.SQLITE_IOERR_SHORT_READ
}

// advise adds the way out to the errors that have one.
func advise(err error) error {
	var advice string
	switch c := code(err); {
	case c == lib.SQLITE_NOTADB:
		advice = "check the path"
	case damaged(err):
		advice = "the file is damaged: restore a backup, or salvage it with the sqlite3 shell's .recover"
	case c == lib.SQLITE_READONLY, c == lib.SQLITE_CANTOPEN, c == lib.SQLITE_PERM:
		advice = "the file and its folder must both be writable"
	case c == lib.SQLITE_FULL:
		advice = "free some space on the disk"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, advice)
}
