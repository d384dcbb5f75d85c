package cli

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/store/sqlite"
)

func (p *program) pruneCommand() *cobra.Command {
	var f durable.PruneFilter
	cmd := p.engineCommand(spec{
		use: "prune --older-than AGE", short: "Delete runs that finished long ago",
		long:    "Failed runs count as finished. It never touches an unfinished run, or one that\nanother run may still ask for, and it is safe to stop.",
		example: "prune --older-than 30d --dry-run\nprune --older-than 12h --status completed",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		n, err := e.Prune(ctx, f)
		verb := "Deleted "
		if f.DryRun {
			verb = "Would delete "
		}
		return p.counted(map[string]any{"pruned": n, "dry_run": f.DryRun}, verb+plural(n, "run"), err)
	})
	durationFlag(cmd, &f.OlderThan, "older-than", "the least `age` since a run finished, such as 12h or 30d; 0 for any")
	_ = cmd.MarkFlagRequired("older-than") // It fails only for a flag that is not defined.
	statusFlag(cmd, &f.Statuses, statusesThat(true))
	p.workflowFlag(cmd, &f.Workflow)
	cmd.Flags().BoolVar(&f.DryRun, "dry-run", false, "count the runs and delete nothing")
	return cmd
}

func (p *program) checkCommand() *cobra.Command {
	return p.engineCommand(spec{
		use: "check", short: "Read the whole database and report any fault",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		faults, err := e.Check(ctx)
		if err != nil {
			return err
		}
		shape := map[string]any{"ok": len(faults) == 0, "faults": append([]string{}, faults...)}
		if len(faults) == 0 {
			return p.result(shape, "No faults in %s.", p.address())
		}
		if !p.json {
			for _, fault := range faults {
				p.printf("%s\n", clean(fault))
			}
		} else if err := p.printJSON(shape); err != nil {
			return err
		}
		return exitf(exitFailed, "%s has %s", p.address(), plural(len(faults), "fault"))
	})
}

func (p *program) upgradeCommand() *cobra.Command {
	return p.command(spec{
		use: "upgrade", short: "Bring a database of an older release up to this one's format",
		long: "Programs built with the older release cannot use it afterwards, so stop them first.\n" +
			"A program built with this release does the same when it opens the database.",
	}, func(ctx context.Context, _ []string) error {
		return p.open(ctx, mayUpgrade, nil, func(*durable.Engine) error {
			return p.result(map[string]bool{"ok": true}, "%s has the current format.", p.address())
		})
	})
}

func (p *program) backupCommand() *cobra.Command {
	return p.engineCommand(spec{
		use: "backup FILE", short: "Write a consistent copy of a SQLite database, even while it is in use",
		long:    "FILE must not exist. The restore command puts it back. For PostgreSQL, use pg_dump.",
		example: "backup backups/jobs-monday.db",
		min:     1, max: 1, complete: []completer{nil},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		if to := address(args[0]); to.isPostgres() || to.check() != nil {
			return usagef("backup needs the path of a new file; to move runs to PostgreSQL, use copy")
		}
		if err := e.Backup(ctx, args[0]); err != nil {
			return err
		}
		return p.result(map[string]string{"path": args[0]}, "Backed up %s to %s.", p.address(), args[0])
	})
}

func (p *program) restoreCommand() *cobra.Command {
	return p.command(spec{
		use: "restore FILE", short: "Put a backup in the place of a SQLite database",
		long: "Stop the database's programs first. FILE is checked and left as it is, and the database that\n" +
			"it replaces is kept under another name. Steps that were recorded after the backup run again.",
		example: "restore backups/jobs-monday.db --db jobs.db",
		min:     1, max: 1, complete: []completer{nil},
	}, func(ctx context.Context, args []string) error {
		from, to := address(args[0]), p.address()
		if from.isPostgres() || to.isPostgres() || to.scheme() != "" || p.schema != "" {
			return usagef("restore is for SQLite files; for PostgreSQL, use pg_restore")
		}
		if err := cmp.Or(from.check(), to.check()); err != nil {
			return err
		}
		if _, err := os.Stat(args[0]); errors.Is(err, fs.ErrNotExist) {
			return exitf(exitNotFound, "there is no backup at %q%s", args[0], didYouMean(databasesBeside(args[0])))
		}
		kept, err := sqlite.Restore(ctx, args[0], string(to))
		if err != nil {
			return err
		}
		err = p.result(map[string]string{"path": string(to), "kept": kept}, "Restored %s from %s.", to, from)
		if kept != "" {
			p.notef("What was there is kept as %s. Delete it once you are sure.", kept)
		}
		p.notef("Steps that were recorded after the backup will run again, even those that run at most once.")
		return err
	})
}

func (p *program) compactCommand() *cobra.Command {
	return p.engineCommand(spec{
		use: "compact", short: "Give a SQLite file's unused space back to the disk",
		long: "Space that prune and delete free is reused, but the file does not shrink until it is compacted.\n" +
			"That needs free space of twice the data that is kept. Programs may go on running, and their\nwrites wait meanwhile.",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		if p.address().isPostgres() {
			return usagef("compact is for SQLite files; for PostgreSQL, use VACUUM FULL")
		}
		freed, err := e.Compact(ctx)
		if err != nil {
			return err
		}
		return p.result(map[string]int64{"freed_bytes": freed}, "Compacted %s, which freed %.1f MB.", p.address(), float64(freed)/1e6)
	})
}

func (p *program) copyCommand() *cobra.Command {
	return p.command(spec{
		use: "copy [FILE] URL", short: "Copy a SQLite file's runs to PostgreSQL",
		long: "It copies every run, unfinished ones too, and the queues and schedules, but not the\n" +
			"application's tables. FILE is --db if it is left out, and --schema is the destination's.\n" +
			"Stop the file's programs first. Nothing is overwritten, so a copy can be repeated.",
		example: "copy jobs.db postgres://app@db.internal/jobs",
		min:     1, max: 2, complete: []completer{nil},
	}, func(ctx context.Context, args []string) error {
		from, to := p.address(), address(args[len(args)-1])
		if len(args) == 2 {
			from = address(args[0])
		}
		if from.isPostgres() || !to.isPostgres() {
			return usagef("copy goes from a SQLite file to a postgres:// URL, in that order; to copy to a file, use backup")
		}
		return p.copy(ctx, from, to)
	})
}

func (p *program) copy(ctx context.Context, from, to address) error {
	source, err := p.openSQLite(from, mustExist)
	if err != nil {
		return err
	}
	defer source.Close()
	destination, err := p.openPostgres(ctx, to, mayCreate)
	if err != nil {
		return err
	}
	defer destination.Close()

	n, err := destination.CopyFrom(ctx, source)
	if err != nil {
		if n.Runs > 0 {
			p.notef("Copied %s before stopping. The same command copies the rest.", plural(n.Runs, "run"))
		}
		return err
	}
	err = p.result(map[string]int{
		"runs": n.Runs, "steps": n.Steps, "signals": n.Signals, "queues": n.Queues, "schedules": n.Schedules,
		"skipped": n.Skipped, "conflicts": n.Conflicts,
	}, "Copied %s, %s, %s, %s and %s to %s.", plural(n.Runs, "run"), plural(n.Steps, "step"), plural(n.Signals, "signal"),
		plural(n.Queues, "queue"), plural(n.Schedules, "schedule"), to)
	if n.Skipped > 0 {
		p.notef("Skipped %s that an earlier copy brought over.", plural(n.Skipped, "run"))
	}
	p.notef("Stop using %s now, or its unfinished runs will execute in both places.", from)
	if err == nil && n.Conflicts > 0 {
		return exitf(exitFailed, "left out %s: the destination has a different run with the same ID", plural(n.Conflicts, "run"))
	}
	return err
}

// fileCommands look after the database as a whole.
func (p *program) fileCommands() []*cobra.Command {
	return []*cobra.Command{p.checkCommand(), p.compactCommand(), p.backupCommand(), p.restoreCommand()}
}
