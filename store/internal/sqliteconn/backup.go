package sqliteconn

import (
	"cmp"

	"modernc.org/libc"
	lib "modernc.org/sqlite/lib"
)

// CopyTo copies one snapshot of the database to an empty file of the operating
// system, page by page. The caller syncs the file.
func (c *Conn) CopyTo(path string) (err error) {
	to, err := Open(path, "", false, c.dialect)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, to.Close()) }()
	to.Exec("PRAGMA journal_mode = OFF")
	to.Exec("PRAGMA synchronous = OFF")
	// Without a transaction around it, each commit would restart the copy.
	c.Exec("BEGIN")
	c.Exec("SELECT count(*) FROM sqlite_schema")
	if err := cmp.Or(c.Flush(), to.Flush()); err != nil {
		return err
	}
	main, err := libc.CString("main")
	if err != nil {
		return errNoMemory
	}
	defer libc.Xfree(c.tls, main)
	backup := lib.Xsqlite3_backup_init(c.tls, to.db, main, c.db, main)
	if backup == 0 {
		return to.failure(lib.Xsqlite3_extended_errcode(c.tls, to.db))
	}
	defer lib.Xsqlite3_backup_finish(c.tls, backup)
	for lib.Xsqlite3_is_interrupted(c.tls, c.db) == 0 {
		switch rc := lib.Xsqlite3_backup_step(c.tls, backup, 1024); rc {
		case lib.SQLITE_OK:
		case lib.SQLITE_DONE:
			return nil
		default:
			return to.failure(rc)
		}
	}
	return c.failure(lib.SQLITE_INTERRUPT)
}
