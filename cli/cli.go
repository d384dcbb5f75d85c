// Package cli gives a program a command line for its workflows.
//
//	func main() { cli.Main(crawl, report) }
//
// The program then has the commands of the durable tool, which inspect and steer
// runs, and also run, resume, start, serve and schedule, which need its code. Its
// help command describes them all.
//
// # Environment
//
//	DURABLE_DB         the database, unless --db names one
//	DURABLE_TOKEN      the dashboard's token, unless --token gives one
//	WORKFLOW_ID        the ID for run and start, unless --id gives one
//	SERVER_BASE_URL    with SERVER_USER_TOKEN, where to report as a managed runner
//
// # Exit codes
//
//	0    success
//	1    the run did not succeed, check found a fault, or copy left runs out
//	2    a mistake in the arguments or the input
//	3    no such database, run, step, prompt, queue or schedule
//	4    the request conflicts with a run's state, or with a file that exists
//	5    any other error, such as a database that cannot be used
//	6    the run is blocked
//	130  interrupted; 143 if by SIGTERM
package cli

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

// Main runs the command line of a program and exits. Give it the program's
// workflows, and any queues, schedules and other settings for its worker. It is
// [App.Main] with only Workflows set.
func Main(workflows ...durable.ServeOption) { App{Workflows: workflows}.Main() }

// App is a program's command line. Every field is optional.
type App struct {
	// Workflows is what the serve command gives to [durable.Engine.Serve]: workflows,
	// queues, schedules and a worker's settings. The workflows that are listed here
	// themselves can also be named to run, resume, start and schedule.
	Workflows []durable.ServeOption
	// Options are the engine's. They override the command line's own, such as its logger.
	Options []durable.Option
	// DB is the database when neither --db nor DURABLE_DB names one: a SQLite file or
	// a URL. The default is "durable.db".
	DB string
	// Open opens a database that is named by any URL but PostgreSQL's, such as
	// s3://bucket/jobs. It is called by commands that only read, too. The command
	// closes the store. One that needs a feature which the store lacks fails, and names it.
	Open func(ctx context.Context, url string) (store.Store, error)
	// Setup is called once the engine is open, by the commands that execute or start
	// runs. It is the place to create the application's tables, or to keep the engine
	// for workflows that need it. Its error ends the command.
	Setup func(context.Context, *durable.Engine) error

	// Name is the program's name in its help and in the commands that it suggests.
	// The default is how the program was invoked.
	Name string
	// Version is what the version command prints. The default is the main module's.
	Version string
}

// Main calls [App.Run] with the process's arguments and streams, and exits with its
// code. The first Ctrl-C or SIGTERM stops the command cleanly, and a second ends
// the process at once. Either way, its runs can be resumed.
func (a App) Main() {
	ctx, stop := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		first := <-signals
		signal.Stop(signals)
		stop(signalled{first})
	}()
	os.Exit(a.Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// Run carries out one command and returns its exit code. args does not include the
// program's name. Results go to stdout, and errors, logs and progress to stderr; a
// nil stream is empty or discards. Ending ctx is as Ctrl-C: Run itself handles no
// signals.
func (a App) Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	if stdin == nil {
		stdin = strings.NewReader("")
	}
	if stdout == nil {
		stdout = io.Discard
	}
	a.DB = cmp.Or(a.DB, "durable.db")
	p := &program{
		App: a, invocation: cmp.Or(a.Name, invocation()), args: args,
		stdin: stdin, out: bufio.NewWriter(stdout), columns: columns(stdout), console: newConsole(stderr),
	}
	root := p.root()
	// Given nil, cobra would read the process's arguments.
	root.SetArgs(append([]string{}, args...))
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !p.parsed {
		err = usagef("%w\nFor help: %s", err, p.helpFor(cmd))
	}
	if flushed := p.out.Flush(); err == nil {
		err = flushed
	}
	return p.report(ctx, err)
}
