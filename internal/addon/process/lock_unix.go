//go:build unix

package process

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// lock is a file, named after a key, that is locked for as long as any process that has
// inherited it lives. It holds the command's session. It is removed when the attempt
// ends, so one that exists already is that of a program that died.
type lock struct {
	file *os.File
	key  string
}

var (
	// held has the keys that this program's commands run under.
	held     sync.Map
	warnOnce sync.Once
)

// acquire returns once nothing is left of an earlier attempt. There is no lock without a
// key, for a second command with the key of one that is running, or if there is no place for one.
func acquire(ctx context.Context, s *Spec) (*lock, error) {
	if s.Key == "" {
		return nil, nil
	}
	if _, twin := held.LoadOrStore(s.Key, true); twin {
		return nil, nil
	}
	file, left, err := openLock(s.Key)
	if err != nil {
		held.Delete(s.Key)
		warnOnce.Do(func() {
			s.Log(ctx).Warn("durable: commands run without a lock, so after a crash one may run beside its next attempt; set TMPDIR to a folder of your own", "error", err)
		})
		return nil, nil
	}
	l := &lock{file, s.Key}
	if left {
		l.outlast(ctx)
	}
	if !await(ctx, time.Second, l.try) && ctx.Err() == nil {
		s.Log(ctx).Warn("durable: waiting for the processes of an earlier attempt, which have this file open; end them, or let them finish", "file", file.Name())
		for ctx.Err() == nil && !await(ctx, time.Hour, l.try) {
			continue
		}
	}
	if ctx.Err() != nil {
		_ = file.Close() // The file stays, for the next attempt to find.
		held.Delete(s.Key)
		return nil, ctx.Err()
	}
	return l, nil
}

// openLock prefers /tmp, because TMPDIR may not be the same for the program that resumes.
func openLock(key string) (file *os.File, left bool, err error) {
	for _, parent := range []string{"/tmp", os.TempDir()} {
		folder := filepath.Join(parent, "durable-"+strconv.Itoa(os.Geteuid()))
		if err = ownFolder(folder); err != nil {
			continue
		}
		file, err = os.OpenFile(filepath.Join(folder, key), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		if left = errors.Is(err, fs.ErrExist); left {
			file, err = os.OpenFile(filepath.Join(folder, key), os.O_RDWR|os.O_CREATE, 0o600)
		}
		if err == nil {
			break
		}
	}
	return file, left, err
}

func ownFolder(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		_ = os.Mkdir(path, 0o700) // Another process may get there first.
		info, err = os.Lstat(path)
	}
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || !info.IsDir() || int(stat.Uid) != os.Geteuid() || info.Mode().Perm()&0o022 != 0 {
		return fmt.Errorf("%s is not a folder of this user's alone", path)
	}
	return nil
}

// try reports false only if others have the lock. A file system may have no locks.
func (l *lock) try() bool {
	return !errors.Is(unix.Flock(int(l.file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// outlast gives the dead program's guard time to end the earlier attempt, and then ends
// what it can prove to be of that attempt: the session's number may be another's by now.
func (l *lock) outlast(ctx context.Context) {
	noted, _ := io.ReadAll(io.LimitReader(l.file, 20))
	var session int
	if _, err := fmt.Sscan(string(noted), &session); err != nil || session <= 1 {
		session = 0
	}
	if !await(ctx, grace+time.Second, (&tree{session: session, key: l.key}).gone) && ctx.Err() == nil {
		(&tree{key: l.key}).end()
	}
}

func (l *lock) note(session int) {
	if l != nil {
		_, _ = l.file.WriteAt([]byte(strconv.Itoa(session)+"\n"), 0) // The lock works without it.
	}
}

func (l *lock) release() {
	if l != nil {
		_, _ = os.Remove(l.file.Name()), l.file.Close()
		held.Delete(l.key)
	}
}
