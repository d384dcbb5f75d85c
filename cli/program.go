package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
)

// program is the state of one invocation.
type program struct {
	App
	// invocation is how to start the program from a shell.
	invocation string
	args       []string

	stdin io.Reader
	// out keeps its first error, which Run reports.
	out *bufio.Writer
	// columns is the width of the standard output, or 0 if that is not a terminal.
	columns int
	console *console

	db, schema string
	dbGiven    bool
	json       bool
	// noWorkers means that the store which was opened cannot hand runs to a worker.
	noWorkers bool
	// parsed means that the arguments were accepted, so an error is the command's.
	parsed bool
}

func (p *program) root() *cobra.Command {
	name := p.Name
	if name == "" {
		name = strings.TrimSuffix(filepath.Base(executable()), ".exe")
	}
	root := &cobra.Command{
		Use:           name,
		Short:         "See and steer durable runs",
		Version:       p.versions().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetOut(p.out)
	root.SetErr(p.console)
	root.SetVersionTemplate("{{.Version}}\n")

	flags := root.PersistentFlags()
	kinds := "SQLite file or postgres:// `URL`"
	if p.Open != nil {
		kinds = "SQLite file, or `URL` of PostgreSQL or another store"
	}
	flags.StringVar(&p.db, "db", "", fmt.Sprintf("%s (default $DURABLE_DB, or %s)", kinds, address(p.DB)))
	flags.StringVar(&p.schema, "schema", "", "PostgreSQL schema `name` (default the first of the search path)")
	flags.BoolVar(&p.json, "json", false, "print JSON, for programs")
	root.PersistentPreRun = func(*cobra.Command, []string) { p.dbGiven = flags.Changed("db") }

	group := func(title string, commands ...*cobra.Command) {
		if len(commands) == 0 {
			return
		}
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, c := range commands {
			c.GroupID = title
		}
		root.AddCommand(commands...)
	}
	if len(p.Workflows) > 0 {
		root.Short = "Run workflows that survive a crash"
		if names := p.workflowNames(); len(names) > 0 {
			root.Long = root.Short + ": " + clean(strings.Join(names, ", "))
		}
		group("Execute:", p.runCommand(), p.resumeCommand(), p.startCommand(), p.serveCommand(), p.scheduleCommand())
	}
	group("Run without writing Go:", p.relayCommands()...)
	group("Inspect:", p.runsCommand(), p.showCommand(), p.stepsCommand(), p.logsCommand(), p.exportCommand(), p.promptsCommand(),
		p.queuesCommand(), p.schedulesCommand(), p.statsCommand(), p.uiCommand())
	group("Steer:", p.retryCommand(), p.rewindCommand(), p.cancelCommand(), p.signalCommand(), p.answerCommand())
	group("Maintain:", append(p.fileCommands(), p.deleteCommand(), p.pruneCommand(), p.cacheCommand(), p.copyCommand(), p.upgradeCommand())...)
	root.AddCommand(p.initCommand(), p.versionCommand())
	return root
}

// spec describes a command. Its use is its name and arguments, and each line of its
// example leaves out the program's name.
type spec struct {
	use, short, long, example string
	// min and max bound the number of arguments. A max of -1 is no bound.
	min, max int
	// complete has a completer for each argument. If max is -1, the last repeats.
	complete []completer
}

func (p *program) command(s spec, run func(ctx context.Context, args []string) error) *cobra.Command {
	var examples []string
	for line := range strings.Lines(s.example) {
		examples = append(examples, "  "+p.invocation+" "+strings.TrimSpace(line))
	}
	return &cobra.Command{
		Use: s.use, Short: s.short, Long: strings.TrimSpace(s.short + ".\n\n" + s.long), Example: strings.Join(examples, "\n"),
		ValidArgsFunction: s.completion,
		Args: func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) < s.min:
				return fmt.Errorf("an argument is missing; the form is: %s", s.use)
			case s.max >= 0 && len(args) > s.max:
				return fmt.Errorf("unexpected argument %q; the form is: %s", args[s.max], s.use)
			default:
				return nil
			}
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			p.parsed = true
			return run(cmd.Context(), args)
		},
	}
}

// engineCommand is a command that works on a database that exists.
func (p *program) engineCommand(s spec, run func(ctx context.Context, e *durable.Engine, args []string) error) *cobra.Command {
	return p.command(s, func(ctx context.Context, args []string) error {
		return p.withEngine(ctx, func(e *durable.Engine) error { return run(ctx, e, args) })
	})
}

func (p *program) helpFor(cmd *cobra.Command) string {
	path := strings.Fields(cmd.CommandPath())[1:]
	return strings.Join(append(append([]string{p.invocation}, path...), "--help"), " ")
}

// printf writes a result. Whatever it is given from the database must be clean.
func (p *program) printf(format string, args ...any) { fmt.Fprintf(p.out, format, args...) }

// notef writes a remark that is no part of the result, after what is there of that.
func (p *program) notef(format string, args ...any) {
	_ = p.out.Flush() // Run reports the error.
	p.console.say(fmt.Sprintf(format, args...))
}

// result writes a command's outcome: as JSON, or as a sentence.
func (p *program) result(shape any, format string, args ...any) error {
	if p.json {
		return p.printJSON(shape)
	}
	p.printf("%s\n", clean(fmt.Sprintf(format, args...)))
	return nil
}

func (p *program) workflows() []durable.AnyWorkflow {
	var all []durable.AnyWorkflow
	for _, o := range p.Workflows {
		if w, ok := o.(durable.AnyWorkflow); ok && !isNil(w) {
			all = append(all, w)
		}
	}
	return all
}

func (p *program) workflowNames() []string {
	var names []string
	for _, w := range p.workflows() {
		names = append(names, w.Name())
	}
	return distinct(names)
}

// workflow returns the program's workflow of that name.
func (p *program) workflow(name string) (durable.AnyWorkflow, error) {
	var found durable.AnyWorkflow
	for _, w := range p.workflows() {
		if w.Name() != name {
			continue
		}
		if found != nil && found != w {
			return nil, usagef("this program has two workflows named %q; give each a name of its own", name)
		}
		found = w
	}
	if found == nil {
		return nil, usagef("this program has no workflow named %q; it has %q", name, p.workflowNames())
	}
	return found, nil
}

func isNil(w durable.AnyWorkflow) bool { return reflect.ValueOf(w).IsNil() }

func distinct(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }
