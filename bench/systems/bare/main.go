// Bare is the benchmark's baseline: one prepared INSERT and one commit for each step,
// through database/sql. Its variant "normal" is synchronous=NORMAL.
package main

import (
	"context"
	"database/sql"
	"encoding/json"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/durable/durable/bench/internal/trial"
)

func main() { trial.Main(open) }

type system struct {
	db       *sql.DB
	insert   *sql.Stmt
	postgres bool
}

func open(ctx context.Context, spec trial.Spec) (trial.System, error) {
	level := "FULL"
	if spec.Variant == "normal" {
		level = "NORMAL"
	}
	// Without fullfsync, FULL on macOS would not reach the disk.
	driver, address := "sqlite", spec.Database+"?_pragma=journal_mode(WAL)&_pragma=fullfsync(ON)&_pragma=synchronous("+level+")"
	if spec.Postgres {
		driver, address = "pgx", spec.Database
	}
	db, err := sql.Open(driver, address)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	if !spec.Existing {
		// The table has no index, so a commit touches one B-tree, at its end.
		if _, err := db.ExecContext(ctx, "CREATE TABLE steps (run TEXT, n INTEGER, output TEXT)"); err != nil {
			return nil, err
		}
	}
	insert, err := db.PrepareContext(ctx, "INSERT INTO steps VALUES ($1, $2, $3)")
	return &system{db: db, insert: insert, postgres: spec.Postgres}, err
}

func (s *system) Launch(context.Context) error { return nil }

func (s *system) Run(ctx context.Context, id string, job trial.Job) (sum int64, _ error) {
	for n := range job.Steps {
		it := trial.Step(n, job.Pad)
		output, err := json.Marshal(it)
		if err != nil {
			return 0, err
		}
		if _, err := s.insert.ExecContext(ctx, id, n, string(output)); err != nil {
			return 0, err
		}
		sum += it.Weight()
	}
	return sum, nil
}

func (s *system) Recorded(ctx context.Context, id string) (n int, err error) {
	err = s.db.QueryRowContext(ctx, "SELECT count(*) FROM steps WHERE run = $1", id).Scan(&n)
	return n, err
}

func (s *system) Settings(ctx context.Context) (string, error) {
	return trial.Settings(ctx, s.db, s.postgres)
}

func (s *system) Close() error { return s.db.Close() }
