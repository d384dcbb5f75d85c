package torture

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// inspect compares one snapshot of a database with ledger entries that were read
// before it. It uses plain SQL, so that it does not depend on the engine.
func inspect(t *testing.T, db *sql.DB, entries []entry) (f findings) {
	t.Helper()
	stored, rows := map[string]result{}, map[string]int{}
	for _, text := range column(t, db, `SELECT output FROM durable_steps WHERE output LIKE '{"N":%' UNION ALL SELECT nonce FROM postings`) {
		if strings.HasPrefix(text, "#") {
			rows[text]++
			continue
		}
		var r result
		require.NoError(t, json.Unmarshal([]byte(text), &r))
		stored[r.Nonce] = r
	}
	for nonce, r := range stored {
		if r.Posted && rows[nonce] == 0 {
			f.add(exactRows, "", "the checkpoint %s has no row", nonce)
		}
	}
	for nonce, n := range rows {
		if n != 1 || !stored[nonce].Posted {
			f.add(exactRows, "", "%s has %d rows and the checkpoint %+v", nonce, n, stored[nonce])
		}
	}
	for _, e := range entries {
		if _, ok := stored[e.Value]; !ok && (e.Kind == committed || e.Kind == returned) && strings.HasPrefix(e.Value, "#") {
			f.add(onDisk, e.Run, "step %s was acknowledged with %s", e.Step, e.Value)
			stored[e.Value] = result{}
		}
	}
	return f
}

// inspectSQLite adds SQLite's own check.
func inspectSQLite(t *testing.T, db *sql.DB, entries []entry) (f findings) {
	t.Helper()
	if verdict := column(t, db, `PRAGMA integrity_check`); len(verdict) != 1 || verdict[0] != "ok" {
		f.add(intact, "", "%q", verdict)
		return f
	}
	return inspectIf(t, db, `SELECT name FROM sqlite_schema WHERE name = 'postings'`, entries)
}

func inspectPostgres(t *testing.T, db *sql.DB, entries []entry) findings {
	t.Helper()
	return inspectIf(t, db, `SELECT tablename FROM pg_tables WHERE tablename = 'durable_steps'`, entries)
}

// inspectIf inspects a database if the query finds the last table to be created.
func inspectIf(t *testing.T, db *sql.DB, query string, entries []entry) (f findings) {
	t.Helper()
	if len(column(t, db, query)) > 0 {
		return inspect(t, db, entries)
	}
	for _, e := range entries {
		if e.Kind == began {
			f.add(onDisk, e.Run, "step %s began, and the tables are gone", e.Step)
		}
	}
	return f
}

func column(t *testing.T, db *sql.DB, query string) (values []string) {
	t.Helper()
	rows, err := db.QueryContext(context.Background(), query)
	require.NoError(t, err)
	defer rows.Close()
	for rows.Next() {
		var value string
		require.NoError(t, rows.Scan(&value))
		values = append(values, value)
	}
	require.NoError(t, rows.Err())
	return values
}

// inspectEnd reads, as an operator would, the runs of jobs that have all finished.
func inspectEnd(t *testing.T, engine *durable.Engine, jobs []job) (f findings) {
	t.Helper()
	ctx := context.Background()
	faults, err := engine.Check(ctx)
	require.NoError(t, err)
	for _, text := range faults {
		f.add(intact, "", "%s", text)
	}
	runs := map[string]int{}
	for run, err := range engine.Runs(ctx, durable.Filter{Values: true}) {
		require.NoError(t, err)
		var j job
		require.NoError(t, json.Unmarshal(run.Input, &j))
		if runs[j.ID]++; runs[j.ID] > 1 {
			f.add(rightOutcome, run.Parent, "it started its child %s twice", j.ID)
		}
		if got := describe(run); got != j.want() {
			f.add(rightOutcome, run.ID, "it is stored as %q, not %q", got, j.want())
		}
		for step, err := range engine.Steps(ctx, run.ID) {
			require.NoError(t, err)
			if step.Err != nil && !intended(step.Err) {
				f.add(noTrouble, run.ID, "step %s is stored as failed: %v", step.Name, step.Err)
			}
			for _, attempt := range step.Attempts {
				if attempt.Error != "" && attempt.Error != errPlanned.Error() {
					f.add(noTrouble, run.ID, "attempt %d of step %s is stored as failed: %s", attempt.Number, step.Name, attempt.Error)
				}
			}
		}
	}
	for _, j := range jobs {
		if runs[j.ID] == 0 {
			f.add(rightOutcome, j.ID, "it is not stored")
		}
	}
	return f
}

// uphold fails the test if there are findings, and shows the ledger of the first one's run.
func uphold(t *testing.T, l *ledger, f findings) {
	t.Helper()
	if len(f) == 0 {
		return
	}
	var text strings.Builder
	for _, v := range f[:min(len(f), 10)] {
		fmt.Fprintf(&text, "%s: run %q: %s\n", v.rule, v.run, v.detail)
	}
	family, _, _ := strings.Cut(f[0].run, "/")
	var lines []string
	for i, e := range l.read() {
		if head, _, _ := strings.Cut(e.Run, "/"); head == family || e.Kind == fault {
			lines = append(lines, fmt.Sprint(i+1, "\t", e))
		}
	}
	t.Fatalf("%d violations:\n%s\n%s", len(f), &text, strings.Join(lines[max(0, len(lines)-150):], "\n"))
}
