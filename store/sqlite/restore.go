package sqlite

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"time"

	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/ownerlock"
	"github.com/durable/durable/store/internal/sqliteconn"
)

// Restore puts a copy of a backup at path, once it has checked that copy. It changes nothing
// if the backup has a fault, or if any program has the database open, which gives an error
// that wraps [store.ErrOwned]. A crash never leaves a mixture of the two: restore again.
//
// What was at path is kept, with its log, under the name that is returned. That is empty if
// there was nothing. Steps that were recorded after the backup run again, AtMostOnce ones too.
func Restore(ctx context.Context, backup, path string) (kept string, err error) {
	if err := cmp.Or(refuseURL(backup), refuseURL(path)); err != nil {
		return "", err
	}
	if kept, err = restore(ctx, backup, path); err != nil {
		return kept, fmt.Errorf("durable: cannot restore %q to %q: %w", backup, path, err)
	}
	return kept, nil
}

func restore(ctx context.Context, backup, path string) (kept string, _ error) {
	if _, name := filepath.Split(path); name == "" || path == memoryPath {
		return "", fault.Invalid("name the database's file")
	}
	from, err := os.Stat(backup)
	if err != nil {
		return "", err
	}
	old, err := os.Stat(path)
	switch {
	case !from.Mode().IsRegular(), err == nil && !old.Mode().IsRegular():
		return "", fault.Invalid("both must be regular files")
	case err == nil && os.SameFile(from, old):
		return "", fault.Invalid("they are the same file")
	case err == nil:
		path, err = filepath.EvalSymlinks(path)
	case errors.Is(err, fs.ErrNotExist):
		if target, err := os.Readlink(path); err == nil {
			return "", fault.Invalid("the database is a link to the missing file %q; name that file", target)
		}
		old, err = nil, os.MkdirAll(filepath.Dir(path), 0o700)
	}
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil {
		return "", err
	}
	// The folder takes the side files that checking the copy makes.
	work, err := os.MkdirTemp(filepath.Dir(path), ".durable-restore-*")
	if err != nil {
		return "", err
	}
	fresh := filepath.Join(work, "copy")
	defer func() {
		for _, name := range [...]string{fresh, fresh + "-wal", fresh + "-shm", fresh + "-journal", work} {
			_ = os.Remove(name)
		}
	}()
	if err := copyBackup(ctx, backup, fresh); err != nil {
		return "", err
	}
	if err := checkCopy(ctx, fresh, old); err != nil {
		return "", err
	}
	return swap(fresh, path)
}

// copyBackup opens a backup as a database only if it has a log, so that one on a read-only
// disk can be restored.
func copyBackup(ctx context.Context, backup, to string) error {
	backup, err := filepath.EvalSymlinks(backup)
	if err != nil {
		return err
	}
	if exists(backup+"-wal") || exists(backup+"-journal") {
		s, err := openAsItIs(backup)
		if err != nil {
			return err
		}
		return cmp.Or(s.backup(ctx, to), s.Close())
	}
	source, err := os.Open(backup)
	if err != nil {
		return err
	}
	defer source.Close()
	file, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	for err == nil {
		if err = ctx.Err(); err == nil {
			_, err = io.CopyN(file, source, 16<<20)
		}
	}
	if closed := file.Close(); errors.Is(err, io.EOF) {
		return closed
	}
	return err
}

func openAsItIs(path string) (*Store, error) {
	db, err := openDatabase(path, options{mustExist: true, keepFormat: true})
	if err != nil {
		return nil, fmt.Errorf("the backup cannot be used: %w", err)
	}
	return newStore(db), nil
}

// checkCopy reads all of a copy, and makes it ready to take the place of the file old, if any.
func checkCopy(ctx context.Context, path string, old fs.FileInfo) error {
	s, err := openAsItIs(path)
	if err != nil {
		return err
	}
	faults, err := s.Check(ctx, store.CheckRequest{})
	if err = cmp.Or(err, s.Close()); err != nil {
		return err
	}
	if len(faults) > 0 {
		return fmt.Errorf("the backup is damaged (%.200s); choose another", faults[0])
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if old != nil {
		_ = file.Chmod(old.Mode().Perm() | 0o600) // Not every file system has permissions.
		ownerlock.HandOver(path, old)
	}
	return cmp.Or(markAsBackup(file), file.Sync(), file.Close())
}

// swap gives fresh the name path, and keeps what is there under another.
func swap(fresh, path string) (kept string, _ error) {
	// A program that starts meanwhile must wait for the new file too, or its log would be
	// taken for the old one.
	for _, name := range [...]string{fresh, path} {
		if exists(name) {
			release, err := seize(name)
			if err != nil {
				return "", err
			}
			defer release()
		}
	}
	kept, folder := keptName(path), filepath.Dir(path)
	defer syncFolder(folder)
	if err := remove(path + "-shm"); err != nil {
		return "", err
	}
	var moved []string
	undo := func(err error) (string, error) {
		for _, suffix := range moved {
			if exists(path + suffix) {
				_ = os.Remove(kept + suffix)
			} else {
				_ = os.Rename(kept+suffix, path+suffix)
			}
		}
		return "", err
	}
	for _, suffix := range [...]string{"", "-wal", "-journal"} {
		if !exists(path + suffix) {
			continue
		}
		// With a second name, the old database stays whole until the moment that it is replaced.
		// A rollback journal must go first, since SQLite would apply it to the new file.
		if suffix == "-journal" || os.Link(path+suffix, kept+suffix) != nil {
			if err := os.Rename(path+suffix, kept+suffix); err != nil {
				return undo(err)
			}
		}
		moved = append(moved, suffix)
	}
	syncFolder(folder)
	if err := os.Rename(fresh, path); err != nil {
		return undo(err)
	}
	// If a crash leaves the old log beside the new file, Open refuses the two.
	if syncFolder(folder); len(moved) == 0 {
		return "", nil
	}
	return kept, remove(path + "-wal")
}

// seize keeps every other connection from using a database, without reading it: it may be damaged.
func seize(path string) (release func(), _ error) {
	conn, err := sqliteconn.Open(path, "", false, dialect)
	if err != nil {
		return nil, err
	}
	file, err := conn.File()
	if err == nil && conn.ReadOnly() {
		err = fmt.Errorf("%w: the database must be writable", fs.ErrPermission)
	}
	if err == nil {
		err = exclude(file)
	}
	if code(err) == lib.SQLITE_BUSY || err == nil && conn.Moved() {
		err = fault.Describe("the database is in use; stop every program that has it open", store.ErrOwned)
	}
	if release = func() { _ = conn.Close() }; err != nil || runtime.GOOS == "windows" {
		// Windows replaces no file that anyone has open, which has the same effect.
		release()
		release = func() {}
	}
	return release, err
}

// exclude waits a second for others to leave a file. They may be trying the same, so it lets
// go in between.
func exclude(file sqliteconn.File) error {
	for start := time.Now(); ; time.Sleep(time.Millisecond + rand.N(10*time.Millisecond)) {
		err := file.Share()
		if err == nil {
			err = file.Exclude()
		}
		if code(err) != lib.SQLITE_BUSY || time.Since(start) >= time.Second {
			return err
		}
		if err := file.Unlock(); err != nil {
			return err
		}
	}
}

func keptName(path string) string {
	for n := 1; ; n++ {
		if name := path + ".replaced-" + strconv.Itoa(n); !exists(name) && !exists(name+"-wal") && !exists(name+"-journal") {
			return name
		}
	}
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
