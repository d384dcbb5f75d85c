package durable_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
)

func TestRetryThatShiftsNumberedCallsGivesEachItsOwn(t *testing.T) {
	everyStore(t, func(s *site) {
		e, outage := s.engine(), errBoom
		fn := func(ctx context.Context) (all error) {
			for _, item := range []string{"a", "b"} {
				err := s.do(ctx, "fetch", map[string]error{"a": outage}[item], durable.StepID(item))
				if all = errors.Join(all, err); err == nil {
					all = errors.Join(all, durable.Do(ctx, "charge", func(context.Context) error { s.note("charge " + item); return nil }))
				}
			}
			return all
		}
		require.ErrorIs(s, s.run(e, fn), errBoom)
		outage = nil
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []string{"fetch", "fetch", "charge b", "fetch", "charge a"}, s.ran())
	})
}

func TestReplayStartsNothingThatAFailurePrevented(t *testing.T) {
	work := func(s *site, ctx context.Context, i int) (int, error) {
		err := durable.Do(ctx, "x", func(ctx context.Context) error {
			s.note(fmt.Sprint(i))
			return errors.Join(durable.Sleep(ctx, time.Duration(2-i)*time.Minute), map[int]error{1: errBoom}[i])
		}, once)
		if err != nil {
			time.Sleep(time.Second / 100) // The failure is slow to show, on replay too.
		}
		return i, err
	}
	for name, fn := range map[string]func(*site, context.Context) error{
		"ForEach": func(s *site, ctx context.Context) error {
			return errOf(durable.ForEach(ctx, "l", []int{0, 1, 2, 3}, func(ctx context.Context, i int) (int, error) { return work(s, ctx, i) }, durable.Concurrency(2)))
		},
		"Parallel": func(s *site, ctx context.Context) error {
			return durable.Parallel(ctx, "p", []durable.Branch{
				durable.NewBranch("0", nil, func(ctx context.Context) (int, error) { return work(s, ctx, 0) }),
				durable.NewBranch("1", nil, func(ctx context.Context) (int, error) { return work(s, ctx, 1) }),
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e := s.engine()
				for range 3 {
					s.partly(e, func(ctx context.Context) error { assert.ErrorIs(s, fn(s, ctx), errBoom); return nil })
				}
				assert.ElementsMatch(s, []string{"0", "1"}, s.ran())
			})
		})
	}
}

func TestRaceOfWaitsThatBothEndedWhileNoWorkerRan(t *testing.T) {
	for want, sent := range map[string]time.Duration{"approved": time.Minute, "expired": 2 * time.Hour} {
		t.Run(want, func(t *testing.T) {
			virtually(t, func(s *site) {
				e := s.engine()
				w := durable.NewWorkflow("w", func(ctx context.Context, _ none) (string, error) {
					return durable.Race(ctx, "r", []durable.Branch{
						durable.NewBranch("approved", nil, func(ctx context.Context) (int, error) { return ping.Wait(ctx) }),
						durable.NewBranch("expired", nil, func(ctx context.Context) (int, error) { return 0, durable.Sleep(ctx, time.Hour) }),
					})
				})
				for range 8 {
					h := must(w.Start(s.ctx, e, none{}))
					require.NoError(s, e.Drain(s.ctx, w))
					time.Sleep(sent)
					require.NoError(s, ping.Send(s.ctx, e, h.ID(), 1))
					time.Sleep(3 * time.Hour)
					require.NoError(s, e.Drain(s.ctx, w))
					require.Equal(s, want, must(h.Wait(s.ctx)))
				}
			})
		})
	}
}

func TestRollbackResumesWhenGoroutinesRegisterInAnotherOrder(t *testing.T) {
	everyStore(t, func(s *site) {
		ctx, interrupt := context.WithCancel(s.ctx)
		undo := durable.NewTask("undo", func(_ context.Context, in string) (none, error) { s.note(in); interrupt(); return none{}, nil })
		saga := func(order ...string) *durable.Workflow[none, none] {
			return flow(func(ctx context.Context) error {
				for _, in := range order {
					_ = background(func() error { durable.Compensate(ctx, undo, in); return nil })()
				}
				return errSoldOut
			})
		}
		require.ErrorIs(s, errOf(saga("a", "b", "c").Run(ctx, s.engine(), none{})), durable.ErrInterrupted)
		require.ErrorIs(s, errOf(saga("c", "b", "a").Run(s.ctx, s.engine(), none{})), errSoldOut)
		assert.Equal(s, []string{"c", "b", "a"}, s.ran(), "the order is that in which they were first registered")
	})
}

// buyer returns a workflow that reserves, sleeps for its input and then buys.
func (s *site) buyer() *durable.Workflow[time.Duration, none] {
	return durable.NewWorkflow("buyer", func(ctx context.Context, d time.Duration) (none, error) {
		durable.Compensate(ctx, s.upper(), fmt.Sprint("release ", d))
		if err := durable.Sleep(ctx, d); err != nil {
			return none{}, err
		}
		return none{}, s.do(ctx, fmt.Sprint("buy ", d), nil)
	})
}

func TestChildWhoseCallEndsIsCancelledAndCompensated(t *testing.T) {
	for name, fn := range map[string]func(context.Context, *durable.Workflow[time.Duration, none]) error{
		"race": func(ctx context.Context, child *durable.Workflow[time.Duration, none]) error {
			call := func(d time.Duration) durable.Branch {
				return durable.NewBranch(d.String(), nil, func(ctx context.Context) (none, error) { return child.Call(ctx, d) })
			}
			return errOf(durable.Race(ctx, "r", []durable.Branch{call(time.Minute), call(time.Hour)}))
		},
		"deadline": func(ctx context.Context, child *durable.Workflow[time.Duration, none]) error {
			ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
			defer cancel()
			var g errgroup.Group
			g.Go(func() error { return errOf(child.Call(ctx, time.Minute)) })
			if err := errOf(child.Call(ctx, time.Hour)); !errors.Is(err, context.DeadlineExceeded) {
				return errors.Join(err, errBoom)
			}
			return g.Wait()
		},
	} {
		for _, served := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " ", served), func(t *testing.T) {
				virtually(t, func(s *site) {
					e, child := s.engine(), s.buyer()
					parent := flow(func(ctx context.Context) error { return fn(ctx, child) })
					if served {
						s.serve(e, parent, child)
						require.NoError(s, wait(s, s.start(e, parent)))
					} else {
						require.NoError(s, errOf(parent.Run(s.ctx, e, none{})))
					}
					time.Sleep(2 * time.Hour)
					assert.Equal(s, []string{"buy 1m0s", "release 1h0m0s"}, s.ran())
				})
			})
		}
	}
}

func TestRetriedParentRevivesTheChildThatItsTimeoutCancelled(t *testing.T) {
	virtually(t, func(s *site) {
		e, saga, plain := s.engine(), s.buyer(), named("plain", sleeps(time.Hour))
		fn := func(ctx context.Context) error {
			var g errgroup.Group
			g.Go(func() error { return errOf(saga.Call(ctx, time.Hour)) })
			return errors.Join(errOf(must(plain.Spawn(ctx, none{})).Wait(ctx)), g.Wait())
		}
		require.ErrorIs(s, s.run(e, fn, durable.Timeout(time.Minute)), durable.ErrTimeout)
		require.NoError(s, s.run(e, fn, durable.Timeout(2*time.Hour)))
		assert.Equal(s, []string{"release 1h0m0s", "buy 1h0m0s"}, s.ran())
	})
}

func TestBlockedChildBlocksItsParentWithoutCompensating(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		parent := func(child func(context.Context) error) func(context.Context) error {
			return func(ctx context.Context) error {
				durable.Compensate(ctx, s.upper(), "undo")
				return errOf(named("child", child).Call(ctx, none{}))
			}
		}
		require.ErrorIs(s, s.run(e, parent(func(context.Context) error { panic("oops") })), durable.ErrBlocked)
		assert.Equal(s, 1, must(e.RetryAll(s.ctx, durable.Filter{})))
		require.NoError(s, s.run(e, parent(fails(nil))))
		assert.Empty(s, s.ran())
	})
}

func TestRewindKeepsTheKeysOfTheStepsThatItKeeps(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		w := flow(func(ctx context.Context) error {
			return durable.Parallel(ctx, "p", []durable.Branch{
				durable.NewBranch("a", nil, func(ctx context.Context) (none, error) {
					return none{}, durable.Do(ctx, "pay", func(ctx context.Context) error {
						s.note(durable.Info(ctx).IdempotencyKey)
						return map[int]error{1: errBoom}[durable.Info(ctx).Attempt]
					}, durable.Backoff(backoff.Constant(time.Hour)))
				}),
				durable.NewBranch("b", nil, func(ctx context.Context) (none, error) {
					time.Sleep(time.Second)
					return none{}, durable.Do(ctx, "later", fails(nil))
				}),
			})
		})
		s.start(e, w)
		require.NoError(s, errors.Join(e.Drain(s.ctx, w), e.Rewind(s.ctx, "run", "later"), errOf(w.Run(s.ctx, e, none{}))))
		keys := s.ran()
		require.Len(s, keys, 2)
		assert.Len(s, slices.Compact(keys), 1)
	})
}

func TestTicksMissedAfterAnInterruptionAreMadeUpFor(t *testing.T) {
	virtually(t, func(s *site) {
		w := named("w", func(ctx context.Context) error {
			return errors.Join(s.do(ctx, durable.Info(ctx).Tick.Format("15"), nil), durable.Do(ctx, "work", sleeps(time.Minute)))
		})
		e, schedule := s.engine(), w.Schedule("@hourly", none{}, durable.CatchUp(10))
		stop := s.serve(e, schedule, durable.Grace(0))
		time.Sleep(time.Hour)
		synctest.Wait()
		require.NoError(s, stop())
		time.Sleep(3*time.Hour + time.Minute)
		require.NoError(s, e.Drain(s.ctx, schedule))
		assert.Equal(s, []string{"01", "02", "03", "04"}, s.ran())
	})
}
