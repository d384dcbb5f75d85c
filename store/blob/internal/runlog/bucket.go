package runlog

import (
	"context"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
	"gocloud.dev/blob"
	"gocloud.dev/gcerrors"
)

const (
	// attemptTime bounds a request, which gets a second more for each slowRate bytes.
	attemptTime = 15 * time.Second
	slowRate    = 128 << 10
)

// bucket is objects in a cloud service.
type bucket struct {
	*blob.Bucket
	cloud Cloud
	// patience is how long a request that keeps failing is tried again.
	patience time.Duration
	owned    bool
}

func newBucket(b *blob.Bucket, lease time.Duration, owned bool) *bucket {
	return &bucket{Bucket: b, cloud: plain{}, patience: min(max(lease, 2*time.Second), time.Minute), owned: owned}
}

func (b *bucket) create(ctx context.Context, key string, data []byte) error {
	opts := &blob.WriterOptions{IfNotExist: true, ContentType: "application/octet-stream"}
	b.cloud.Tune(b.Bucket, len(data), opts)
	// S3 answers 409 while a rival's request is in flight. That one may yet fail,
	// so 409 is tried again, and only 412 says that the object exists.
	err := b.retry(ctx, int64(len(data)), func(ctx context.Context) error { return b.WriteAll(ctx, key, data, opts) })
	if gcerrors.Code(err) == gcerrors.FailedPrecondition {
		err = errExists
	}
	return describe("writing", key, err)
}

func (b *bucket) read(ctx context.Context, key string, offset, n int64) (data []byte, err error) {
	err = b.retry(ctx, n, func(ctx context.Context) error {
		r, err := b.NewRangeReader(ctx, key, offset, n, nil)
		if err != nil {
			return err
		}
		defer r.Close()
		data = make([]byte, max(0, min(n, r.Size()-offset)))
		_, err = io.ReadFull(r, data)
		return err
	})
	if gcerrors.Code(err) == gcerrors.NotFound {
		err = errMissing
	}
	return data, describe("reading", key, err)
}

func (b *bucket) size(ctx context.Context, key string) (size int64, err error) {
	err = b.retry(ctx, 0, func(ctx context.Context) error {
		attrs, err := b.Attributes(ctx, key)
		if err == nil {
			size = attrs.Size
		}
		return err
	})
	if gcerrors.Code(err) == gcerrors.NotFound {
		err = errMissing
	}
	return size, describe("reading", key, err)
}

func (b *bucket) list(ctx context.Context, folder string, pageSize int) iter.Seq2[object, error] {
	return func(yield func(object, error) bool) {
		last := ""
		for token := blob.FirstPageToken; len(token) > 0; {
			var page []*blob.ListObject
			err := b.retry(ctx, 0, func(ctx context.Context) error {
				got, next, err := b.ListPage(ctx, token, pageSize, &blob.ListOptions{Prefix: folder})
				if err == nil {
					page, token = got, next
				}
				return err
			})
			if err != nil {
				yield(object{}, describe("listing", folder, err))
				return
			}
			for _, o := range page {
				if o.Key < last {
					yield(object{}, describe("listing", folder, ErrUnordered))
					return
				}
				last = o.Key
			}
			for _, o := range page {
				if !yield(object{strings.TrimPrefix(o.Key, folder), o.Size}, nil) {
					return
				}
			}
		}
	}
}

func (b *bucket) remove(ctx context.Context, key string) error {
	err := b.retry(ctx, 0, func(ctx context.Context) error { return b.Delete(ctx, key) })
	// The Cloud Storage driver reports a refusal as NotFound too.
	if gcerrors.Code(err) == gcerrors.NotFound && b.cloud.Status(err) != http.StatusForbidden {
		return nil
	}
	return describe("deleting", key, err)
}

func (b *bucket) close() error {
	if !b.owned {
		return nil
	}
	return b.Close()
}

// retry repeats a request until it gets an answer that another try cannot change.
func (b *bucket) retry(ctx context.Context, size int64, request func(context.Context) error) error {
	delays := backoff.NewExponentialBackOff(
		backoff.WithInitialInterval(50*time.Millisecond), backoff.WithMultiplier(2),
		backoff.WithMaxInterval(2*time.Second), backoff.WithMaxElapsedTime(b.patience))
	return backoff.Retry(func() error {
		ctx, cancel := context.WithTimeout(ctx, attemptTime+time.Duration(size/slowRate)*time.Second)
		defer cancel()
		err := request(ctx)
		if err != nil && b.final(err) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithContext(delays, ctx))
}

func (b *bucket) final(err error) bool {
	switch gcerrors.Code(err) {
	case gcerrors.NotFound, gcerrors.FailedPrecondition, gcerrors.PermissionDenied, gcerrors.InvalidArgument, gcerrors.Unimplemented:
		return true
	default:
	}
	switch status := b.cloud.Status(err); status {
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return false
	default:
		return status >= 300 && status < 500 || status == http.StatusNotImplemented
	}
}

func describe(doing, key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("blob: %s %s: %w", doing, key, err)
}
