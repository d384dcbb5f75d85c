package sqlite

import (
	"context"
	"database/sql/driver"
	"net/url"
	"path/filepath"
	"strings"

	modernc "modernc.org/sqlite"
)

// connector opens the connections on which the application's statements run.
// They come from the driver, with the functions and hooks registered there.
type connector struct {
	db *database
	// guard, if set, makes the connection the one of Transact.
	guard *guard
}

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	if err := c.db.presence.look(); err != nil {
		return nil, err
	}
	query := url.Values{
		// SQLite's date functions cannot read the driver's default. It still scans that.
		"_time_format": {"sqlite"},
		"mode":         {"rw"},
		"_txlock":      {"immediate"},
		"_pragma":      append([]string{"busy_timeout = 5000", "foreign_keys = ON"}, c.db.pragmas()...),
	}
	if c.db.vfs != "" {
		query.Set("vfs", c.db.vfs)
	}
	path := filepath.ToSlash(c.db.path)
	if filepath.VolumeName(c.db.path) != "" && !strings.HasPrefix(path, "/") {
		path = "/" + path
	}
	inner, err := modernc.NewConnector("file:" + url.PathEscape(path) + "?" + query.Encode())
	if err != nil {
		return nil, err
	}
	conn, err := inner.Connect(ctx)
	if err != nil {
		return nil, err
	}
	if c.guard != nil {
		return c.guard.wrap(ctx, conn)
	}
	if hooks, ok := conn.(modernc.HookRegisterer); ok {
		hooks.RegisterCommitHook(c.refuseIfGone)
	}
	return conn, nil
}

// refuseIfGone turns the application's commit into a rollback if nobody would find it. A
// wrapper could give a better error, but would hide the driver's connection from [database/sql.Conn.Raw].
func (c connector) refuseIfGone() int32 {
	if c.db.presence.glance() != nil {
		return 1
	}
	return 0
}

func (connector) Driver() driver.Driver { return &modernc.Driver{} }
