// Package filewatch tells whether a name still leads to the file that it led to. Unix lets
// a process go on writing to a file that has been deleted, and says nothing.
package filewatch

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// File is a name and the file that it led to. The caller keeps that file open, so that no
// other can take its number.
type File struct {
	path string
	info fs.FileInfo
	held *os.File
	quick
}

// Watch notes the file that a path leads to now. It does not open it, and so drops no lock.
func Watch(path string) (*File, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	f := &File{path: path, info: info}
	f.open(path)
	return f, nil
}

// Hold is [Watch] for a file that is at times empty, which changes its number on FAT under
// macOS. It keeps the file open, so the process must have no lock on it.
func Hold(path string) (*File, error) {
	f, err := Watch(path)
	if err != nil {
		return nil, err
	}
	if f.held, err = os.Open(path); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Close frees the descriptors of f.
func (f *File) Close() {
	if f.close(); f.held != nil {
		_ = f.held.Close()
	}
}

// renumbered reports whether the path leads to the held file after all. It asks more than
// once, since the number may change between two questions.
func (f *File) renumbered() bool {
	for tries := 0; f.held != nil && tries < 3; tries++ {
		held, err := f.held.Stat()
		if named, missing := os.Stat(f.path); err == nil && missing == nil && os.SameFile(held, named) {
			f.info = held
			return true
		}
	}
	return false
}

// State is what has become of a name.
type State int

// The states of a name.
const (
	Same State = iota
	Gone
	Replaced
)

// Look returns the state of the whole path, and if that is Same, when the file was last written.
// Where it cannot tell, as after the process has given up its rights, it says Same and 0.
func (f *File) Look() (state State, modified int64) {
	switch info, err := os.Stat(f.path); {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		return Gone, 0
	case err != nil:
		return Same, 0
	case !os.SameFile(info, f.info) && !f.renumbered():
		return Replaced, 0
	default:
		return Same, info.ModTime().UnixNano()
	}
}
