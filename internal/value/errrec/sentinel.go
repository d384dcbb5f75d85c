package errrec

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"strconv"
)

// sentinels come back as themselves, and each link's Is method is asked about
// them. The names are stored.
var sentinels = []struct {
	name string
	err  error
}{
	{"context.Canceled", context.Canceled},
	{"context.DeadlineExceeded", context.DeadlineExceeded},
	{"driver.ErrBadConn", driver.ErrBadConn},
	{"errors.ErrUnsupported", errors.ErrUnsupported},
	{"fs.ErrClosed", fs.ErrClosed},
	{"fs.ErrExist", fs.ErrExist},
	{"fs.ErrInvalid", fs.ErrInvalid},
	{"fs.ErrNotExist", fs.ErrNotExist},
	{"fs.ErrPermission", fs.ErrPermission},
	{"io.EOF", io.EOF},
	{"io.ErrClosedPipe", io.ErrClosedPipe},
	{"io.ErrNoProgress", io.ErrNoProgress},
	{"io.ErrShortBuffer", io.ErrShortBuffer},
	{"io.ErrShortWrite", io.ErrShortWrite},
	{"io.ErrUnexpectedEOF", io.ErrUnexpectedEOF},
	{"net.ErrClosed", net.ErrClosed},
	{"os.ErrDeadlineExceeded", os.ErrDeadlineExceeded},
	{"os.ErrNoDeadline", os.ErrNoDeadline},
	{"os.ErrProcessDone", os.ErrProcessDone},
	{"sql.ErrConnDone", sql.ErrConnDone},
	{"sql.ErrNoRows", sql.ErrNoRows},
	{"sql.ErrTxDone", sql.ErrTxDone},
	{"strconv.ErrRange", strconv.ErrRange},
	{"strconv.ErrSyntax", strconv.ErrSyntax},
}

// sentinelName returns the name of the sentinel that err is, or "".
func sentinelName(err error) string {
	for _, s := range sentinels {
		if err == s.err { //nolint:errorlint // identity of this one link
			return s.name
		}
	}
	return ""
}

func sentinelNamed(name string) error {
	for _, s := range sentinels {
		if name == s.name {
			return s.err
		}
	}
	return nil
}

// claimed names the sentinels that the Is method of err accepts.
func claimed(err error) (names []string) {
	if matcher, ok := err.(interface{ Is(error) bool }); ok {
		for _, s := range sentinels {
			attempt(func() {
				if matcher.Is(s.err) {
					names = append(names, s.name)
				}
			})
		}
	}
	return names
}
