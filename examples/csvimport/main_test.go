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
	s, err := parse(numbers(batchSize+1), format{encoding: "utf-8"})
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
	s, err := parse(data, format{encoding: "utf-8"})
	require.NoError(t, err)
	require.Len(t, s.rows, 4)
	assert.Equal(t, []string{"002", "Bolt, Nut & Co", "Leeds", "2026-03-02", "19.99", `said "urgent"`}, s.rows[1])
	assert.Equal(t, "two\nlines", s.rows[2][5])
}

func TestFormsOfOneSheet(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		format
	}{
		"byte-order mark":   {text: "\ufeffa,b\r\n1,é\r\n"},
		"UTF-16":            {text: "\xff\xfea\x00\t\x00b\x00\n\x001\x00\t\x00\xe9\x00"},
		"code page":         {"a,b\n1,\xe9", format{encoding: "windows-1252"}},
		"semicolons":        {text: "a;b\n1;é"},
		"Excel's hint":      {text: "sep=:\r\na:b\r\n1:é"},
		"old line ends":     {text: "a,b\r1,é\r\x1a"},
		"padding":           {text: ",,\n a , b ,\n\n1,é,\n,,\n"},
		"title":             {"Report, \"March\n\na,b\n1,é", format{skip: 1}},
		"a named delimiter": {"a\tb\n1\té", format{delimiter: "tab"}},
	} {
		if c.encoding == "" {
			c.encoding = "utf-8"
		}
		s, err := parse([]byte(c.text), c.format)
		require.NoError(t, err, name)
		assert.Equal(t, &sheet{[]string{"a", "b"}, [][]string{{"1", "é"}}}, s, name)
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                         "no header",
		"a,b\n1,\xe9":              "line 2 is not utf-8 text",
		"a\x00,\x00b\x00":          "line 1 has a NUL byte",
		"Report\na,b\n1,2":         "use -skip",
		"Report,\na,b\n1,2":        "line 2 has 2 values",
		"a;b,c\n1;2,3":             "-delimiter",
		"a,b\n1":                   "line 2 has 1 values",
		"\n\na,b\n1,2,3":           "line 4 has 3 values",
		"a,A\n1,2":                 "column 2 needs another name",
		",b\n1,2":                  "column 1 needs a name",
		"a,b\n1,2\na,b":            "line 3 repeats the header",
		"a,b\n1,\"cut":             "line 2",
		strings.Repeat("a,", 2001): "the limit is 2000",
	} {
		_, err := parse([]byte(text), format{encoding: "utf-8"})
		assert.ErrorContains(t, err, want, "%.40q", text)
	}
}
