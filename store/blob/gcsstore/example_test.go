package gcsstore_test

import (
	"context"
	"fmt"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob/gcsstore"
)

// The program takes --db 'gs://bucket/prefix'.
func ExampleOpen() {
	report := durable.NewWorkflow("report", func(_ context.Context, month string) (string, error) {
		return fmt.Sprint("the report for ", month), nil
	})
	cli.App{
		Workflows: []durable.ServeOption{report},
		Open:      func(ctx context.Context, url string) (store.Store, error) { return gcsstore.Open(ctx, url) },
	}.Main()
}
