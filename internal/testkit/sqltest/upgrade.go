package sqltest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

// Old is a database of format 1 with the runs of the fixture that was stopped midway.
type Old struct {
	// DB stands for the connection of a program of release 1.0.
	DB *sql.DB
	// Open opens a store on it, which keeps its format or upgrades it.
	Open func(keepFormat bool) (Store, error)
}

// Contents returns the columns and the rows of the tables.
func (o Old) Contents(t *testing.T) (lines []string) {
	for _, table := range []string{"format", "runs", "steps", "large", "signals", "signal_keys", "awaits", "queues", "starts", "schedules"} {
		lines = append(lines, o.table(t, "durable_"+table)...)
	}
	return lines
}

func (o Old) table(t *testing.T, name string) []string {
	// The text differs each time, because a driver remembers the columns of a query.
	rows, err := o.DB.QueryContext(t.Context(), fmt.Sprintf("SELECT * FROM %s -- %s", name, rand.Text()))
	require.NoError(t, err)
	defer rows.Close()
	columns, err := rows.Columns()
	require.NoError(t, err)
	lines := []string{fmt.Sprint(name, columns)}
	for rows.Next() {
		values, into := make([]any, len(columns)), make([]any, len(columns))
		for i := range values {
			into[i] = &values[i]
		}
		require.NoError(t, rows.Scan(into...))
		lines = append(lines, fmt.Sprint(name, values))
	}
	require.NoError(t, rows.Err())
	slices.Sort(lines)
	return lines
}

// Exec runs a statement that must succeed.
func (o Old) Exec(t *testing.T, statement string) {
	t.Helper()
	_, err := o.DB.ExecContext(t.Context(), statement)
	require.NoError(t, err)
}

// Format returns the format of the tables.
func (o Old) Format(t *testing.T) (version int) {
	require.NoError(t, o.DB.QueryRowContext(t.Context(), "SELECT version FROM durable_format").Scan(&version))
	return version
}

func (o Old) open(t *testing.T, keepFormat bool) Store {
	s, err := o.Open(keepFormat)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

// Upgrade tests how a store takes a database of format 1. old returns a new one.
func Upgrade(t *testing.T, old func(*testing.T) Old) {
	for name, test := range map[string]func(*testing.T, Old){
		"is all or nothing":             upgradeIsAllOrNothing,
		"is made once by many":          upgradeIsMadeOnce,
		"shuts out release 1.0":         upgradeShutsOutOldPrograms,
		"survives a damaged step":       upgradeSurvivesADamagedStep,
		"is not needed to read":         keptFormatIsRead,
		"is needed to change something": keptFormatIsNotWritten,
	} {
		t.Run(name, func(t *testing.T) { test(t, old(t)) })
	}
}

func requireUpgraded(t *testing.T, o Old, s Store) {
	requireNeeds(t, o, s)
	faults, err := s.Check(t.Context(), store.CheckRequest{})
	require.NoError(t, err)
	assert.Empty(t, faults)
}

func requireNeeds(t *testing.T, o Old, s Store) {
	require.Equal(t, 2, o.Format(t))
	needs, err := s.(store.Tracker).Needs(t.Context(), store.NeedsRequest{Needed: []string{"awaited", "spawned", "needless"}})
	require.NoError(t, err)
	assert.ElementsMatch(t, []store.Need{{RunID: "waiter", Needed: "awaited"}, {RunID: "spawner", Needed: "spawned"}}, needs)
}

func upgradeIsAllOrNothing(t *testing.T, o Old) {
	// This fails the last of the statements that change the tables.
	o.Exec(t, "CREATE INDEX durable_steps_needs ON durable_steps (size)")
	before := o.Contents(t)
	_, err := o.Open(false)
	require.ErrorContains(t, err, "durable_steps_needs")
	require.Equal(t, before, o.Contents(t))

	o.Exec(t, "DROP INDEX durable_steps_needs")
	requireUpgraded(t, o, o.open(t, false))
}

func upgradeIsMadeOnce(t *testing.T, o Old) {
	var g errgroup.Group
	for range 6 {
		g.Go(func() error {
			s, err := o.Open(false)
			if err != nil {
				return err
			}
			return s.Close()
		})
	}
	require.NoError(t, g.Wait())
	requireUpgraded(t, o, o.open(t, true))
}

func upgradeShutsOutOldPrograms(t *testing.T, o Old) {
	// These are how release 1.0 creates a run, acquires one, and takes one that is due.
	statements := []string{
		`INSERT INTO durable_runs (id, long_id, epoch, owner, stage, last_large, workflow, parent, queue, queue_key, priority, created,
  input, fingerprint, status, due, finished, crashes, output, error, detail, lane, wakes, awaited, cancel)
VALUES ('new', NULL, 1, NULL, 2, 0, 'job', '', '', '', 0, 1, '{}', '', 'pending', 1, NULL, 0, '', '', '', 0, 0, 0, '') ON CONFLICT (id) DO NOTHING`,
		`UPDATE durable_runs SET owner = 7, epoch = 7, stage = 0 WHERE num = 1`,
		`UPDATE durable_runs SET status = 'running', owner = 7, epoch = 7, stage = 0 WHERE num = 2 AND stage > 0`,
	}
	tx, err := o.DB.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	for _, statement := range statements {
		_, err := tx.ExecContext(t.Context(), statement)
		require.NoError(t, err)
	}
	require.NoError(t, tx.Rollback())

	o.open(t, false)
	for _, statement := range statements {
		_, err := o.DB.ExecContext(t.Context(), statement)
		assert.ErrorContains(t, err, "stage")
	}
}

func upgradeSurvivesADamagedStep(t *testing.T, o Old) {
	o.Exec(t, `UPDATE durable_steps SET detail = '{"run":7' WHERE path LIKE '$child.%'`)
	requireNeeds(t, o, o.open(t, false))
}

// reading is what an engine can tell of a database.
type reading struct {
	Runs  []durable.Run
	Steps []durable.StepRecord
	Stats []durable.Stat
}

func readAll(t *testing.T, s Store) (r reading) {
	ctx := t.Context()
	e, err := durable.New(s)
	require.NoError(t, err)
	defer e.Close()
	for run, err := range e.Runs(ctx, durable.Filter{Values: true}) {
		require.NoError(t, err)
		for step, err := range e.Steps(ctx, run.ID) {
			require.NoError(t, err)
			r.Steps = append(r.Steps, step)
		}
		r.Runs = append(r.Runs, run)
	}
	r.Stats, err = e.Stats(ctx, durable.StatsFilter{})
	require.NoError(t, err)
	for _, err := range e.Prompts(ctx, "") {
		require.NoError(t, err)
	}
	_, err = e.Queues(ctx)
	require.NoError(t, err)
	_, err = e.Schedules(ctx)
	require.NoError(t, err)
	faults, err := e.Check(ctx)
	require.NoError(t, err)
	require.Empty(t, faults)
	return r
}

func keptFormatIsRead(t *testing.T, o Old) {
	before := o.Contents(t)
	kept := readAll(t, o.open(t, true))
	require.Equal(t, before, o.Contents(t))
	require.NotEmpty(t, kept.Steps)
	assert.Equal(t, readAll(t, o.open(t, false)), kept)
}

func keptFormatIsNotWritten(t *testing.T, o Old) {
	ctx, before := t.Context(), o.Contents(t)
	e, err := durable.New(o.open(t, true), durable.Logger(nil))
	require.NoError(t, err)
	defer e.Close()
	job := durable.NewWorkflow("job", func(context.Context, int) (int, error) { return 0, nil })
	for name, err := range map[string]error{
		"run":    second(job.Run(ctx, e, 1)),
		"start":  second(job.Start(ctx, e, 1, durable.OnQueue(durable.NewQueue("q")))),
		"retry":  e.Retry(ctx, "failed"),
		"rewind": e.Rewind(ctx, "failed", ""),
		"cancel": e.Cancel(ctx, "saga", ""),
		"signal": e.SendJSON(ctx, "saga", "paid", nil),
		"delete": e.Delete(ctx, "needless"),
		"prune":  second(e.Prune(ctx, durable.PruneFilter{})),
		"transact": o.open(t, true).Transact(ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
			return store.CommitRequest{}, second(tx.ExecContext(ctx, "DELETE FROM durable_steps"))
		}}),
	} {
		assert.ErrorContains(t, err, "durable upgrade", name)
	}
	assert.Equal(t, before, o.Contents(t))
}

func second[T any](_ T, err error) error { return err }
