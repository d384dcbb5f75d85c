// Package durableotel gives an engine OpenTelemetry traces and metrics:
//
//	engine, err := durable.Open("jobs.db", durableotel.Instrument())
//
// Each execution of a run is a span named "run WORKFLOW", and each attempt or wait in
// it a span named "step TASK". A step's context carries its span, so the step's own
// instrumented calls nest under it. A replayed step has no span.
//
// The metrics are:
//
//	durable.runs            counter     workflow, status
//	durable.run.active      up-down     workflow
//	durable.run.duration    histogram   workflow, status
//	durable.step.attempts   counter     workflow, task, outcome
//	durable.step.active     up-down     workflow, task
//	durable.step.duration   histogram   workflow, task, outcome
//	durable.step.replays    counter     workflow, task
//
// Each attribute's key has the prefix "durable.", and durations are in seconds. IDs
// and errors are on spans only, and inputs and results are on neither.
package durableotel

import (
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/durable/durable"
)

const scope = "github.com/durable/durable/durableotel"

const (
	workflowKey = attribute.Key("durable.workflow")
	taskKey     = attribute.Key("durable.task")
	statusKey   = attribute.Key("durable.status")
	outcomeKey  = attribute.Key("durable.outcome")
)

// An Option is a setting of [Instrument].
type Option func(*providers)

type providers struct {
	tracer trace.TracerProvider
	meter  metric.MeterProvider
}

// TracerProvider sends spans to p instead of the global provider, unless p is nil.
func TracerProvider(p trace.TracerProvider) Option {
	return func(c *providers) {
		if p != nil {
			c.tracer = p
		}
	}
}

// MeterProvider sends metrics to p instead of the global provider, unless p is nil.
func MeterProvider(p metric.MeterProvider) Option {
	return func(c *providers) {
		if p != nil {
			c.meter = p
		}
	}
}

// Instrument returns the option that traces and measures an engine. The providers
// stay the caller's: shut them down after closing the engine, so that the last spans
// are exported. A provider's errors go to [otel.Handle].
func Instrument(opts ...Option) durable.Option {
	p := providers{tracer: otel.GetTracerProvider(), meter: otel.GetMeterProvider()}
	for _, o := range opts {
		if o != nil {
			o(&p)
		}
	}
	// Spans come first, so that a duration's exemplar can point at its span.
	spans := durable.Trace(tracer{p.tracer.Tracer(scope)}.start)
	m, err := newMetrics(p.meter.Meter(scope))
	if err != nil {
		otel.Handle(err)
		return spans
	}
	return durable.Options(spans, durable.Trace(m.time), durable.Observe(m.count))
}

// text makes any bytes fit to export: OTLP refuses a whole batch for one invalid string.
func text(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

// subject returns what an event is about, in terms that the program's code fixes.
func subject(ev durable.Event) []attribute.KeyValue {
	attrs := append(make([]attribute.KeyValue, 0, 5), workflowKey.String(text(ev.Workflow)))
	if ev.Step != "" {
		attrs = append(attrs, taskKey.String(text(ev.Task)))
	}
	return attrs
}

// ending returns how an execution or an attempt ended.
func ending(ev durable.Event) attribute.KeyValue {
	if ev.Step == "" {
		return statusKey.String(string(ev.Status))
	}
	return outcomeKey.String(strings.TrimPrefix(string(ev.Kind), "step_"))
}
