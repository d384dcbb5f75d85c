// Package execcall makes a command a step of a durable workflow.
//
//	res, err := execcall.Run(ctx, "build", execcall.Command{Args: []string{"make", "release"}, Echo: os.Stderr})
//
// # Processes
//
// A command and its descendants end with their step: when its context ends, when the
// command exits, and when the program dies, even by kill -9. They get SIGTERM, and SIGKILL
// three seconds later. The next attempt starts only once they are gone.
//
// On Unix a command has a session of its own, so Ctrl-C reaches it only through the step's
// context, and it cannot ask for a password on the terminal. A daemon, which makes a
// session itself, outlives a command that exits; send its output to a file. The program
// keeps one /bin/sh that ends its commands if it is killed, and a lock file for each running
// command in /tmp/durable-UID.
//
// On Windows a command is in a job object, and the polite signal is Ctrl-Break. What is
// left when the command exits, or the program dies, is killed at once.
package execcall

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/process"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/value/fingerprint"
)

// How much is kept of the end of a command's output.
const (
	maxStdout = 4 << 20
	maxStderr = 64 << 10
	// maxInError is for each stream.
	maxInError = 4 << 10
)

// Command is what to run. Args, Dir and Stdin are the step's input, which is
// fingerprinted. Env is not, so a token may change between a crash and the resume; if it
// says what the command is to do, give the call [durable.DependsOn]. None of it is stored,
// except the program's name in an error.
type Command struct {
	// Args is the program, found as by [os/exec.LookPath], and its arguments. No shell reads them.
	Args []string
	// Dir is the working folder. The default is the program's.
	Dir string
	// Env has entries "NAME=value", which are added to the program's environment. So is
	// DURABLE_IDEMPOTENCY_KEY: see [durable.CallInfo].
	Env   []string
	Stdin []byte

	// Echo, if set, gets both output streams, whole, as they come. A replay writes nothing to it.
	Echo io.Writer
	// SuccessCodes are the exit codes that count as success, beside 0.
	SuccessCodes []int
	// RetryCodes, if set, are the only exit codes that are retried. -1 stands for a signal.
	RetryCodes []int
}

// Result is what a command that succeeded has printed. The store holds all of it.
type Result struct {
	// ExitCode is 0, or one of the command's SuccessCodes.
	ExitCode int
	// Stdout is the last 4 MiB of the standard output. Truncated means that there was more.
	Stdout    []byte
	Truncated bool
	// Stderr is the last 64 KiB of the standard error.
	Stderr []byte
}

// input is what identifies a call. Runs in flight depend on its fields.
type input struct {
	Args       []string
	Dir, Stdin string
}

// Run runs a command as a step with the given name, or returns its recorded outcome. It
// takes the options of [durable.Task.Call], and a failure is a [*durable.StepError]. If the
// command ran, that wraps an [*ExitError].
//
// Unlike other steps, a command is not retried unless it has RetryCodes or the call has
// [durable.Retries]. With [durable.AtMostOnce], a command that a signal ends gives
// [durable.ErrUnknownOutcome].
//
// Outside a run, Run makes one attempt, without an idempotency key. Inside another step's
// function, such as an undo task, it makes one attempt with a key made from that step's key,
// the name and the command.
func Run(ctx context.Context, name string, cmd Command, opts ...durable.CallOption) (*Result, error) {
	if len(cmd.Args) == 0 || cmd.Args[0] == "" {
		return nil, durable.Permanent(fault.Invalid("execcall: %q: Args names no program", name))
	}
	var defaults []durable.TaskOption
	if len(cmd.RetryCodes) == 0 {
		defaults = append(defaults, durable.Retries(0))
	}
	outer := durable.Info(ctx).IdempotencyKey
	got, err := durable.NewTask(name, func(ctx context.Context, in input) (process.Record, error) {
		key := durable.Info(ctx).IdempotencyKey
		if outer != "" {
			key = fingerprint.Strings(append([]string{outer, name, in.Dir, in.Stdin}, in.Args...)...).String()
		}
		return cmd.attempt(ctx, key)
	}, defaults...).Call(ctx, input{cmd.Args, cmd.Dir, string(cmd.Stdin)}, opts...)
	if err != nil {
		return nil, err
	}
	res := &Result{ExitCode: got.ExitCode, Truncated: got.Truncated}
	res.Stdout, res.Stderr = got.Outputs()
	return res, nil
}

func (c *Command) attempt(ctx context.Context, key string) (none process.Record, _ error) {
	if err := c.check(); err != nil {
		return none, durable.Permanent(err)
	}
	stdout, stderr := &process.Tail{Limit: maxStdout}, &process.Tail{Limit: maxStderr}
	spec := &process.Spec{Args: c.Args, Dir: c.Dir, Env: c.Env, Stdin: c.Stdin, Stdout: stdout, Stderr: stderr, Key: key, Log: durable.Log}
	if c.Echo != nil {
		echo := &serial{w: c.Echo}
		spec.Stdout, spec.Stderr = io.MultiWriter(stdout, echo), io.MultiWriter(stderr, echo)
	}
	exit, err := process.Run(ctx, spec)
	switch {
	case process.Hopeless(err):
		return none, durable.Permanent(err)
	case err != nil && errors.Is(err, ctx.Err()):
		return none, fmt.Errorf("%s was stopped: %w%s", process.Printable(c.Args[0]), err, ending(stdout.Last(maxInError), stderr.Last(maxInError)))
	case err != nil:
		return none, err
	case exit.Code == 0 || slices.Contains(c.SuccessCodes, exit.Code):
		if stdout.Truncated() && c.Echo == nil {
			durable.Log(ctx).Warn("execcall: only the last 4 MiB of a command's output are kept; have it write a file, or use Echo")
		}
		return process.NewRecord(exit.Code, stdout, stderr), nil
	}
	return none, fault.Mark(fault.Advice{
		Err: &ExitError{
			Program: c.Args[0], ExitCode: exit.Code, Signal: exit.Signal,
			Stdout: slices.Clone(stdout.Last(maxInError)), Stderr: slices.Clone(stderr.Last(maxInError)),
		},
		Permanent: len(c.RetryCodes) > 0 && !slices.Contains(c.RetryCodes, exit.Code), Unknown: exit.Signal != "",
	})
}

// check is made inside the step, so that it cannot disturb a replay. It quotes no value,
// since that may be a secret.
func (c *Command) check() error {
	if i := slices.IndexFunc(c.Args, func(arg string) bool { return strings.Contains(arg, "\x00") }); i >= 0 {
		return fault.Invalid("Args[%d] has a NUL byte, which no argument can hold; pass it in Stdin", i)
	}
	for i, entry := range c.Env {
		if !strings.Contains(entry, "=") || strings.Contains(entry, "\x00") {
			return fault.Invalid("Env[%d] is not NAME=value without a NUL byte", i)
		}
	}
	if c.Dir != "" {
		// The error of starting the command would blame the program.
		if _, err := os.Stat(c.Dir + string(os.PathSeparator) + "."); err != nil {
			return fmt.Errorf("its Dir %q cannot be used: %w", c.Dir, errors.Unwrap(err))
		}
	}
	return nil
}

// serial passes on one write at a time.
type serial struct {
	mu sync.Mutex
	w  io.Writer
}

func (s *serial) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.w.Write(p)
}
