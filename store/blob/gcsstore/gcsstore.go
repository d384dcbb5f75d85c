// Package gcsstore opens the store of [github.com/durable/durable/store/blob] in
// Google Cloud Storage, and links no other cloud's client.
package gcsstore

import (
	"context"
	"time"

	"gocloud.dev/blob"

	"github.com/durable/durable/store/blob/internal/google"
	"github.com/durable/durable/store/blob/internal/runlog"
)

// Store is a store.Store and a store.Leaser in a bucket or a directory. It is safe for
// concurrent use. Its Close hands back the runs that it owns, so that nobody waits for them.
type Store struct{ *logs }

type logs = runlog.Store

// Option is a setting of a [Store].
type Option = runlog.Option

var cloud = runlog.Opener{Clouds: []runlog.Cloud{google.Cloud}}

// Lease sets how long a run stays with an owner that has gone silent, as in package blob.
func Lease(d time.Duration) Option { return runlog.Lease(d) }

// Open opens the store at a URL such as gs://bucket/prefix, or in a
// directory at file:///var/lib/jobs. The context bounds the opening alone.
func Open(ctx context.Context, rawURL string, opts ...Option) (*Store, error) {
	return wrap(cloud.Open(ctx, rawURL, opts))
}

// New opens the store in a bucket from gocloud.dev/blob/gcsblob, whose client you have set
// up yourself. The bucket stays yours: close it after the Store.
func New(ctx context.Context, bucket *blob.Bucket, opts ...Option) (*Store, error) {
	return wrap(cloud.New(ctx, bucket, opts))
}

func wrap(s *runlog.Store, err error) (*Store, error) {
	if err != nil {
		return nil, err
	}
	return &Store{s}, nil
}
