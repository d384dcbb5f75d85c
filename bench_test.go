package durable_test

import (
	"context"
	"database/sql"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store/sqlite"
)

type small struct {
	N    int
	Name string
}

var smallTask = durable.NewTask("small", func(_ context.Context, i int) (small, error) { return small{i, "item"}, nil })

func benchEngine(tb testing.TB, path, level string) *durable.Engine {
	var opts []sqlite.Option
	if level == "NORMAL" {
		opts = append(opts, sqlite.SyncNormal())
	}
	st, err := sqlite.Open(path, opts...)
	require.NoError(tb, err)
	e, err := durable.New(st)
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = e.Close() })
	return e
}

func scratch(tb testing.TB) string { return filepath.Join(tb.TempDir(), "bench.db") }

// baseline returns a function that commits n rows, each by one prepared INSERT.
func baseline(b *testing.B, level string) func(n int) {
	db, err := sql.Open("sqlite", "file:"+scratch(b)+"?_pragma=journal_mode(WAL)&_pragma=synchronous("+level+")")
	require.NoError(b, err)
	b.Cleanup(func() { _ = db.Close() })
	require.NoError(b, errOf(db.Exec("CREATE TABLE rows (id INTEGER PRIMARY KEY, name TEXT, value TEXT)")))
	insert, err := db.Prepare("INSERT INTO rows (name, value) VALUES (?, ?)")
	require.NoError(b, err)
	return func(n int) {
		for i := range n {
			if _, err := insert.Exec("small", `{"N":`+strconv.Itoa(i)+`,"Name":"item"}`); err != nil {
				b.Fatal(err)
			}
		}
	}
}

// versus times rounds of steps in turn with rounds of the baseline, so that both
// meet the same noise, and reports both rates and their ratio.
func versus(b *testing.B, level string, steps int, round func()) {
	const rows = 1000
	insert := baseline(b, level)
	var ours, theirs time.Duration
	for b.Loop() {
		start := time.Now()
		insert(rows)
		theirs += time.Since(start)
		start = time.Now()
		round()
		ours += time.Since(start)
	}
	rate, base := float64(b.N*steps)/ours.Seconds(), float64(b.N*rows)/theirs.Seconds()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(rate, "steps/s")
	b.ReportMetric(base, "baseline-rows/s")
	b.ReportMetric(rate/base, "x-baseline")
}

func inSequence(n int) func(context.Context) error {
	return func(ctx context.Context) error {
		for i := range n {
			if _, err := smallTask.Call(ctx, i); err != nil {
				return err
			}
		}
		return nil
	}
}

// afresh returns a function that executes fn as a new run.
func afresh(tb testing.TB, e *durable.Engine, fn func(context.Context) error) func() {
	w, n := flow(fn), 0
	return func() {
		n++
		require.NoError(tb, errOf(w.Run(tb.Context(), e, none{}, durable.RunID(strconv.Itoa(n)))))
	}
}

// replayed records fn's steps, and returns a function that replays them.
func replayed(tb testing.TB, e *durable.Engine, fn func(context.Context) error) func() {
	w := flow(func(ctx context.Context) error {
		require.NoError(tb, fn(ctx))
		return errBoom
	})
	replay := func() { require.ErrorIs(tb, errOf(w.Run(tb.Context(), e, none{})), errBoom) }
	replay()
	return replay
}

func BenchmarkSequence(b *testing.B) {
	for _, level := range []string{"NORMAL", "FULL"} {
		b.Run(level, func(b *testing.B) {
			versus(b, level, 1000, afresh(b, benchEngine(b, scratch(b), level), inSequence(1000)))
		})
	}
}

func BenchmarkConcurrent64(b *testing.B) {
	const steps = 20_000
	versus(b, "FULL", steps, afresh(b, benchEngine(b, scratch(b), "FULL"), func(ctx context.Context) error {
		return smallTask.MapSeq(ctx, numbers(steps), nil, durable.Concurrency(64))
	}))
}

// BenchmarkIdleLimit takes turns between a Map with a limit that never binds and one without.
func BenchmarkIdleLimit(b *testing.B) {
	e, queue := benchEngine(b, scratch(b), "FULL"), durable.NewQueue("roomy", durable.Concurrency(1000), durable.Rate(10_000_000, time.Second))
	var took [2]time.Duration
	for n := 0; b.Loop(); n++ {
		for i, opts := range [][]durable.LoopOption{{durable.Concurrency(64)}, {durable.Concurrency(64), durable.Through(queue)}} {
			w, start := flow(func(ctx context.Context) error { return smallTask.MapSeq(ctx, numbers(20_000), nil, opts...) }), time.Now()
			require.NoError(b, errOf(w.Run(b.Context(), e, none{}, durable.RunID(strconv.Itoa(2*n+i)))))
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(took[0].Seconds()/took[1].Seconds(), "x-unlimited")
}

func BenchmarkStartAll(b *testing.B) {
	w, inputs := durable.NewWorkflow("w", func(_ context.Context, i int) (int, error) { return i, nil }), make([]int, 100_000)
	for i := range inputs {
		inputs[i] = i
	}
	for b.Loop() {
		require.NoError(b, errOf(w.StartAll(b.Context(), benchEngine(b, scratch(b), "FULL"), inputs)))
	}
	b.ReportMetric(float64(b.N*len(inputs))/b.Elapsed().Seconds(), "runs/s")
}

func BenchmarkReplay(b *testing.B) {
	const steps = 20_000
	versus(b, "NORMAL", steps, replayed(b, benchEngine(b, scratch(b), "NORMAL"), inSequence(steps)))
}

func TestAllocationBudgets(t *testing.T) {
	const steps = 1000
	e := benchEngine(t, ":memory:", "")
	assert.LessOrEqual(t, testing.AllocsPerRun(3, afresh(t, e, inSequence(steps)))/steps, 24.0, "a live step")
	assert.LessOrEqual(t, testing.AllocsPerRun(3, replayed(t, e, inSequence(steps)))/steps, 10.0, "a replayed step")
}
