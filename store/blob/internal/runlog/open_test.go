package runlog_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"
	"gocloud.dev/blob/fileblob"
	"gocloud.dev/blob/memblob"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob"
)

func open(t *testing.T, url string, opts ...blob.Option) *blob.Store {
	t.Helper()
	s, err := blob.Open(t.Context(), url, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

// s3URL returns a URL for the fake, and sets the environment so that the client
// has no reason to look for credentials or to call anything else.
func s3URL(t *testing.T, svc *service, path string) string {
	none := filepath.Join(t.TempDir(), "none")
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_SESSION_TOKEN": "", "AWS_PROFILE": "",
		"AWS_CONFIG_FILE": none, "AWS_SHARED_CREDENTIALS_FILE": none, "AWS_EC2_METADATA_DISABLED": "true",
	} {
		t.Setenv(name, value)
	}
	return "s3://" + path + "?region=local&use_path_style=true&endpoint=" + svc.url
}

func TestOpenS3URL(t *testing.T) {
	svc := newS3(t)
	s := open(t, s3URL(t, svc, bucketName+"/team/a/"))
	write(t, s, own(t, s, "run"), 1)
	assert.Len(t, contents(t, svc.bucket, "team/a/durable/"), 4)
	assert.Len(t, contents(t, svc.bucket, ""), 4)
	own(t, open(t, s3URL(t, svc, bucketName+"/team/b")), "run")

	_, err := blob.Open(t.Context(), s3URL(t, svc, "missing"))
	assert.ErrorContains(t, err, "check that the bucket exists")
}

func TestOpenGCSURL(t *testing.T) {
	svc := newGCS(t)
	// With this set, the driver looks for no credentials.
	t.Setenv("STORAGE_EMULATOR_HOST", strings.TrimPrefix(svc.url, "http://"))
	s := open(t, "gs://"+bucketName+"/team")
	write(t, s, own(t, s, "run"), 1)
	assert.Equal(t, []int{1}, recorded(t, s, "run"))
	assert.Len(t, contents(t, svc.bucket, "team/durable/"), 4)
}

func TestOpenDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	const odd = "new dir/100% #1"
	s := open(t, "file://./new%20dir/100%25%20%231")
	write(t, s, own(t, s, "run"), 1)

	path, err := filepath.Abs(odd)
	require.NoError(t, err)
	stale := filepath.Join(path, "durable", "tmp", "stale")
	require.NoError(t, os.WriteFile(stale, nil, 0o600))
	require.NoError(t, os.Chtimes(stale, time.Time{}, time.Now().AddDate(0, 0, -2)))
	assert.Equal(t, []int{1}, recorded(t, open(t, fileURL(path)), "run"))
	assert.NoFileExists(t, stale)

	if runtime.GOOS != "windows" {
		require.NoError(t, filepath.Walk(path, func(name string, info fs.FileInfo, err error) error {
			require.NoError(t, err)
			assert.Zero(t, info.Mode().Perm()&0o077, "%s is not private", name)
			return nil
		}))
	}
}

func TestManyOpenAtOnce(t *testing.T) {
	url := fileURL(filepath.Join(t.TempDir(), "a", "b"))
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if s, err := blob.Open(t.Context(), url); assert.NoError(t, err) {
				assert.NoError(t, s.Close())
			}
		})
	}
	wg.Wait()
}

func TestBadArguments(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	for url, want := range map[string]string{
		"":                       "give s3://bucket",
		"jobs":                   "give s3://bucket",
		"s3:jobs":                "give s3://bucket",
		"x://key:hunter2%zz@b":   "malformed",
		"x://key:hunter2@b":      "holds credentials",
		"x://b":                  "no driver registered",
		"file://jobs":            "file:///absolute/path",
		"file://":                "file:///absolute/path",
		fileURL(dir) + "?a=b":    "takes no parameters",
		fileURL(file) + "/below": "opening the directory",
	} {
		_, err := blob.Open(t.Context(), url)
		require.ErrorContains(t, err, want, url)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	for _, d := range []time.Duration{-time.Second, 0, 30, 48 * time.Hour} {
		_, err := blob.Open(t.Context(), fileURL(dir), blob.Lease(d))
		assert.ErrorContains(t, err, "give one from 100ms")
	}
	_, err := blob.New(t.Context(), nil)
	assert.ErrorContains(t, err, "nil")

	b, err := fileblob.OpenBucket(dir, nil)
	require.NoError(t, err)
	b = cdk.PrefixedBucket(b, "prefix/")
	defer b.Close()
	_, err = blob.New(t.Context(), b)
	assert.ErrorContains(t, err, "file:// URL instead")
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	b := memblob.OpenBucket(nil)
	defer b.Close()
	require.NoError(t, b.WriteAll(t.Context(), "durable/format", []byte("format 2"), nil))
	_, err := blob.New(t.Context(), b)
	assert.ErrorContains(t, err, "upgrade")
	assert.Equal(t, map[string]string{"durable/format": "format 2"}, contents(t, b, ""))
}

func TestDamageIsReported(t *testing.T) {
	replace := func(from, to string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.Replace(b, []byte(from), []byte(to), 1) }
	}
	for name, damage := range map[string]func([]byte) []byte{
		"header":    replace("job", "jib"),
		"changes":   replace(`"step"`, `"stop"`),
		"value":     func(b []byte) []byte { return append(b[:len(b)-1], '8') },
		"truncated": func(b []byte) []byte { return b[:60] },
		"foreign":   func([]byte) []byte { return []byte("hello") },
		"missing":   nil,
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *cdk.Bucket) {
				s := spawn(t, b)
				claim := own(t, s, "run")
				write(t, s, claim, 7)
				release(t, s, claim)
				var key string
				for k, data := range contents(t, b, "durable/runs/") {
					if strings.Contains(data, `"step"`) {
						if key = k; damage == nil {
							require.NoError(t, b.Delete(t.Context(), key))
						} else {
							require.NoError(t, b.WriteAll(t.Context(), key, damage([]byte(data)), nil))
						}
					}
				}
				_, err := spawn(t, b).Steps(t.Context(), store.StepsRequest{RunID: "run", Limit: 1, MaxOutput: 10})
				assert.Regexp(t, key+": the object is (damaged|missing)", fmt.Sprint(err))
			})
		})
	}
}
