package postgres_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
)

func empty(b *testing.B) sqltest.Store { return open(b, fresh(b)) }

func BenchmarkWrites(b *testing.B) {
	sqltest.BenchmarkWrites(b, func(b *testing.B) (sqltest.Store, func() error) {
		s := empty(b)
		return s, sqltest.Baseline(b, s.DB())
	})
}

func BenchmarkSteps(b *testing.B)   { sqltest.BenchmarkSteps(b, empty(b)) }
func BenchmarkBacklog(b *testing.B) { sqltest.BenchmarkBacklog(b, empty) }

func BenchmarkHistory(b *testing.B) {
	for _, n := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) { sqltest.BenchmarkHistory(b, empty(b), n) })
	}
}

// BenchmarkWorkers drains a backlog of three-step runs, 16 at a time a worker.
func BenchmarkWorkers(b *testing.B) {
	for _, workers := range []int{1, 2, 4} {
		b.Run(fmt.Sprint(workers), func(b *testing.B) {
			address, ctx := fresh(b), b.Context()
			var stores []sqltest.Store
			for range workers {
				stores = append(stores, open(b, address))
			}
			sqltest.Fill(b, stores[0], "run", b.N, func(int, *store.CreateRequest) {})
			b.ResetTimer()
			var fleet errgroup.Group
			for _, s := range stores {
				fleet.Go(func() error {
					for {
						taken, err := s.Take(ctx, store.TakeRequest{Workflows: []string{"w"}, Limit: 16, Now: sqltest.Now})
						if err != nil || len(taken.Runs) == 0 {
							return err
						}
						var runs errgroup.Group
						for _, run := range taken.Runs {
							runs.Go(func() error { return sqltest.Execute(ctx, s, run.Claim()) })
						}
						if err := runs.Wait(); err != nil {
							return err
						}
					}
				})
			}
			require.NoError(b, fleet.Wait())
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "runs/s")
		})
	}
}

// BenchmarkTakeover is the time from a worker's death to another having its run,
// with the default lease.
func BenchmarkTakeover(b *testing.B) {
	address := fresh(b)
	s := open(b, address)
	for i := 0; b.Loop(); i++ {
		b.StopTimer()
		sqltest.Spawn(b, address, lease(4*time.Second)).Do("open", fmt.Sprint("own ", i)).Kill()
		b.StartTimer()
		sqltest.Await(b, s)
	}
}
