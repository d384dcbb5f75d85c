// Csvimport copies a CSV file into a new table of the SQLite file that holds the
// checkpoints. Each batch of rows commits together with its checkpoint, so however
// often the import is killed, the table ends with each row exactly once.
//
//	go run ./examples/csvimport examples/csvimport/testdata/orders.csv
//	sqlite3 import.db 'SELECT count(*) FROM orders'
//
// The header names the columns. Values are stored as the text that they are, so 007
// and 01/02/2026 are never guessed at, and a row of totals is a row like any other. The
// file is read into memory and checked whole before anything is written.
package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/sheet"
)

// job identifies an import. The digest keeps a resume from mixing two files' rows.
type job struct {
	Table, Digest string
}

// batchSize must not change while an import is unfinished: steps are named by row.
const batchSize = 500

// importer returns the workflow for a file. Its result is the number of rows.
func importer(s *content) *durable.Workflow[job, int] {
	return durable.NewWorkflow("import", func(ctx context.Context, j job) (int, error) {
		_, err := durable.TxStep(ctx, "create table", func(ctx context.Context, tx *sql.Tx) (struct{}, error) {
			return struct{}{}, createTable(ctx, tx, j.Table, s.header)
		}, durable.Retries(0))
		if err != nil {
			return 0, err
		}
		total := 0
		for batch := range slices.Chunk(s.rows, batchSize) {
			n, err := durable.TxStep(ctx, "insert", func(ctx context.Context, tx *sql.Tx) (int, error) {
				return len(batch), insert(ctx, tx, j.Table, batch)
			}, durable.StepID("from row "+strconv.Itoa(total+1)))
			if err != nil {
				return 0, err
			}
			total += n
		}
		return total, nil
	}, durable.ID("import-{Table}"))
}

func createTable(ctx context.Context, tx *sql.Tx, table string, header []string) error {
	var columns []string
	for _, name := range header {
		columns = append(columns, quote(name)+" TEXT NOT NULL")
	}
	_, err := tx.ExecContext(ctx, fmt.Sprintf("CREATE TABLE %s (%s)", quote(table), strings.Join(columns, ", ")))
	return err
}

func insert(ctx context.Context, tx *sql.Tx, table string, rows [][]string) error {
	values := make([]any, len(rows[0]))
	stmt, err := tx.PrepareContext(ctx, fmt.Sprintf("INSERT INTO %s VALUES (?%s)", quote(table), strings.Repeat(", ?", len(values)-1)))
	if err != nil {
		return err
	}
	defer stmt.Close()
	for _, row := range rows {
		for i, value := range row {
			values[i] = value
		}
		if _, err := stmt.ExecContext(ctx, values...); err != nil {
			return err
		}
	}
	return nil
}

// quote makes any text a name in SQL.
func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func main() {
	log.SetFlags(0)
	var f sheet.Format
	db := flag.String("db", "import.db", "the SQLite `file`")
	table := flag.String("table", "", "the `name` of the new table (default: the file's)")
	f.Flags(flag.CommandLine)
	flag.Parse()
	if flag.NArg() != 1 {
		log.Print("usage: csvimport [flags] FILE")
		flag.PrintDefaults()
		os.Exit(2)
	}
	if *table == "" {
		*table = strings.TrimSuffix(filepath.Base(flag.Arg(0)), filepath.Ext(flag.Arg(0)))
	}
	if err := run(flag.Arg(0), f, *db, *table); err != nil {
		log.Fatal(err)
	}
}

func run(path string, f sheet.Format, db, table string) error {
	if name := strings.ToLower(table); name == "" || strings.HasPrefix(name, "durable_") || strings.HasPrefix(name, "sqlite_") {
		return fmt.Errorf("a table cannot be named %q; choose a name with -table", table)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	s, err := parse(data, f)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}

	engine, err := durable.Open(db, durable.Observe(func(ev durable.Event) {
		if ev.Kind == durable.StepCompleted {
			fmt.Println("committed:", ev.Step)
		}
	}))
	if err != nil {
		return err
	}
	defer engine.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	n, err := importer(s).Run(ctx, engine, job{Table: table, Digest: s.digest()})
	if errors.Is(err, durable.ErrInputChanged) {
		return fmt.Errorf("the table %q was begun from other data; give the file as it was, or choose a new table with -table", table)
	} else if err != nil {
		return err
	}
	fmt.Printf("%d rows are imported into %q\n", n, table)
	return nil
}
