//go:build unix

// Package subprocess runs a part of a test as a program of its own, to be signalled and killed.
package subprocess

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const variable = "DURABLE_TEST_PROGRAM"

// Is must come first in a top-level test that calls [Start]. In the process that Start
// makes, it calls main and exits.
func Is(t *testing.T, main func()) {
	if os.Getenv(variable) != t.Name() {
		t.Parallel()
		return
	}
	os.Args = append(os.Args[:1], os.Args[3:]...)
	main()
	os.Exit(0)
}

// Process is a program in a process group of its own, as a shell starts one.
type Process struct {
	t      *testing.T
	cmd    *exec.Cmd
	output *bufio.Reader
	read   strings.Builder
	wait   func()
}

// Start starts the test's program in a folder. It is killed when the test ends.
func Start(t *testing.T, dir string, args ...string) *Process {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	test, _, _ := strings.Cut(t.Name(), "/")
	cmd := exec.Command(self, append([]string{"-test.run=^" + test + "$", "--"}, args...)...)
	// By default the race detector sleeps for a second at exit.
	cmd.Dir, cmd.Env = dir, append(os.Environ(), variable+"="+test, "GORACE=atexit_sleep_ms=0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipe, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Stderr = cmd.Stdout
	require.NoError(t, cmd.Start())

	p := &Process{t: t, cmd: cmd, output: bufio.NewReader(pipe)}
	hung := time.AfterFunc(2*time.Minute, func() { _, _ = cmd.Process.Kill(), pipe.Close() })
	p.wait = sync.OnceFunc(func() {
		defer hung.Stop()
		_, _ = io.Copy(&p.read, p.output) // The pipe ends with the process.
		_ = cmd.Wait()
	})
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // It may have ended.
		p.wait()
	})
	return p
}

// Await returns once the process has printed another line that contains text.
func (p *Process) Await(text string) *Process {
	p.t.Helper()
	for {
		line, err := p.output.ReadString('\n')
		if p.read.WriteString(line); strings.Contains(line, text) {
			return p
		}
		require.NoError(p.t, err, "the process ended without printing %q:\n%s", text, p.read.String())
	}
}

// Signal signals the whole group, as a terminal does.
func (p *Process) Signal(s syscall.Signal) *Process {
	p.t.Helper()
	require.NoError(p.t, syscall.Kill(-p.cmd.Process.Pid, s))
	return p
}

// Ends waits for an exit code, which is -1 after a signal, and returns all that was printed.
func (p *Process) Ends(code int) string {
	p.t.Helper()
	p.wait()
	require.Equal(p.t, code, p.cmd.ProcessState.ExitCode(), p.read.String())
	return p.read.String()
}
