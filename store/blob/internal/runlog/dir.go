package runlog

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"runtime"
	"time"
)

// dir is objects in a directory. It stands in for gocloud.dev's fileblob, which
// looks for a file and then renames over it, and flushes nothing.
type dir struct {
	root string
}

func newDir(path string) (*dir, error) {
	root, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	d := &dir{root}
	if err := makeDir(d.path(tempFolder)); err != nil {
		return nil, err
	}
	// A killed writer leaves its file. To remove a live one's only fails its write.
	entries, err := os.ReadDir(d.path(tempFolder))
	for _, e := range entries {
		if info, err := e.Info(); err == nil && time.Since(info.ModTime()) > maxLease {
			_ = os.Remove(d.path(tempFolder + e.Name()))
		}
	}
	return d, err
}

func (d *dir) path(key string) string { return filepath.Join(d.root, filepath.FromSlash(key)) }

// create links a finished file into place: unlike a rename, a link fails if the
// name is taken.
func (d *dir) create(ctx context.Context, key string, data []byte) (err error) {
	defer func() { err = describe("writing", d.path(key), err) }()
	if err := ctx.Err(); err != nil {
		return err
	}
	path := d.path(key)
	if err := makeDir(filepath.Dir(path)); err != nil {
		return err
	}
	f, err := os.CreateTemp(d.path(tempFolder), "")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(f.Name()) }()
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	err = os.Link(f.Name(), path)
	if errors.Is(err, fs.ErrExist) {
		err = errExists
	} else if err != nil {
		return err
	}
	// A name that is taken is flushed too: it may be from an attempt that failed here.
	if err := syncDir(filepath.Dir(path)); err != nil {
		return err
	}
	return err
}

// makeDir makes a directory and its parents, durably.
func makeDir(path string) error {
	_, err := os.Stat(path)
	parent := filepath.Dir(path)
	if !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // A directory that is opened for reading cannot be flushed there.
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func (d *dir) read(ctx context.Context, key string, offset, n int64) (data []byte, err error) {
	defer func() { err = describe("reading", d.path(key), err) }()
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	f, err := os.Open(d.path(key))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errMissing
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	data = make([]byte, max(0, min(n, info.Size()-offset)))
	_, err = io.ReadFull(io.NewSectionReader(f, offset, n), data)
	return data, err
}

func (d *dir) size(_ context.Context, key string) (int64, error) {
	info, err := os.Stat(d.path(key))
	if err == nil {
		return info.Size(), nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = errMissing
	}
	return 0, describe("reading", d.path(key), err)
}

func (d *dir) list(ctx context.Context, folder string, _ int) iter.Seq2[object, error] {
	return func(yield func(object, error) bool) {
		entries, err := os.ReadDir(d.path(folder))
		if errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			yield(object{}, describe("listing", d.path(folder), err))
			return
		}
		for _, e := range entries {
			info, err := e.Info()
			switch {
			case errors.Is(err, fs.ErrNotExist):
			case err != nil:
				yield(object{}, describe("listing", d.path(folder), err))
				return
			case !yield(object{e.Name(), info.Size()}, nil):
				return
			}
		}
	}
}

func (d *dir) remove(ctx context.Context, key string) error {
	err := ctx.Err()
	if err == nil {
		err = os.Remove(d.path(key))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return describe("deleting", d.path(key), err)
}

func (d *dir) close() error { return nil }
