//go:build unix

package process

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"syscall"
	"time"
)

// guardScript keeps a list of groups, and ends them when its input does, which is when
// the program has died. It is given nothing but numbers.
const guardScript = `# durable: ends the commands of a program that is killed
trap '' HUP INT TERM
live=' '
while read -r change id; do
	case $change in
	+) live="$live$id " ;;
	-) live="${live%% $id *} ${live#* $id }" ;;
	esac
done
signal() {
	left=
	for id in $live; do kill -s "$1" -- "-$id" && left="$left $id"; done
	live=$left
}
signal TERM
signal CONT
n=$1
while [ -n "$live" ] && [ "$n" -gt 0 ]; do
	sleep 1
	n=$((n - 1))
	signal 0
done
signal KILL`

// guard is a shell that outlives the program. Without a shell, commands outlive it too,
// until their next attempts find them.
type guard struct {
	mu       sync.Mutex
	shell    *exec.Cmd
	input    *os.File
	sessions map[int]bool
}

var theGuard = guard{sessions: map[int]bool{}}

// wake starts the shell ahead of a command, so that adding that takes only a write.
func (g *guard) wake() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.shell == nil {
		g.startLocked()
	}
}

func (g *guard) startLocked() {
	r, w, err := os.Pipe()
	if err != nil {
		return
	}
	defer r.Close()
	shell := exec.Command("/bin/sh", "-c", guardScript, "guard", strconv.Itoa(int(grace/time.Second)))
	shell.Stdin, shell.Dir, shell.Env = r, "/", []string{"PATH=/usr/bin:/bin:" + os.Getenv("PATH")}
	shell.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if shell.Start() != nil {
		_ = w.Close()
		return
	}
	g.shell, g.input = shell, w
	for session := range g.sessions {
		fmt.Fprintln(w, "+", session)
	}
}

func (g *guard) add(session int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.sessions[session] = true
	g.tellLocked("+", session)
}

func (g *guard) remove(session int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.sessions, session)
	g.tellLocked("-", session)
}

// tellLocked replaces a shell that someone has killed.
func (g *guard) tellLocked(change string, session int) {
	if g.shell == nil {
		return
	}
	if _, err := fmt.Fprintln(g.input, change, session); err != nil {
		_ = g.shell.Process.Kill()
		_, _ = g.input.Close(), g.shell.Wait()
		g.shell = nil
		g.startLocked()
	}
}
