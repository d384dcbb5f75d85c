// Package program runs an example as a real process, for the example's tests.
package program

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

const asProgram = "EXAMPLE_AS_PROGRAM"

// Main is the body of a TestMain. In a process that [Start] made, it calls main
// instead of the tests.
func Main(m *testing.M, main func()) {
	if os.Getenv(asProgram) == "" {
		goleak.VerifyTestMain(m)
		return
	}
	becomeOwner()
	main()
	os.Exit(0)
}

// Process is the example, running. It is killed when the test ends.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output *bufio.Reader
	read   strings.Builder
	wait   func() error
}

// Start starts the example in a folder.
func Start(t testing.TB, dir string, args ...string) *Process {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.Command(self, args...)
	// By default the race detector sleeps for a second at exit.
	cmd.Dir, cmd.Env = dir, append(os.Environ(), asProgram+"=1", "GORACE=atexit_sleep_ms=0")
	pipe, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Stderr = cmd.Stdout
	require.NoError(t, cmd.Start())

	p := &Process{t: t, cmd: cmd, output: bufio.NewReader(pipe)}
	hung := time.AfterFunc(2*time.Minute, func() { _ = cmd.Process.Kill() })
	p.wait = sync.OnceValue(func() error {
		defer hung.Stop()
		_, _ = io.Copy(&p.read, p.output) // The pipe ends with the process.
		return cmd.Wait()
	})
	t.Cleanup(func() { p.Kill() })
	return p
}

// Run runs the example, which must succeed, and returns what it printed.
func Run(t testing.TB, dir string, args ...string) string {
	t.Helper()
	out, err := Start(t, dir, args...).Wait()
	require.NoError(t, err, out)
	return out
}

// Fail runs the example, which must exit with status 1, and returns what it printed.
func Fail(t testing.TB, dir string, args ...string) string {
	t.Helper()
	out, err := Start(t, dir, args...).Wait()
	require.EqualError(t, err, "exit status 1", out)
	return out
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

// Wait returns all that the process printed, and how it ended.
func (p *Process) Wait() (string, error) {
	err := p.wait()
	return p.read.String(), err
}

// Kill ends the process as kill -9 does, and returns all that it printed.
func (p *Process) Kill() string {
	_ = p.cmd.Process.Kill() // It may have ended by itself.
	out, _ := p.Wait()
	return out
}
