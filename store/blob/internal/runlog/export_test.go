package runlog

import (
	"context"
	"iter"
	"time"

	"gocloud.dev/blob"
)

// Request is one request of a Store to its bucket.
type Request struct {
	// Kind is write, read, list or delete.
	Kind, Key string
	Data      []byte
}

// Gate stands between a Store and its bucket. It calls send to let a request through.
type Gate func(ctx context.Context, req Request, send func() error) error

// NewGated returns a Store whose requests pass through a gate.
func NewGated(b *blob.Bucket, lease time.Duration, gate Gate) *Store {
	return newStore(&gated{newBucket(b, lease, false), gate}, config{lease})
}

type gated struct {
	objects
	gate Gate
}

func (g *gated) create(ctx context.Context, key string, data []byte) error {
	return g.gate(ctx, Request{"write", key, data}, func() error { return g.objects.create(context.Background(), key, data) })
}

func (g *gated) read(ctx context.Context, key string, offset, n int64) (data []byte, err error) {
	err = g.gate(ctx, Request{Kind: "read", Key: key}, func() (err error) {
		data, err = g.objects.read(ctx, key, offset, n)
		return err
	})
	return data, err
}

func (g *gated) remove(ctx context.Context, key string) error {
	return g.gate(ctx, Request{Kind: "delete", Key: key}, func() error { return g.objects.remove(ctx, key) })
}

func (g *gated) list(ctx context.Context, folder string, _ int) iter.Seq2[object, error] {
	return func(yield func(object, error) bool) {
		var all []object
		err := g.gate(ctx, Request{Kind: "list", Key: folder}, func() error {
			for o, err := range g.objects.list(ctx, folder, fullPage) {
				if err != nil {
					return err
				}
				all = append(all, o)
			}
			return nil
		})
		if err != nil {
			yield(object{}, err)
			return
		}
		for _, o := range all {
			if !yield(o, nil) {
				return
			}
		}
	}
}

// CheckFormat does to a bucket what opening it does, with its requests passing through a gate.
func CheckFormat(ctx context.Context, b *blob.Bucket, gate Gate) error {
	return checkFormat(ctx, &gated{newBucket(b, time.Minute, false), gate})
}
