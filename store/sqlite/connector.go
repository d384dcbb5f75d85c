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
	query := url.Values{
		"mode":    {"rw"},
		"_txlock": {"immediate"},
		"_pragma": append([]string{"busy_timeout = 5000", "foreign_keys = ON"}, c.db.pragmas()...),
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
	if err != nil || c.guard == nil {
		return conn, err
	}
	return c.guard.wrap(ctx, conn)
}

func (connector) Driver() driver.Driver { return &modernc.Driver{} }
