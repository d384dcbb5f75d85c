package main

import (
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/examples/internal/program"
	"github.com/durable/durable/internal/addon/sheet"
)

func TestMain(m *testing.M) { program.Main(m, main) }

func numbers(n int) []byte {
	text := []byte("id,square\n")
	for i := range n {
		text = fmt.Appendf(text, "%d,%d\n", i, i*i)
	}
	return text
}

func database(t *testing.T, home string) *sql.DB {
	t.Helper()
	e, err := durable.Open(filepath.Join(home, "import.db"))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, e.Close()) })
	db, err := e.DB()
	require.NoError(t, err)
	return db
}

func requireEachOnce(t *testing.T, db *sql.DB, n int) {
	t.Helper()
	var rows, distinct int
	require.NoError(t, db.QueryRow("SELECT count(*), count(DISTINCT id) FROM numbers").Scan(&rows, &distinct))
	require.Equal(t, [2]int{n, n}, [2]int{rows, distinct})
}

func TestRowCountIsExactAfterKills(t *testing.T) {
	t.Parallel()
	const rows = 20*batchSize + 1
	home := t.TempDir()
	path := filepath.Join(home, "numbers.csv")
	require.NoError(t, os.WriteFile(path, numbers(rows), 0o600))
	program.Start(t, home, path).Await("committed: insert").Kill()

	require.NoError(t, os.WriteFile(path, numbers(10), 0o600))
	assert.Contains(t, program.Fail(t, home, path), "was begun from other data")
	require.NoError(t, os.WriteFile(path, numbers(rows), 0o600))

	for range 5 {
		program.Start(t, home, path).Await("\n").Kill()
	}
	for range 2 {
		assert.Contains(t, program.Run(t, home, path), fmt.Sprint(rows, " rows are imported"))
	}
	requireEachOnce(t, database(t, home), rows)
}

func TestCrashEverywhere(t *testing.T) {
	t.Parallel()
	s, err := parse(numbers(batchSize+1), sheet.Format{})
	require.NoError(t, err)
	n, err := durabletest.CrashEverywhere(t, importer(s), job{Table: "numbers"},
		durabletest.Verify(func(t *testing.T, e *durable.Engine, _ durable.Run) {
			db, err := e.DB()
			require.NoError(t, err)
			requireEachOnce(t, db, batchSize+1)
		}))
	require.NoError(t, err)
	assert.Equal(t, batchSize+1, n)
}

func TestTextStaysText(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(home, "odd.csv"), []byte(`"a""); --",select`+"\n007,it's\n"), 0o600))
	program.Run(t, home, "-table", `my "table"`, "odd.csv")
	var a, b string
	require.NoError(t, database(t, home).QueryRow(`SELECT "a""); --", "select" FROM "my ""table"""`).Scan(&a, &b))
	assert.Equal(t, "007 it's", a+" "+b)
	assert.Contains(t, program.Fail(t, home, "-table", "Durable_x", "odd.csv"), "choose a name")
}

func TestSample(t *testing.T) {
	data, err := os.ReadFile("testdata/orders.csv")
	require.NoError(t, err)
	s, err := parse(data, sheet.Format{})
	require.NoError(t, err)
	require.Len(t, s.rows, 4)
	assert.Equal(t, []string{"002", "Bolt, Nut & Co", "Leeds", "2026-03-02", "19.99", `said "urgent"`}, s.rows[1])
	assert.Equal(t, "two\nlines", s.rows[2][5])
}

func TestSpacesAroundValuesAreNoPartOfThem(t *testing.T) {
	s, err := parse([]byte("x, y\na, \"b, c\"\nd , e\n"), sheet.Format{})
	require.NoError(t, err)
	assert.Equal(t, &content{[]string{"x", "y"}, [][]string{{"a", "b, c"}, {"d", "e"}}}, s)
}

func TestRefusals(t *testing.T) {
	var wide strings.Builder
	for i := range 2001 {
		fmt.Fprint(&wide, i, ",")
	}
	for text, want := range map[string]string{
		"":                  "no header",
		"Report\nname\nann": "use --skip",
		"a,b\n1":            "line 2 has 1 values",
		wide.String():       "the limit is 2000",
	} {
		_, err := parse([]byte(text), sheet.Format{})
		assert.ErrorContains(t, err, want, "%.40q", text)
	}
}
