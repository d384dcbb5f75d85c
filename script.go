package durable

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/durable/durable/internal/exitcode"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/progressbar"
	"github.com/durable/durable/internal/value/fingerprint"
)

// Main is a whole script. It opens the SQLite file at path, executes fn as a workflow, shows
// the progress of its loops on the standard error, and exits. Give each script a file of
// its own.
//
// The same command again resumes a run that was stopped, and retries what failed in one
// that failed. After a run that completed, was cancelled or was undone, it starts afresh.
// Other command-line arguments make another run; they are fingerprinted and never stored.
// The run's ID is "main", followed by that fingerprint if there are arguments.
//
// The first Ctrl-C or SIGTERM ends fn's context and interrupts the run, and a second ends
// the process at once. The exit code is that of the durable command:
//
//	0    the run completed
//	1    it failed, was cancelled or was undone
//	2    an option or the path cannot be used
//	4    starting afresh would repeat an AtMostOnce step of a run that was cancelled or undone
//	5    any other error, such as a file that cannot be written
//	6    the run is blocked
//	130  it was interrupted; 143 if by SIGTERM
func Main(path string, fn func(context.Context) error, opts ...Option) {
	ctx, stop := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		first := <-signals
		signal.Stop(signals)
		stop(scriptSignal{first})
	}()
	s := &script{path: path, id: scriptName, stderr: os.Stderr}
	if len(os.Args) > 1 {
		s.id += "-" + fingerprint.Strings(os.Args[1:]...).String()[:16]
	}
	os.Exit(s.main(ctx, fn, opts))
}

// scriptName is the workflow's. It is not the program's, which "go run" and a build may spell differently.
const scriptName = "main"

// scriptSignal is the cause of a context that a signal ended.
type scriptSignal struct{ os.Signal }

func (s scriptSignal) Error() string { return "signal: " + s.String() }

// script is one call of [Main].
type script struct {
	path, id string
	stderr   io.Writer
}

func (s *script) main(ctx context.Context, fn func(context.Context) error, opts []Option) int {
	if fn == nil {
		return s.refused(noFunction("script", s.path))
	}
	e, err := Open(s.path, ShowProgress(s.stderr), Observe(s.observe), Options(opts...))
	if err != nil {
		return s.refused(err)
	}
	defer func() {
		if err := e.Close(); err != nil { // The outcome is on disk, and stands.
			s.say("Warning: %s", s.text(err))
		}
	}()
	if code := s.prepare(context.WithoutCancel(ctx), e); code != exitcode.OK {
		return code
	}

	returned := make(chan struct{})
	defer context.AfterFunc(ctx, func() {
		select {
		case <-returned:
		case <-time.After(500 * time.Millisecond):
			s.say("Waiting for the steps in flight. Ctrl-C again quits at once, and they will run again.")
		}
	})()
	_, err = NewWorkflow(scriptName, func(ctx context.Context, _ struct{}) (struct{}, error) {
		return struct{}{}, fn(ctx)
	}, RestartIfDone()).Run(ctx, e, struct{}{}, RunID(s.id))
	if close(returned); err == nil {
		return exitcode.OK
	}
	return s.explain(ctx, e, err)
}

// prepare says what is to become of an earlier run, and clears one that Run would only report.
func (s *script) prepare(ctx context.Context, e *Engine) int {
	run, err := e.Get(ctx, s.id)
	switch {
	case errors.Is(err, ErrNotFound):
		return exitcode.OK
	case err != nil, run.Workflow != scriptName, run.Status == StatusCompleted:
	case run.Status == StatusCancelled, run.Status == StatusCompensated:
		if err = e.Rewind(ctx, s.id, ""); errors.Is(err, ErrInvalid) {
			s.say("Nothing ran: %s\nIf it is, run this, and then the script again:\n  %s", s.text(err), s.command("rewind", "--to-start --force"))
			return exitcode.Conflict
		}
	case run.Status == StatusRunning:
		s.say("Waiting: another process is executing this run.")
	case run.Status != StatusPending:
		s.say("Resuming. The steps that have finished do not run again.")
	}
	if err != nil && !errors.Is(err, ErrRunning) {
		return s.refused(err)
	}
	return exitcode.OK
}

// explain reports an error of Run. It goes by the run's status, since the workflow's own
// error may wrap any sentinel.
func (s *script) explain(ctx context.Context, e *Engine, err error) int {
	run, _ := e.Get(context.WithoutCancel(ctx), s.id) // Without a status, the error speaks for itself.
	if run.Workflow != scriptName || ctx.Err() != nil && errors.Is(err, ErrInterrupted) {
		run.Status = ""
	}
	switch run.Status {
	case StatusFailed:
		next := "Run the same command again to retry what failed. The finished steps are kept."
		if errors.Is(err, ErrUnknownOutcome) {
			next = "Find out whether the step had its effect. For how to record that:\n  " + s.command("show", "")
		}
		s.say("Failed: %s\n%s", s.text(err), next)
	case StatusCompensated:
		s.say("Failed, and undone: %s\nThe same command starts afresh.", s.text(err))
	case StatusCancelled:
		s.say("Cancelled: %s\nThe same command starts afresh.", s.text(err))
	case StatusCompensationFailed:
		s.say("Failed, and not undone: %s\nRun the same command again to retry the undo tasks that failed.", s.text(err))
	case StatusBlocked:
		s.say("Blocked: %s\nMend that, and run the same command again. For the other ways on:\n  %s", s.text(err), s.command("show", ""))
		return exitcode.Blocked
	default:
		first, signalled := errors.AsType[scriptSignal](context.Cause(ctx))
		if !signalled {
			return s.refused(err)
		}
		if s.say("Stopped. The finished steps are kept. Run the same command again to resume."); first.Signal == syscall.SIGTERM {
			return exitcode.Terminated
		}
		return exitcode.Interrupted
	}
	return exitcode.Failed
}

func (s *script) refused(err error) int {
	if s.say("Error: %s", s.text(err)); errors.Is(err, ErrInvalid) {
		return exitcode.Usage
	}
	return exitcode.Error
}

// observe speaks up when the script would otherwise seem to hang.
func (s *script) observe(ev Event) {
	if ev.Kind == StepStarted && ev.RunID == s.id && strings.HasPrefix(ev.Task, "prompt ") {
		s.say("Waiting for the answer to %s. For how to give it:\n  %s", ev.Step, s.command("show", ""))
	}
}

// command returns a command of the durable tool for the run.
func (s *script) command(name, flags string) string {
	path := s.path
	if strings.ContainsAny(path, " \t\n\"'`$&|;<>()*?[]{}#~!") {
		path = "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
	}
	return strings.TrimSpace(fmt.Sprintf("durable --db %s %s %s %s", path, name, s.id, flags))
}

// text leaves out the library's and the run's names, which tell a script's user nothing.
func (s *script) text(err error) string {
	return strings.TrimPrefix(strings.TrimPrefix(fault.Text(err), "durable: "), fmt.Sprintf("run %q: ", s.id))
}

func (s *script) say(format string, args ...any) {
	fmt.Fprintln(s.stderr, progressbar.Harmless(fmt.Sprintf(format, args...)))
}
