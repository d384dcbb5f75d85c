package durable_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// returns is a step with a fixed result.
func returns[O any](ctx context.Context, s *site, name string, v O) (O, error) {
	return durable.Step(ctx, name, func(context.Context) (O, error) {
		s.note(name)
		return v, nil
	})
}

func errOf[O any](_ O, err error) error { return err }

func TestResultThatCannotBeStoredIsOnePermanentFailure(t *testing.T) {
	everyStore(t, func(s *site) {
		require.NoError(s, s.run(s.engine(durable.MaxPayload(100)), func(ctx context.Context) error {
			for want, err := range map[string]error{
				`"nan".*NaN`:          errOf(returns(ctx, s, "nan", math.NaN())),
				`"bytes".*UTF-8`:      errOf(returns(ctx, s, "bytes", "\xff")),
				`"digits"`:            errOf(returns(ctx, s, "digits", map[string]any{"n": int64(1<<53 + 1)})),
				`"large".*102.*100\b`: errOf(returns(ctx, s, "large", strings.Repeat("x", 100))),
			} {
				assert.ErrorAs(s, err, new(*durable.StepError))
				assert.Regexp(s, want, err)
			}
			assert.ErrorContains(s, errOf(returns(ctx, s, "opaque", struct{ n int }{1})), `"opaque" was not run`)
			return nil
		}))
		assert.Equal(s, []string{"nan", "bytes", "digits", "large"}, s.ran())
	})
}

func TestFirstExecutionGetsWhatAReplayGets(t *testing.T) {
	everyStore(t, func(s *site) {
		type result struct {
			Any    any
			Text   string
			Raw    []byte
			hidden int
		}
		fn := func(ctx context.Context) error {
			got, err := returns(ctx, s, "x", result{1, "a\x00b", []byte{0, 0xff}, 7})
			assert.Equal(s, result{1.0, "a\x00b", []byte{0, 0xff}, 0}, got)
			return err
		}
		s.partly(s.engine(), fn)
		assert.Contains(s, s.logged(), "hidden")
		require.NoError(s, s.run(s.engine(), fn))
	})
}

func TestDeployThatChangesSteps(t *testing.T) {
	everyStore(t, func(s *site) {
		type before struct{ Name string }
		type renamed struct{ Title string }
		e := s.engine()
		old := func(ctx context.Context) error { return errOf(returns(ctx, s, "user", before{"x"})) }
		s.partly(e, old)

		err := s.run(e, func(ctx context.Context) error {
			require.NoError(s, s.do(ctx, "added", nil))
			_, _ = returns(ctx, s, "user", 42)
			return s.do(ctx, "after", nil)
		})
		require.ErrorIs(s, err, durable.ErrBlocked)
		assert.ErrorContains(s, err, `step "user" does not decode as int`)
		assert.EqualError(s, s.get(e, "run").Err, err.Error())

		s.partly(e, func(ctx context.Context) error { return errOf(returns(ctx, s, "user", renamed{})) })
		assert.Regexp(s, `no longer has.*Name`, s.logged())
		require.NoError(s, s.run(e, old))
		assert.Equal(s, []string{"user", "added"}, s.ran())
	})
}

func TestLargeResultsStayOnDiskUntilAskedFor(t *testing.T) {
	everyStore(t, func(s *site) {
		sizes := []int{10, 2046, 2047, 20_000, 3 << 20}
		fn := func(ctx context.Context) error {
			for _, size := range sizes {
				got, err := returns(ctx, s, "blob", strings.Repeat("x", size))
				require.NoError(s, err)
				require.Len(s, got, size)
			}
			return nil
		}
		e := s.engine()
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Len(s, s.ran(), len(sizes))
		for i, step := range s.steps(e, "run") {
			assert.Equal(s, sizes[i]+2, step.OutputSize)
			assert.Equal(s, sizes[i] > 16<<10, step.Output == nil)
			output, err := e.StepOutput(s.ctx, "run", step.Seq)
			require.NoError(s, err)
			assert.Len(s, output, step.OutputSize)
		}
	})
}

type declined struct {
	Code   int
	Reason string
}

func (d *declined) Error() string { return "declined: " + d.Reason }

func TestErrorsAnswerAlikeLiveAndOnReplay(t *testing.T) {
	everyStore(t, func(s *site) {
		_, missing := os.Open("no such file")
		original := errors.Join(fmt.Errorf("query: %w", sql.ErrNoRows), missing, &declined{51, "a\x00\xff"}, fmt.Errorf("also %w", errBoom))
		fn := func(ctx context.Context) error {
			err := s.do(ctx, "x", original, durable.Retries(1), noDelay, durable.RetryIf(func(err error) bool {
				assert.Same(s, original, err)
				return true
			}))
			assert.EqualError(s, err, `durable: run "run": step "x" failed after 2 attempts: `+original.Error())
			for _, sentinel := range []error{sql.ErrNoRows, fs.ErrNotExist, errBoom} {
				assert.ErrorIs(s, err, sentinel)
			}
			assert.NotErrorIs(s, err, fs.ErrPermission)
			path, _ := errors.AsType[*fs.PathError](err)
			assert.Equal(s, "no such file", path.Path)
			own, _ := errors.AsType[*declined](err)
			assert.Equal(s, &declined{51, "a\x00\xff"}, own)
			return nil
		}
		s.partly(s.engine(), fn)
		require.NoError(s, s.run(s.engine(), fn))
		assert.Len(s, s.ran(), 2)
	})
}

func TestRunsErrorIsRebuiltForOtherProcesses(t *testing.T) {
	everyStore(t, func(s *site) {
		err := s.run(s.engine(), func(ctx context.Context) error { return fmt.Errorf("paying: %w", s.do(ctx, "pay", &declined{Code: 5})) })
		stored := s.get(s.engine(), "run").Err
		assert.EqualError(s, stored, err.Error())
		step, _ := errors.AsType[*durable.StepError](stored)
		require.NotNil(s, step)
		assert.Equal(s, "pay", step.Step)
		own, _ := errors.AsType[*declined](step)
		assert.Equal(s, 5, own.Code)
	})
}
