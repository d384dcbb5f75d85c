package durable_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// calls calls a task with each input in turn, and keeps the results in out.
func calls(task *durable.Task[string, string], out *[]string, inputs ...string) func(context.Context) error {
	return func(ctx context.Context) error {
		*out = nil
		for _, in := range inputs {
			got, err := task.Call(ctx, in)
			if err != nil {
				return err
			}
			*out = append(*out, got)
		}
		return nil
	}
}

func TestIdenticalCallsAreCountedAndReplayedInOrder(t *testing.T) {
	everyStore(t, func(s *site) {
		n, out := 0, []string(nil)
		poll := durable.NewTask("poll", func(context.Context, string) (string, error) { n++; return fmt.Sprint(n), nil })
		s.partly(s.engine(), calls(poll, &out, "x", "x", "x"))
		require.NoError(s, s.run(s.engine(), calls(poll, &out, "x", "x", "x", "x")))
		assert.Equal(s, []string{"1", "2", "3", "4"}, out)
	})
}

func TestCallWithoutStepIDThatMatchesNothing(t *testing.T) {
	for policy, want := range map[durable.InputPolicy][]string{durable.Reject: nil, durable.Reuse: {"A", "B", "Z"}, durable.Reset: {"X", "Y", "Z"}} {
		t.Run(fmt.Sprint(policy), func(t *testing.T) {
			everyStore(t, func(s *site) {
				e, task, out := s.engine(), s.upper(durable.OnInputChange(policy)), []string(nil)
				s.partly(e, calls(task, &out, "a", "b"))
				err := s.run(e, calls(task, &out, "x", "y", "z"))
				assert.Equal(s, want, out)
				assert.Equal(s, policy == durable.Reset, strings.Contains(s.logged(), "no call claimed"))
				if policy != durable.Reject {
					require.NoError(s, err)
					return
				}
				require.ErrorIs(s, err, durable.ErrInputChanged)
				assert.ErrorContains(s, err, `"upper"`)
				assert.Equal(s, durable.StatusBlocked, s.get(e, "run").Status)
				require.NoError(s, s.run(e, calls(task, &out, "b", "a", "c")), "the old inputs, in any order, still finish it")
				assert.Equal(s, []string{"a", "b", "c"}, s.ran())
			})
		})
	}
}

func TestStepIDRecordedWithAnotherInput(t *testing.T) {
	everyStore(t, func(s *site) {
		e, out := s.engine(), ""
		call := func(in string, p durable.InputPolicy) func(context.Context) error {
			return func(ctx context.Context) (err error) {
				out, err = s.upper().Call(ctx, in, durable.StepID("item-3"), durable.OnInputChange(p))
				return err
			}
		}
		s.partly(e, call("a", durable.Reject))
		err := s.run(e, call("b", durable.Reject))
		require.ErrorIs(s, err, durable.ErrInputChanged)
		assert.ErrorContains(s, err, `run "run": step "upper/item-3" was recorded with another input`)

		s.partly(e, call("b", durable.Reuse))
		assert.Equal(s, "A", out)
		s.partly(e, call("b", durable.Reset))
		require.NoError(s, s.run(e, call("b", durable.Reject)))
		assert.Equal(s, "B", out)
		assert.Equal(s, []string{"a", "b"}, s.ran())
		assert.Len(s, s.steps(e, "run"), 1)
	})
}

func TestRepeatsOfAStepIDShareOneExecution(t *testing.T) {
	everyStore(t, func(s *site) {
		require.NoError(s, s.run(s.engine(), func(ctx context.Context) error {
			var g errgroup.Group
			for range 10 {
				g.Go(func() error {
					out, err := s.upper().Call(ctx, "a", durable.StepID("id"))
					assert.Equal(s, "A", out)
					assert.ErrorIs(s, s.do(ctx, "other task", errBoom, durable.StepID("id")), errBoom)
					return err
				})
			}
			return g.Wait()
		}))
		assert.Equal(s, []string{"a", "other task"}, s.ran())
		assert.Equal(s, 2, strings.Count(s.logged(), "same StepID"), "one warning for each task")
	})
}

func TestIDsAndScopesNeverCollide(t *testing.T) {
	everyStore(t, func(s *site) {
		odd := []string{"", "a", "a/b", "a:b", "a%2Fb", "a#1", "=", "$now", "\x00", "\xff", "\xfe", "\uFFFD", "é", "e\u0301", strings.Repeat("\xff", 4096)}
		var n int
		fn := func(ctx context.Context) error {
			want := 0
			for _, scope := range odd[:9] {
				for _, id := range odd {
					want++
					got, err := durable.Step(durable.Scope(ctx, scope), "t", func(context.Context) (int, error) { n++; return n, nil }, durable.StepID(id))
					require.NoError(s, err)
					require.Equal(s, want, got, "%q %q", scope, id)
				}
			}
			return nil
		}
		e := s.engine()
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		for i, step := range s.steps(e, "run") {
			require.Equal(s, odd[i%len(odd)], step.StepID)
		}
	})
}

func TestRepeatedNameFromOwnGoroutinesHaltsTheFirstTime(t *testing.T) {
	for name, call := range map[string]func(context.Context) error{
		"Do": func(ctx context.Context) error {
			return durable.Do(ctx, "x", func(context.Context) error { return nil })
		},
		"Sleep": func(ctx context.Context) error { return durable.Sleep(ctx, 0) },
		"ForEach": func(ctx context.Context) error {
			_, err := durable.ForEach(ctx, "x", []int{1}, func(context.Context, int) (int, error) { return 0, nil })
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				// The goroutines never overlap, so only the stack can give them away.
				inTurn := func(scoped bool) func(context.Context) error {
					return func(ctx context.Context) error {
						for i := range 2 {
							ctx := ctx
							if scoped {
								ctx = durable.Scope(ctx, fmt.Sprint(i))
							}
							if err := background(func() error { return errors.Join(call(ctx), call(ctx)) })(); err != nil {
								return err
							}
						}
						return nil
					}
				}
				e := s.engine()
				err := s.run(e, inTurn(false))
				require.ErrorIs(s, err, durable.ErrBlocked)
				assert.ErrorContains(s, err, "its own Scope")
				assert.NoError(s, s.run(e, inTurn(true)))
			})
		})
	}
}

func TestScopeSharedByGoroutinesIsStillChecked(t *testing.T) {
	everyStore(t, func(s *site) {
		err := s.run(s.engine(), func(ctx context.Context) error {
			ctx = durable.Scope(ctx, "shared")
			call := func() error { return s.do(ctx, "x", nil) }
			return errors.Join(background(call)(), background(call)())
		})
		assert.ErrorIs(s, err, durable.ErrBlocked)
	})
}

func TestOwnGoroutineIsSeenUnderADeepStack(t *testing.T) {
	everyStore(t, func(s *site) {
		var descend func(context.Context, int) error
		descend = func(ctx context.Context, depth int) error {
			if depth > 0 {
				return descend(ctx, depth-1)
			}
			return errors.Join(s.do(ctx, "x", nil), s.do(ctx, "x", nil))
		}
		assert.NoError(s, s.run(s.engine(), func(ctx context.Context) error { return descend(ctx, 500) }))
	})
}

// Whatever mix of calls is cut wherever, and resumed in whatever order, each call
// gets the result that was made for it, and a recorded one never runs again.
func TestMatchingProperty(t *testing.T) {
	everyStore(t, func(s *site) {
		type call struct{ scope, task, id, in string }
		e := s.engine()
		for seed := range uint64(25) {
			rng := rand.New(rand.NewPCG(seed, 1))
			pick := func(from ...string) string { return from[rng.IntN(len(from))] }
			plan := make([]call, 2+rng.IntN(20))
			for i := range plan {
				plan[i] = call{pick("", "s", "s/t"), pick("a", "b", "a/b"), pick("", "", fmt.Sprint(i)), pick("x", "y", "z")}
			}
			var runs atomic.Int64
			play := func(ctx context.Context, plan []call) (results []string) {
				for _, c := range plan {
					var opts []durable.CallOption
					if c.id != "" {
						opts = append(opts, durable.StepID(c.id))
					}
					out, err := durable.NewTask(c.task, func(context.Context, string) (string, error) {
						return fmt.Sprint(c, runs.Add(1)), nil
					}).Call(durable.Scope(ctx, c.scope), c.in, opts...)
					require.NoError(s, err, "seed %d", seed)
					require.True(s, strings.HasPrefix(out, fmt.Sprint(c)), "seed %d: %v got %s", seed, c, out)
					results = append(results, out)
				}
				return results
			}
			done := plan[:rng.IntN(len(plan))]
			var first []string
			s.partly(e, func(ctx context.Context) error { first = play(ctx, done); return nil })
			rng.Shuffle(len(done), func(i, j int) { done[i], done[j] = done[j], done[i] })
			require.NoError(s, s.run(e, func(ctx context.Context) error {
				again := play(ctx, plan)
				assert.ElementsMatch(s, first, again[:len(done)], "seed %d", seed)
				return nil
			}))
			require.EqualValues(s, len(plan), runs.Load(), "seed %d", seed)
			require.NoError(s, e.Delete(s.ctx, "run"))
		}
	})
}

func TestIdempotencyKeyBelongsToOneItem(t *testing.T) {
	everyStore(t, func(s *site) {
		e, keys := s.engine(), map[string][]string{}
		task := durable.NewTask("charge", func(ctx context.Context, in string) (string, error) {
			keys[in] = append(keys[in], durable.Info(ctx).IdempotencyKey)
			return "", errBoom
		}, durable.Retries(1), noDelay)
		for _, list := range [][]string{{"a", "b"}, {"b", "a"}} {
			require.Error(s, s.run(e, func(ctx context.Context) error {
				_, a := task.Call(ctx, list[0])
				_, b := task.Call(ctx, list[1])
				return errors.Join(a, b)
			}))
		}
		for _, in := range []string{"a", "b"} {
			require.Len(s, keys[in], 4)
			assert.Len(s, slices.Compact(keys[in]), 1)
		}
		assert.NotEqual(s, keys["a"][0], keys["b"][0])
	})
}

func TestTaskIsAPlainCallOutsideARunAndInsideAStep(t *testing.T) {
	everyStore(t, func(s *site) {
		_, err := s.upper().Call(s.ctx, "bad")
		assert.Same(s, errBoom, err)
		assert.Zero(s, durable.Info(s.ctx))

		e := s.engine()
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			assert.Equal(s, durable.CallInfo{RunID: "run", Workflow: "run"}, durable.Info(ctx))
			return durable.Do(ctx, "outer", func(ctx context.Context) error {
				info := durable.Info(ctx)
				assert.Equal(s, []string{"outer/7", "7"}, []string{info.Step, info.StepID})
				_, err := s.upper().Call(ctx, "a")
				return err
			}, durable.StepID("7"))
		}))
		assert.Len(s, s.steps(e, "run"), 1)
	})
}

func TestNowAndUUIDAreRecordedOnce(t *testing.T) {
	everyStore(t, func(s *site) {
		var seen []string
		fn := func(ctx context.Context) error {
			now, err := durable.Now(ctx, "x")
			a, errA := durable.UUID(ctx, "x")
			b, errB := durable.UUID(ctx, "x")
			assert.Equal(s, time.UTC, now.Location())
			assert.NotEqual(s, a, b)
			seen = append(seen, fmt.Sprint(now, a, b))
			return errors.Join(err, errA, errB)
		}
		s.partly(s.engine(), fn)
		require.NoError(s, s.run(s.engine(), fn))
		assert.Equal(s, seen[0], seen[1])
	})
}
