package durable_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
)

// timed is a step that notes when each attempt starts, then calls fn.
func (s *site) timed(fn func(context.Context) error, opts ...durable.CallOption) func(context.Context) error {
	start := time.Now()
	return func(ctx context.Context) error {
		return durable.Do(ctx, "x", func(ctx context.Context) error {
			s.note(fmt.Sprintf("%d@%v", durable.Info(ctx).Attempt, time.Since(start)))
			return fn(ctx)
		}, opts...)
	}
}

func fails(err error) func(context.Context) error { return func(context.Context) error { return err } }

func untilDone(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestAttemptTimes(t *testing.T) {
	slow := func(context.Context) error { time.Sleep(20 * time.Minute); return errBoom }
	for name, c := range map[string]struct {
		fn   func(context.Context) error
		opts []durable.CallOption
		want []string
		ends time.Duration
		is   error
	}{
		"defaults":   {fails(errBoom), nil, []string{"1@0s", "2@1s", "3@3s", "4@7s"}, 7 * time.Second, errBoom},
		"permanent":  {fails(fmt.Errorf("x: %w", durable.Permanent(errBoom))), nil, []string{"1@0s"}, 0, errBoom},
		"retry if":   {fails(errBoom), []durable.CallOption{durable.RetryIf(func(error) bool { return false })}, []string{"1@0s"}, 0, errBoom},
		"retryafter": {fails(durable.RetryAfter(errBoom, time.Hour)), []durable.CallOption{durable.Retries(1)}, []string{"1@0s", "2@1h0m0s"}, time.Hour, errBoom},
		"panic":      {func(context.Context) error { panic(errBoom) }, nil, []string{"1@0s"}, 0, errBoom},
		"timeout": {untilDone, []durable.CallOption{durable.Retries(1), durable.Timeout(time.Minute)},
			[]string{"1@0s", "2@1m1s"}, 121 * time.Second, durable.ErrTimeout},
		"no limit on elapsed time": {slow, []durable.CallOption{durable.Retries(2), durable.Backoff(backoff.Constant(30 * time.Minute))},
			[]string{"1@0s", "2@50m0s", "3@1h40m0s"}, 2 * time.Hour, errBoom},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, start := s.engine(), time.Now()
				err := s.run(e, s.timed(c.fn, c.opts...))
				require.ErrorIs(s, err, c.is)
				assert.Equal(s, c.want, s.ran())
				assert.Equal(s, c.ends, time.Since(start))
				assert.Len(s, s.steps(e, "run")[0].Attempts, len(c.want))
				if name == "panic" {
					assert.ErrorContains(s, err, "retry_test.go", "the stack")
				}
			})
		})
	}
}

func TestCallOverridesTaskOverridesEngine(t *testing.T) {
	everyStore(t, func(s *site) {
		attempts := func(err error) int { step, _ := errors.AsType[*durable.StepError](err); return step.Attempts }
		fn := func(context.Context, int) (int, error) { return 0, errBoom }
		require.NoError(s, s.run(s.engine(durable.TaskDefaults(durable.Retries(1), noDelay)), func(ctx context.Context) error {
			assert.Equal(s, 2, attempts(errOf(durable.NewTask("a", fn).Call(ctx, 0))))
			assert.Equal(s, 3, attempts(errOf(durable.NewTask("b", fn, durable.Retries(2)).Call(ctx, 0))))
			assert.Equal(s, 41, attempts(errOf(durable.NewTask("c", fn, durable.Retries(2)).Call(ctx, 0, durable.Retries(40)))))
			assert.ErrorIs(s, errOf(durable.NewTask("d", fn, durable.Retries(-1)).Call(ctx, 0)), durable.ErrInvalid)
			return nil
		}))
		kept := s.steps(s.engine(), "run")[2].Attempts
		assert.Equal(s, []int{32, 1, 41}, []int{len(kept), kept[0].Number, kept[31].Number})
		assert.Contains(s, s.logged(), "level=WARN")
	})
}

func TestCrashNeitherRefillsTheBudgetNorRestartsTheWait(t *testing.T) {
	virtually(t, func(s *site) {
		e, fn := s.engine(), s.timed(fails(errBoom), durable.Backoff(backoff.Constant(time.Hour)))
		first := background(func() error { return s.run(e, fn) })
		time.Sleep(90 * time.Minute)
		s.crash(e)
		require.NoError(s, e.Close())
		require.ErrorIs(s, first(), durable.ErrInterrupted)
		require.ErrorIs(s, s.run(s.engine(), fn), errBoom)
		assert.Equal(s, []string{"1@0s", "2@1h0m0s", "3@2h0m0s", "4@3h0m0s"}, s.ran())
	})
}

func TestRunsShareNoBackoffState(t *testing.T) {
	virtually(t, func(s *site) {
		e, start := s.engine(), time.Now()
		task := durable.NewTask("x", func(context.Context, int) (int, error) { s.note(time.Since(start).String()); return 0, errBoom }, durable.Retries(1))
		w := durable.NewWorkflow("w", func(ctx context.Context, i int) (int, error) { return task.Call(ctx, i) })
		var g errgroup.Group
		for i := range 100 {
			g.Go(func() error { return errOf(w.Run(s.ctx, e, i)) })
		}
		require.ErrorIs(s, g.Wait(), errBoom)
		counts := map[string]int{}
		for _, at := range s.ran() {
			counts[at]++
		}
		assert.Equal(s, map[string]int{"0s": 100, "1s": 100}, counts)
	})
}

func TestFailedRunRetriesWhatFailedIt(t *testing.T) {
	for name, c := range map[string]struct {
		wrap string
		opts []durable.RetryOption
		want []string
	}{
		"a handled failure stays":       {"%w", nil, []string{"ship", "notify"}},
		"an error that quotes one":      {"%v", nil, []string{"ship", "notify"}},
		"an error that names none":      {"not shipped: %T", nil, []string{"provider A", "ship", "notify"}},
		"unless someone says otherwise": {"%w", []durable.RetryOption{durable.RetryHandled()}, []string{"provider A", "ship", "notify"}},
	} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				fn := func(ctx context.Context) error {
					if s.do(ctx, "provider A", errBoom) != nil {
						require.NoError(s, s.do(ctx, "provider B", nil))
					}
					err := s.do(ctx, "ship", errBoom)
					_ = s.do(ctx, "notify", errBoom) // No step follows this one.
					return fmt.Errorf(c.wrap, err)
				}
				e := s.engine()
				require.Error(s, s.run(e, fn))
				require.Len(s, s.ran(), 4)
				if c.opts != nil {
					require.NoError(s, e.Retry(s.ctx, "run", c.opts...))
				}
				require.Error(s, s.run(e, fn))
				assert.Equal(s, c.want, s.ran())
			})
		})
	}
}

func TestRetriedCallIsNotMistakenForAChangedInput(t *testing.T) {
	everyStore(t, func(s *site) {
		over := func(inputs ...string) func(context.Context) error {
			return func(ctx context.Context) (all error) {
				for _, in := range inputs {
					all = errors.Join(all, errOf(s.upper().Call(ctx, in)))
				}
				return all
			}
		}
		e := s.engine()
		require.ErrorIs(s, s.run(e, over("a", "bad", "c")), errBoom)
		require.ErrorIs(s, s.run(e, over("a", "bad", "c")), errBoom)
		require.NoError(s, s.run(e, over("a", "c", "mended")))
		assert.Equal(s, []string{"a", "bad", "c", "bad", "mended"}, s.ran())
	})
}

func TestCallersDeadlineIsRecordedAndCancellationIsNot(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		s.partly(e, func(ctx context.Context) error {
			limited, cancel := context.WithTimeout(ctx, time.Minute)
			defer cancel()
			assert.ErrorIs(s, durable.Do(limited, "deadline", untilDone), context.DeadlineExceeded)

			g, gctx := errgroup.WithContext(ctx)
			g.Go(func() error { return durable.Do(gctx, "sibling", untilDone) })
			g.Go(func() error { synctest.Wait(); return errBoom })
			assert.ErrorIs(s, g.Wait(), errBoom)
			return nil
		})
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			assert.ErrorIs(s, s.do(ctx, "deadline", nil), context.DeadlineExceeded)
			return s.do(ctx, "sibling", nil)
		}))
		assert.Equal(s, []string{"sibling"}, s.ran())
	})
}

func TestAtMostOnceAfterACrash(t *testing.T) {
	for name, c := range map[string]struct {
		decision durable.RetryOption
		want     string
	}{
		"it had no effect": {durable.RetryUnknown(), "again"},
		"it had":           {durable.AssumeDone("charge", json.RawMessage(`"by hand"`)), "by hand"},
	} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				dying, out := s.engine(), ""
				charge := func(effect func()) func(context.Context) error {
					return func(ctx context.Context) (err error) {
						out, err = durable.Step(ctx, "charge", func(context.Context) (string, error) { effect(); return "again", nil }, durable.AtMostOnce())
						return err
					}
				}
				require.ErrorIs(s, s.run(dying, charge(func() { s.crash(dying) })), durable.ErrInterrupted)

				e, fn := s.engine(), charge(func() { s.note("charge") })
				for range 2 {
					require.ErrorIs(s, s.run(e, fn), durable.ErrUnknownOutcome)
				}
				require.NoError(s, e.Retry(s.ctx, "run", durable.RetryHandled()))
				require.ErrorIs(s, s.run(e, fn), durable.ErrUnknownOutcome)
				require.Empty(s, s.ran())

				assert.ErrorContains(s, e.Retry(s.ctx, "run", durable.AssumeDone("typo", nil)), `["charge"]`)
				require.NoError(s, e.Retry(s.ctx, "run", c.decision))
				require.NoError(s, s.run(e, fn))
				assert.Equal(s, c.want, out)
			})
		})
	}
}

func TestAtMostOnceRetriesOnlyKnownFailuresAndOnlyIfAsked(t *testing.T) {
	virtually(t, func(s *site) {
		require.NoError(s, s.run(s.engine(), func(ctx context.Context) error {
			assert.NotErrorIs(s, s.timed(fails(errBoom), durable.AtMostOnce())(ctx), durable.ErrUnknownOutcome)
			assert.Len(s, s.ran(), 1)
			assert.Error(s, s.timed(fails(errBoom), durable.AtMostOnce(), durable.Retries(2))(ctx))
			assert.Len(s, s.ran(), 3)
			assert.ErrorIs(s, s.timed(untilDone, durable.AtMostOnce(), durable.Retries(2), durable.Timeout(time.Second))(ctx), durable.ErrUnknownOutcome)
			assert.Len(s, s.ran(), 1)
			assert.Error(s, s.timed(fails(durable.ErrUnknownOutcome), durable.AtMostOnce(), durable.Retries(2))(ctx))
			assert.Len(s, s.ran(), 1)
			return nil
		}))
	})
}
