package durabletest_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
)

// An example has no *testing.T, so each is the text of a test, which TestExamples runs.

var (
	paid = durable.NewSignal[int]("paid")
	// parcels is a fake courier, which takes one parcel for each key.
	parcels = map[string]string{}
)

var order = durable.NewWorkflow("order", func(ctx context.Context, item string) (int, error) {
	cents, err := paid.Wait(ctx, durable.Timeout(72*time.Hour))
	if err != nil {
		return 0, err
	}
	return cents, durable.Do(ctx, "ship", func(ctx context.Context) error {
		parcels[durable.Info(ctx).IdempotencyKey] = item
		return nil
	})
})

// t stands for the argument of a test.
var t *testing.T

func ExampleEngine() {
	synctest.Test(t, func(t *testing.T) { // three days pass at once
		_, err := order.Run(t.Context(), durabletest.Engine(t), "book")
		if !errors.Is(err, durable.ErrTimeout) {
			t.Errorf("an unpaid order gave %v", err)
		}
	})
}

func ExampleServe() {
	engine := durabletest.Engine(t)
	durabletest.Serve(t, engine, order)

	h, err := order.Start(t.Context(), engine, "book")
	if err != nil {
		t.Fatal(err)
	}
	if err := paid.Send(t.Context(), engine, h.ID(), 1500); err != nil {
		t.Fatal(err)
	}
	if cents, err := h.Wait(t.Context()); cents != 1500 || err != nil {
		t.Errorf("got %d, %v", cents, err)
	}
}

func ExampleCrashEverywhere() {
	cents, err := durabletest.CrashEverywhere(t, order, "book",
		durabletest.Setup(func(*testing.T, *durable.Engine) { clear(parcels) }),
		durabletest.Meanwhile(func(ctx context.Context, e *durable.Engine, runID string) error {
			time.Sleep(time.Hour)
			return paid.Send(ctx, e, runID, 1500)
		}),
		durabletest.Verify(func(t *testing.T, _ *durable.Engine, _ durable.Run) {
			if len(parcels) != 1 {
				t.Errorf("shipped %d parcels", len(parcels))
			}
		}))
	if cents != 1500 || err != nil {
		t.Errorf("got %d, %v", cents, err)
	}
}

func TestExamples(parent *testing.T) {
	for name, example := range map[string]func(){"Engine": ExampleEngine, "Serve": ExampleServe, "CrashEverywhere": ExampleCrashEverywhere} {
		parent.Run(name, func(sub *testing.T) {
			t = sub
			example()
		})
	}
}
