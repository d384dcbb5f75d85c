//go:build !linux

package filewatch

type quick struct{}

func (quick) open(string) {}
func (quick) close()      {}

// Glance is [File.Look] on this system.
func (f *File) Glance(bool) (state State, modified int64) { return f.Look() }
