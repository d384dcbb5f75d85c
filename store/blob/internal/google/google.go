// Package google is what the object store must know of Cloud Storage.
package google

import (
	"context"
	"errors"

	"cloud.google.com/go/storage"
	"gocloud.dev/blob"
	_ "gocloud.dev/blob/gcsblob" // gs://
	"google.golang.org/api/googleapi"

	"github.com/durable/durable/store/blob/internal/runlog"
)

// Cloud is Google Cloud Storage.
var Cloud runlog.Cloud = cloud{}

type cloud struct{}

func (cloud) Scheme() string { return "gs" }

func (cloud) Has(b *blob.Bucket) bool { return b.As(new(*storage.Client)) }

func (cloud) Check(context.Context, *blob.Bucket) error { return nil }

func (cloud) Tune(_ *blob.Bucket, _ int, opts *blob.WriterOptions) {
	opts.BufferSize = -1 // One request, and no 16 MiB buffer for each.
}

func (cloud) Status(err error) int {
	if answer, ok := errors.AsType[*googleapi.Error](err); ok {
		return answer.Code
	}
	return 0
}
