package runlog_test

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	cdk "gocloud.dev/blob"
	"gocloud.dev/blob/memblob"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/fixture"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/blob"
	"github.com/durable/durable/store/blob/internal/runlog"
)

const mark, oldFixture = "durable/format", "testdata/midway/format1.zip"

// oldBucket returns a new bucket of format 1.
func oldBucket(t *testing.T) *cdk.Bucket {
	b, files := memblob.OpenBucket(nil), os.DirFS(unpack(t, oldFixture))
	t.Cleanup(func() { assert.NoError(t, b.Close()) })
	require.NoError(t, fs.WalkDir(files, ".", func(key string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, key)
		return errors.Join(err, b.WriteAll(t.Context(), key, data, nil))
	}))
	return b
}

func openBucket(t *testing.T, b *cdk.Bucket) *blob.Store {
	s, err := blob.New(t.Context(), b)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func TestUpgradeChangesOnlyTheMarkWhereverItIsCutShort(t *testing.T) {
	errCut := errors.New("the process has died")
	for allowed, cut := 0, true; cut; allowed++ {
		b := oldBucket(t)
		want, left := contents(t, b, ""), allowed
		want[mark] = "durable blob store, format 2\n"
		cut = runlog.CheckFormat(t.Context(), b, func(_ context.Context, _ runlog.Request, send func() error) error {
			if left--; left < 0 {
				return errCut
			}
			return send()
		}) != nil
		require.True(t, cut || allowed > 2, "the mark is read, removed and written")

		s := openBucket(t, b)
		require.Equal(t, want, contents(t, b, ""))
		fixture.FinishMidway(t, s)
	}
}

func TestManyProcessesUpgradeAtOnce(t *testing.T) {
	for range 20 {
		dir := unpack(t, oldFixture)
		var g errgroup.Group
		for range 16 {
			g.Go(func() error {
				s, err := blob.Open(t.Context(), folderURL(dir))
				if err != nil {
					return err
				}
				return s.Close()
			})
		}
		require.NoError(t, g.Wait())
	}
}

// relabel gives every entry the number of another format.
func relabel(t *testing.T, b *cdk.Bucket, format string) {
	for key, data := range contents(t, b, "durable/runs/") {
		require.NoError(t, b.WriteAll(t.Context(), key, []byte("durable"+format+data[len("durable2"):]), nil))
	}
}

func TestUpgradeLeavesALiveOwnerOfFormat1ItsRun(t *testing.T) {
	b := memblob.OpenBucket(nil)
	defer b.Close()
	old := openBucket(t, b)
	claim := own(t, old, "run")
	write(t, old, claim, 1)
	relabel(t, b, "1")
	require.NoError(t, b.WriteAll(t.Context(), mark, []byte("durable blob store, format 1\n"), nil))

	s := openBucket(t, b)
	_, err := s.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
	require.ErrorIs(t, err, store.ErrOwned)
	write(t, old, claim, 2)
	release(t, old, claim)
	acquire(t, s, "run")
	assert.Equal(t, upTo(2), recorded(t, s, "run"))
	require.NoError(t, s.Close())
}

func TestEveryNewEntryIsOneThatRelease1CannotRead(t *testing.T) {
	b := oldBucket(t)
	before := contents(t, b, "durable/runs/")
	acquire(t, openBucket(t, b), "saga")
	added := contents(t, b, "durable/runs/")
	maps.DeleteFunc(added, func(key, data string) bool { return before[key] == data })
	require.NotEmpty(t, added)
	for key, data := range added {
		assert.True(t, strings.HasPrefix(data, "durable2 "), key)
	}
}

func TestEntryOfANewerFormatIsRefused(t *testing.T) {
	b := oldBucket(t)
	relabel(t, b, "3")
	_, err := openBucket(t, b).Acquire(t.Context(), store.AcquireRequest{RunID: "saga"})
	assert.ErrorContains(t, err, "format 3")
}
