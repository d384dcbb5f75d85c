//go:build !unix

package ownerlock

import "io/fs"

// handOver has nothing to do where files inherit the rights of their folder.
func handOver(string, fs.FileInfo) {}
