package cli_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// coreOnly is a store with no optional feature.
type coreOnly struct {
	store.Store
	open *int
}

func (s coreOnly) Close() error {
	*s.open--
	return s.Store.Close()
}

// ownStore is a program whose every URL leads to one coreOnly store.
type ownStore struct {
	*testing.T
	app  cli.App
	urls []string
	open int
	// step is the work of its workflow, "job".
	step func(context.Context) (int, error)
}

func newOwnStore(t *testing.T) *ownStore {
	o, dir := &ownStore{T: t}, t.TempDir()
	job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int, error) {
		return durable.Step(ctx, "work", o.step, durable.Retries(0))
	}, durable.ID("job-{}"))
	o.app = cli.App{
		Name: "shop", DB: filepath.Join(dir, "default.db"), Workflows: []durable.ServeOption{job},
		Open: func(_ context.Context, url string) (store.Store, error) {
			o.urls = append(o.urls, url)
			o.open++
			s, err := sqlite.Open(filepath.Join(dir, "own.db"))
			return coreOnly{s, &o.open}, err
		},
	}
	return o
}

// exits returns all that a command prints.
func (o *ownStore) exits(ctx context.Context, code int, args ...string) string {
	o.Helper()
	var out, errs bytes.Buffer
	require.Equal(o, code, o.app.Run(ctx, args, nil, &out, &errs), "%q\n%s%s", args, &out, &errs)
	require.Zero(o, o.open, "the store is still open")
	return out.String() + errs.String()
}

func TestCommandsWorkOnAStoreOfTheProgramsOwn(t *testing.T) {
	const url = "own://jobs/nightly"
	o := newOwnStore(t)
	exits := func(code int, args ...string) string { return o.exits(t.Context(), code, append(args, "--db", url)...) }

	o.step = func(context.Context) (int, error) { return 0, errors.New("the line is down") }
	assert.Contains(t, exits(1, "run", "job"), "shop resume job-0 --db "+url)
	assert.Contains(t, exits(0, "show", "job-0"), "the line is down")
	assert.Contains(t, exits(0, "logs", "job-0"), "the line is down")
	assert.Contains(t, exits(0, "steps", "job-0"), "work")
	assert.Contains(t, exits(0, "runs", "--status", "failed"), "job-0")
	assert.NotContains(t, exits(0, "retry", "job-0"), "worker")
	assert.Contains(t, exits(0, "show", "job-0"), "To execute it:\n  shop resume job-0 --db "+url)

	o.step = func(context.Context) (int, error) { return 42, nil }
	assert.Contains(t, exits(0, "resume", "job-0"), "42\n")
	exits(0, "rewind", "job-0", "--to-start")
	exits(0, "cancel", "job-0")
	assert.Contains(t, exits(0, "prune", "--older-than", "0"), "Deleted 1 run")
	exits(3, "show", "job-0")

	assert.Contains(t, exits(5, "start", "job"), "store.Dispatcher")
	assert.Contains(t, exits(5, "serve"), "store.Dispatcher")
	assert.Contains(t, exits(5, "stats"), "store.Maintainer")
	assert.Contains(t, exits(2, "runs", "--schema", "s"), "--schema is for PostgreSQL")
	assert.Subset(t, []string{url}, o.urls)
	assert.NoFileExists(t, o.app.DB)
}

func TestOpenIsNotAskedForSQLiteOrPostgreSQL(t *testing.T) {
	o := newOwnStore(t)
	o.step = func(context.Context) (int, error) { return 42, nil }
	o.exits(t.Context(), 0, "run", "job")
	assert.FileExists(t, o.app.DB)
	assert.Contains(t, o.exits(t.Context(), 2, "runs", "--db", "postgres://127.0.0.1/a@b"), "PostgreSQL URL is ambiguous")
	assert.Empty(t, o.urls)
}

func TestCredentialsOfAnotherStoreAreNeverPrinted(t *testing.T) {
	for url, shown := range map[string]string{
		"own://ann:s3cret@db/jobs":                       "own://xxxxx@db/jobs",
		"own://s3cret@db":                                "own://xxxxx@db",
		"own://ann:s3@cret@tcp(db:1)/jobs":               "own://xxxxx@tcp(db:1)/jobs",
		"own://db?password=s3cret&a=b":                   "own://db?xxxxx&a=b",
		"own://db?key=s&key=s3cret":                      "own://db?xxxxx&xxxxx",
		"own://db;authToken=s3cret":                      "own://db;xxxxx",
		"own://db;a=b;pwd=s3cret":                        "own://db;a=b;xxxxx",
		"own://db?a=b&endpoint=https://ann:s3cret@proxy": "own://db?a=b&xxxxx",
		"own://db/team@home?kmskeyid=7&sig=s3cret":       "own://db/team@home?kmskeyid=7&xxxxx",
	} {
		o := newOwnStore(t)
		ctx, interrupt := context.WithCancel(t.Context())
		o.step = func(ctx context.Context) (int, error) {
			interrupt()
			<-ctx.Done()
			return 0, ctx.Err()
		}
		stopped := o.exits(ctx, 130, "run", "job", "--db", url)
		assert.Equal(t, []string{url}, o.urls)
		assert.Contains(t, stopped, "in place of xxxxx")
		assert.Contains(t, stopped, shown)

		o.app.Open = func(context.Context, string) (store.Store, error) {
			return nil, fmt.Errorf("no answer from %s", url[len("own://"):])
		}
		refused := o.exits(t.Context(), 5, "runs", "--db", url)
		assert.Contains(t, refused, "cannot open "+shown+": no answer")
		assert.NotContains(t, stopped+refused, "cret")
	}

	o := newOwnStore(t)
	for _, url := range []string{"own://ann:s3cret/1@db", "own://ann:s3cret?1@db", "own://ann:s3cret#1@db"} {
		refused := o.exits(t.Context(), 2, "runs", "--db", url)
		assert.Contains(t, refused, "percent-encode")
		assert.NotContains(t, refused, "cret")
	}
	assert.Empty(t, o.urls)
}

func TestOpenThatReturnsNothingIsAnError(t *testing.T) {
	o := newOwnStore(t)
	o.app.Open = func(context.Context, string) (s store.Store, err error) { return s, err }
	assert.Contains(t, o.exits(t.Context(), 5, "runs", "--db", "own://db"), "App.Open returned no store")
}

func TestTheToolNamesTheWayToAnObjectStore(t *testing.T) {
	f := newFolder(t)
	for url, want := range map[string]string{"s3://ann:s3cret@b": "s3store.Open", "gs://b": "gcsstore.Open", "file://./jobs": "blob.Open"} {
		refused := f.exits(2, "durable runs --db", url).err
		assert.Contains(t, refused, want)
		assert.NotContains(t, refused, "s3cret")
	}
	assert.Empty(t, f.files())
}
