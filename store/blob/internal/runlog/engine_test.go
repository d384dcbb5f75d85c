package runlog_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob"
)

func newEngine(t testing.TB, s store.Store) *durable.Engine {
	t.Helper()
	engine, err := durable.New(s)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, engine.Close()) })
	return engine
}

func runIDs(t *testing.T, engine *durable.Engine, f durable.Filter) (ids []string) {
	t.Helper()
	for run, err := range engine.Runs(t.Context(), f) {
		require.NoError(t, err)
		ids = append(ids, run.ID)
	}
	return ids
}

func TestLoopResumesListsAndDeletes(t *testing.T) {
	eachCloud(t, func(t *testing.T, svc *service) {
		var calls atomic.Int32
		errLate, fail := errors.New("late failure"), true
		double := durable.NewTask("double", func(_ context.Context, n int) (int, error) {
			calls.Add(1)
			return 2 * n, nil
		})
		job := durable.NewWorkflow("job", func(ctx context.Context, n int) (int, error) {
			doubled, err := double.Map(ctx, upTo(n), durable.Concurrency(32))
			if err != nil {
				return 0, err
			}
			if fail {
				return 0, errLate
			}
			return doubled[n-1], nil
		}, durable.ID("job-{}"))

		_, err := job.Run(t.Context(), newEngine(t, svc.open(t)), 200)
		require.ErrorIs(t, err, errLate)
		fail = false
		engine := newEngine(t, svc.open(t))
		for _, n := range []int{200, 200, 3} {
			out, err := job.Run(t.Context(), engine, n)
			require.NoError(t, err)
			require.Equal(t, 2*n, out)
		}
		assert.EqualValues(t, 203, calls.Load())
		assert.Equal(t, []string{"job-3", "job-200"}, runIDs(t, engine, durable.Filter{Statuses: []durable.Status{"completed"}}))

		require.NoError(t, engine.Delete(t.Context(), "job-3"))
		_, err = engine.Get(t.Context(), "job-3")
		require.ErrorIs(t, err, durable.ErrNotFound)
		_, err = job.Run(t.Context(), engine, 3)
		require.NoError(t, err)
		assert.EqualValues(t, 206, calls.Load(), "a reused ID starts clean")

		pruned, err := engine.Prune(t.Context(), durable.PruneFilter{})
		require.NoError(t, err)
		assert.Equal(t, 2, pruned)
		assert.Len(t, contents(t, svc.bucket, ""), 3, "the format and two tombstones")
	})
}

func TestSagaAndChild(t *testing.T) {
	eachCloud(t, func(t *testing.T, svc *service) {
		var undone []string
		errFull := errors.New("full")
		undo := durable.NewTask("undo", func(_ context.Context, what string) (bool, error) {
			undone = append(undone, what)
			return true, nil
		})
		book := durable.NewWorkflow("book", func(_ context.Context, what string) (string, error) { return what + "-1", nil })
		trip := durable.NewWorkflow("trip", func(ctx context.Context, _ string) (string, error) {
			for _, what := range []string{"flight", "hotel"} {
				booking, err := book.Call(ctx, what)
				if err != nil {
					return "", err
				}
				durable.Compensate(ctx, undo, booking)
			}
			return "", errFull
		}, durable.ID("{}"))

		for range 2 {
			engine := newEngine(t, svc.open(t))
			_, err := trip.Run(t.Context(), engine, "rome")
			require.ErrorIs(t, err, errFull)
			assert.Equal(t, []string{"hotel-1", "flight-1"}, undone)
			assert.Equal(t, []string{"rome"}, runIDs(t, engine, durable.Filter{Statuses: []durable.Status{"compensated"}}))
			assert.Len(t, runIDs(t, engine, durable.Filter{Parent: "rome"}), 2)
		}
	})
}

func TestSleepOutlastsLeasesAndRestarts(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		nap := durable.NewWorkflow("nap", func(ctx context.Context, _ int) (int, error) {
			return 1, durable.Sleep(ctx, time.Hour)
		})
		started := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Minute)
		defer cancel()
		_, err := nap.Run(ctx, newEngine(t, spawn(t, b)), 0)
		require.Error(t, err)

		_, err = nap.Run(t.Context(), newEngine(t, spawn(t, b)), 0)
		require.NoError(t, err)
		assert.Equal(t, time.Hour, time.Since(started))
	})
}

func TestSecondRunWaitsForTheOwner(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		var calls atomic.Int32
		job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int32, error) {
			return durable.Step(ctx, "long", func(context.Context) (int32, error) {
				time.Sleep(5 * lease)
				return calls.Add(1), nil
			})
		})
		outs := make(chan int32)
		for range 3 {
			engine := newEngine(t, spawn(t, b))
			go func() {
				out, err := job.Run(t.Context(), engine, 0)
				assert.NoError(t, err)
				outs <- out
			}()
		}
		assert.Equal(t, []int32{1, 1, 1}, []int32{<-outs, <-outs, <-outs})
	})
}

func TestOutageInterruptsTheRun(t *testing.T) {
	inBubble(t, func(t *testing.T, b *cdk.Bucket) {
		p := spawn(t, b)
		engine, executed := newEngine(t, p), []int{}
		job := sum(func(n int) {
			if executed = append(executed, n); len(executed) == 3 {
				p.disconnect()
			}
		})
		_, err := job.Run(t.Context(), engine, 4)
		require.ErrorIs(t, err, errOffline)

		p.restore()
		started := time.Now()
		total, err := job.Run(t.Context(), engine, 4)
		require.NoError(t, err)
		assert.Equal(t, 10, total)
		assert.Equal(t, []int{1, 2, 3, 3, 4}, executed)
		assert.Zero(t, time.Since(started), "a Store does not wait out its own lease")
	})
}

func TestMissingFeaturesAreNamed(t *testing.T) {
	ctx, engine := t.Context(), newEngine(t, open(t, fileURL(t.TempDir())))
	signal := durable.NewSignal[int]("go")
	inRun := func(name string, fn func(context.Context) error, opts ...durable.RunOption) error {
		_, err := durable.NewWorkflow(name, func(ctx context.Context, _ int) (int, error) { return 0, fn(ctx) }).Run(ctx, engine, 0, opts...)
		return err
	}
	job := durable.NewWorkflow("job", func(context.Context, int) (int, error) { return 0, nil })
	errs := map[string]error{
		"Serve":  engine.Serve(ctx, job),
		"Drain":  engine.Drain(ctx, job),
		"Send":   signal.Send(ctx, engine, "run", 1),
		"Pause":  engine.PauseQueue(ctx, "q"),
		"Backup": engine.Backup(ctx, t.TempDir()+"/copy"),
		"Wait": inRun("wait", func(ctx context.Context) error {
			_, err := signal.Wait(ctx)
			return err
		}),
		"Approve": inRun("approve", func(ctx context.Context) error {
			_, err := durable.Approve(ctx, "ok", "OK?")
			return err
		}),
		"TxStep": inRun("tx", func(ctx context.Context) error {
			_, err := durable.TxStep(ctx, "tx", func(context.Context, *sql.Tx) (int, error) { return 0, nil })
			return err
		}),
	}
	_, errs["Start"] = job.Start(ctx, engine, 0)
	_, errs["Schedules"] = engine.Schedules(ctx)
	_, errs["Stats"] = engine.Stats(ctx, durable.StatsFilter{})
	_, errs["DB"] = engine.DB()
	for feature, err := range errs {
		assert.ErrorIs(t, err, errors.ErrUnsupported, feature)
		assert.ErrorContains(t, err, "blob.Store", feature)
	}
}

// BenchmarkRequests reports what runs of 1,000 steps ask of the service.
func BenchmarkRequests(b *testing.B) {
	echo := durable.NewTask("echo", func(_ context.Context, n int) (int, error) { return n, nil })
	errStop := errors.New("stop")
	for _, width := range []int{1, 64} {
		job := durable.NewWorkflow("job", func(ctx context.Context, n int) (int, error) {
			_, err := echo.Map(ctx, upTo(n), durable.Concurrency(width))
			return 0, errors.Join(err, errStop)
		})
		b.Run(fmt.Sprint("concurrency=", width), func(b *testing.B) {
			for b.Loop() {
				svc := newS3(b)
				for _, phase := range []string{"run", "resume"} {
					engine := newEngine(b, svc.open(b, blob.Lease(time.Hour)))
					for kind, n := range svc.count(func() {
						_, err := job.Run(b.Context(), engine, 1000)
						require.ErrorIs(b, err, errStop)
					}) {
						b.ReportMetric(float64(n), kind+"s/"+phase)
					}
				}
			}
		})
	}
}
