// Dbos is the part of DBOS Go in the benchmark. Its variant "tuned" changes the pool:
// to one connection on SQLite, where writers then queue in Go instead of sleeping in
// SQLite's busy handler, and to 64 on PostgreSQL.
package main

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"net/url"
	"os"
	"strconv"
	"time"

	"github.com/dbos-inc/dbos-transact-golang/dbos"
	_ "github.com/dbos-inc/dbos-transact-golang/dbos/driver/sqlite"

	"github.com/durable/durable/bench/internal/trial"
)

func main() { trial.Main(open) }

const (
	workflowName = "job"
	queueName    = "jobs"
	// poll replaces the second that DBOS waits between looks at a queue or at a handle.
	poll = 10 * time.Millisecond
	// pragmas are those that DBOS gives a pool of its own, in sqlite_pool.go.
	pragmas = "?_txlock=immediate&_pragma=busy_timeout(5000)&_pragma=foreign_keys(ON)&_pragma=journal_mode(WAL)&_pragma=synchronous(NORMAL)"
)

func workflow(ctx dbos.Context, job trial.Job) (int64, error) {
	return trial.Window(job, func(n int) func() (trial.Item, error) {
		step := func(context.Context) (trial.Item, error) { return trial.Step(n, job.Pad), nil }
		if job.Width == 1 {
			return func() (trial.Item, error) { return dbos.RunAsStep(ctx, step, dbos.WithStepName("step")) }
		}
		outcomes, err := dbos.Go(ctx, step, dbos.WithStepName("step"))
		return func() (trial.Item, error) {
			if err != nil {
				return trial.Item{}, err
			}
			outcome := <-outcomes
			return outcome.Result, outcome.Err
		}
	})
}

type system struct {
	ctx dbos.Context
	// db is set if the pool is not DBOS's own.
	db *sql.DB
}

func open(ctx context.Context, spec trial.Spec) (_ trial.System, err error) {
	config := dbos.Config{
		AppName: "bench",
		// Without a version, every start hashes the binary.
		ApplicationVersion: "1",
		// Workers with one ID would take each other's runs for crashed ones.
		ExecutorID:     "worker-" + strconv.Itoa(spec.Worker),
		SkipMigrations: spec.Existing,
		Logger:         slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})),
	}
	switch tuned := spec.Variant == "tuned"; {
	case spec.Postgres && tuned:
		config.DatabaseURL, err = withPoolSize(spec.Database, 64)
	case spec.Postgres:
		config.DatabaseURL = spec.Database
	case tuned:
		if config.SQLiteSystemDB, err = sql.Open("sqlite", spec.Database+pragmas); err == nil {
			config.SQLiteSystemDB.SetMaxOpenConns(1)
		}
	default:
		config.DatabaseURL = "sqlite:" + spec.Database
	}
	if err != nil {
		return nil, err
	}
	s := &system{db: config.SQLiteSystemDB}
	if s.ctx, err = dbos.NewContext(ctx, config); err != nil {
		return nil, err
	}
	dbos.RegisterWorkflow(s.ctx, workflow, dbos.WithWorkflowName(workflowName))
	if spec.Queues() {
		_, err = dbos.RegisterQueue(s.ctx, queueName, dbos.WithQueueBasePollingInterval(poll), dbos.WithWorkerConcurrency(128))
	}
	return s, err
}

func withPoolSize(address string, size int) (string, error) {
	u, err := url.Parse(address)
	if err != nil {
		return "", errors.New("the database's address is not a URL")
	}
	query := u.Query()
	query.Set("pool_max_conns", strconv.Itoa(size))
	u.RawQuery = query.Encode()
	return u.String(), nil
}

func (s *system) Launch(context.Context) error { return dbos.Launch(s.ctx) }

func (s *system) Run(_ context.Context, id string, job trial.Job) (int64, error) {
	h, err := dbos.RunWorkflow(s.ctx, workflow, job, dbos.WithWorkflowID(id))
	if err != nil {
		return 0, err
	}
	return h.GetResult()
}

// Resume only waits, because Launch has recovered the run.
func (s *system) Resume(_ context.Context, id string, _ trial.Job) (int64, error) {
	h, err := dbos.RetrieveWorkflow[int64](s.ctx, id)
	if err != nil {
		return 0, err
	}
	return h.GetResult()
}

func (s *system) Start(_ context.Context, id string, job trial.Job) (func() (int64, error), error) {
	h, err := dbos.Enqueue[int64](s.ctx, queueName, workflowName, job, dbos.WithEnqueueWorkflowID(id))
	return func() (int64, error) { return h.GetResult(dbos.WithHandlePollingInterval(poll)) }, err
}

func (s *system) Recorded(_ context.Context, id string) (int, error) {
	steps, err := dbos.GetWorkflowSteps(s.ctx, id, dbos.WithStepsLoadOutput(false))
	return len(steps), err
}

func (s *system) Settings(ctx context.Context) (string, error) {
	if s.db == nil {
		return "", nil
	}
	return trial.Settings(ctx, s.db, false)
}

func (s *system) Close() error {
	err := dbos.Shutdown(s.ctx, time.Minute)
	if s.db != nil {
		err = errors.Join(err, s.db.Close())
	}
	return err
}
