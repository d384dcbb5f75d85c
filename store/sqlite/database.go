package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"sync"

	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/store/internal/sqliteconn"
	"github.com/durable/durable/store/internal/sqlstore"
)

// database is the [sqlstore.Backend] for SQLite.
type database struct {
	// old means that the tables have been left in an older format.
	old bool
	// hadData means that the path led to a real file that was not empty.
	hadData bool
	options
	// name is the path as the user gave it. path and vfs are what SQLite gets.
	name, path, vfs string
	owners          owners
	presence        presence

	// writer and wal belong to whoever has the turn to write.
	writer *sqliteconn.Conn
	wal    walState
	// lazy means that the writer is set not to wait for the disk.
	lazy bool
	log  walLog
	// readers has a place for each read that may run at once, and idle the
	// connections that none is using, the latest on top.
	readers chan struct{}
	app     *sql.DB
	session session

	// watcher is the connection of Watch, whose data_version others' commits change.
	watching sync.Mutex
	watcher  *sqliteconn.Conn

	mu   sync.Mutex
	idle []*sqliteconn.Conn
	// dead holds owners that were found dead, and deaths counts the findings.
	dead   map[int64]bool
	deaths int
}

// owners knows who is alive.
type owners interface {
	Own(newID func() int64) (int64, error)
	Alive(id int64) (bool, error)
	Close() error
}

func newDatabase(name string, o options) *database {
	db := &database{
		options: o, name: name, dead: map[int64]bool{},
		readers: make(chan struct{}, min(max(4, runtime.GOMAXPROCS(0)), 16)),
	}
	db.log.db, db.lazy = db, o.syncNormal
	db.app = sql.OpenDB(connector{db: db})
	return db
}

func (db *database) Read(ctx context.Context, _ bool, fn func(sqlstore.Tx) error) error {
	// An owner that is found dead may have finished its runs after fn read them.
	// Only a read that began after the finding can be trusted.
	for tries := 0; ; tries++ {
		before := db.countDeaths()
		err := db.withReader(ctx, func(conn *sqliteconn.Conn) error {
			conn.Exec("BEGIN")
			return fn(conn)
		})
		if err != nil || db.countDeaths() == before || tries == 8 {
			return err
		}
	}
}

func (db *database) withReader(ctx context.Context, fn func(*sqliteconn.Conn) error) error {
	select {
	case db.readers <- struct{}{}:
		defer func() { <-db.readers }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := db.presence.known(); err != nil {
		return err
	}
	conn, err := db.reader()
	if err != nil {
		return err
	}
	stop := func() bool { return true }
	if ctx.Done() != nil {
		stop = context.AfterFunc(ctx, conn.Interrupt)
	}
	err = fn(conn)
	if !stop() {
		// The interrupt may yet arrive, and must not hit another read.
		return errors.Join(ctx.Err(), conn.Close())
	}
	err = cmp.Or(err, conn.End())
	db.mu.Lock()
	defer db.mu.Unlock()
	db.idle = append(db.idle, conn)
	return err
}

func (db *database) reader() (*sqliteconn.Conn, error) {
	db.mu.Lock()
	if n := len(db.idle) - 1; n >= 0 {
		conn := db.idle[n]
		db.idle = db.idle[:n]
		db.mu.Unlock()
		return conn, nil
	}
	db.mu.Unlock()
	conn, err := db.connect()
	if err == nil {
		// Every commit empties a reader's cache, and a replay reads each page once.
		conn.Exec("PRAGMA cache_size = -128")
		_ = conn.End() // The read that follows meets the same fault.
	}
	return conn, err
}

func (db *database) Write(lazy bool, fn func(sqlstore.Tx) error) error {
	if err := db.prepareWrite(lazy); err != nil {
		return err
	}
	conn := db.writer
	conn.Exec("BEGIN IMMEDIATE")
	if conn.Flush() == nil {
		if err := fn(conn); err != nil {
			_ = conn.End()
			return err
		}
		conn.Exec("COMMIT")
	}
	err := conn.End()
	return db.committed(lazy, conn.Wrote(), err)
}

func (db *database) Exec(lazy bool, query string, args ...sqlstore.Value) (int64, error) {
	if err := db.prepareWrite(lazy); err != nil {
		return 0, err
	}
	db.writer.Exec(query, args...)
	err := db.writer.End()
	changed := db.writer.Changes()
	if err := db.committed(lazy, db.writer.Wrote(), err); err != nil {
		return 0, err
	}
	return changed, nil
}

// committed returns the outcome of a commit that ended with err. One that went into a file
// that is gone is in doubt: it may yet be rescued.
func (db *database) committed(lazy, wrote bool, err error) error {
	outcome := db.log.committed(lazy, wrote, err)
	lost := db.settle(db.presence.glance())
	if lost != nil && err == nil {
		return fmt.Errorf("%w: %w", sqlstore.ErrInDoubt, lost)
	}
	return cmp.Or(lost, outcome)
}

// tend is called before any write, by the holder of the turn.
func (db *database) tend() error {
	if err := db.settle(db.presence.lookIfDue()); err != nil {
		return err
	}
	if err := db.log.heal(); err != nil {
		return err
	}
	db.trimWAL()
	return nil
}

// prepareWrite is called before a write on the writer's connection.
func (db *database) prepareWrite(lazy bool) error {
	if err := db.tend(); err != nil {
		return err
	}
	db.writer.Wrote() // What a transaction wrote that was rolled back does not count.
	if lazy == db.lazy {
		return nil
	}
	for _, pragma := range syncPragmas(lazy) {
		db.writer.Exec("PRAGMA " + pragma)
	}
	err := db.writer.End()
	// After an error, the next write that must wait sets the level again.
	db.lazy = lazy || err != nil
	return err
}

func (*database) Transient(err error) bool {
	c := code(err)
	return c == lib.SQLITE_BUSY || c == lib.SQLITE_PROTOCOL
}

func (db *database) Owner() (int64, error) { return db.owners.Own(sqlstore.NewID) }

func (db *database) Alive(owner int64) (bool, error) {
	db.mu.Lock()
	dead := db.dead[owner]
	db.mu.Unlock()
	if dead {
		return false, nil
	}
	alive, err := db.owners.Alive(owner)
	if alive || err != nil {
		return alive, err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if len(db.dead) >= 4096 {
		clear(db.dead)
	}
	db.dead[owner] = true
	db.deaths++
	return false, nil
}

func (db *database) countDeaths() int {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.deaths
}

func (db *database) Bury(_ sqlstore.Tx, owner int64) (bool, error) {
	alive, err := db.Alive(owner)
	return !alive && err == nil, err
}

func (db *database) Describe(err error) error {
	return fmt.Errorf("durable: database %q: %w", db.name, advise(err))
}

// Abort has nothing to do: no call waits for anything but the disk.
func (*database) Abort() {}

func (db *database) Close() error {
	// A flush in the background uses the log's connection.
	db.wal.flushing.Lock()
	defer db.wal.flushing.Unlock()
	errs := []error{db.session.close(), db.app.Close()}
	for _, conn := range db.idle {
		errs = append(errs, conn.Close())
	}
	for _, conn := range [...]*sqliteconn.Conn{db.watcher, db.log.conn} {
		if conn != nil {
			errs = append(errs, conn.Close())
		}
	}
	// The writer goes last, so that it is the one to fold the WAL into the file.
	if db.writer != nil {
		errs = append(errs, db.lastLook(), db.writer.Close())
	}
	db.presence.close()
	if db.owners != nil {
		errs = append(errs, db.owners.Close())
	}
	db.forget()
	return errors.Join(errs...)
}
