package durableotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/metric"

	"github.com/durable/durable"
)

// buckets are in seconds. The SDK's own suit milliseconds, and a job may take hours.
var buckets = []float64{0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600, 14400, 86400}

// timer measures executions, or attempts.
type timer struct {
	active   metric.Int64UpDownCounter
	duration metric.Float64Histogram
}

type metrics struct {
	run, step               timer
	runs, attempts, replays metric.Int64Counter
}

func newMetrics(meter metric.Meter) (*metrics, error) {
	var errs []error
	counter := func(name, unit, about string) metric.Int64Counter {
		c, err := meter.Int64Counter(name, metric.WithUnit(unit), metric.WithDescription(about))
		errs = append(errs, err)
		return c
	}
	timerOf := func(prefix, unit, what string) timer {
		active, err := meter.Int64UpDownCounter(prefix+".active", metric.WithUnit(unit), metric.WithDescription("The "+what+" under way."))
		errs = append(errs, err)
		duration, err := meter.Float64Histogram(prefix+".duration", metric.WithUnit("s"),
			metric.WithDescription("How long "+what+" took."), metric.WithExplicitBucketBoundaries(buckets...))
		errs = append(errs, err)
		return timer{active, duration}
	}
	m := &metrics{
		run:      timerOf("durable.run", "{run}", "executions of runs"),
		step:     timerOf("durable.step", "{attempt}", "attempts and waits"),
		runs:     counter("durable.runs", "{run}", "The times that a run finished, was blocked or stopped."),
		attempts: counter("durable.step.attempts", "{attempt}", "The attempts and waits that ended."),
		replays:  counter("durable.step.replays", "{step}", "The steps that were answered from a checkpoint."),
	}
	return m, errors.Join(errs...)
}

// time measures from a start to its end.
func (m *metrics) time(ctx context.Context, start durable.Event) (context.Context, func(durable.Event)) {
	t := &m.run
	if start.Kind == durable.StepStarted {
		t = &m.step
	}
	// An interruption ends ctx, and some providers ignore what is measured under one that has ended.
	lasting := context.WithoutCancel(ctx)
	attrs := subject(start)
	active := metric.WithAttributes(attrs...)
	t.active.Add(lasting, 1, active)
	return ctx, func(end durable.Event) {
		t.active.Add(lasting, -1, active)
		t.duration.Record(lasting, end.Duration.Seconds(), metric.WithAttributes(append(attrs, ending(end))...))
	}
}

// count also sees what has no start, such as the cancelling of a pending run.
func (m *metrics) count(ev durable.Event) {
	ctx := context.Background()
	switch ev.Kind {
	case durable.RunCompleted, durable.RunFailed, durable.RunStopped:
		m.runs.Add(ctx, 1, metric.WithAttributes(append(subject(ev), ending(ev))...))
	case durable.StepCompleted, durable.StepRetrying, durable.StepFailed, durable.StepStopped:
		m.attempts.Add(ctx, 1, metric.WithAttributes(append(subject(ev), ending(ev))...))
	case durable.StepReplayed:
		m.replays.Add(ctx, 1, metric.WithAttributes(subject(ev)...))
	default:
	}
}
