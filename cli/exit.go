package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/exitcode"
)

// The exit codes, which the package's comment describes.
const (
	exitOK          = exitcode.OK
	exitFailed      = exitcode.Failed
	exitUsage       = exitcode.Usage
	exitNotFound    = exitcode.NotFound
	exitConflict    = exitcode.Conflict
	exitError       = exitcode.Error
	exitBlocked     = exitcode.Blocked
	exitInterrupted = exitcode.Interrupted
	exitTerminated  = exitcode.Terminated
)

// exit is an error with its exit code.
type exit struct {
	code int
	error
}

func (e exit) Unwrap() error { return e.error }

func exitf(code int, format string, args ...any) error {
	return exit{code, fmt.Errorf(format, args...)}
}

func usagef(format string, args ...any) error { return exitf(exitUsage, format, args...) }

// errReported stands for an error that the command has already explained.
var errReported = errors.New("reported")

// signalled is the cause of a context that a signal ended.
type signalled struct{ os.Signal }

func (s signalled) Error() string { return "signal: " + s.String() }

func interruptCode(ctx context.Context) int {
	if s, ok := errors.AsType[signalled](context.Cause(ctx)); ok && s.Signal == syscall.SIGTERM {
		return exitTerminated
	}
	return exitInterrupted
}

func codeOf(ctx context.Context, err error) int {
	if e, ok := errors.AsType[exit](err); ok {
		return e.code
	}
	switch {
	case err == nil:
		return exitOK
	case ctx.Err() != nil:
		return interruptCode(ctx)
	case errors.Is(err, durable.ErrInvalid):
		return exitUsage
	case errors.Is(err, durable.ErrNotFound):
		return exitNotFound
	case errors.Is(err, durable.ErrRunning), errors.Is(err, durable.ErrFinished),
		errors.Is(err, durable.ErrInputChanged), errors.Is(err, fs.ErrExist):
		return exitConflict
	default:
		return exitError
	}
}

// report prints an error, if there is one to print, and returns its exit code.
func (p *program) report(ctx context.Context, err error) int {
	switch {
	case err == nil, errors.Is(err, errReported):
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		p.notef("Interrupted.")
	default:
		p.notef("Error: %s", message(err))
	}
	return codeOf(ctx, err)
}

// message is an error's text without the library's prefix.
func message(err error) string { return strings.TrimPrefix(err.Error(), "durable: ") }
