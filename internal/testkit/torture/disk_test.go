package torture

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"modernc.org/sqlite/vfs"
)

// diskOp is something that SQLite asks of a file.
type diskOp string

const (
	diskRead  diskOp = "read"
	diskWrite diskOp = "write" // or truncate
	diskSync  diskOp = "sync"
)

// image is the files on a disk.
type image map[string][]byte

// disk is a file system for SQLite that knows which writes have not been synced.
type disk struct {
	mu    sync.Mutex
	files map[string]*diskFile
	// before, if set, is called under mu ahead of each operation, and can fail it.
	// grows reports whether a write needs more room.
	before func(op diskOp, grows bool) error
}

type diskFile struct {
	d *disk
	// data is what reads see, and synced what it was at the last sync.
	data, synced []byte
	pending      []change
}

// change is a write or, with nil data, a truncation.
type change struct {
	offset int
	data   []byte
}

func (c change) apply(to []byte) []byte {
	end := c.offset + len(c.data)
	to = append(to, make([]byte, max(0, end-len(to)))...)
	if c.data == nil {
		return to[:end]
	}
	copy(to[c.offset:], c.data)
	return to
}

// mount returns a disk with the files, and the name of its VFS.
func mount(t *testing.T, files image) (*disk, string) {
	t.Helper()
	d := &disk{files: map[string]*diskFile{}}
	for name, data := range files {
		d.files[name] = &diskFile{d: d, data: slices.Clone(data), synced: slices.Clone(data)}
	}
	name, registered, err := vfs.Register(d)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, registered.Close()) })
	return d, name
}

func (d *disk) intercept(before func(op diskOp, grows bool) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.before = before
}

// forget does what Linux does when a sync fails: the writes stay readable, and no later
// sync puts them on the disk. The caller holds mu.
func (d *disk) forget() {
	for _, f := range d.files {
		f.pending = nil
	}
}

// sector is the unit that a power cut tears writes into.
const sector = 512

// afterPowerCut returns what the disk would hold if the power failed now: all
// that was synced and, of the rest, nothing, a beginning, or random sectors with
// some garbled. The caller holds mu.
func (d *disk) afterPowerCut(rng *rand.Rand) image {
	files := image{}
	for _, name := range slices.Sorted(maps.Keys(d.files)) {
		f := d.files[name]
		data := slices.Clone(f.synced)
		var pieces []change
		for _, c := range f.pending {
			for len(c.data) > sector-c.offset%sector {
				n := sector - c.offset%sector
				pieces = append(pieces, change{c.offset, c.data[:n]})
				c = change{c.offset + n, c.data[n:]}
			}
			pieces = append(pieces, c)
		}
		style, keep := rng.IntN(3), rng.IntN(len(pieces)+1)
		for i, c := range pieces {
			switch {
			case style == 0, style == 1 && i >= keep, style == 2 && rng.IntN(4) == 0:
				continue
			case style == 2 && c.data != nil && rng.IntN(8) == 0:
				c.data = noise(rng, len(c.data))
			}
			data = c.apply(data)
		}
		files[name] = data
	}
	return files
}

func noise(rng *rand.Rand, n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(rng.Uint32())
	}
	return data
}

func (d *disk) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.files[name] == nil {
		if flags&vfs.OpenCreate == 0 {
			return nil, 0, fs.ErrNotExist
		}
		d.files[name] = &diskFile{d: d}
	}
	return d.files[name], flags, nil
}

func (d *disk) Delete(name string, _ bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.files[name] == nil {
		return fs.ErrNotExist
	}
	delete(d.files, name)
	return nil
}

func (d *disk) Access(name string, _ vfs.AccessFlag) (bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.files[name] != nil, nil
}

func (*disk) FullPathname(name string) (string, error) { return name, nil }

// do performs an operation that reaches up to an offset, unless it is made to fail.
func (f *diskFile) do(op diskOp, end int, perform func()) error {
	f.d.mu.Lock()
	defer f.d.mu.Unlock()
	if f.d.before != nil {
		if err := f.d.before(op, end > len(f.data)); err != nil {
			return err
		}
	}
	perform()
	return nil
}

func (f *diskFile) change(c change) error {
	return f.do(diskWrite, c.offset+len(c.data), func() { f.data, f.pending = c.apply(f.data), append(f.pending, c) })
}

func (f *diskFile) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do(diskRead, 0, func() { n = copy(p, f.data[min(int(offset), len(f.data)):]) })
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *diskFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.change(change{int(offset), append([]byte{}, p...)}); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f *diskFile) Truncate(size int64) error { return f.change(change{offset: int(size)}) }

func (f *diskFile) Sync(vfs.SyncFlag) error {
	return f.do(diskSync, 0, func() {
		for _, c := range f.pending {
			f.synced = c.apply(f.synced)
		}
		f.pending = nil
	})
}

func (f *diskFile) Size() (int64, error) {
	f.d.mu.Lock()
	defer f.d.mu.Unlock()
	return int64(len(f.data)), nil
}

func (*diskFile) Close() error { return nil }

// write puts the files in a real folder, and returns the database's path.
func (files image) write(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	for name, data := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return filepath.Join(dir, "jobs.db")
}
