//go:build unix

package process

import (
	"context"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// lockDescriptor is where a command has its lock: past those that shell scripts use.
const lockDescriptor = 10

// tree is a command and its descendants.
type tree struct {
	// session is the command's process ID, and so that of its session and its group.
	session int
	// key, if set, also finds the descendants that have left the session.
	key  string
	lock *lock
}

// start gives the command a session and not only a group. In a group that is not the
// terminal's, a command that asks for a password would be stopped for good.
func start(ctx context.Context, cmd *exec.Cmd, s *Spec) (*tree, error) {
	l, err := acquire(ctx, s)
	if err != nil {
		return nil, err
	}
	t := &tree{lock: l}
	if l != nil {
		t.key, cmd.ExtraFiles = s.Key, append(make([]*os.File, lockDescriptor-3), l.file)
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	theGuard.wake()
	if err := cmd.Start(); err != nil {
		l.release()
		return nil, err
	}
	t.session = cmd.Process.Pid
	theGuard.add(t.session)
	l.note(t.session)
	return t, nil
}

func (t *tree) release() {
	theGuard.remove(t.session)
	t.lock.release()
}

// sweep ends what a command that has exited left in its session. A daemon, which has a
// session of its own, stays. Unless it is suspicious, sweep goes by a quick look at the group.
func (t *tree) sweep(suspicious bool) {
	if suspicious || t.hasGroup() {
		(&tree{session: t.session}).end()
	}
}

func (t *tree) hasGroup() bool { return t.session != 0 && syscall.Kill(-t.session, 0) == nil }

func (t *tree) gone() bool { return len(t.targets()) == 0 }

// end asks the processes to stop, and kills those that are left after the grace period.
func (t *tree) end() {
	signal := func(signals ...syscall.Signal) (none bool) {
		targets := t.targets()
		for _, target := range targets {
			for _, s := range signals {
				_ = syscall.Kill(target, s) // It may have gone, or be another user's.
			}
		}
		return len(targets) == 0
	}
	if !signal(syscall.SIGTERM, syscall.SIGCONT) && !await(context.Background(), grace, t.gone) {
		await(context.Background(), time.Second, func() bool { return signal(syscall.SIGKILL) })
	}
}

// groupAlone is [tree.targets] where processes cannot be listed.
func (t *tree) groupAlone() []int {
	if t.hasGroup() {
		return []int{-t.session}
	}
	return nil
}

func exitOf(state *os.ProcessState) Exit {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return Exit{Code: -1, Signal: status.Signal().String()}
	}
	return Exit{Code: state.ExitCode()}
}

// drain passes on what is in a pipe, without waiting for more.
func drain(r *os.File, to io.Writer, buf []byte) {
	const largestPipe = 1 << 20
	conn, err := r.SyscallConn()
	if err != nil {
		return
	}
	_ = conn.Control(func(fd uintptr) {
		for total := 0; total < largestPipe; {
			n, _ := syscall.Read(int(fd), buf)
			if n <= 0 {
				return
			}
			_, _ = to.Write(buf[:n])
			total += n
		}
	})
}
