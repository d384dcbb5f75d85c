//go:build !unix

package ownerlock

import "io/fs"

// HandOver has nothing to do where files inherit the rights of their folder.
func HandOver(string, fs.FileInfo) {}
