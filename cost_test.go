package durable_test

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// linear requires that four times the size costs at most five times as much.
func linear(t *testing.T, size int, cost func(s *site, size int) int64) {
	t.Parallel()
	var costs []int64
	for _, n := range []int{size, 4 * size} {
		synctest.Test(t, func(t *testing.T) { costs = append(costs, cost(sqliteSite(t), n)) })
	}
	t.Logf("%d cost %d, and %d cost %d", size, costs[0], 4*size, costs[1])
	require.GreaterOrEqual(t, costs[0], int64(size))
	assert.LessOrEqual(t, costs[1], 5*costs[0])
}

// meteredStore counts the requests of two kinds.
type meteredStore struct {
	*sqlite.Store
	signals, takes atomic.Int64
}

func (m *meteredStore) Signals(ctx context.Context, req store.SignalsRequest) ([]store.Signal, error) {
	m.signals.Add(1)
	return m.Store.Signals(ctx, req)
}

func (m *meteredStore) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	m.takes.Add(1)
	return m.Store.Take(ctx, req)
}

func (s *site) meteredEngine() (*durable.Engine, *meteredStore) {
	st, err := sqlite.Open(s.path, sqlite.SyncNormal())
	require.NoError(s, err)
	m := &meteredStore{Store: st}
	return s.engineOn(m), m
}

// entries has a worker execute a loop of n rounds, and returns how often its body was entered.
func (s *site) entries(n int, body func(context.Context, int) error, opts ...durable.ServeOption) int64 {
	var count atomic.Int64
	e, w := s.engine(), flow(func(ctx context.Context) error {
		for i := range n {
			count.Add(1)
			if err := body(ctx, i); err != nil {
				return err
			}
		}
		return nil
	})
	s.serve(e, append(opts, w)...)
	require.NoError(s, wait(s, s.start(e, w)))
	return count.Load()
}

func TestCostOfALoopOfSleeps(t *testing.T) {
	linear(t, 100, func(s *site, n int) int64 {
		return s.entries(n, func(ctx context.Context, _ int) error { return durable.Sleep(ctx, 2*time.Second) })
	})
}

func TestCostOfALoopOfQueuedChildren(t *testing.T) {
	linear(t, 50, func(s *site, n int) int64 {
		child := durable.NewWorkflow("child", func(ctx context.Context, i int) (int, error) {
			return i, takes("work", time.Second, nil)(ctx)
		}, durable.OnQueue(durable.NewQueue("q")))
		return s.entries(n, func(ctx context.Context, i int) error { return errOf(child.Call(ctx, i)) }, child)
	})
}

func TestCostOfItemsThatEachWaitForASignal(t *testing.T) {
	for name, workers := range map[string]bool{"under Run": false, "under a worker": true} {
		t.Run(name, func(t *testing.T) {
			linear(t, 25, func(s *site, n int) int64 {
				var names []string
				for i := range n {
					names = append(names, strconv.Itoa(i))
				}
				w := flow(func(ctx context.Context) error {
					return errOf(durable.ForEach(ctx, "items", names, func(ctx context.Context, name string) (none, error) {
						return durable.NewSignal[none](name).Wait(ctx)
					}, durable.Concurrency(n)))
				})
				e, meter := s.meteredEngine()
				result := func() error { return errOf(w.Run(s.ctx, e, none{})) }
				if workers {
					s.serve(e, w)
					result = func() error { return wait(s, s.start(e, w)) }
				}
				result = background(result)
				for _, name := range names {
					pass(time.Second)
					require.NoError(s, durable.NewSignal[none](name).Send(s.ctx, e, "run", none{}))
				}
				require.NoError(s, result())
				return meter.signals.Load()
			})
		})
	}
}

func TestCostAndOrderOfChildrenSpawnedOnAQueueOfOne(t *testing.T) {
	linear(t, 15, func(s *site, n int) int64 {
		child := durable.NewWorkflow("child", func(ctx context.Context, i int) (none, error) {
			return none{}, inTurn(s.doing(strconv.Itoa(i)), takes("work", 100*time.Millisecond, nil))(ctx)
		}, durable.OnQueue(durable.NewQueue("q", durable.Concurrency(1))))
		e, meter := s.meteredEngine()
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			var handles []*durable.Handle[none]
			for i := range n {
				h, err := child.Spawn(ctx, i, durable.Priority(i))
				if err != nil {
					return err
				}
				handles = append(handles, h)
			}
			for _, h := range handles {
				if _, err := h.Wait(ctx); err != nil {
					return err
				}
			}
			return nil
		}))
		// The first to run found the queue empty. The others had to wait, and go by priority.
		got := s.ran()
		require.Len(s, got, n)
		var want []string
		for i := n - 1; i >= 0; i-- {
			want = append(want, strconv.Itoa(i))
		}
		assert.Equal(s, slices.DeleteFunc(want, func(name string) bool { return name == got[0] }), got[1:])
		return meter.takes.Load()
	})
}
