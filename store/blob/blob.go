package blob

import (
	"context"
	"time"

	"gocloud.dev/blob"

	"github.com/durable/durable/store/blob/internal/amazon"
	"github.com/durable/durable/store/blob/internal/google"
	"github.com/durable/durable/store/blob/internal/runlog"
)

// Store is a store.Store and a store.Leaser in a bucket or a directory. It is safe for
// concurrent use. Its Close hands back the runs that it owns, so that nobody waits for them.
type Store struct{ *logs }

type logs = runlog.Store

// Option is a setting of a [Store].
type Option func(*config)

type config struct{ lease time.Duration }

var clouds = runlog.Opener{Clouds: []runlog.Cloud{amazon.Cloud, google.Cloud}, Others: true}

// Lease sets how long a run stays with an owner that has gone silent, which is
// the longest that a takeover waits. The default is 30 seconds, and it may be
// from 100 milliseconds to a day.
//
// An owner with nothing to commit writes one small object every third of a
// lease. Choose a lease that is over twice the time of your slowest upload, and
// twice the difference between your machines' clocks. One that is too short lets
// a live owner be replaced, so that its step in flight runs twice. It never lets
// two owners commit.
func Lease(d time.Duration) Option { return func(c *config) { c.lease = d } }

// Open opens the store at a URL:
//
//	s3://bucket/optional/prefix?region=eu-west-1
//	gs://bucket/optional/prefix
//	file:///var/lib/jobs
//	file://./relative/path
//
// Credentials come from the environment, and the query takes the parameters of
// gocloud.dev/blob/s3blob or gcsblob. A bucket must exist. A directory is made
// if it is missing, and its file system must have hard links.
//
// The context bounds the opening alone.
func Open(ctx context.Context, rawURL string, opts ...Option) (*Store, error) {
	return wrap(clouds.Open(ctx, rawURL, configure(opts)))
}

// New opens the store in a bucket whose client you have set up yourself. The
// bucket stays yours: close it after the Store.
//
// A bucket from gocloud.dev/blob/fileblob is refused, because it lets two
// processes create one object and does not flush what it writes. Give [Open] a
// file:// URL instead.
func New(ctx context.Context, bucket *blob.Bucket, opts ...Option) (*Store, error) {
	return wrap(clouds.New(ctx, bucket, configure(opts)))
}

func configure(opts []Option) []runlog.Option {
	c := config{lease: runlog.DefaultLease}
	for _, opt := range opts {
		if opt != nil {
			opt(&c)
		}
	}
	return []runlog.Option{runlog.Lease(c.lease)}
}

func wrap(s *runlog.Store, err error) (*Store, error) {
	if err != nil {
		return nil, err
	}
	return &Store{s}, nil
}
