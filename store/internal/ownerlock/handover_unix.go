//go:build unix

package ownerlock

import (
	"io/fs"
	"os"
	"syscall"
)

// HandOver gives what root has made to the owner of like, as SQLite does with its
// own side files. One sudo would otherwise lock the database's user out.
func HandOver(path string, like fs.FileInfo) {
	if stat, ok := like.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		_ = os.Lchown(path, int(stat.Uid), int(stat.Gid))
	}
}
