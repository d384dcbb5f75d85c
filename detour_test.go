package durable_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// checking returns a workflow that checks a and b, and calls rest for those that pass.
// When the check of a is retried, a takes a path on which b has gone before it.
func checking(check *service, rest func(context.Context, string) error) func(context.Context) error {
	return func(ctx context.Context) (errs error) {
		for _, item := range []string{"a", "b"} {
			err := check.call(ctx, item, durable.StepID(item))
			if err == nil {
				err = rest(ctx, item)
			}
			errs = errors.Join(errs, err)
		}
		return errs
	}
}

func TestRetriedItemIsNotPaidOnAnotherItemsApproval(t *testing.T) {
	virtually(t, func(s *site) {
		e, check := s.engine(), s.service("check", "a")
		w := flow(checking(check, func(ctx context.Context, item string) error {
			if ok, err := durable.Approve(ctx, "pay", "Pay "+item+"?"); !ok {
				return err
			}
			return s.service("pay").call(ctx, item, durable.StepID(item))
		}))
		s.serve(e, w)
		h := s.start(e, w)
		synctest.Wait()
		require.NoError(s, e.Answer(s.ctx, "run", "pay", "approve"))
		require.ErrorContains(s, wait(s, h), "down for a")
		assert.Equal(s, []string{"check b", "pay b"}, s.ran())

		check.mend()
		require.NoError(s, e.Retry(s.ctx, "run"))
		synctest.Wait()
		require.Equal(s, []string{"check a"}, s.ran())
		prompt := s.asked(e)
		assert.Equal(s, "Pay a?", prompt.Question)
		require.NoError(s, e.Answer(s.ctx, "run", prompt.Step, "approve"))
		pass(time.Minute)
		s.is(e, "run", durable.StatusCompleted)
		assert.Equal(s, []string{"pay a"}, s.ran())
	})
}

func TestRetriedItemSleepsItsOwnMinute(t *testing.T) {
	virtually(t, func(s *site) {
		e, check := s.engine(), s.service("check", "a")
		start := time.Now()
		fn := checking(check, func(ctx context.Context, item string) error {
			if err := durable.Sleep(ctx, time.Minute); err != nil {
				return err
			}
			return durable.Do(ctx, "delete", func(context.Context) error {
				s.note("delete " + item + " after " + time.Since(start).String())
				return nil
			}, durable.StepID(item))
		})
		require.ErrorContains(s, s.run(e, fn), "down for a")

		check.mend()
		start = time.Now()
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, time.Minute, time.Since(start), "a sleeps, and b does not sleep again")
		assert.Equal(s, []string{"check b", "delete b after 1m0s", "check a", "delete a after 1m0s"}, s.ran())
	})
}

func TestRetriedItemGetsCheckpointsOfItsOwn(t *testing.T) {
	type saver = func(ctx context.Context, save *service, item string) (string, error)
	child := func(save *service) *durable.Workflow[string, string] {
		return durable.NewWorkflow("saver", func(ctx context.Context, item string) (string, error) { return save.Call(ctx, item) })
	}
	for name, rest := range map[string]saver{
		"task": func(ctx context.Context, save *service, item string) (string, error) { return save.Call(ctx, item) },
		"child": func(ctx context.Context, save *service, item string) (string, error) {
			return child(save).Call(ctx, item)
		},
		"numbered step": func(ctx context.Context, save *service, item string) (string, error) {
			return durable.Step(ctx, "save", func(ctx context.Context) (string, error) { return save.Call(ctx, item) })
		},
		"loop": func(ctx context.Context, save *service, item string) (string, error) {
			out, err := save.Map(ctx, []string{item})
			if err != nil {
				return "", err
			}
			return out[0], nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			everyStore(t, func(s *site) {
				e, check, save := s.engine(), s.service("check", "a"), s.service("save")
				fn := checking(check, func(ctx context.Context, item string) error {
					got, err := rest(ctx, save, item)
					if err == nil {
						assert.Equal(s, "save "+item, got)
					}
					return err
				})
				require.ErrorContains(s, s.run(e, fn), "down for a")
				check.mend()
				s.partly(e, fn)
				require.NoError(s, s.run(e, fn))
				assert.Equal(s, []string{"check b", "save b", "check a", "save a"}, s.ran())
			})
		})
	}
}

func TestChildWithAnIDOfItsOwnIsNotReusedForAnotherID(t *testing.T) {
	everyStore(t, func(s *site) {
		invoice := durable.NewWorkflow("invoice", func(ctx context.Context, who string) (string, error) {
			return s.service("bill").Call(ctx, who)
		}, durable.ID("invoice-{}"), durable.OnInputChange(durable.Reuse))
		got := map[string]string{}
		bill := func(people ...string) func(context.Context) error {
			return func(ctx context.Context) (err error) {
				for _, who := range people {
					if got[who], err = invoice.Call(ctx, who); err != nil {
						return err
					}
				}
				return nil
			}
		}
		e := s.engine()
		s.partly(e, bill("bob"))
		require.NoError(s, s.run(e, bill("ann", "bob")))
		assert.Equal(s, map[string]string{"ann": "bill ann", "bob": "bill bob"}, got)
		assert.Equal(s, []string{"bill bob", "bill ann"}, s.ran())
	})
}

// tickets returns a workflow in which two goroutines make equal calls, in the order of
// their names. scope gives each its context. It needs virtual time.
func tickets(got map[string]*int64, scope func(context.Context, string) context.Context, opts []durable.CallOption, names ...string) func(context.Context) error {
	var issued atomic.Int64
	ticket := durable.NewTask("ticket", func(context.Context, string) (int64, error) { return issued.Add(1), nil })
	return func(ctx context.Context) error {
		var g errgroup.Group
		for i, name := range names {
			mine := new(int64)
			got[name] = mine
			g.Go(func() (err error) {
				time.Sleep(time.Duration(i) * time.Second)
				*mine, err = ticket.Call(scope(ctx, name), "concert", opts...)
				return err
			})
		}
		return g.Wait()
	}
}

func unscoped(ctx context.Context, _ string) context.Context { return ctx }

func TestEqualCallsFromTwoGoroutinesAreNotSwapped(t *testing.T) {
	virtually(t, func(s *site) {
		e, got := s.engine(), map[string]*int64{}
		s.partly(e, tickets(got, unscoped, nil, "ann", "bob"))
		s.blocks(e, s.run(e, tickets(got, unscoped, nil, "bob", "ann")), `"ticket"`, "several goroutines")
		assert.Zero(s, *got["bob"])
	})
}

func TestWorkflowIsNotBlockedByTheCheckpointOfItsOwnGoroutine(t *testing.T) {
	virtually(t, func(s *site) {
		hang := true
		fetch := durable.NewTask("fetch", func(ctx context.Context, in string) (none, error) {
			if in == "main" && hang {
				return none{}, untilDone(ctx)
			}
			s.note(in)
			return none{}, nil
		})
		fn := func(ctx context.Context) error {
			side := background(func() error {
				if !hang {
					time.Sleep(time.Second)
				}
				return errOf(fetch.Call(ctx, "side"))
			})
			return errors.Join(errOf(fetch.Call(ctx, "main")), side())
		}
		s.killed(fn)
		hang = false
		require.NoError(s, s.run(s.engine(), fn))
		assert.Equal(s, []string{"side", "main"}, s.ran())
	})
}

func TestStepCalledInsideAStepWithTheWorkflowsContext(t *testing.T) {
	everyStore(t, func(s *site) {
		count, got := 0, [][2]int{}
		next := func(ctx context.Context) (int, error) {
			return durable.Step(ctx, "next", func(context.Context) (int, error) { count++; return count, nil })
		}
		fn := func(ctx context.Context) error {
			inner, err := durable.Step(ctx, "outer", func(context.Context) (int, error) { return next(ctx) })
			own, ownErr := next(ctx)
			got = append(got, [2]int{inner, own})
			return errors.Join(err, ownErr)
		}
		e := s.engine()
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, [][2]int{{1, 2}, {1, 2}}, got)
	})
}

func TestResetGivesAStepANewIdempotencyKey(t *testing.T) {
	everyStore(t, func(s *site) {
		charge := durable.NewTask("charge", func(ctx context.Context, _ int) (none, error) {
			s.note(durable.Info(ctx).IdempotencyKey)
			return none{}, nil
		}, durable.OnInputChange(durable.Reset))
		e := s.engine()
		for _, sum := range []int{500, 700, 700, 500} {
			s.partly(e, func(ctx context.Context) error { return errOf(charge.Call(ctx, sum, durable.StepID("order"))) })
		}
		keys := s.ran()
		require.Len(s, keys, 3)
		assert.NotEqual(s, keys[0], keys[1])
		assert.NotContains(s, keys[:2], keys[2])
	})
}

func TestRetryRepeatsNoNumberedStepThatItPassedOver(t *testing.T) {
	everyStore(t, func(s *site) {
		e, check := s.engine(), s.service("check", "a")
		fn := func(ctx context.Context) error {
			err := check.call(ctx, "a")
			if err == nil {
				err = s.do(ctx, "save", nil)
			}
			return errors.Join(err, inTurn(s.doing("fetch b"), s.doing("save"))(ctx))
		}
		require.Error(s, s.run(e, fn))
		s.ran()
		check.mend()
		if err := s.run(e, fn); err != nil {
			s.blocks(e, err, `"save"`)
			assert.Equal(s, []string{"check a"}, s.ran())
		} else {
			assert.Equal(s, []string{"check a", "save"}, s.ran())
		}
	})
}

func TestCallWithoutAnInputKeepsItsPlaceOnAGoroutineWithAScope(t *testing.T) {
	virtually(t, func(s *site) {
		check, drawn := s.service("check", "a"), 0
		draw := durable.NewTask("draw", func(context.Context, none) (int, error) { drawn++; return drawn, nil })
		got := map[string]int{}
		fn := func(ctx context.Context) error {
			return background(func() (errs error) {
				ctx := durable.Scope(ctx, "worker")
				for _, item := range []string{"a", "b"} {
					err := check.call(ctx, item)
					if err == nil {
						got[item], err = draw.Call(ctx, none{})
					}
					errs = errors.Join(errs, err)
				}
				return errs
			})()
		}
		e := s.engine()
		require.Error(s, s.run(e, fn))
		check.mend()
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, map[string]int{"a": 2, "b": 1}, got)
	})
}

func TestRetryRepeatsNoNumberedStepAfterCallsThatComeInAnotherOrder(t *testing.T) {
	for _, order := range []string{"abc", "acb", "bac", "bca", "cab", "cba"} {
		t.Run(order, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, fetch, tell, users := s.engine(), s.service("fetch", "x"), s.service("tell"), "abc"
				fn := func(ctx context.Context) error {
					err := fetch.call(ctx, "x")
					for _, user := range users {
						err = errors.Join(err, tell.call(ctx, string(user)))
					}
					return errors.Join(err, s.do(ctx, "invoice", nil))
				}
				require.Error(s, s.run(e, fn))
				s.ran()
				fetch.mend()
				users = order
				require.NoError(s, s.run(e, fn))
				assert.Equal(s, []string{"fetch x"}, s.ran())
			})
		})
	}
}

func TestRetryRepeatsNoNumberedStepAfterAnotherOrderAndARemovedStep(t *testing.T) {
	virtually(t, func(s *site) {
		e, mended := s.engine(), false
		fn := func(ctx context.Context) (errs error) {
			for _, item := range []string{"a", "b"} {
				ctx, names, failure := durable.Scope(ctx, item), []string{"x", "y", "removed", "pay"}, error(nil)
				if mended {
					names = []string{"y", "x", "pay"}
				} else if item == "a" {
					failure = errBoom
				}
				if err := s.do(ctx, "check", failure, once); err != nil {
					errs = errors.Join(errs, err)
					continue
				}
				for _, name := range names {
					errs = errors.Join(errs, s.do(ctx, name, nil))
				}
			}
			return errs
		}
		require.ErrorIs(s, s.run(e, fn), errBoom)
		s.ran()
		mended = true
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"check", "y", "x", "pay"}, s.ran())
	})
}

func TestReuseGivesEachItemItsOwnOutcomeAfterARetry(t *testing.T) {
	type loop func(context.Context, *durable.Task[string, string], []string) ([]string, error)
	for name, each := range map[string]loop{
		"Map": func(ctx context.Context, task *durable.Task[string, string], items []string) ([]string, error) {
			return task.Map(ctx, items, durable.KeepGoing(), durable.Concurrency(1))
		},
		"plain loop": func(ctx context.Context, task *durable.Task[string, string], items []string) (got []string, all error) {
			for _, item := range items {
				out, err := task.Call(ctx, item)
				got, all = append(got, out), errors.Join(all, err)
			}
			return got, all
		},
	} {
		for _, down := range []string{"a", "b", "e", "bd", "bc", "ae"} {
			for failures := 1; failures <= 2; failures++ {
				t.Run(fmt.Sprintf("%s where %s fail %d times", name, down, failures), func(t *testing.T) {
					virtually(t, func(s *site) {
						e, execution := s.engine(), 0
						pay := durable.NewTask("pay", func(_ context.Context, in string) (string, error) {
							if execution <= failures && strings.Contains(down, in[:1]) {
								return "", errBoom
							}
							s.note(in[:1])
							return in[:1], nil
						}, once, durable.OnInputChange(durable.Reuse))
						var got []string
						fn := func(ctx context.Context) (err error) {
							execution++
							var items []string
							for _, item := range "abcde" {
								items = append(items, fmt.Sprintf("%c with token %d", item, execution))
							}
							got, err = each(ctx, pay, items)
							return err
						}
						for range failures {
							require.Error(s, s.run(e, fn))
						}
						s.partly(e, fn)
						require.NoError(s, s.run(e, fn))
						assert.Equal(s, strings.Split("abcde", ""), got)
						assert.ElementsMatch(s, strings.Split("abcde", ""), s.ran())
					})
				})
			}
		}
	}
}

func TestReuseKeepsTheOrderOfAConcurrentLoop(t *testing.T) {
	virtually(t, func(s *site) {
		e, execution := s.engine(), 0
		echo := durable.NewTask("echo", func(_ context.Context, in [2]int) (int, error) { return in[0], nil }, durable.OnInputChange(durable.Reuse))
		var got, want []int
		fn := func(ctx context.Context) (err error) {
			execution++
			var items [][2]int
			want = nil
			for i := range 16 {
				items, want = append(items, [2]int{i, execution}), append(want, i)
			}
			got, err = echo.Map(ctx, items, durable.Concurrency(8))
			return err
		}
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, want, got)
	})
}
