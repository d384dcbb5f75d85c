// Package trial is the part of the benchmark that every system's program shares: the
// workflow's steps, the timing and the checks. A trial is one process, which gets a
// [Spec] as its argument and prints a [Result] as its last line.
package trial

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"runtime/pprof"
)

// Mode is what a trial does.
type Mode string

// The modes. [Crash], [Resume], [Produce] and [Work] print [Ready] at the moment that
// the driver waits for.
const (
	// Direct has Callers execute Runs runs.
	Direct Mode = "direct"
	// Queued has Callers start Runs runs for a worker in the same process.
	Queued Mode = "queued"
	// Reopen opens an existing database and executes a run, Runs times over.
	Reopen Mode = "reopen"
	// Crash waits to be killed in step KillAt.
	Crash Mode = "crash"
	// Resume finishes the run that Crash left.
	Resume Mode = "resume"
	// Produce starts Runs runs and, after a line of input, waits for other processes to finish them.
	Produce Mode = "produce"
	// Work is a worker from a line of input until the input ends.
	Work Mode = "work"
)

// Ready is the line that a trial prints for the driver.
const Ready = "ready"

// Spec is a trial.
type Spec struct {
	Mode Mode
	// Database is a SQLite file's path or, with Postgres, a URL.
	Database string
	Postgres bool
	// Variant chooses among a system's settings.
	Variant string
	// Existing promises that the system's tables are there.
	Existing bool
	// Worker tells apart the processes that share a database.
	Worker int

	Job           Job
	Runs, Callers int
	KillAt        int
	// Profile, if set, is the file for a CPU profile.
	Profile string
}

// Queues reports whether runs go through a queue.
func (s Spec) Queues() bool { return s.Mode == Queued || s.Mode == Produce || s.Mode == Work }

// Result is what a trial measured.
type Result struct {
	Seconds float64
	// Allocations are those of the whole process, while it was timed.
	Allocations uint64
	// Bytes is how much a SQLite database grew, from one clean close to the next.
	Bytes int64
	// Written is how much the process sent to the disk while it was timed. Only Linux tells.
	Written int64
	// Executed counts the steps that a worker executed.
	Executed int64
	// Settings are those that the database reported.
	Settings string
}

// System is a library under test, with the workflow that [Job] describes.
type System interface {
	// Launch does what the system needs before it executes runs.
	Launch(ctx context.Context) error
	// Run executes a new run by the system's shortest way.
	Run(ctx context.Context, id string, job Job) (int64, error)
	// Recorded counts a run's checkpoints in the database.
	Recorded(ctx context.Context, id string) (int, error)
	// Settings asks the database how it commits. It is empty if there is no way to ask.
	Settings(ctx context.Context) (string, error)
	Close() error
}

// Starter is a system with a queue.
type Starter interface {
	// Start records a run for a worker, and returns the way to wait for it.
	Start(ctx context.Context, id string, job Job) (wait func() (int64, error), err error)
}

// Resumer is a system that can finish the run of a killed process.
type Resumer interface {
	Resume(ctx context.Context, id string, job Job) (int64, error)
}

// Opener opens a system, whose life ctx bounds.
type Opener func(ctx context.Context, spec Spec) (System, error)

// Main is the main function of a system's program.
func Main(open Opener) {
	log.SetFlags(0)
	var spec Spec
	if len(os.Args) != 2 || json.Unmarshal([]byte(os.Args[1]), &spec) != nil {
		log.Fatal(`this program is a part of the benchmark; use "go run ." in the folder bench`)
	}
	result, err := profiled(spec, open)
	if err != nil {
		log.Fatal(err)
	}
	if err := json.NewEncoder(os.Stdout).Encode(result); err != nil {
		log.Fatal(err)
	}
}

func profiled(spec Spec, open Opener) (_ Result, err error) {
	if spec.Profile != "" {
		f, createErr := os.Create(spec.Profile)
		if createErr != nil {
			return Result{}, createErr
		}
		defer func() { err = errors.Join(err, f.Close()) }()
		if err := pprof.StartCPUProfile(f); err != nil {
			return Result{}, err
		}
		defer pprof.StopCPUProfile()
	}
	return Perform(context.Background(), spec, open)
}

// Settings returns the settings of db that decide what a commit costs.
func Settings(ctx context.Context, db *sql.DB, postgres bool) (string, error) {
	query := `SELECT format('SQLite %s, journal_mode=%s, synchronous=%s, page_size=%d', sqlite_version(), journal_mode,
		CASE synchronous WHEN 0 THEN 'OFF' WHEN 1 THEN 'NORMAL' WHEN 2 THEN 'FULL' ELSE 'EXTRA' END, page_size)
		FROM pragma_journal_mode, pragma_synchronous, pragma_page_size`
	if postgres {
		query = `SELECT format('PostgreSQL %s, fsync=%s, synchronous_commit=%s', split_part(current_setting('server_version'), ' ', 1),
			current_setting('fsync'), current_setting('synchronous_commit'))`
	}
	var settings string
	if err := db.QueryRowContext(ctx, query).Scan(&settings); err != nil {
		return "", fmt.Errorf("reading the settings: %w", err)
	}
	return settings, nil
}
