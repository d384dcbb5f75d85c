package execcall

import (
	"fmt"
	"strings"

	"github.com/durable/durable/internal/addon/process"
)

// ExitError is a command that ran and failed. [errors.As] finds it, with the same fields,
// on replay too.
type ExitError struct {
	// Program is the first of the command's Args.
	Program string
	// ExitCode is -1 if a signal ended the command, and Signal then describes that, as in "killed".
	ExitCode int
	Signal   string
	// Stdout and Stderr are the last 4 KiB of each.
	Stdout, Stderr []byte
}

// Error returns a line such as "git: exit status 128: fatal: not a git repository". If the
// output has more lines than that one, its last few follow.
func (e *ExitError) Error() string {
	how := fmt.Sprint("exit status ", e.ExitCode)
	if e.Signal != "" {
		how = "signal: " + e.Signal
	}
	return process.Printable(e.Program) + ": " + how + ending(e.Stdout, e.Stderr)
}

// ending returns the end of a command's output, to follow an error's text. The standard
// error comes last, so that a talkative command cannot crowd out its complaint.
func ending(stdout, stderr []byte) string {
	const shown = 8
	switch lines := append(process.LastLines(stdout, shown), process.LastLines(stderr, shown)...); len(lines) {
	case 0:
		return ""
	case 1:
		return ": " + strings.TrimSpace(lines[0])
	default:
		return ": " + strings.TrimSpace(lines[len(lines)-1]) + "\n  | " + strings.Join(lines, "\n  | ")
	}
}
