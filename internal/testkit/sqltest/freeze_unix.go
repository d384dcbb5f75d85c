//go:build unix

package sqltest

import (
	"syscall"

	"github.com/stretchr/testify/require"
)

// Freeze stops the child, as a debugger or a machine's sleep would.
func (c *Child) Freeze() {
	require.NoError(c.t, c.cmd.Process.Signal(syscall.SIGSTOP))
	var status syscall.WaitStatus
	_, err := syscall.Wait4(c.cmd.Process.Pid, &status, syscall.WUNTRACED, nil)
	require.NoError(c.t, err)
}

// Thaw lets a frozen child go on.
func (c *Child) Thaw() { require.NoError(c.t, c.cmd.Process.Signal(syscall.SIGCONT)) }
