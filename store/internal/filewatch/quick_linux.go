package filewatch

import (
	"path/filepath"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// quick looks a name up in its open folder, which allocates nothing and walks no path.
type quick struct {
	folder int
	// name is nil where statx cannot be used.
	name  *byte
	first unix.Statx_t
}

func (q *quick) open(path string) {
	if runtime.GOOS == "android" {
		return // Older ones kill a process that calls statx.
	}
	folder, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	q.folder = folder
	if q.name, err = unix.BytePtrFromString(filepath.Base(path)); err != nil || !q.stat(unix.STATX_INO, &q.first) {
		q.name = nil
		_ = unix.Close(folder)
	}
}

func (q *quick) stat(mask uintptr, into *unix.Statx_t) bool {
	_, _, errno := unix.Syscall6(unix.SYS_STATX, uintptr(q.folder), uintptr(unsafe.Pointer(q.name)), 0, mask, uintptr(unsafe.Pointer(into)), 0)
	return errno == 0
}

// Glance is a quicker [File.Look], which may not notice that the folder has moved. Ask for the
// time only of a file that is seldom written: the question makes the next write slower.
func (f *File) Glance(withTime bool) (state State, modified int64) {
	var now unix.Statx_t
	mask := uintptr(unix.STATX_INO)
	if withTime {
		mask |= unix.STATX_MTIME
	}
	if f.name != nil && f.stat(mask, &now) && now.Ino == f.first.Ino && now.Dev_major == f.first.Dev_major && now.Dev_minor == f.first.Dev_minor {
		return Same, now.Mtime.Sec*1e9 + int64(now.Mtime.Nsec)
	}
	return f.Look()
}

func (q *quick) close() {
	if q.name != nil {
		q.name = nil
		_ = unix.Close(q.folder)
	}
}
