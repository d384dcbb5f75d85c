package durableotel_test

import (
	"context"
	"fmt"
	"log"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/durable/durable"
	"github.com/durable/durable/durableotel"
)

func ExampleInstrument() {
	exporter := tracetest.NewInMemoryExporter()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSyncer(exporter))

	engine, err := durable.Open(":memory:", durableotel.Instrument(durableotel.TracerProvider(provider)))
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()

	signup := durable.NewWorkflow("signup", func(ctx context.Context, name string) (string, error) {
		return durable.Step(ctx, "greet", func(ctx context.Context) (string, error) {
			_, span := provider.Tracer("mail").Start(ctx, "send mail") // A child of the attempt's span.
			defer span.End()
			return "hello " + name, nil
		})
	})
	if _, err := signup.Run(context.Background(), engine, "Ada"); err != nil {
		log.Fatal(err)
	}

	for _, span := range exporter.GetSpans() {
		fmt.Printf("%s has %d children\n", span.Name, span.ChildSpanCount)
	}
	// Output:
	// send mail has 0 children
	// step greet has 1 children
	// run signup has 1 children
}
