package sqlite_test

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store/sqlite"
)

func BenchmarkWrites(b *testing.B) {
	for _, level := range []string{"FULL", "NORMAL"} {
		b.Run(level, func(b *testing.B) {
			sqltest.BenchmarkWrites(b, func(b *testing.B) (sqltest.Store, func() error) {
				var opts []sqlite.Option
				if level == "NORMAL" {
					opts = append(opts, sqlite.SyncNormal())
				}
				db, err := sql.Open("sqlite", filepath.Join(b.TempDir(), "baseline.db")+"?_journal_mode=WAL&_synchronous="+level)
				require.NoError(b, err)
				b.Cleanup(func() { require.NoError(b, db.Close()) })
				return open(b, newPath(b), opts...), sqltest.Baseline(b, db)
			})
		})
	}
}

func fresh(b *testing.B) sqltest.Store { return open(b, newPath(b), sqlite.SyncNormal()) }

func BenchmarkSteps(b *testing.B)   { sqltest.BenchmarkSteps(b, fresh(b)) }
func BenchmarkBacklog(b *testing.B) { sqltest.BenchmarkBacklog(b, fresh) }

func BenchmarkHistory(b *testing.B) {
	for _, n := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) { sqltest.BenchmarkHistory(b, fresh(b), n) })
	}
}

// BenchmarkOpen is the life of a program that runs one step.
func BenchmarkOpen(b *testing.B) {
	path := newPath(b)
	require.NoError(b, open(b, path).Close())
	for i := 0; b.Loop(); i++ {
		s, err := sqlite.Open(path)
		require.NoError(b, err)
		claim := sqltest.Create(b, s, sqltest.Running(fmt.Sprint(i)))
		require.NoError(b, s.Commit(b.Context(), sqltest.Step(claim, 1)))
		require.NoError(b, s.Commit(b.Context(), sqltest.Finish(claim)))
		require.NoError(b, s.Close())
	}
}
