package blob_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"gocloud.dev/blob/memblob"

	"github.com/durable/durable"
	"github.com/durable/durable/store/blob"
)

var report = durable.NewWorkflow("report", func(ctx context.Context, month string) (int, error) {
	return durable.Step(ctx, "count", func(context.Context) (int, error) {
		fmt.Println("counting", month)
		return 42, nil
	})
}, durable.ID("report-{}"))

func ExampleOpen() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "jobs")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	for range 2 { // Two containers, one after the other.
		s, err := blob.Open(ctx, "file:///"+strings.TrimPrefix(filepath.ToSlash(dir), "/")) // or "s3://bucket/prefix", or "gs://bucket/prefix"
		if err != nil {
			log.Fatal(err)
		}
		engine, err := durable.New(s)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(report.Run(ctx, engine, "March"))
		if err := engine.Close(); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// counting March
	// 42 <nil>
	// 42 <nil>
}

func ExampleNew() {
	ctx := context.Background()
	bucket := memblob.OpenBucket(nil) // or s3blob.OpenBucket, with a client of your own
	defer bucket.Close()

	s, err := blob.New(ctx, bucket, blob.Lease(10*time.Second))
	if err != nil {
		log.Fatal(err)
	}
	engine, err := durable.New(s)
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()
	fmt.Println(report.Run(ctx, engine, "April"))
	// Output:
	// counting April
	// 42 <nil>
}
