package pgtest

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
)

// Account is the user that runs a server, which refuses to run as root. A nil
// Account is the current user.
type Account struct{ uid, gid int }

// Unprivileged returns nil unless the process is root's.
func Unprivileged() (*Account, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := user.Lookup("nobody")
	if err != nil {
		return nil, fmt.Errorf("no unprivileged user to run a server: %w", err)
	}
	uid, err1 := strconv.Atoi(u.Uid)
	gid, err2 := strconv.Atoi(u.Gid)
	return &Account{uid, gid}, errors.Join(err1, err2)
}

// Give makes the account the owner of a file.
func (a *Account) Give(path string) error {
	if a == nil {
		return nil
	}
	return os.Chown(path, a.uid, a.gid)
}
