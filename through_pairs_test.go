package durable_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// This file tests limits where they meet other features.

func (s *site) succeeds(wait func() error) { assert.NoError(s, wait()) }

// within runs a workflow in the background, and interrupts it after d.
func (s *site) within(d time.Duration, e *durable.Engine, w *durable.Workflow[none, none], opts ...durable.RunOption) func() error {
	return background(func() error {
		ctx, cancel := context.WithTimeout(s.ctx, d)
		defer cancel()
		return errOf(w.Run(ctx, e, none{}, opts...))
	})
}

func TestDrainingRunLeavesTheLine(t *testing.T) {
	virtually(t, func(s *site) {
		e, other, q := s.engine(), s.engine(), durable.Through(durable.NewQueue("q", durable.Concurrency(4)))
		task := durable.NewTask("t", func(_ context.Context, n int) (int, error) {
			if n == 0 {
				time.Sleep(50 * time.Second)
			}
			time.Sleep(2 * time.Second)
			return n, nil
		}, q)
		w := flow(func(ctx context.Context) error {
			_, err := durable.ForEach(ctx, "l", upTo(20), func(ctx context.Context, n int) (int, error) {
				time.Sleep(time.Duration(n) * time.Millisecond)
				return task.Call(ctx, n)
			}, durable.Concurrency(10))
			return err
		})
		s.start(e, w)
		stop := s.serve(e, w, durable.Grace(time.Minute))
		time.Sleep(time.Second)
		defer s.succeeds(background(stop))
		time.Sleep(3 * time.Second)
		start := time.Now()
		require.NoError(s, s.launch(other, "b", func(ctx context.Context) error { return s.do(ctx, "x", nil, q) })())
		assert.Less(s, time.Since(start), time.Second, "only one of four places is in use")
	})
}

func TestLargeCostGetsItsTurn(t *testing.T) {
	for _, how := range []string{"same lane", "other engine", "other lane", "suspended"} {
		t.Run(how, func(t *testing.T) {
			virtually(t, func(s *site) {
				e := s.engine()
				task := durable.NewTask("t", func(_ context.Context, n int) (int, error) { return n, nil },
					durable.ThroughBy(durable.NewQueue("tokens", durable.Rate(10, time.Minute)), func(n int) int { return n }))
				se, opts := e, []durable.CallOption{}
				switch how {
				case "other engine":
					se = s.engine()
				case "other lane":
					opts = append(opts, durable.Through(durable.NewQueue("x")))
				}
				small := s.launch(se, "small", func(ctx context.Context) error {
					for i := range 120 {
						if _, err := task.Call(ctx, 1, append(opts, durable.StepID(fmt.Sprint(i)))...); err != nil {
							return err
						}
						time.Sleep(15 * time.Second)
					}
					return nil
				})
				time.Sleep(61 * time.Second)
				start, big := time.Now(), flow(func(ctx context.Context) error { return errOf(task.Call(ctx, 9)) })
				if how == "suspended" {
					s.serve(e, big)
					require.NoError(s, wait(s, s.start(e, big)))
				} else {
					require.NoError(s, errOf(big.Run(s.ctx, e, none{})))
				}
				assert.Less(s, time.Since(start), 2*time.Minute)
				require.NoError(s, small())
			})
		})
	}
}

func TestPlaceIsNotKeptFromThoseThatItWaitsFor(t *testing.T) {
	virtually(t, func(s *site) {
		e, a, b := s.engine(), durable.NewQueue("a", durable.Concurrency(1)), durable.NewQueue("b", durable.Concurrency(1))
		one := s.within(time.Hour, e, named("one", func(ctx context.Context) error {
			_ = durable.Do(ctx, "work", func(context.Context) error { time.Sleep(2 * time.Second); return nil })
			return s.do(ctx, "x", nil, durable.Through(a))
		}, durable.OnQueue(b)))
		time.Sleep(time.Second)
		two := s.within(2*time.Hour, e, named("two", func(ctx context.Context) error { return s.do(ctx, "y", nil, durable.Through(a), durable.Through(b)) }))
		assert.NoError(s, one())
		assert.NoError(s, two())
	})
}

func TestCacheDoesNotHideADeadlock(t *testing.T) {
	virtually(t, func(s *site) {
		e, q := s.engine(), durable.NewQueue("q", durable.Concurrency(1))
		task := s.upper(durable.Through(q), durable.Cache("", 0))
		one := s.within(time.Hour, e, named("one", func(ctx context.Context) error {
			time.Sleep(2 * time.Second)
			return errOf(task.Call(ctx, "a"))
		}, durable.OnQueue(q)))
		time.Sleep(time.Second)
		two := s.within(2*time.Hour, e, named("two", func(ctx context.Context) error { return errOf(task.Call(ctx, "a")) }))
		assert.ErrorIs(s, one(), durable.ErrInvalid)
		assert.NoError(s, two())
	})
}

func TestWaitForRoomCountsInARace(t *testing.T) {
	for _, how := range []string{"run", "worker", "worker throttled", "run throttled"} {
		t.Run(how, func(t *testing.T) {
			virtually(t, func(s *site) {
				var m meter
				e, q := s.engine(), durable.Through(durable.NewQueue("q", durable.Rate(1, 40*time.Second)))
				if how == "run" || how == "worker" {
					require.NoError(s, s.launch(e, "first", over(m.task(0, q), 1))())
				} else {
					q = once
					first := true
					defer s.succeeds(s.launch(e, "first", func(ctx context.Context) error {
						return durable.Do(ctx, "slow", func(context.Context) error {
							if first {
								first = false
								return durable.Throttled(errBoom, 40*time.Second)
							}
							return nil
						})
					}))
					time.Sleep(time.Millisecond)
				}
				var winner string
				start := time.Now()
				w := flow(func(ctx context.Context) (err error) {
					winner, err = durable.Race(ctx, "r", []durable.Branch{
						durable.NewBranch("task", nil, func(ctx context.Context) (none, error) {
							return none{}, durable.Do(ctx, "slow", func(ctx context.Context) error {
								select {
								case <-time.After(45 * time.Second):
								case <-ctx.Done():
								}
								return ctx.Err()
							}, q)
						}),
						durable.NewBranch("timeout", nil, func(ctx context.Context) (none, error) { return none{}, sleeps(time.Minute)(ctx) }),
					})
					return err
				})
				if how[0] == 'w' {
					s.serve(e, w)
					require.NoError(s, wait(s, s.start(e, w)))
				} else {
					require.NoError(s, errOf(w.Run(s.ctx, e, none{})))
				}
				assert.Equal(s, "timeout 1m0s", fmt.Sprint(winner, " ", time.Since(start).Round(time.Second)))
			})
		})
	}
}

func TestSuspendedRunNoticesARaisedRate(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		e := s.engine()
		require.NoError(s, e.SetQueue(s.ctx, durable.NewQueue("q", durable.Rate(1, 24*time.Hour))))
		w := flow(over(m.task(0, durable.Through(durable.NewQueue("q"))), 3))
		s.serve(e, w)
		h := s.start(e, w)
		time.Sleep(90 * time.Second) // between two of its looks
		require.NoError(s, e.SetQueue(s.ctx, durable.NewQueue("q", durable.Rate(100, time.Second))))
		start := time.Now()
		require.NoError(s, wait(s, h))
		assert.Less(s, time.Since(start), time.Minute)
	})
}

func TestCancelDuringAWaitForRoomUndoesWhatRan(t *testing.T) {
	for _, worker := range []bool{false, true} {
		t.Run(fmt.Sprint(worker), func(t *testing.T) {
			virtually(t, func(s *site) {
				e, q := s.engine(), durable.Through(durable.NewQueue("q", durable.Rate(1, time.Minute), durable.Concurrency(1)))
				w := flow(func(ctx context.Context) error {
					for _, n := range []string{"a", "b", "c"} {
						if err := s.do(ctx, n, nil, q, durable.AtMostOnce()); err != nil {
							return err
						}
						durable.Compensate(ctx, s.upper(q), "undo "+n)
					}
					return nil
				})
				h := s.start(e, w)
				if worker {
					s.serve(e, w)
				} else {
					ended := s.within(time.Hour, e, w)
					defer func() { assert.ErrorIs(s, ended(), durable.ErrCancelled) }()
				}
				time.Sleep(90 * time.Second)
				require.NoError(s, e.Cancel(s.ctx, "run", "x"))
				assert.ErrorIs(s, wait(s, h), durable.ErrCancelled)
				assert.Equal(s, []string{"a", "b", "undo b", "undo a"}, s.ran())
			})
		})
	}
}

func TestLimitsHoldThroughPanicsRefusalsAndCancellations(t *testing.T) {
	for seed := range 6 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			virtually(t, func(s *site) {
				var m meter
				r := rand.New(rand.NewPCG(uint64(seed), 1))
				es := []*durable.Engine{s.engine(), s.engine(durable.SyncWithin(time.Second))}
				q := durable.Through(durable.NewQueue("q", durable.Concurrency(3), durable.Rate(20, time.Second)))
				task := durable.NewTask("t", func(ctx context.Context, n int) (int, error) {
					defer m.enter()()
					m.note(n)
					own := rand.New(rand.NewPCG(uint64(seed), uint64(m.count())))
					time.Sleep(time.Duration(own.IntN(200)) * time.Millisecond)
					switch own.IntN(30) {
					case 0:
						panic("x")
					case 1:
						return 0, durable.Throttled(errBoom, time.Duration(own.IntN(15000))*time.Millisecond)
					case 2, 3:
						return 0, errBoom
					}
					return n + 1, nil
				}, q, noDelay, durable.Cache("", 3*time.Second))
				var waits []func() error
				for i := range 16 {
					d, off := time.Duration(r.IntN(20000))*time.Millisecond, r.IntN(40)
					e, id := es[i%2], fmt.Sprint(i)
					waits = append(waits, s.within(10*time.Hour, e, named(id, func(ctx context.Context) error {
						if i%4 == 0 {
							var cancel func()
							ctx, cancel = context.WithTimeout(ctx, d)
							defer cancel()
						}
						in := upTo(off + 20)[off:]
						got, _ := task.Map(ctx, in, durable.Concurrency(6), durable.StopAfter(3))
						for k, v := range got {
							assert.True(s, v == 0 || v == in[k]+1)
						}
						return nil
					})))
					if i%5 == 1 {
						defer time.AfterFunc(d, func() { _ = es[0].Cancel(s.ctx, id, "x") }).Stop()
					}
				}
				start := time.Now()
				for _, w := range waits {
					_ = w()
				}
				assert.Less(s, time.Since(start), time.Hour)
				assert.LessOrEqual(s, m.most, 3)
				assert.LessOrEqual(s, m.busiest(time.Second, one), 20)
				time.Sleep(time.Minute)
				var after meter
				require.NoError(s, s.within(time.Minute, s.engine(), flow(over(after.task(time.Second, q), 6, durable.Concurrency(6))))())
				assert.Equal(s, 3, after.most)
			})
		})
	}
}

func TestAttemptGoesBeforeABacklogOfRuns(t *testing.T) {
	virtually(t, func(s *site) {
		e, q := s.engine(), durable.NewQueue("q", durable.Concurrency(2))
		w := durable.NewWorkflow("w", func(ctx context.Context, n int) (none, error) {
			return none{}, durable.Do(ctx, "x", func(context.Context) error {
				time.Sleep(time.Second + time.Duration(n)*137*time.Microsecond)
				return nil
			})
		}, durable.OnQueue(q))
		s.serve(e, w)
		_, _ = w.StartAll(s.ctx, e, upTo(4))
		time.Sleep(500 * time.Millisecond)
		start := time.Now()
		done := s.launch(e, "one", func(ctx context.Context) error { return s.do(ctx, "x", nil, durable.Through(q)) })
		time.Sleep(200 * time.Millisecond)
		_, _ = w.StartAll(s.ctx, e, upTo(200))
		require.NoError(s, done())
		assert.Less(s, time.Since(start), 10*time.Second)
	})
}

func TestThrottledLastsADayAtMost(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		var refusals atomic.Int64
		start := time.Now()
		require.NoError(s, s.run(s.engine(), over(m.refusing(start.Add(time.Second), math.MaxInt64, &refusals, durable.Through(durable.NewQueue("q"))), 1)))
		assert.WithinDuration(s, start.Add(24*time.Hour), m.at[0], time.Minute)
	})
}
