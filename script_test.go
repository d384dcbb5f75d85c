//go:build unix

package durable_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/testkit/subprocess"
)

// scriptStep prints its name, and then does as the files in the current folder say.
func scriptStep(ctx context.Context, name string) (string, error) {
	exists := func(what string) bool {
		_, err := os.Stat(what + "-" + name)
		return err == nil
	}
	fmt.Printf("<%s>\n", name)
	switch {
	case exists("fail"):
		return "", durable.Permanent(errors.New("no \x1b[2Jluck"))
	case exists("hold"):
		fmt.Println("holding")
		<-ctx.Done()
		return "", ctx.Err()
	case exists("ignore"):
		fmt.Println("holding")
		time.Sleep(time.Hour)
	}
	return name, nil
}

var scriptTask = durable.NewTask("work", scriptStep)

func threeSteps() {
	durable.Main("script.db", func(ctx context.Context) error {
		_, err := scriptTask.Map(ctx, []string{"a", "b", "c"})
		return err
	})
}

// scriptHome is the folder of a script.
type scriptHome struct {
	*testing.T
	dir string
}

// with returns the folder once it has just these files to steer the steps.
func (h scriptHome) with(names ...string) scriptHome {
	old, err := filepath.Glob(filepath.Join(h.dir, "[fhi]*-*"))
	require.NoError(h, err)
	for _, name := range old {
		require.NoError(h, os.Remove(name))
	}
	for _, name := range names {
		require.NoError(h, os.WriteFile(filepath.Join(h.dir, name), nil, 0o600))
	}
	return h
}

func (h scriptHome) start(args ...string) *subprocess.Process {
	return subprocess.Start(h.T, h.dir, args...)
}

func (h scriptHome) engine() *durable.Engine {
	e, err := durable.Open(filepath.Join(h.dir, "script.db"))
	require.NoError(h, err)
	h.Cleanup(func() { assert.NoError(h, e.Close()) })
	return e
}

func stepsIn(output string) string {
	return strings.Join(regexp.MustCompile(`<\w+>`).FindAllString(output, -1), "")
}

func TestMainResumesRetriesAndStartsAfresh(t *testing.T) {
	subprocess.Is(t, threeSteps)
	h := scriptHome{t, t.TempDir()}
	h.with("hold-b").start().Await("holding").Signal(syscall.SIGKILL).Ends(-1)

	out := h.with("fail-c").start().Ends(1)
	assert.Equal(t, "<b><c>", stepsIn(out))
	assert.Contains(t, out, "Resuming")
	assert.Contains(t, out, "no ?[2Jluck\nRun the same command again")

	out = h.with().start().Ends(0)
	assert.Equal(t, "<c>", stepsIn(out))
	assert.Contains(t, out, "main: work: 3/3, 2 replayed")

	assert.Equal(t, "<a>\n<b>\n<c>\nmain: work: 3/3", regexp.MustCompile(`(,.*)?\n$`).ReplaceAllString(h.start().Ends(0), ""))
}

func TestMainHasARunForEachListOfArguments(t *testing.T) {
	subprocess.Is(t, threeSteps)
	h := scriptHome{t, t.TempDir()}
	h.with("fail-c").start("--token", "s3cret").Ends(1)
	assert.Equal(t, "<a><b><c>", stepsIn(h.with().start("--token s3cret").Ends(0)))
	assert.Equal(t, "<c>", stepsIn(h.start("--token", "s3cret").Ends(0)))

	stored, err := os.ReadFile(filepath.Join(h.dir, "script.db"))
	require.NoError(t, err)
	assert.Contains(t, string(stored), "main-")
	assert.NotContains(t, string(stored), "s3cret")
}

func TestMainIsInterruptedBySignals(t *testing.T) {
	subprocess.Is(t, threeSteps)
	h := scriptHome{t, t.TempDir()}
	assert.Contains(t, h.with("hold-b").start().Await("holding").Signal(syscall.SIGINT).Ends(130), "same command again to resume")
	assert.Equal(t, "<b>", stepsIn(h.start().Await("holding").Signal(syscall.SIGTERM).Ends(143)))

	first := h.with("ignore-b").start().Await("holding").Signal(syscall.SIGTERM).Await("Ctrl-C again")
	second := h.with().start().Await("another process")
	first.Signal(syscall.SIGTERM).Ends(-1)
	assert.Equal(t, "<b><c>", stepsIn(second.Ends(0)))
}

func TestMainAfterARollback(t *testing.T) {
	subprocess.Is(t, func() {
		durable.Main("script.db", func(ctx context.Context) error {
			var opts []durable.CallOption
			if len(os.Args) > 1 {
				opts = append(opts, durable.AtMostOnce())
			}
			if _, err := scriptTask.Call(ctx, "a", opts...); err != nil {
				return err
			}
			durable.Compensate(ctx, scriptTask, "undo")
			_, err := scriptTask.Call(ctx, "b")
			return err
		})
	})
	h := scriptHome{t, t.TempDir()}
	assert.Contains(t, h.with("fail-b", "fail-undo").start().Ends(1), "not undone")
	out := h.with().start().Ends(1)
	assert.Equal(t, "<undo>", stepsIn(out))
	assert.Contains(t, out, "starts afresh")
	assert.Equal(t, "<a><b>", stepsIn(h.start().Ends(0)))

	h.with("fail-b").start("once").Ends(1)
	out = h.with().start("once").Ends(4)
	assert.Empty(t, stepsIn(out))
	id := regexp.MustCompile(`durable --db script.db rewind (\S+) --to-start --force`).FindStringSubmatch(out)
	require.NotNil(t, id, out)
	require.NoError(t, h.engine().ForceRewind(t.Context(), id[1], ""))
	assert.Equal(t, "<a><b>", stepsIn(h.start("once").Ends(0)))
}

func TestMainWaitsForAnAnswerAndIsCancelled(t *testing.T) {
	subprocess.Is(t, func() {
		durable.Main("script.db", func(ctx context.Context) error {
			_, _ = scriptTask.Call(ctx, "a")
			_, err := durable.Approve(ctx, "go", "Go on?")
			return err
		})
	})
	h := scriptHome{t, t.TempDir()}
	waiting := h.start().Await("durable --db script.db show main")
	require.NoError(t, h.engine().Cancel(t.Context(), "main", "not today"))
	assert.Contains(t, waiting.Ends(1), "not today")
	assert.Equal(t, "<a>", stepsIn(h.start().Await("Waiting for the answer").Signal(syscall.SIGINT).Ends(130)))
}

func TestMainExitCodes(t *testing.T) {
	subprocess.Is(t, func() {
		path, opt := "script.db", durable.Options()
		fn := func(context.Context) error { return fmt.Errorf("its own: %w", durable.ErrInvalid) }
		switch os.Args[1] {
		case "panic":
			fn = func(context.Context) error { panic("oops") }
		case "option":
			opt = durable.MaxPayload(-1)
		case "nil":
			fn = nil
		case "file":
			path = "hold-this/script.db"
		}
		durable.Main(path, fn, opt)
	})
	h := scriptHome{t, t.TempDir()}.with("hold-this")
	assert.Contains(t, h.start("error").Ends(1), "Failed: its own")
	assert.Contains(t, h.start("option").Ends(2), "MaxPayload(-1)")
	assert.Contains(t, h.start("nil").Ends(2), "nil function")
	assert.Contains(t, h.start("file").Ends(5), "hold-this")
	assert.Contains(t, h.start("panic").Ends(6), "Blocked: panic: oops")
}
