//go:build unix

package program

import (
	"log"
	"os"
	"syscall"
)

// becomeOwner makes a root process the owner of its folder, so that a test can
// have file modes apply to it.
func becomeOwner() {
	var folder syscall.Stat_t
	if os.Geteuid() != 0 || syscall.Stat(".", &folder) != nil || folder.Uid == 0 {
		return
	}
	if err := syscall.Setuid(int(folder.Uid)); err != nil {
		log.Fatal(err)
	}
}
