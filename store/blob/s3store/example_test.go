package s3store_test

import (
	"context"
	"fmt"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob/s3store"
)

// The program takes --db 's3://bucket/prefix?region=eu-west-1'.
func ExampleOpen() {
	report := durable.NewWorkflow("report", func(_ context.Context, month string) (string, error) {
		return fmt.Sprint("the report for ", month), nil
	})
	cli.App{
		Workflows: []durable.ServeOption{report},
		Open:      func(ctx context.Context, url string) (store.Store, error) { return s3store.Open(ctx, url) },
	}.Main()
}
