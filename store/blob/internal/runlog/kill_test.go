package runlog_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store/blob"
)

const childVariable = "BLOB_TEST_CHILD_URL"

// sum adds the numbers up to n in as many steps, and tells of each that executes.
func sum(executing func(n int)) *durable.Workflow[int, int] {
	add := durable.NewTask("add", func(_ context.Context, n int) (int, error) {
		executing(n)
		return n, nil
	})
	return durable.NewWorkflow("sum", func(ctx context.Context, n int) (int, error) {
		total := 0
		for _, i := range upTo(n) {
			got, err := add.Call(ctx, i)
			if err != nil {
				return 0, err
			}
			total += got
		}
		return total, nil
	}, durable.ID("sum-{}"))
}

// childMain runs sum, and stays in its third step until its input is closed.
func childMain(url string) error {
	ctx := context.Background()
	s, err := blob.Open(ctx, url, blob.Lease(2*time.Second))
	if err != nil {
		return err
	}
	engine, err := durable.New(s)
	if err != nil {
		return err
	}
	total, err := sum(func(n int) {
		fmt.Println("step", n)
		if n == 3 {
			_, _ = io.Copy(io.Discard, os.Stdin)
		}
	}).Run(ctx, engine, 5)
	fmt.Println("result", total, err)
	return engine.Close()
}

type child struct {
	*exec.Cmd
	in  io.Closer
	out *bufio.Reader
}

// startChild returns a process that is in the third step of sum.
func startChild(t *testing.T, url string) child {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), childVariable+"="+url), os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	pipe, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // The test's context has killed it by then.
	out := bufio.NewReader(pipe)
	for _, n := range upTo(3) {
		line, err := out.ReadString('\n')
		require.NoError(t, err)
		require.Equal(t, fmt.Sprintln("step", n), line)
	}
	return child{cmd, in, out}
}

// takeOver finishes sum, and checks that only the step in flight ran again.
func takeOver(t *testing.T, url string) *durable.Engine {
	t.Helper()
	var executed []int
	engine := newEngine(t, open(t, url))
	total, err := sum(func(n int) { executed = append(executed, n) }).Run(t.Context(), engine, 5)
	require.NoError(t, err)
	assert.Equal(t, 15, total)
	assert.Equal(t, []int{3, 4, 5}, executed)
	return engine
}

func TestKilledProcessResumes(t *testing.T) {
	gcs := newGCS(t)
	t.Setenv("STORAGE_EMULATOR_HOST", strings.TrimPrefix(gcs.url, "http://"))
	urls := map[string]string{"S3": s3URL(t, newS3(t), bucketName), "GCS": "gs://" + bucketName, "Directory": fileURL(t.TempDir())}
	for _, url := range urls { // All die first, so that their leases lapse together.
		require.NoError(t, startChild(t, url).Process.Kill())
	}
	for name, url := range urls {
		t.Run(name, func(t *testing.T) { takeOver(t, url) })
	}
}
