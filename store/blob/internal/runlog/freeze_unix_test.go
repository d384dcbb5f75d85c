//go:build unix

package runlog_test

import (
	"io"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gocloud.dev/blob/fileblob"
)

func TestFrozenProcessWritesNothingWhenItThaws(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	frozen := startChild(t, fileURL(dir))
	require.NoError(t, frozen.Process.Signal(syscall.SIGSTOP))
	takeOver(t, fileURL(dir))

	view, err := fileblob.OpenBucket(dir, nil)
	require.NoError(t, err)
	defer view.Close()
	before := contents(t, view, "durable/runs/")
	require.NoError(t, frozen.in.Close())
	require.NoError(t, frozen.Process.Signal(syscall.SIGCONT))
	rest, err := io.ReadAll(frozen.out)
	require.NoError(t, err)
	assert.Regexp(t, `^result 0 .*ownership of the run was lost\n$`, string(rest), "it starts no further step")
	assert.Equal(t, before, contents(t, view, "durable/runs/"))
}
