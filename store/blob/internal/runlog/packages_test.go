package runlog_test

import (
	"bytes"
	"context"
	"errors"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob/gcsstore"
	"github.com/durable/durable/store/blob/s3store"
)

func bucketAt(t *testing.T, url string) *cdk.Bucket {
	t.Helper()
	b, err := cdk.OpenBucket(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, b.Close()) })
	return b
}

func TestEachPackageLinksOnlyItsCloud(t *testing.T) {
	const amazon, google = "github.com/aws/", "cloud.google.com/"
	for pkg, want := range map[string][]string{"store/blob": {amazon, google}, "store/blob/s3store": {amazon}, "store/blob/gcsstore": {google}, "cli": nil} {
		deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "github.com/durable/durable/"+pkg).Output()
		require.NoError(t, err)
		var linked []string
		for _, cloud := range []string{amazon, google} {
			if strings.Contains(string(deps), cloud) {
				linked = append(linked, cloud)
			}
		}
		assert.Equal(t, want, linked, pkg)
	}
}

// A bucket of the other cloud would go without that cloud's checks.
func TestEachPackageRefusesTheOtherCloud(t *testing.T) {
	s3, gcs := newS3(t), newGCS(t)
	t.Setenv("STORAGE_EMULATOR_HOST", strings.TrimPrefix(gcs.url, "http://"))
	var errs [4]error
	_, errs[0] = s3store.Open(t.Context(), "gs://"+bucketName)
	_, errs[1] = s3store.New(t.Context(), gcs.bucket)
	_, errs[2] = gcsstore.Open(t.Context(), s3URL(t, s3, bucketName))
	_, errs[3] = gcsstore.New(t.Context(), s3.bucket)
	for _, err := range errs {
		assert.ErrorContains(t, err, "open the store with package store/blob")
	}
	assert.Empty(t, contents(t, s3.bucket, ""))
	assert.Empty(t, contents(t, gcs.bucket, ""))

	s, err := s3store.New(t.Context(), s3.bucket, s3store.Lease(lease))
	require.NoError(t, err)
	g, err := gcsstore.New(t.Context(), gcs.bucket, gcsstore.Lease(lease))
	require.NoError(t, err)
	for _, opened := range []store.Store{s, g} {
		assert.Implements(t, (*store.Leaser)(nil), opened)
		assert.NoError(t, opened.Close())
	}
}

func TestCommandLine(t *testing.T) {
	t.Setenv("STORAGE_EMULATOR_HOST", strings.TrimPrefix(newGCS(t).url, "http://"))
	t.Setenv("SERVER_BASE_URL", "")
	onS3 := func(ctx context.Context, url string) (store.Store, error) { return s3store.Open(ctx, url) }
	onGCS := func(ctx context.Context, url string) (store.Store, error) { return gcsstore.Open(ctx, url) }
	for url, open := range map[string]func(context.Context, string) (store.Store, error){
		s3URL(t, newS3(t), bucketName+"/team"): onS3, "gs://" + bucketName + "/team": onGCS, fileURL(t.TempDir()): onS3,
	} {
		fault, fetched := errors.New("the line is down"), 0
		job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int, error) {
			if err := durable.Do(ctx, "fetch", func(context.Context) error { fetched++; return nil }); err != nil {
				return 0, err
			}
			return durable.Step(ctx, "send", func(context.Context) (int, error) { return 42, fault }, durable.Retries(0))
		}, durable.ID("job-{}"))
		exits := func(code int, command string) string {
			var out, errs bytes.Buffer
			app := cli.App{Workflows: []durable.ServeOption{job}, Open: open}
			require.Equal(t, code, app.Run(t.Context(), append(strings.Fields(command), "--db", url), nil, &out, &errs), "%s on %s: %s", command, url, &errs)
			return out.String() + errs.String()
		}
		assert.Contains(t, exits(1, "run job"), url)
		assert.Contains(t, exits(0, "show job-0"), "the line is down")
		exits(0, "retry job-0")
		assert.Contains(t, exits(0, "runs --status pending"), "job-0")
		fault = nil
		assert.Contains(t, exits(0, "resume job-0"), "42\n")
		assert.Equal(t, 1, fetched)
		assert.Contains(t, exits(5, "serve"), "store.Dispatcher")
		exits(0, "delete job-0")
		exits(3, "show job-0")
	}
}
