package durable_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

func (s *site) child(opts ...durable.WorkflowOption) *durable.Workflow[string, string] {
	return durable.NewWorkflow("child", func(ctx context.Context, in string) (string, error) { return s.upper().Call(ctx, in) }, opts...)
}

// grandparent calls the run "child", which calls "grandchild", which waits for a ping.
func (s *site) grandparent() *durable.Workflow[none, none] {
	grandchild := named("grandchild", s.pings(1))
	child := named("child", func(ctx context.Context) error { return errOf(grandchild.Call(ctx, none{})) })
	return flow(func(ctx context.Context) error { return errOf(child.Call(ctx, none{})) })
}

func TestChildrenStartOnceAndAreNewAfterARestart(t *testing.T) {
	everyStore(t, func(s *site) {
		e, child := s.engine(), s.child()
		fn := func(ctx context.Context) error {
			a, err := child.Call(ctx, "a")
			require.NoError(s, err)
			h, err := child.Spawn(ctx, "b")
			require.NoError(s, err)
			b, err := h.Wait(ctx)
			assert.Equal(s, "AB", a+b)
			return errors.Join(err, errOf(child.Start(ctx, e, "c")))
		}
		s.partly(e, fn)
		require.NoError(s, errors.Join(s.run(e, fn), e.Drain(s.ctx, child)))
		assert.Equal(s, []string{"a", "b", "c"}, s.ran())
		assert.Len(s, s.ids(e, durable.Filter{Parent: "run"}), 2)

		require.NoError(s, s.run(e, fn, durable.RestartIfDone()))
		assert.Equal(s, []string{"a", "b"}, s.ran())
		assert.ErrorContains(s, errOf(child.Call(s.ctx, "x")), "outside a run")
	})
}

func TestRetryingAParentRetriesItsFailedChild(t *testing.T) {
	for _, how := range []string{"Call", "Spawn"} {
		t.Run(how, func(t *testing.T) {
			everyStore(t, func(s *site) {
				e, failure := s.engine(), errBoom
				child := named("child", func(ctx context.Context) error { return errors.Join(s.do(ctx, "a", nil), s.do(ctx, "b", failure)) })
				fn := func(ctx context.Context) error {
					if how == "Call" {
						return errOf(child.Call(ctx, none{}))
					}
					h, err := child.Spawn(ctx, none{})
					require.NoError(s, err)
					return errOf(h.Wait(ctx))
				}
				require.ErrorIs(s, s.run(e, fn), errBoom)
				failure = nil
				require.NoError(s, s.run(e, fn))
				assert.Equal(s, []string{"a", "b", "b"}, s.ran())
			})
		})
	}
}

func TestWaitingParentHoldsNoSlotThatItsChildNeeds(t *testing.T) {
	for _, how := range []string{"in turn", "errgroup", "under Run"} {
		t.Run(how, func(t *testing.T) {
			everyStore(t, func(s *site) {
				one := durable.OnQueue(durable.NewQueue("q", durable.Concurrency(1)))
				e, child := s.engine(), s.child(one)
				parent := flow(func(ctx context.Context) error {
					var g errgroup.Group
					for _, in := range []string{"a", "b", "c"} {
						call := func() error { return errors.Join(errOf(child.Call(ctx, in)), s.do(ctx, "after "+in, nil)) }
						if how != "in turn" {
							g.Go(call)
						} else if err := call(); err != nil {
							return err
						}
					}
					return g.Wait()
				}, one)
				if how == "under Run" {
					require.NoError(s, errOf(parent.Run(s.ctx, e, none{})))
				} else {
					s.serve(e, parent, child, durable.Concurrency(1))
					require.NoError(s, wait(s, s.start(e, parent)))
				}
				assert.Len(s, s.ran(), 6)
			})
		})
	}
}

func TestSignalReachesAChildThatOnlyItsParentExecutes(t *testing.T) {
	everyStore(t, func(s *site) {
		e, parent := s.engine(), s.grandparent()
		h := s.start(e, parent)
		require.NoError(s, e.Drain(s.ctx, parent))
		assert.Len(s, s.ids(e, durable.Filter{Statuses: []durable.Status{durable.StatusWaiting}}), 3)
		require.NoError(s, errors.Join(ping.Send(s.ctx, e, "grandchild", 1), e.Drain(s.ctx, parent), wait(s, h)))
	})
}

func TestCancellingAParentCancelsTheChildrenItAwaits(t *testing.T) {
	for _, how := range []string{"suspended", "under Run", "queued"} {
		for _, saga := range []bool{false, true} {
			t.Run(fmt.Sprint(how, " ", saga), func(t *testing.T) {
				everyStore(t, func(s *site) {
					undo := func(ctx context.Context, what string) {
						if saga {
							durable.Compensate(ctx, s.upper(), what)
						}
					}
					child := named("child", func(ctx context.Context) error { undo(ctx, "child"); return errOf(ping.Wait(ctx)) })
					loose := named("loose", sleeps(time.Hour))
					var queue *durable.Queue
					if how == "queued" {
						queue = durable.NewQueue("q")
					}
					parent := flow(func(ctx context.Context) error {
						undo(ctx, "parent")
						return errors.Join(errOf(loose.Spawn(ctx, none{})), errOf(child.Call(ctx, none{}, durable.OnQueue(queue))))
					})
					e := s.engine()
					h := s.start(e, parent)
					switch how {
					case "under Run":
						defer background(func() error { return errOf(parent.Run(s.ctx, e, none{})) })() //nolint:errcheck // The handle has the same error.
					case "queued":
						s.serve(e, parent, child)
					default:
						s.serve(e, parent)
					}
					s.untilStatus(e, "child", durable.StatusWaiting)
					require.NoError(s, s.engine().Cancel(s.ctx, "run", "enough"))
					require.ErrorIs(s, wait(s, h), durable.ErrCancelled)
					assert.ErrorIs(s, s.get(e, "child").Err, durable.ErrCancelled)
					assert.False(s, s.get(e, "loose").Status.Finished())
					assert.Equal(s, map[bool][]string{true: {"child", "parent"}}[saga], s.ran())
				})
			})
		}
	}
}

func TestChildrenUnderRunShareAQueueWhileTheySleep(t *testing.T) {
	virtually(t, func(s *site) {
		one, start := durable.OnQueue(durable.NewQueue("q", durable.Concurrency(1))), time.Now()
		child := durable.NewWorkflow("child", func(ctx context.Context, i int) (int, error) { return i, durable.Sleep(ctx, time.Hour) }, one)
		require.NoError(s, s.run(s.engine(), func(ctx context.Context) error {
			return errOf(durable.ForEach(ctx, "l", []int{1, 2, 3}, func(ctx context.Context, i int) (int, error) { return child.Call(ctx, i) }, durable.Concurrency(3)))
		}, one))
		assert.Equal(s, time.Hour, time.Since(start))
	})
}

func TestInterruptedParentLeavesItsChildResumable(t *testing.T) {
	virtually(t, func(s *site) {
		child := named("child", func(ctx context.Context) error {
			return errors.Join(s.do(ctx, "a", nil), durable.Sleep(ctx, time.Hour))
		})
		fn := func(ctx context.Context) error { return errOf(child.Call(ctx, none{})) }
		e := s.engine()
		first := background(func() error { return s.run(e, fn) })
		synctest.Wait()
		require.NoError(s, e.Close())
		require.ErrorIs(s, first(), durable.ErrInterrupted)
		require.NoError(s, s.run(s.engine(), fn))
		assert.Equal(s, []string{"a"}, s.ran())
	})
}

func TestEditThatChangesNothingLeavesAWaitingParentWakeable(t *testing.T) {
	for _, id := range []string{"run", "child", "grandchild"} {
		t.Run(id, func(t *testing.T) {
			everyStore(t, func(s *site) {
				e, parent := s.engine(), s.grandparent()
				h := s.start(e, parent)
				require.NoError(s, e.Drain(s.ctx, parent))
				require.NoError(s, e.Retry(s.ctx, id))
				require.ErrorIs(s, e.Rewind(s.ctx, id, "no such step"), durable.ErrNotFound)
				require.NoError(s, errors.Join(ping.Send(s.ctx, e, "grandchild", 1), e.Drain(s.ctx, parent)))
				run, err := e.Get(s.ctx, h.ID())
				require.NoError(s, err)
				assert.Equal(s, durable.StatusCompleted, run.Status)
			})
		})
	}
}

func TestRewindReachesAChildThatOnlyItsParentExecutes(t *testing.T) {
	everyStore(t, func(s *site) {
		child := named("child", func(ctx context.Context) error { return errors.Join(s.do(ctx, "a", nil), s.pings(1)(ctx)) })
		e, parent := s.engine(), flow(func(ctx context.Context) error { return errOf(child.Call(ctx, none{})) })
		s.start(e, parent)
		require.NoError(s, errors.Join(e.Drain(s.ctx, parent), e.Rewind(s.ctx, "child", ""), e.Drain(s.ctx, parent)))
		assert.Equal(s, []string{"a", "a"}, s.ran())
	})
}
