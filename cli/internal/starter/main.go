// This program's work survives a crash. Start it, stop it at any moment, and give
// the same command again:
//
//	go run . run report
package main

import (
	"cmp"
	"context"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
)

// Request is the workflow's input, which --input gives as JSON.
type Request struct {
	Pages int `json:"pages"`
}

// Report is its output.
type Report struct {
	Pages int `json:"pages"`
	Words int `json:"words"`
}

// A task does the slow or unreliable work. It is retried if it fails, and once it has
// returned, its result is on disk and it never runs again.
var count = durable.NewTask("count", func(ctx context.Context, page int) (int, error) {
	select {
	case <-time.After(200 * time.Millisecond): // Your own work goes here.
		return 100 + page, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}, durable.Retries(5))

// A workflow calls tasks. It runs again from the top on every resume, so side effects
// belong in tasks.
var report = durable.NewWorkflow("report", func(ctx context.Context, r Request) (Report, error) {
	var pages []int
	for page := range cmp.Or(r.Pages, 60) {
		pages = append(pages, page+1)
	}
	counts, err := count.Map(ctx, pages, durable.Concurrency(2))
	if err != nil {
		return Report{}, err
	}
	words := 0
	for _, n := range counts {
		words += n
	}
	return Report{Pages: len(pages), Words: words}, nil
})

func main() { cli.Main(report) }
