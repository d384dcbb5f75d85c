package sqltest

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/store"
)

// Baseline returns a function that commits one prepared INSERT of a step's size.
func Baseline(b *testing.B, db *sql.DB) func() error {
	_, err := db.Exec(`CREATE TABLE baseline (n INTEGER PRIMARY KEY, path TEXT, output TEXT)`)
	require.NoError(b, err)
	insert, err := db.Prepare(`INSERT INTO baseline VALUES ($1, $2, $3)`)
	require.NoError(b, err)
	step, n := Step(store.Claim{}, 0).Steps[0], 0
	return func() error {
		n++
		_, err := insert.Exec(n, step.Path, string(step.Output))
		return err
	}
}

// compare measures callers of op in turns with the baseline, so that a noisy
// machine slows both, and reports the medians of the turns.
func compare(b *testing.B, baseline func() error, callers int, op func(n int) error) {
	var next atomic.Int64
	var ours, theirs, ratios []float64
	for turn := 500 + 20*callers; int(next.Load()) < b.N; {
		b.StopTimer()
		start := time.Now()
		for range 500 {
			require.NoError(b, baseline())
		}
		theirs = append(theirs, 500/time.Since(start).Seconds())
		b.StartTimer()

		var group errgroup.Group
		first := next.Load()
		start = time.Now()
		for range callers {
			group.Go(func() error {
				for {
					n := next.Add(1)
					if err := op(int(n)); err != nil || n >= first+int64(turn) {
						return err
					}
				}
			})
		}
		require.NoError(b, group.Wait())
		ours = append(ours, float64(next.Load()-first)/time.Since(start).Seconds())
		ratios = append(ratios, ours[len(ours)-1]/theirs[len(theirs)-1])
	}
	for unit, values := range map[string][]float64{"ops/s": ours, "baseline/s": theirs, "x-baseline": ratios} {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

// BenchmarkWrites measures the commits of a store that fresh makes, beside its
// baseline.
func BenchmarkWrites(b *testing.B, fresh func(*testing.B) (Store, func() error)) {
	ctx := context.Background()
	for _, callers := range []int{1, 64} {
		b.Run(fmt.Sprint("steps-", callers), func(b *testing.B) {
			s, baseline := fresh(b)
			claim := Create(b, s, Running("run"))
			b.ReportAllocs()
			b.ResetTimer()
			compare(b, baseline, callers, func(n int) error { return s.Commit(ctx, Step(claim, n)) })
		})
	}
	b.Run("runs-16", func(b *testing.B) {
		s, baseline := fresh(b)
		b.ReportAllocs()
		b.ResetTimer()
		compare(b, baseline, 16, func(n int) error { return SmallRun(ctx, s, fmt.Sprint("run-", n)) })
	})
}

// BenchmarkSteps measures reading a run of a million steps, and adding to it.
func BenchmarkSteps(b *testing.B, s Store) {
	const total, page = 1_000_000, 4096
	ctx, claim := context.Background(), Create(b, s, Running("run"))
	for first := 1; first <= total; first += 10_000 {
		req := ManySteps(claim, first, 10_000)
		if first == total/2+1 {
			req.Steps[0].Status = store.StepFailed
		}
		require.NoError(b, s.Commit(ctx, req))
	}
	b.Run("replay", func(b *testing.B) {
		b.ReportAllocs()
		for i := 0; b.Loop(); i++ {
			steps, err := s.Steps(ctx, store.StepsRequest{RunID: "run", After: int64(i % (total / page) * page), Limit: page, MaxOutput: 512, Brief: true})
			require.NoError(b, err)
			require.Equal(b, page, len(steps))
		}
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/page, "ns/row")
	})
	b.Run("failed", func(b *testing.B) {
		for b.Loop() {
			steps, err := s.Steps(ctx, store.StepsRequest{RunID: "run", Limit: 100, Statuses: []store.StepStatus{store.StepFailed, store.StepWaiting}})
			require.NoError(b, err)
			require.Len(b, steps, 1)
		}
	})
	seq := total
	b.Run("append", func(b *testing.B) {
		for b.Loop() {
			seq++
			require.NoError(b, s.Commit(ctx, Step(claim, seq)))
		}
	})
}

// BenchmarkHistory measures Take, Runs and Count beside n finished runs.
func BenchmarkHistory(b *testing.B, s Store, n int) {
	ctx, start := context.Background(), Now.Add(-time.Duration(n+60)*time.Second)
	Fill(b, s, "old-", n, func(i int, req *store.CreateRequest) {
		req.Spec.Created = start.Add(time.Duration(i) * time.Second)
		req.State = store.State{Status: store.Completed, Finished: req.Spec.Created.Add(time.Second)}
		if i < 100 {
			req.ID, req.State.Status = "rare-"+req.ID, store.Failed
			req.Spec.Workflow, req.Spec.Queue, req.Spec.Parent = "rare", "rare", "rare"
		}
	})
	for _, c := range []struct {
		name string
		req  store.RunsRequest
	}{
		{"all", store.RunsRequest{}},
		{"workflow", store.RunsRequest{Workflow: "rare"}},
		{"queue", store.RunsRequest{Queue: "rare"}},
		{"parent", store.RunsRequest{Parent: "rare"}},
		{"status", store.RunsRequest{Statuses: []store.Status{store.Failed, store.Interrupted}}},
		{"rare-prefix", store.RunsRequest{IDPrefix: "rare-"}},
		{"common-prefix", store.RunsRequest{IDPrefix: "old-"}},
		{"created", store.RunsRequest{CreatedBefore: start.Add(time.Hour)}},
		{"finished", store.RunsRequest{FinishedBefore: start.Add(time.Hour)}},
	} {
		b.Run("list-"+c.name, func(b *testing.B) {
			for c.req.Limit = 50; b.Loop(); {
				runs, err := s.Runs(ctx, c.req)
				require.NoError(b, err)
				require.Equal(b, 50, len(runs))
			}
		})
	}
	b.Run("count", func(b *testing.B) {
		for b.Loop() {
			counts, err := s.Count(ctx, store.CountRequest{Now: Now})
			require.NoError(b, err)
			require.Len(b, counts, 2)
		}
	})
	benchmarkTake(b, s)
}

// BenchmarkBacklog measures Take behind 100,000 runs that are in its way.
func BenchmarkBacklog(b *testing.B, fresh func(*testing.B) Store) {
	paused := true
	for _, c := range []struct {
		name  string
		queue store.SetQueueRequest
		due   time.Time
	}{
		{"sleeping", store.SetQueueRequest{}, Now.Add(time.Hour)},
		{"due", store.SetQueueRequest{}, Now},
		{"paused", store.SetQueueRequest{Paused: &paused}, Now},
		{"full", store.SetQueueRequest{Limits: &store.Limits{Concurrency: 1}}, Now},
		{"busy-key", store.SetQueueRequest{Limits: &store.Limits{PerKey: 1}}, Now},
	} {
		b.Run(c.name, func(b *testing.B) {
			s, busy := fresh(b), Running("busy")
			c.queue.Name, busy.Spec.Queue, busy.Spec.QueueKey = "q", "q", "key"
			require.NoError(b, s.SetQueue(b.Context(), c.queue))
			Create(b, s, busy)
			Fill(b, s, "backlog-", 100_000, func(_ int, req *store.CreateRequest) {
				req.Spec.Queue, req.Spec.QueueKey, req.Spec.Created, req.State.Due = "q", "key", Now.Add(-time.Hour), c.due
			})
			benchmarkTake(b, s)
		})
	}
}

// benchmarkTake times the Take alone of taking a run and putting it back.
func benchmarkTake(b *testing.B, s Store) {
	ctx := context.Background()
	Create(b, s, Pending("due"))
	round := func(b *testing.B) time.Duration {
		start := time.Now()
		taken, err := s.Take(ctx, store.TakeRequest{Workflows: []string{"w"}, Limit: 1, Now: Now})
		took := time.Since(start)
		require.NoError(b, err)
		require.Len(b, taken.Runs, 1)
		require.NoError(b, s.Commit(ctx, store.CommitRequest{Claim: taken.Runs[0].Claim(), State: new(Pending("").State), Release: true}))
		return took
	}
	first := round(b)
	b.Run("take", func(b *testing.B) {
		var total time.Duration
		for b.Loop() {
			total += round(b)
		}
		b.ReportMetric(float64(total.Nanoseconds())/float64(b.N), "ns/op")
		b.ReportMetric(first.Seconds()*1000, "ms-first")
	})
}
