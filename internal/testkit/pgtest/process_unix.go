//go:build unix

package pgtest

import (
	"os/exec"
	"path/filepath"
	"syscall"
)

// Use makes cmd run as the account.
func (a *Account) Use(cmd *exec.Cmd) {
	if a != nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(a.uid), Gid: uint32(a.gid)}}
	}
}

// watch starts a shell that removes the cluster if this process dies, as a test
// does when it times out. It learns of that from the end of its input.
func (c *cluster) watch() (dismiss func()) {
	cmd := exec.Command("sh", "-c", `read -r _ || { "$0" stop -D "$1/data" -m immediate; rm -rf "$1"; }`,
		filepath.Join(c.bin, "pg_ctl"), c.dir)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{}
	c.account.Use(cmd)
	cmd.SysProcAttr.Setsid = true
	input, err := cmd.StdinPipe()
	if err != nil || cmd.Start() != nil {
		return func() {}
	}
	return func() {
		_, _ = input.Write([]byte("\n"))
		_ = cmd.Wait()
	}
}
