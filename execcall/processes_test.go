//go:build unix

package execcall_test

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/execcall"
	"github.com/durable/durable/internal/testkit/subprocess"
)

// lifeline is a named pipe "alive", which the processes of a script hold open.
type lifeline struct {
	*testing.T
	fd int
}

func newLifeline(t *testing.T, dir string) lifeline {
	path := filepath.Join(dir, "alive")
	require.NoError(t, syscall.Mkfifo(path, 0o600))
	fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	require.NoError(t, err)
	t.Cleanup(func() { _ = syscall.Close(fd) })
	return lifeline{t, fd}
}

func (l lifeline) allGone() bool {
	n, err := syscall.Read(l.fd, make([]byte, 1))
	return n == 0 && err == nil
}

type onWrite func()

func (f onWrite) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func TestDescendantsEndWithTheContext(t *testing.T) {
	scripts := map[string]string{
		"politely":  `trap 'echo cleaned > note; exit 0' TERM; sh -c 'echo up; exec sleep 300' & wait`,
		"by force":  `trap '' TERM; echo cleaned > note; sleep 300 & echo up; wait`,
		"an orphan": `echo cleaned > note; (trap '' TERM; echo up; sleep 300) & wait`,
	}
	if runtime.GOOS == "linux" {
		scripts["in another session"] = `echo cleaned > note; setsid sh -c 'echo up; exec sleep 300' & wait`
	}
	for name, script := range scripts {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			life, cmd := newLifeline(t, h.dir), h.sh("exec 4> alive; "+script)
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			cmd.Echo = onWrite(interrupt)
			_, err := durable.NewWorkflow("test", func(ctx context.Context, _ int) (*execcall.Result, error) {
				return execcall.Run(ctx, "command", cmd)
			}).Run(ctx, h.engine, 0, durable.RunID("r"))
			require.ErrorIs(t, err, durable.ErrInterrupted)
			assert.True(t, life.allGone())
			assert.Equal(t, []string{"cleaned"}, h.words("note"))
			for step, err := range h.engine.Steps(t.Context(), "r") {
				require.NoError(t, err)
				assert.Fail(t, "a command that was stopped has no outcome", "%+v", step)
			}
		})
	}
}

func TestATimeoutIsAFailure(t *testing.T) {
	h := newHome(t)
	_, err := h.run(h.sh(`sleep 300`), durable.Timeout(20*time.Millisecond))
	assert.ErrorIs(t, err, durable.ErrTimeout)
}

func TestWhatACommandLeavesBehindEnds(t *testing.T) {
	h := newHome(t)
	life := newLifeline(t, h.dir)
	res, err := h.run(h.sh(`exec 4> alive; sleep 300 & echo done`))
	require.NoError(t, err)
	assert.Equal(t, "done\n", string(res.Stdout))
	assert.True(t, life.allGone())
}

func TestADaemonStaysAndHoldsNobodyUp(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs setsid")
	}
	h := newHome(t)
	life := newLifeline(t, h.dir)
	cmd := h.sh(`exec 4> alive; mkfifo up; setsid sh -c 'echo $$ > up; exec sleep 300' & cat up > pid; head -c 60000 /dev/zero`)
	cmd.Echo = onWrite(func() { time.Sleep(200 * time.Millisecond) }) // Output is still in the pipe when the command exits.
	res, err := h.run(cmd)
	require.NoError(t, err)
	assert.Len(t, res.Stdout, 60000)
	assert.False(t, life.allGone())
	pid, err := strconv.Atoi(h.words("pid")[0])
	require.NoError(t, err)
	require.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
}

// migrate is a program whose command is the file "script".
func migrate() {
	durable.Main("test.db", func(ctx context.Context) error {
		_, err := execcall.Run(ctx, "migrate", execcall.Command{Args: []string{"sh", "script"}, Echo: os.Stdout})
		return err
	})
}

func TestCommandsEndWithAKilledProgram(t *testing.T) {
	subprocess.Is(t, migrate)
	dir := t.TempDir()
	life := newLifeline(t, dir)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "script"), []byte(`exec 4> alive; trap '' TERM; sleep 300 & echo up; wait`), 0o600))
	subprocess.Start(t, dir).Await("up").Signal(syscall.SIGKILL).Ends(-1)
	assert.Eventually(t, life.allGone, time.Minute, 10*time.Millisecond)
}

func TestNoneRunsBesideTheResumedAttempt(t *testing.T) {
	subprocess.Is(t, migrate)
	// Each of these notes that it is still at work for as long as it lives.
	const work = `echo old >> log; echo up; exec > /dev/null 2>&1; while :; do echo old >> log; sleep 0.02; done`
	scripts := map[string]string{
		"slow to stop": `trap 'sleep 1; echo old >> log; exit' TERM; ` + work,
		"deaf":         `trap '' TERM; ` + work,
	}
	if runtime.GOOS == "linux" {
		scripts["out of the guard's reach"] = `setsid sh -c '` + work + `' & wait`
		scripts["without its environment"] = `setsid env -i sh -c 'echo up; sleep 2; echo old >> log' & wait`
	}
	for name, script := range scripts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := &home{T: t, dir: t.TempDir()}
			life := newLifeline(t, h.dir)
			script := `if [ -e log ]; then echo new >> log; sleep 0.1; echo new >> log; exit; fi; : > log; exec 4> alive; ` + script
			require.NoError(t, os.WriteFile(filepath.Join(h.dir, "script"), []byte(script), 0o600))
			subprocess.Start(t, h.dir).Await("up").Signal(syscall.SIGKILL).Ends(-1)
			subprocess.Start(t, h.dir).Ends(0)
			assert.True(t, life.allGone())
			log := h.words("log")
			assert.Equal(t, []string{"old", "new", "new"}, log[max(len(log)-3, 0):])
		})
	}
}
