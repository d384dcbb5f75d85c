package durableotel_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/durableotel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type rig struct {
	engine *durable.Engine
	tracer trace.Tracer
	spans  *tracetest.InMemoryExporter
	reader *sdkmetric.ManualReader
}

func newRig(t *testing.T) *rig {
	r := &rig{spans: tracetest.NewInMemoryExporter(), reader: sdkmetric.NewManualReader()}
	traces := sdktrace.NewTracerProvider(sdktrace.WithSyncer(r.spans))
	r.tracer = traces.Tracer("test")
	var err error
	r.engine, err = durable.Open(":memory:", durable.Logger(nil),
		durable.TaskDefaults(durable.Retries(1), durable.Backoff(backoff.Constant(time.Millisecond))),
		durableotel.Instrument(durableotel.TracerProvider(traces),
			durableotel.MeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.reader)))))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.engine.Close()) })
	return r
}

// tree returns each span's ancestry, in the order in which the spans ended.
func (r *rig) tree() (paths []string) {
	byID := map[trace.SpanID]tracetest.SpanStub{}
	for _, s := range r.spans.GetSpans() {
		byID[s.SpanContext.SpanID()] = s
	}
	for _, s := range r.spans.GetSpans() {
		path := s.Name
		if s.Status.Code == codes.Error {
			path += "!"
		}
		for s.Parent.IsValid() {
			s = byID[s.Parent.SpanID()]
			path = s.Name + " > " + path
		}
		paths = append(paths, path)
	}
	return paths
}

// series returns the sum of each counter and the count of each histogram.
func (r *rig) series(t *testing.T) map[string]int64 {
	var data metricdata.ResourceMetrics
	require.NoError(t, r.reader.Collect(context.Background(), &data))
	series := map[string]int64{}
	for _, m := range data.ScopeMetrics[0].Metrics {
		name := func(s attribute.Set) string {
			return strings.ReplaceAll(m.Name+" "+s.Encoded(attribute.DefaultEncoder()), "durable.", "")
		}
		switch d := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, p := range d.DataPoints {
				series[name(p.Attributes)] = p.Value
			}
		case metricdata.Histogram[float64]:
			for _, p := range d.DataPoints {
				series[name(p.Attributes)] = int64(p.Count)
				assert.NotEmpty(t, p.Exemplars, "a duration points at a span")
			}
		}
	}
	return series
}

var secondTry = durable.NewTask("fetch", func(ctx context.Context, n int) (int, error) {
	if durable.Info(ctx).Attempt == 1 {
		return 0, errors.New("no route")
	}
	return n, nil
})

func TestSpansNest(t *testing.T) {
	r := newRig(t)
	child := durable.NewWorkflow("inner", func(ctx context.Context, _ int) (int, error) {
		return 0, durable.Do(ctx, "query", func(ctx context.Context) error {
			_, span := r.tracer.Start(ctx, "SELECT")
			span.End()
			return nil
		})
	})
	parent := durable.NewWorkflow("outer", func(ctx context.Context, n int) (int, error) {
		if _, err := secondTry.Call(ctx, n, durable.StepID("page")); err != nil {
			return 0, err
		}
		return child.Call(ctx, n)
	})
	ctx, request := r.tracer.Start(t.Context(), "GET")
	_, err := parent.Run(ctx, r.engine, 1, durable.RunID("r1"))
	require.NoError(t, err)
	request.End()

	assert.Equal(t, []string{
		"GET > run outer > step fetch!",
		"GET > run outer > step fetch",
		"GET > run outer > step child inner > run inner > step query > SELECT",
		"GET > run outer > step child inner > run inner > step query",
		"GET > run outer > step child inner > run inner",
		"GET > run outer > step child inner",
		"GET > run outer",
		"GET",
	}, r.tree())
	first := r.spans.GetSpans()[0]
	assert.Equal(t, "no route", first.Status.Description)
	assert.ElementsMatch(t, []attribute.KeyValue{
		attribute.String("durable.workflow", "outer"), attribute.String("durable.run.id", "r1"),
		attribute.String("durable.task", "fetch"), attribute.String("durable.step", "fetch/page"),
		attribute.Int("durable.attempt", 1), attribute.String("durable.outcome", "retrying"),
		attribute.Float64("durable.retry.delay", 0.001), attribute.String("error.type", "*errors.errorString"),
	}, first.Attributes)
}

func TestAnInterruptionIsNoErrorAndAReplayHasNoSpan(t *testing.T) {
	r := newRig(t)
	ctx, interrupt := context.WithCancel(t.Context())
	job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int, error) {
		if err := durable.Do(ctx, "first", func(context.Context) error { return nil }); err != nil {
			return 0, err
		}
		return 0, durable.Do(ctx, "second", func(ctx context.Context) error {
			assert.EqualValues(t, 1, r.series(t)["step.active task=second,workflow=job"])
			interrupt()
			return ctx.Err()
		})
	})
	_, err := job.Run(ctx, r.engine, 0)
	require.ErrorIs(t, err, durable.ErrInterrupted)
	_, err = job.Run(t.Context(), r.engine, 0)
	require.NoError(t, err)

	assert.Equal(t, []string{"run job > step first", "run job > step second", "run job", "run job > step second", "run job"}, r.tree())
	assert.Subset(t, r.series(t), map[string]int64{
		"runs status=interrupted,workflow=job":                   1,
		"runs status=completed,workflow=job":                     1,
		"step.attempts outcome=stopped,task=second,workflow=job": 1,
		"step.replays task=first,workflow=job":                   1,
		"step.active task=second,workflow=job":                   0,
		"run.active workflow=job":                                0,
	})
}

func TestSeriesDoNotGrowWithRunsOrItems(t *testing.T) {
	r := newRig(t)
	job := durable.NewWorkflow("job", func(ctx context.Context, n int) ([]int, error) {
		return secondTry.Map(ctx, []int{n, n + 100, n + 200}, durable.Concurrency(3))
	})
	for i := range 11 {
		_, err := job.Start(t.Context(), r.engine, i, durable.RunID(fmt.Sprint(i)))
		require.NoError(t, err)
	}
	require.NoError(t, r.engine.Cancel(t.Context(), "10", "not needed"))
	require.NoError(t, r.engine.Drain(t.Context(), job))

	assert.Equal(t, map[string]int64{
		"runs status=completed,workflow=job":                      10,
		"runs status=cancelled,workflow=job":                      1,
		"run.active workflow=job":                                 0,
		"run.duration status=completed,workflow=job":              10,
		"step.active task=fetch,workflow=job":                     0,
		"step.attempts outcome=completed,task=fetch,workflow=job": 30,
		"step.attempts outcome=retrying,task=fetch,workflow=job":  30,
		"step.duration outcome=completed,task=fetch,workflow=job": 30,
		"step.duration outcome=retrying,task=fetch,workflow=job":  30,
	}, r.series(t))
}

func TestAFailureIsValidAndBoundedText(t *testing.T) {
	r := newRig(t)
	job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int, error) {
		return 0, durable.Do(ctx, "read", func(context.Context) error {
			return durable.Permanent(errors.New("\xff" + strings.Repeat("é", 1<<20)))
		}, durable.StepID("file\xff"))
	})
	_, err := job.Run(t.Context(), r.engine, 0, durable.RunID("run\xff"))
	require.Error(t, err)

	assert.Equal(t, []string{"run job > step read!", "run job!"}, r.tree())
	for _, s := range r.spans.GetSpans() {
		texts := []string{s.Status.Description}
		for _, a := range append(s.Attributes, s.Events[0].Attributes...) {
			texts = append(texts, a.Value.AsString())
		}
		for _, text := range texts {
			assert.True(t, utf8.ValidString(text))
			assert.Less(t, len(text), 5000)
		}
	}
}

func TestGlobalProvidersAreTheDefault(t *testing.T) {
	r := &rig{spans: tracetest.NewInMemoryExporter(), reader: sdkmetric.NewManualReader()}
	otel.SetTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSyncer(r.spans)))
	otel.SetMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.reader)))
	e, err := durable.Open(":memory:", durableotel.Instrument(nil, durableotel.TracerProvider(nil), durableotel.MeterProvider(nil)))
	require.NoError(t, err)
	defer e.Close()

	_, err = durable.NewWorkflow("job", func(context.Context, int) (int, error) { return 0, nil }).Run(t.Context(), e, 0)
	require.NoError(t, err)
	assert.Equal(t, []string{"run job"}, r.tree())
	assert.EqualValues(t, 1, r.series(t)["runs status=completed,workflow=job"])
}
