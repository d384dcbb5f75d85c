package durableotel

import (
	"context"
	"fmt"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/durable/durable"
)

// errorLimit keeps an error that quotes a whole response from filling an export.
const errorLimit = 4 << 10

type tracer struct{ trace.Tracer }

func (t tracer) start(ctx context.Context, ev durable.Event) (context.Context, func(durable.Event)) {
	name := "run " + ev.Workflow
	attrs := append(subject(ev), attribute.String("durable.run.id", text(ev.RunID)))
	if ev.Kind == durable.StepStarted {
		name = "step " + ev.Task
		attrs = append(attrs, attribute.String("durable.step", text(ev.Step)), attribute.Int("durable.attempt", ev.Attempt))
	}
	ctx, span := t.Start(ctx, text(name), trace.WithAttributes(attrs...))
	return ctx, func(end durable.Event) {
		defer span.End()
		if span.IsRecording() {
			describe(span, end)
		}
	}
}

func describe(span trace.Span, end durable.Event) {
	span.SetAttributes(ending(end))
	if end.Kind == durable.StepRetrying {
		span.SetAttributes(attribute.Float64("durable.retry.delay", end.Delay.Seconds()))
	}
	// Stopping is not failing: a deploy or a long sleep must not raise the error rate.
	if end.Err == nil || end.Kind == durable.RunStopped || end.Kind == durable.StepStopped {
		return
	}
	kind, message := fmt.Sprintf("%T", end.Err), end.Err.Error()
	message = text(message[:min(len(message), errorLimit)])
	span.SetStatus(codes.Error, message)
	span.SetAttributes(attribute.String("error.type", kind))
	// This is RecordError, but for the text having been made valid.
	span.AddEvent("exception", trace.WithAttributes(
		attribute.String("exception.type", kind), attribute.String("exception.message", message)))
}
