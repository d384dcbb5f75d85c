//go:build unix

package execcall_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/execcall"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// home is a folder for commands, with a database.
type home struct {
	*testing.T
	dir    string
	engine *durable.Engine
}

func newHome(t *testing.T) *home {
	t.Parallel()
	h := &home{T: t, dir: t.TempDir()}
	var err error
	h.engine, err = durable.Open(filepath.Join(h.dir, "test.db"), durable.Logger(nil), durable.TaskDefaults(durable.Backoff(backoff.Constant(0))))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, h.engine.Close()) })
	return h
}

func (h *home) sh(script string) execcall.Command {
	return execcall.Command{Args: []string{"sh", "-c", script}, Dir: h.dir}
}

func (h *home) words(name string) []string {
	data, err := os.ReadFile(filepath.Join(h.dir, name))
	require.NoError(h, err)
	return strings.Fields(string(data))
}

// twice executes fn as a run, and then replays it.
func (h *home) twice(fn func(context.Context)) {
	id := durable.RunID(h.TempDir())
	for _, stop := range []bool{true, false} {
		ctx, interrupt := context.WithCancel(h.Context())
		_, err := durable.NewWorkflow("test", func(ctx context.Context, _ int) (int, error) {
			if fn(ctx); stop {
				interrupt()
			}
			return 0, nil
		}).Run(ctx, h.engine, 0, id)
		interrupt()
		require.Equal(h, stop, errors.Is(err, durable.ErrInterrupted), err)
	}
}

// run returns a command's outcome, which must be the same on replay.
func (h *home) run(cmd execcall.Command, opts ...durable.CallOption) (*execcall.Result, error) {
	var results []*execcall.Result
	var errs []error
	h.twice(func(ctx context.Context) {
		res, err := execcall.Run(ctx, "command", cmd, opts...)
		results, errs = append(results, res), append(errs, err)
	})
	require.Equal(h, results[0], results[1])
	if errs[0] != nil {
		require.EqualError(h, errs[1], errs[0].Error())
		live, _ := errors.AsType[*execcall.ExitError](errs[0])
		replayed, _ := errors.AsType[*execcall.ExitError](errs[1])
		require.Equal(h, live, replayed)
	}
	return results[1], errs[1]
}

func TestArgumentsAndOutputAreAnyBytes(t *testing.T) {
	h := newHome(t)
	const odd = "$(touch x); 'a' \"b\" *\n\xff"
	res, err := h.run(execcall.Command{Args: []string{"printf", "%s", odd}})
	require.NoError(t, err)
	assert.Equal(t, &execcall.Result{Stdout: []byte(odd)}, res)

	var echo bytes.Buffer
	cmd := h.sh(`echo ran >> runs; cat; printf '\376' >&2`)
	cmd.Stdin, cmd.Echo = bytes.Repeat([]byte("\x00\xff"), 100_000), &echo
	res, err = h.run(cmd)
	require.NoError(t, err)
	assert.Equal(t, &execcall.Result{Stdout: cmd.Stdin, Stderr: []byte{0xfe}}, res)
	assert.Equal(t, len(cmd.Stdin)+1, echo.Len(), "a replay shows nothing")
	assert.Len(t, h.words("runs"), 1)

	cmd.Args = []string{"true"}
	_, err = h.run(cmd)
	assert.NoError(t, err, "a command need not read its input")
}

func TestOnlyTheEndOfLongOutputIsKept(t *testing.T) {
	h := newHome(t)
	res, err := h.run(h.sh(`head -c 9000000 /dev/zero; printf end; head -c 200000 /dev/zero >&2; printf END >&2`))
	require.NoError(t, err)
	assert.True(t, res.Truncated)
	assert.Equal(t, []int{4 << 20, 64 << 10}, []int{len(res.Stdout), len(res.Stderr)})
	assert.True(t, bytes.HasSuffix(res.Stdout, []byte("\x00end")) && bytes.HasSuffix(res.Stderr, []byte("\x00END")))
}

func TestAFailureHasTheCodeAndTheEndOfTheOutput(t *testing.T) {
	h := newHome(t)
	_, err := h.run(h.sh(`printf '\033[31mno such\007 table\377\033[0m\n' >&2; seq 5000; exit 3`))
	failure, ok := errors.AsType[*execcall.ExitError](err)
	require.True(t, ok, err)
	assert.Equal(t, 3, failure.ExitCode)
	assert.Equal(t, "\x1b[31mno such\a table\xff\x1b[0m\n", string(failure.Stderr))
	assert.Len(t, failure.Stdout, 4<<10)
	assert.ErrorContains(t, err, "sh: exit status 3: no such\ufffd table\ufffd\n  | 4993\n")

	_, err = h.run(h.sh(`echo full; exit 1`))
	assert.True(t, strings.HasSuffix(err.Error(), "failed: sh: exit status 1: full"), err)

	_, err = h.run(h.sh(`kill -KILL $$`))
	failure, _ = errors.AsType[*execcall.ExitError](err)
	assert.Equal(t, &execcall.ExitError{Program: "sh", ExitCode: -1, Signal: "killed"}, failure)
	assert.NotErrorIs(t, err, durable.ErrUnknownOutcome)
	_, err = h.run(h.sh(`kill -KILL $$`), durable.AtMostOnce())
	assert.ErrorIs(t, err, durable.ErrUnknownOutcome)
}

func TestWhichCodesSucceedAndWhichAreRetried(t *testing.T) {
	for name, c := range map[string]struct {
		success, retry []int
		opts           []durable.CallOption
		attempts       int
	}{
		"by default":      {attempts: 1},
		"success":         {success: []int{7}, attempts: 1},
		"a code to retry": {retry: []int{7}, attempts: 4},
		"another code":    {retry: []int{8}, opts: []durable.CallOption{durable.Retries(5)}, attempts: 1},
		"any code":        {opts: []durable.CallOption{durable.Retries(1)}, attempts: 2},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			cmd := h.sh(`echo $DURABLE_IDEMPOTENCY_KEY >> keys; exit 7`)
			cmd.SuccessCodes, cmd.RetryCodes = c.success, c.retry
			res, err := h.run(cmd, c.opts...)
			if c.success != nil {
				assert.Equal(t, &execcall.Result{ExitCode: 7}, res)
			} else {
				assert.ErrorContains(t, err, "exit status 7")
			}
			keys := h.words("keys")
			require.Len(t, keys, c.attempts)
			assert.Regexp(t, "^[0-9a-f]{32}$", keys[0])
			assert.Equal(t, keys[0], keys[len(keys)-1])
		})
	}
}

func TestCommandsInsideAStepHaveKeysOfTheirOwn(t *testing.T) {
	h := newHome(t)
	const note = `echo $DURABLE_IDEMPOTENCY_KEY >> keys`
	h.twice(func(ctx context.Context) {
		assert.Error(t, durable.Do(ctx, "outer", func(ctx context.Context) error {
			_, first := execcall.Run(ctx, "inner", h.sh(note))
			_, second := execcall.Run(ctx, "inner", h.sh(note+"; false"))
			return errors.Join(first, second)
		}, durable.Retries(1)))
	})
	keys := h.words("keys")
	require.Len(t, keys, 4)
	assert.NotEqual(t, keys[0], keys[1])
	assert.Equal(t, keys[:2], keys[2:])
}

func TestTheInputIdentifiesACallAndIsNotStored(t *testing.T) {
	h := newHome(t)
	inputs, token := []string{"s3cret-a", "s3cret-bb"}, "s3cret-1"
	h.twice(func(ctx context.Context) {
		for _, in := range inputs {
			cmd := h.sh(`: s3cret; test -n "$TOKEN" -a -n "$PATH" && echo ran >> runs && wc -c`)
			cmd.Stdin, cmd.Env = []byte(in), []string{"TOKEN=" + token}
			res, err := execcall.Run(ctx, "count", cmd)
			require.NoError(t, err)
			assert.Equal(t, string(rune('0'+len(in))), strings.TrimSpace(string(res.Stdout)))
		}
		inputs, token = []string{inputs[1], inputs[0]}, "s3cret-2"
	})
	assert.Len(t, h.words("runs"), 2)
	require.NoError(t, h.engine.Close())
	stored, err := os.ReadFile(filepath.Join(h.dir, "test.db"))
	require.NoError(t, err)
	assert.Contains(t, string(stored), "count")
	assert.NotContains(t, string(stored), "s3cret")
}

func TestACommandThatCannotStartIsNotRetried(t *testing.T) {
	h := newHome(t)
	for _, c := range []struct {
		execcall.Command
		is   error
		text string
	}{
		{execcall.Command{}, durable.ErrInvalid, "names no program"},
		{execcall.Command{Args: []string{"no-such-program"}}, exec.ErrNotFound, "no-such-program"},
		{execcall.Command{Args: []string{"./missing"}}, fs.ErrNotExist, "./missing"},
		{execcall.Command{Args: []string{"true"}, Dir: "nowhere"}, fs.ErrNotExist, `Dir "nowhere"`},
		{execcall.Command{Args: []string{"true", "s3cret\x00"}}, durable.ErrInvalid, "Args[1]"},
		{execcall.Command{Args: []string{"true"}, Env: []string{"s3cret"}}, durable.ErrInvalid, "Env[0]"},
	} {
		_, err := h.run(c.Command, durable.Retries(2))
		require.ErrorIs(t, err, c.is)
		assert.ErrorContains(t, err, c.text)
		assert.NotRegexp(t, "s3cret|attempts", err.Error())
	}
}
