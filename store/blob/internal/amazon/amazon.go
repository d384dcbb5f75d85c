// Package amazon is what the object store must know of S3.
package amazon

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"gocloud.dev/blob"
	_ "gocloud.dev/blob/s3blob" // s3://

	"github.com/durable/durable/store/blob/internal/runlog"
)

// Cloud is S3, and the services that speak its protocol.
var Cloud runlog.Cloud = cloud{}

type cloud struct{}

// minPartSize is the size below which no upload is split.
const minPartSize = 5 << 20

func (cloud) Scheme() string { return "s3" }

func (cloud) Has(b *blob.Bucket) bool { return b.As(new(*s3.Client)) }

// Check knows a directory bucket, and the alias of an access point to one, as the SDK does:
// by the end of its name.
func (cloud) Check(ctx context.Context, b *blob.Bucket) error {
	if name := nameOf(ctx, b); strings.HasSuffix(name, "--x-s3") || strings.HasSuffix(name, "--xa-s3") {
		return fmt.Errorf("%s is a directory bucket: %w", name, runlog.ErrUnordered)
	}
	return nil
}

// nameOf reads a bucket's name from a request that it does not let go out, since a
// bucket has no other way to tell it.
func nameOf(ctx context.Context, b *blob.Bucket) (name string) {
	_, _ = b.NewReader(ctx, "name", &blob.ReaderOptions{BeforeRead: func(as func(any) bool) error {
		if input := new(s3.GetObjectInput); as(&input) && input.Bucket != nil {
			name = *input.Bucket
		}
		return errors.ErrUnsupported
	}})
	return name
}

func (cloud) Tune(b *blob.Bucket, size int, opts *blob.WriterOptions) {
	var client *s3.Client
	if size >= minPartSize && b.As(&client) {
		opts.BeforeWrite = inOnePart(client)
	}
}

// inOnePart keeps an S3 upload from being split. A multipart upload checks its
// condition in another request, which opening the store has not tried and some
// services ignore, and a kill would leave its parts behind.
func inOnePart(client *s3.Client) func(func(any) bool) error {
	return func(as func(any) bool) error {
		var uploader *transfermanager.Client
		if !as(&uploader) {
			return errors.New("this release of gocloud.dev does not give access to its S3 uploader")
		}
		*uploader = *transfermanager.New(client, func(o *transfermanager.Options) {
			o.MultipartUploadThreshold = math.MaxInt64
			o.RequestChecksumCalculation = client.Options().RequestChecksumCalculation
		})
		return nil
	}
}

func (cloud) Status(err error) int {
	var answer interface{ HTTPStatusCode() int }
	if errors.As(err, &answer) {
		return answer.HTTPStatusCode()
	}
	return 0
}
