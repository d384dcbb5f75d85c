// Package memvfs is a file system in memory for SQLite. Unlike SQLite's own, it
// can hold a write-ahead log, so that reads and a write do not wait for each
// other.
package memvfs

import (
	"io"
	"io/fs"
	"sync"

	"modernc.org/sqlite/vfs"
)

// FS is a [vfs.VFS]. The zero value is empty and ready for use.
type FS struct {
	files sync.Map
}

// Open implements [vfs.VFS].
func (m *FS) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	f, ok := m.files.Load(name)
	if !ok {
		if flags&vfs.OpenCreate == 0 {
			return nil, 0, fs.ErrNotExist
		}
		f, _ = m.files.LoadOrStore(name, &file{})
	}
	return f.(*file), flags, nil
}

// Delete implements [vfs.VFS].
func (m *FS) Delete(name string, _ bool) error {
	if _, ok := m.files.LoadAndDelete(name); !ok {
		return fs.ErrNotExist
	}
	return nil
}

// Access implements [vfs.VFS].
func (m *FS) Access(name string, _ vfs.AccessFlag) (bool, error) {
	_, ok := m.files.Load(name)
	return ok, nil
}

// FullPathname implements [vfs.VFS].
func (*FS) FullPathname(name string) (string, error) { return name, nil }

// chunkSize is the unit in which a file grows, without being copied.
const chunkSize = 64 << 10

// file keeps the bytes of its chunks beyond size zero.
type file struct {
	mu     sync.RWMutex
	chunks []*[chunkSize]byte
	size   int64
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if left := max(f.size-offset, 0); left < int64(len(p)) {
		p, err = p[:left], io.EOF
	}
	for n < len(p) {
		n += copy(p[n:], f.from(offset+int64(n)))
	}
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, _ error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.grow(offset + int64(len(p)))
	for n < len(p) {
		n += copy(f.from(offset+int64(n)), p[n:])
	}
	return n, nil
}

// from returns the bytes from an offset to the end of its chunk.
func (f *file) from(offset int64) []byte { return f.chunks[offset/chunkSize][offset%chunkSize:] }

func (f *file) grow(size int64) {
	for int64(len(f.chunks))*chunkSize < size {
		f.chunks = append(f.chunks, new([chunkSize]byte))
	}
	f.size = max(f.size, size)
}

func (f *file) Truncate(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.grow(size + 1)
	clear(f.from(size))
	keep := size/chunkSize + 1
	clear(f.chunks[keep:])
	f.chunks, f.size = f.chunks[:keep], size
	return nil
}

func (f *file) Size() (int64, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.size, nil
}

func (*file) Sync(vfs.SyncFlag) error { return nil }
func (*file) Close() error            { return nil }
