//go:build unix

package pgtest

import (
	"os/exec"
	"syscall"
)

// Use makes cmd run as the account.
func (a *Account) Use(cmd *exec.Cmd) {
	if a != nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(a.uid), Gid: uint32(a.gid)}}
	}
}
