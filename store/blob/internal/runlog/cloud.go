package runlog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"gocloud.dev/blob"
)

// ErrUnordered is the fault of a bucket in which the newest entry of a log cannot be found.
var ErrUnordered = errors.New("it lists objects in no order, so finished runs would read as unfinished; use a general purpose bucket")

// Cloud is what the store must know of a service, beyond gocloud.dev's driver for it.
type Cloud interface {
	// Scheme is that of its URLs.
	Scheme() string
	// Has reports whether a bucket is in this service.
	Has(*blob.Bucket) bool
	// Check refuses a bucket that cannot hold the store.
	Check(context.Context, *blob.Bucket) error
	// Tune sets how an object of some size is uploaded.
	Tune(b *blob.Bucket, size int, opts *blob.WriterOptions)
	// Status returns the HTTP status in an error, or 0.
	Status(error) int
}

// Opener opens stores in the clouds that a program has linked.
type Opener struct {
	Clouds []Cloud
	// Others allows any other driver of gocloud.dev too. Only an Opener that has every Cloud
	// may, since a bucket in one that it lacks would go unchecked.
	Others bool
}

func (o Opener) checkScheme(scheme string) error {
	if o.Others || slices.ContainsFunc(o.Clouds, func(c Cloud) bool { return c.Scheme() == scheme }) {
		return nil
	}
	return o.notLinked()
}

func (o Opener) notLinked() error {
	return fmt.Errorf("blob: this program has only the cloud of %s:// URLs; for another, open the store with package store/blob", o.Clouds[0].Scheme())
}

// start opens the store in a bucket, or closes that.
func (o Opener) start(ctx context.Context, b *bucket, cfg config) (*Store, error) {
	if i := slices.IndexFunc(o.Clouds, func(c Cloud) bool { return c.Has(b.Bucket) }); i >= 0 {
		b.cloud = o.Clouds[i]
	} else if !o.Others {
		return nil, errors.Join(o.notLinked(), b.close())
	}
	if err := b.cloud.Check(ctx, b.Bucket); err != nil {
		return nil, errors.Join(fmt.Errorf("blob: %w", err), b.close())
	}
	return start(ctx, b, cfg)
}

// plain is a service of which nothing more is known.
type plain struct{}

func (plain) Scheme() string                              { return "" }
func (plain) Has(*blob.Bucket) bool                       { return false }
func (plain) Check(context.Context, *blob.Bucket) error   { return nil }
func (plain) Tune(*blob.Bucket, int, *blob.WriterOptions) {}
func (plain) Status(error) int                            { return 0 }
