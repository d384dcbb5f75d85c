// Package sqliteconn is a thin connection to the SQLite library that
// modernc.org/sqlite carries. It keeps its statements prepared, and binds and
// reads values without allocating, which database/sql cannot do.
package sqliteconn

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"unsafe"

	"modernc.org/libc"
	_ "modernc.org/sqlite" // Its initialisation prepares the library.
	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/store/internal/sqlstore"
)

// Conn is a connection for one goroutine at a time. It is a [sqlstore.Tx] that
// runs each statement at once.
type Conn struct {
	tls        *libc.TLS
	db         uintptr
	dialect    *sqlstore.Dialect
	statements map[string]*statement
	// scratch holds the arguments of the running statement.
	scratch uintptr
	err     error

	// closing keeps Interrupt away from a freed connection.
	closing sync.Mutex
}

const (
	scratchSize = 32 << 10
	pointerSize = int(unsafe.Sizeof(uintptr(0)))
)

// Open opens an existing database, or with create a new one too. The path is
// taken as it is, never as a URI. vfs may be empty.
func Open(path, vfs string, create bool, dialect *sqlstore.Dialect) (*Conn, error) {
	c := &Conn{tls: libc.NewTLS(), dialect: dialect, statements: map[string]*statement{}}
	c.scratch = libc.Xmalloc(c.tls, scratchSize)
	names, err := libc.CString(path + "\x00" + vfs)
	if err != nil || c.scratch == 0 {
		return nil, errors.Join(errNoMemory, c.Close())
	}
	var vfsName uintptr
	if vfs != "" {
		vfsName = names + uintptr(len(path)) + 1
	}
	flags := int32(lib.SQLITE_OPEN_READWRITE | lib.SQLITE_OPEN_NOMUTEX | lib.SQLITE_OPEN_EXRESCODE)
	if create {
		flags |= lib.SQLITE_OPEN_CREATE
	}
	rc := lib.Xsqlite3_open_v2(c.tls, names, c.scratch, flags, vfsName)
	libc.Xfree(c.tls, names)
	c.db = *at[uintptr](c.scratch)
	if rc != lib.SQLITE_OK {
		return nil, errors.Join(c.failure(rc), c.Close())
	}
	return c, nil
}

// Close frees the connection, rolling back its transaction.
func (c *Conn) Close() error {
	c.closing.Lock()
	defer c.closing.Unlock()
	for _, s := range c.statements {
		lib.Xsqlite3_finalize(c.tls, s.handle)
	}
	var err error
	if rc := lib.Xsqlite3_close_v2(c.tls, c.db); rc != lib.SQLITE_OK {
		err = c.failure(rc)
	}
	libc.Xfree(c.tls, c.scratch)
	c.tls.Close()
	c.db, c.statements = 0, nil
	return err
}

// Interrupt makes the running statement fail. Any goroutine may call it.
func (c *Conn) Interrupt() {
	c.closing.Lock()
	defer c.closing.Unlock()
	if c.db != 0 {
		tls := libc.NewTLS()
		defer tls.Close()
		lib.Xsqlite3_interrupt(tls, c.db)
	}
}

// Exec implements [sqlstore.Tx].
func (c *Conn) Exec(query string, args ...sqlstore.Value) { c.Query(query, nil, args...) }

// Query implements [sqlstore.Tx].
func (c *Conn) Query(query string, each func(sqlstore.Row), args ...sqlstore.Value) {
	if c.err != nil {
		return
	}
	s := c.statements[query]
	if s == nil {
		if s, c.err = c.prepare(query); c.err != nil {
			return
		}
		c.statements[query] = s
	}
	copied, rc := c.bind(s.handle, args)
	for rc == lib.SQLITE_OK || rc == lib.SQLITE_ROW {
		if rc = lib.Xsqlite3_step(c.tls, s.handle); rc == lib.SQLITE_ROW && each != nil {
			each(s)
		}
	}
	if rc != lib.SQLITE_DONE {
		c.err = c.failure(rc)
	}
	lib.Xsqlite3_reset(c.tls, s.handle)
	if copied {
		lib.Xsqlite3_clear_bindings(c.tls, s.handle)
	}
}

// Insert implements [sqlstore.Tx]. RETURNING would cost a temporary table.
func (c *Conn) Insert(query string, num *int64, args ...sqlstore.Value) {
	if c.Exec(query, args...); c.err == nil && c.Changes() > 0 {
		*num = lib.Xsqlite3_last_insert_rowid(c.tls, c.db)
	}
}

// Flush implements [sqlstore.Tx].
func (c *Conn) Flush() error { return c.err }

// Exclude does nothing, because a writer excludes all others.
func (*Conn) Exclude(string) {}

// Announce does nothing, because other processes poll.
func (*Conn) Announce() {}

// End rolls back any open transaction, and returns and forgets the first error.
func (c *Conn) End() error {
	err := c.err
	c.err = nil
	// An interrupt can fail the first rollback.
	for tries := 0; tries < 3 && lib.Xsqlite3_get_autocommit(c.tls, c.db) == 0; tries++ {
		c.Exec("ROLLBACK")
		c.err = nil
	}
	return err
}

// Wait sets how many milliseconds a statement waits for a lock. At first it is 0.
func (c *Conn) Wait(milliseconds int32) { lib.Xsqlite3_busy_timeout(c.tls, c.db, milliseconds) }

// SyncLog has all that any connection has written to the database's log on the disk.
func (c *Conn) SyncLog() error {
	*at[uintptr](c.scratch) = 0
	if rc := lib.Xsqlite3_file_control(c.tls, c.db, 0, lib.SQLITE_FCNTL_JOURNAL_POINTER, c.scratch); rc != lib.SQLITE_OK {
		return c.failure(rc)
	}
	file := *at[uintptr](c.scratch)
	if file == 0 || at[lib.Tsqlite3_file](file).FpMethods == 0 {
		return &Error{lib.SQLITE_MISUSE, "the connection has not opened the log"}
	}
	sync := *at[func(*libc.TLS, uintptr, int32) int32](at[lib.Tsqlite3_file](file).FpMethods + unsafe.Offsetof(lib.Tsqlite3_io_methods{}.FxSync))
	if rc := sync(c.tls, file, lib.SQLITE_SYNC_FULL); rc != lib.SQLITE_OK {
		return c.failure(rc)
	}
	return nil
}

// Checkpoint moves the whole log into the database, and empties it.
func (c *Conn) Checkpoint() error {
	if rc := lib.Xsqlite3_wal_checkpoint_v2(c.tls, c.db, 0, lib.SQLITE_CHECKPOINT_TRUNCATE, 0, 0); rc != lib.SQLITE_OK {
		return c.failure(rc)
	}
	return nil
}

// Wrote reports whether the connection has written a page since it was last asked. A
// statement that changes rows to what they were writes none.
func (c *Conn) Wrote() bool {
	rc := lib.Xsqlite3_db_status(c.tls, c.db, lib.SQLITE_DBSTATUS_CACHE_WRITE, c.scratch, c.scratch+8, 1)
	return rc == lib.SQLITE_OK && *at[int32](c.scratch) != 0
}

// ReadOnly reports whether the library fell back to opening the file for reading.
func (c *Conn) ReadOnly() bool { return lib.Xsqlite3_db_readonly(c.tls, c.db, 0) == 1 }

// Changes returns how many rows the last statement changed.
func (c *Conn) Changes() int64 { return lib.Xsqlite3_changes64(c.tls, c.db) }

func (c *Conn) prepare(query string) (*statement, error) {
	sql, err := libc.CString(c.dialect.Render(query))
	if err != nil {
		return nil, errNoMemory
	}
	defer libc.Xfree(c.tls, sql)
	out := c.tls.Alloc(pointerSize)
	defer c.tls.Free(pointerSize)
	if rc := lib.Xsqlite3_prepare_v3(c.tls, c.db, sql, -1, lib.SQLITE_PREPARE_PERSISTENT, out, 0); rc != lib.SQLITE_OK {
		return nil, c.failure(rc)
	}
	return &statement{c.tls, *at[uintptr](out)}, nil
}

// bind sets every argument of a statement. It reports whether one was too large
// for scratch, and so has memory of its own that the statement holds.
func (c *Conn) bind(stmt uintptr, args []sqlstore.Value) (copied bool, rc int32) {
	used := 0
	for i := 0; i < len(args) && rc == lib.SQLITE_OK; i++ {
		arg, n := &args[i], int32(i+1)
		switch arg.Kind {
		case sqlstore.KindNull:
			rc = lib.Xsqlite3_bind_null(c.tls, stmt, n)
			continue
		case sqlstore.KindInt:
			rc = lib.Xsqlite3_bind_int64(c.tls, stmt, n, arg.Int)
			continue
		}
		size := len(arg.Data)
		data, free := c.scratch+uintptr(used), uintptr(0)
		switch {
		case size < scratchSize-used:
			used += size
		case size >= math.MaxInt32:
			return copied, lib.SQLITE_TOOBIG
		default:
			if data = lib.Xsqlite3_malloc(c.tls, int32(size)+1); data == 0 {
				return copied, lib.SQLITE_NOMEM
			}
			copied, free = true, function(lib.Xsqlite3_free)
		}
		copy(unsafe.Slice(at[byte](data), size), arg.Data)
		if arg.Kind == sqlstore.KindBlob {
			rc = lib.Xsqlite3_bind_blob(c.tls, stmt, n, data, int32(size), free)
		} else {
			rc = lib.Xsqlite3_bind_text(c.tls, stmt, n, data, int32(size), free)
		}
	}
	return copied, rc
}

// statement is a prepared statement and, while it runs, its current row.
type statement struct {
	tls    *libc.TLS
	handle uintptr
}

func (s *statement) Null(column int) bool {
	return lib.Xsqlite3_column_type(s.tls, s.handle, int32(column)) == lib.SQLITE_NULL
}

func (s *statement) Int(column int) int64 {
	return lib.Xsqlite3_column_int64(s.tls, s.handle, int32(column))
}

func (s *statement) Bytes(column int) []byte {
	value := lib.Xsqlite3_column_value(s.tls, s.handle, int32(column))
	data := lib.Xsqlite3_value_blob(s.tls, value)
	if data == 0 {
		return nil
	}
	return unsafe.Slice(at[byte](data), lib.Xsqlite3_value_bytes(s.tls, value))
}

// Error is a failure that SQLite reported.
type Error struct {
	code    int
	message string
}

var errNoMemory = &Error{lib.SQLITE_NOMEM, "out of memory"}

// Code returns the extended result code, as the driver's errors do.
func (e *Error) Code() int { return e.code }

func (e *Error) Error() string { return fmt.Sprintf("%s (%d)", e.message, e.code) }

func (c *Conn) failure(rc int32) error {
	message := lib.Xsqlite3_errstr(c.tls, rc)
	if c.db != 0 && lib.Xsqlite3_extended_errcode(c.tls, c.db) == rc {
		message = lib.Xsqlite3_errmsg(c.tls, c.db)
	}
	return &Error{int(rc), libc.GoString(message)}
}

// at returns a pointer to the library's memory, which Go does not manage.
func at[T any](address uintptr) *T { return *(**T)(unsafe.Pointer(&address)) }

// function returns what the library takes for a pointer to f, which must be a
// top-level function so that it never moves.
func function[F any](f F) uintptr {
	return *(*uintptr)(unsafe.Pointer(&f))
}
