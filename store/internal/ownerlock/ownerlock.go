// Package ownerlock tells which processes are alive by the locks that they hold
// on the files of one folder. The operating system drops a lock when its process
// dies, and keeps it while the process is merely stopped.
package ownerlock

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"

	"github.com/gofrs/flock"
)

// Folder is a folder of lock files, one for each live owner.
type Folder struct {
	path string
	like fs.FileInfo

	mu   sync.Mutex
	lock *flock.Flock
	id   int64
}

// New returns the folder at path, for those who may use the file like. It is
// made when it is first needed.
func New(path string, like fs.FileInfo) *Folder { return &Folder{path: path, like: like} }

func (f *Folder) file(id int64) string { return filepath.Join(f.path, strconv.FormatInt(id, 10)) }

// Own returns the number of this Folder's owner. The first call picks one with
// newID, locks its file, and clears away the files of the dead.
func (f *Folder) Own(newID func() int64) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var err error
	for tries := 0; f.lock == nil; tries++ {
		if tries == 100 {
			return 0, fmt.Errorf("cannot lock a file in %s: %w", f.path, err)
		}
		err = f.take(newID())
	}
	return f.id, nil
}

// take makes and locks a file. Until it is locked, others take it for a dead
// owner's and may remove it, or the folder. Then take fails and nobody has seen
// the number.
func (f *Folder) take(id int64) error {
	perm := f.like.Mode().Perm()
	folderPerm := perm | perm&0o444>>2
	if err := os.Mkdir(f.path, folderPerm); err == nil {
		f.share(f.path, folderPerm)
	} else if !errors.Is(err, fs.ErrExist) {
		return err
	}
	lock := flock.New(f.file(id), flock.SetFlag(os.O_CREATE|os.O_EXCL|os.O_RDWR), flock.SetPermissions(perm))
	locked, err := lock.TryLock()
	if err == nil && !locked {
		err = errors.New("another process holds the lock")
	}
	if err == nil {
		_, err = os.Stat(lock.Path())
	}
	if err != nil {
		_ = lock.Close()
		_ = os.Remove(lock.Path())
		return err
	}
	f.share(lock.Path(), perm)
	f.lock, f.id = lock, id
	f.sweep()
	return nil
}

// share lets all who may use the database use the locks, whatever the umask and
// even if root made them.
func (f *Folder) share(path string, perm fs.FileMode) {
	if perm&0o077 != 0 {
		_ = os.Chmod(path, perm)
	}
	HandOver(path, f.like)
}

// sweep is housekeeping: a file that it cannot remove does no harm.
func (f *Folder) sweep() {
	entries, _ := os.ReadDir(f.path)
	for _, entry := range entries {
		if id, err := strconv.ParseInt(entry.Name(), 10, 64); err == nil && id != f.id {
			_, _ = f.probe(id)
		}
	}
}

// Alive reports whether an owner still holds its lock. Once false, it stays so.
func (f *Folder) Alive(id int64) (bool, error) {
	f.mu.Lock()
	mine := f.lock != nil && id == f.id
	f.mu.Unlock()
	if mine {
		return true, nil
	}
	return f.probe(id)
}

func (f *Folder) probe(id int64) (bool, error) {
	// The lock is shared, so that two who ask do not take each other for the owner.
	lock := flock.New(f.file(id), flock.SetFlag(os.O_RDONLY))
	free, err := lock.TryRLock()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, fmt.Errorf("cannot tell whether a run's owner is alive: %w", err)
	case free:
		_ = discard(lock)
	}
	return !free, nil
}

// discard removes a locked file. Where an open file can be removed, that happens
// under the lock, so that take cannot succeed in between. Windows refuses to
// remove a file that anyone has open, which has the same effect.
func discard(lock *flock.Flock) error {
	if runtime.GOOS == "windows" {
		defer os.Remove(lock.Path()) //nolint:errcheck // The next sweep tries again.
	} else {
		_ = os.Remove(lock.Path())
	}
	return lock.Close()
}

// Close ends the owner's life, and removes the folder if it was the last.
func (f *Folder) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lock == nil {
		return nil
	}
	err := discard(f.lock)
	f.lock = nil
	_ = os.Remove(f.path)
	return err
}
