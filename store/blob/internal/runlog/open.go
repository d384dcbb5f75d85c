package runlog

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"gocloud.dev/blob"
)

// DefaultLease holds unless [Lease] sets another.
const DefaultLease = 30 * time.Second

const (
	minLease = 100 * time.Millisecond
	maxLease = 24 * time.Hour
)

// Option is a setting of a [Store].
type Option func(*config)

type config struct {
	lease time.Duration
}

// Lease sets how long a run stays with an owner that has gone silent.
func Lease(d time.Duration) Option { return func(c *config) { c.lease = d } }

func configure(opts []Option) (config, error) {
	cfg := config{lease: DefaultLease}
	for _, opt := range opts {
		if opt != nil {
			opt(&cfg)
		}
	}
	if cfg.lease < minLease || cfg.lease > maxLease {
		return cfg, fmt.Errorf("blob: the lease is %v; give one from %v to %v", cfg.lease, minLease, maxLease)
	}
	return cfg, nil
}

// Open opens the store at a URL.
func (o Opener) Open(ctx context.Context, rawURL string, opts []Option) (*Store, error) {
	cfg, err := configure(opts)
	if err != nil {
		return nil, err
	}
	// These errors do not repeat the URL, in case it holds a secret.
	u, err := url.Parse(rawURL)
	switch {
	case err != nil || u.Scheme == "" || u.Opaque != "":
		return nil, errors.New("blob: malformed URL; give s3://bucket, gs://bucket or file:///directory")
	case u.User != nil:
		return nil, errors.New("blob: the URL holds credentials; put them in the environment, or use New")
	case u.Scheme == "file":
		return openDir(ctx, u, cfg)
	}
	if err := o.checkScheme(u.Scheme); err != nil {
		return nil, err
	}

	prefix := strings.Trim(u.Path, "/")
	u.Path, u.RawPath = "", ""
	// Some clients keep this context, to refresh their credentials with.
	b, err := blob.OpenBucket(context.WithoutCancel(ctx), u.String())
	if err != nil {
		return nil, fmt.Errorf("blob: %w", err)
	}
	if prefix != "" {
		b = blob.PrefixedBucket(b, prefix+"/")
	}
	return o.start(ctx, newBucket(b, cfg.lease, true), cfg)
}

// New opens the store in a bucket that stays the caller's.
func (o Opener) New(ctx context.Context, bucket *blob.Bucket, opts []Option) (*Store, error) {
	cfg, err := configure(opts)
	if err != nil {
		return nil, err
	}
	if bucket == nil {
		return nil, errors.New("blob: the bucket is nil")
	}
	if bucket.As(new(os.FileInfo)) {
		return nil, errors.New("blob: a fileblob bucket cannot keep two owners apart; give Open a file:// URL instead")
	}
	return o.start(ctx, newBucket(bucket, cfg.lease, false), cfg)
}

func openDir(ctx context.Context, u *url.URL, cfg config) (*Store, error) {
	path := u.Path
	switch {
	case u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("blob: a file:// URL takes no parameters; write ? in a path as %3F and # as %23")
	case u.Host == ".":
		path = "." + path
	case u.Host != "" || path == "":
		return nil, errors.New("blob: write a directory as file:///absolute/path or file://./relative/path")
	case filepath.VolumeName(path[1:]) != "":
		path = path[1:] // file:///C:/jobs
	}
	d, err := newDir(filepath.FromSlash(path))
	if err != nil {
		return nil, fmt.Errorf("blob: opening the directory: %w", err)
	}
	return start(ctx, d, cfg)
}

func start(ctx context.Context, o objects, cfg config) (*Store, error) {
	if err := checkFormat(ctx, o); err != nil {
		return nil, errors.Join(err, o.close())
	}
	return newStore(o, cfg), nil
}

// The marks of the formats. Entries of format 1 are read as they are.
const (
	formatText  = "durable blob store, format 2\n"
	format1Text = "durable blob store, format 1\n"
)

// checkFormat marks a new store or one of an older format, refuses one that it cannot
// read, and makes sure that the service refuses to create an object twice. Some that
// speak the S3 protocol accept the condition and ignore it.
func checkFormat(ctx context.Context, o objects) error {
	overwritten := false
	for range 5 {
		text, err := o.read(ctx, formatKey, 0, 100)
		marked := err == nil
		switch {
		case marked && string(text) == format1Text:
			if marked = false; o.remove(ctx, formatKey) != nil {
				return fmt.Errorf("blob: %s must be replaced to upgrade the store; check that you may delete from the bucket", formatKey)
			}
		case marked && string(text) != formatText:
			return fmt.Errorf("blob: %s says %q, a format that this release cannot read; upgrade, or use another prefix", formatKey, text)
		case !marked && !errors.Is(err, errMissing):
			return err
		}
		switch err := o.create(ctx, formatKey, []byte(formatText)); {
		case err != nil && !errors.Is(err, errExists):
			return fmt.Errorf("%w; check that the bucket exists and that you may write to it", err)
		case marked && err == nil && overwritten:
			return errors.New("blob: the service ignores create-if-absent (If-None-Match), so it cannot keep two owners apart; use one that has conditional writes")
		case marked && err == nil:
			overwritten = true // Once, it may be another process that was upgrading.
		case marked:
			return nil
		}
	}
	return fmt.Errorf("blob: %s was written but cannot be read; check that you may read the bucket", formatKey)
}
