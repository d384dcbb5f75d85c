// Package process runs a command so that neither it nor its descendants outlive the
// call, or the program.
//
// On Unix the command gets a session of its own (tree_unix.go). A guard ends the sessions
// of a program that has died (guard_unix.go), and a lock keeps the next attempt from
// starting before they are gone (lock_unix.go). On Windows a job object does all that.
package process

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"sync"
	"time"
)

// KeyVariable is the environment variable that has [Spec.Key].
const KeyVariable = "DURABLE_IDEMPOTENCY_KEY"

// grace is the time between the polite signal and the kill. It is shorter than the
// time for which a closing engine waits.
const grace = 3 * time.Second

// Spec is a command to run.
type Spec struct {
	Args []string
	Dir  string
	// Env is added to the program's environment.
	Env   []string
	Stdin []byte
	// Stdout and Stderr may be written to at the same time. Their errors are ignored.
	Stdout, Stderr io.Writer
	// Key, if set, is hexadecimal, and the same for every attempt at this work.
	Key string
	// Log returns the logger for what keeps the command from starting.
	Log func(context.Context) *slog.Logger
}

// Exit is how a command ended by itself.
type Exit struct {
	// Code is -1 if a signal ended it.
	Code   int
	Signal string
}

// Run runs a command to its end, and ends what it leaves behind. If ctx ends first, Run
// ends the command and returns the context's error, whatever code the command exits with.
func Run(ctx context.Context, s *Spec) (Exit, error) {
	cmd := exec.Command(s.Args[0], s.Args[1:]...)
	if err := cmp.Or(ctx.Err(), cmd.Err); err != nil {
		return Exit{}, err
	}
	cmd.Dir = s.Dir
	if cmd.Env = append(cmd.Environ(), s.Env...); s.Key != "" {
		cmd.Env = append(cmd.Env, KeyVariable+"="+s.Key)
	}
	var p pipes
	defer p.close()
	if err := p.attach(cmd, s); err != nil {
		return Exit{}, err
	}
	t, err := start(ctx, cmd, s)
	if p.closeTheirs(); err != nil {
		return Exit{}, err
	}
	defer t.release()
	p.carry(s)

	ended := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		t.end()
		close(ended)
	})
	err = cmd.Wait()
	if !stop() {
		<-ended
		return Exit{}, ctx.Err()
	}
	if t.sweep(false); !p.endWithin(100 * time.Millisecond) {
		t.sweep(true)
	}
	if cmd.ProcessState == nil {
		return Exit{}, err
	}
	return exitOf(cmd.ProcessState), nil
}

// pipes carries a command's streams. Unlike those of os/exec, they lose nothing and hold
// nobody up when a daemon keeps them open.
type pipes struct {
	theirs, outputs []*os.File
	input           *os.File
	feeding         sync.WaitGroup
	// ended gets a value from each output that has been read to its end.
	ended chan struct{}
	open  int
}

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

func (p *pipes) attach(cmd *exec.Cmd, s *Spec) error {
	for _, stream := range []*io.Writer{&cmd.Stdout, &cmd.Stderr} {
		r, w, err := os.Pipe()
		if err != nil {
			return err
		}
		*stream, p.theirs, p.outputs = w, append(p.theirs, w), append(p.outputs, r)
	}
	if len(s.Stdin) == 0 {
		return nil
	}
	r, w, err := os.Pipe()
	if err == nil {
		cmd.Stdin, p.theirs, p.input = r, append(p.theirs, r), w
	}
	return err
}

// carry starts to move the streams of a command that has started.
func (p *pipes) carry(s *Spec) {
	p.ended, p.open = make(chan struct{}, 2), 2
	go p.read(p.outputs[0], s.Stdout)
	go p.read(p.outputs[1], s.Stderr)
	if p.input != nil {
		p.feeding.Go(func() {
			_, _ = p.input.Write(s.Stdin) // A command need not read it all.
			_ = p.input.Close()
		})
	}
}

func (p *pipes) read(r *os.File, to io.Writer) {
	buf := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buf)
	var err error
	for n := 0; err == nil; {
		if n, err = r.Read(buf[:]); n > 0 {
			_, _ = to.Write(buf[:n])
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		drain(r, to, buf[:])
	}
	p.ended <- struct{}{}
}

func (p *pipes) closeTheirs() {
	for _, f := range p.theirs {
		_ = f.Close()
	}
	p.theirs = nil
}

// endWithin reports whether the outputs have been read to their ends in time.
func (p *pipes) endWithin(d time.Duration) bool {
	limit := time.NewTimer(d)
	defer limit.Stop()
	for ; p.open > 0; p.open-- {
		select {
		case <-p.ended:
		case <-limit.C:
			return false
		}
	}
	return true
}

// close returns once what has been written so far is passed on.
func (p *pipes) close() {
	p.closeTheirs()
	for _, f := range p.outputs {
		_ = f.SetReadDeadline(time.Now()) // Windows has none, and there the job's end closes the pipes.
	}
	for ; p.open > 0; p.open-- {
		<-p.ended
	}
	for _, f := range append(p.outputs, p.input) {
		_ = f.Close()
	}
	p.feeding.Wait()
}

// await reports whether done became true within a time.
func await(ctx context.Context, d time.Duration, done func() bool) bool {
	deadline := time.Now().Add(d)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
