package sqliteconn

import (
	"io"
	"unsafe"

	"modernc.org/libc"
	lib "modernc.org/sqlite/lib"
)

// File is a connection's database file, below the log and the cache. On Unix it is the
// only safe way to that file: closing another descriptor would drop the process's locks.
type File struct {
	c       *Conn
	address uintptr
}

// File returns the database file of a connection that has not yet run a statement.
func (c *Conn) File() (File, error) {
	if rc := lib.Xsqlite3_file_control(c.tls, c.db, 0, lib.SQLITE_FCNTL_FILE_POINTER, c.scratch); rc != lib.SQLITE_OK {
		return File{}, c.failure(rc)
	}
	return File{c, *at[uintptr](c.scratch)}, nil
}

func method[F any](f File, offset uintptr) F {
	return *at[F](at[lib.Tsqlite3_file](f.address).FpMethods + offset)
}

var methods lib.Tsqlite3_io_methods

func (f File) result(rc int32) error {
	if rc != lib.SQLITE_OK {
		return f.c.failure(rc)
	}
	return nil
}

// Share takes the lock that every user of a database in WAL mode holds until it closes.
func (f File) Share() error { return f.lock(lib.SQLITE_LOCK_SHARED) }

// Exclude follows Share. It fails with SQLITE_BUSY if anyone else holds that lock.
func (f File) Exclude() error { return f.lock(lib.SQLITE_LOCK_EXCLUSIVE) }

func (f File) lock(level int32) error {
	return f.result(method[func(*libc.TLS, uintptr, int32) int32](f, unsafe.Offsetof(methods.FxLock))(f.c.tls, f.address, level))
}

// Unlock gives up both locks.
func (f File) Unlock() error {
	return f.result(method[func(*libc.TLS, uintptr, int32) int32](f, unsafe.Offsetof(methods.FxUnlock))(f.c.tls, f.address, lib.SQLITE_LOCK_NONE))
}

// Header returns the file's first 100 bytes and its size, or [io.EOF] if it is shorter.
func (f File) Header() (header [100]byte, size int64, err error) {
	c := f.c
	if err := f.result(method[func(*libc.TLS, uintptr, uintptr) int32](f, unsafe.Offsetof(methods.FxFileSize))(c.tls, f.address, c.scratch)); err != nil {
		return header, 0, err
	}
	if size = *at[int64](c.scratch); size < int64(len(header)) {
		return header, size, io.EOF
	}
	read := method[func(*libc.TLS, uintptr, uintptr, int32, int64) int32](f, unsafe.Offsetof(methods.FxRead))
	err = f.result(read(c.tls, f.address, c.scratch, int32(len(header)), 0))
	return *at[[100]byte](c.scratch), size, err
}

// Moved reports whether the database's path has come to name another file, or none.
func (c *Conn) Moved() bool {
	rc := lib.Xsqlite3_file_control(c.tls, c.db, 0, lib.SQLITE_FCNTL_HAS_MOVED, c.scratch)
	return rc == lib.SQLITE_OK && *at[int32](c.scratch) != 0
}

// LeaveLog keeps Close from moving the log into the database, and from deleting it.
func (c *Conn) LeaveLog() {
	lib.Xsqlite3_db_config(c.tls, c.db, lib.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, libc.VaList(c.scratch, int32(1), uintptr(0)))
}
