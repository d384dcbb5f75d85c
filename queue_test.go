package durable_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestQueueOrderAndPause(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.noting(durable.OnQueue(durable.NewQueue("q", durable.Concurrency(1))))
		assert.ErrorIs(s, e.PauseQueue(s.ctx, "q"), durable.ErrNotFound)
		for i, priority := range []int{0, 5, -1, 5, 0} {
			s.start(e, w, durable.RunID(fmt.Sprint(i)), durable.Priority(priority))
		}
		require.NoError(s, errors.Join(e.PauseQueue(s.ctx, "q"), s.engine().Drain(s.ctx, w)))
		assert.Empty(s, s.ran())
		queues, err := e.Queues(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, []durable.QueueRecord{{Name: "q", Concurrency: 1, Paused: true}}, queues)
		require.NoError(s, errors.Join(e.ResumeQueue(s.ctx, "q"), e.Drain(s.ctx, w)))
		assert.Equal(s, []string{"1", "3", "0", "4", "2"}, s.ran())
	})
}

func TestQueueLimitsHoldAcrossProcesses(t *testing.T) {
	virtually(t, func(s *site) {
		var total gauge
		var perKey [2]gauge
		w := durable.NewWorkflow("w", func(ctx context.Context, key int) (none, error) {
			return none{}, durable.Do(ctx, "x", func(context.Context) error {
				defer total.enter()()
				if key < len(perKey) {
					defer perKey[key].enter()()
				}
				time.Sleep(time.Second)
				return nil
			})
		})
		e, q := s.engine(), durable.NewQueue("q", durable.Concurrency(3), durable.PerKey(1))
		for i := range 20 {
			key := max(i/8, i-14)
			require.NoError(s, errOf(w.Start(s.ctx, e, key, durable.OnQueue(q), durable.QueueKey(fmt.Sprint(key)))))
		}
		other := s.engine()
		second := background(func() error { return other.Drain(s.ctx, w, durable.Concurrency(2)) })
		require.NoError(s, errors.Join(e.Drain(s.ctx, w, durable.Concurrency(2)), second()))
		assert.Equal(s, []int{3, 1, 1}, []int{total.most, perKey[0].most, perKey[1].most})
		assert.Len(s, s.ids(e, durable.Filter{Queue: "q", Statuses: []durable.Status{durable.StatusCompleted}}), 20)
	})
}

func TestRateHoldsAcrossRestarts(t *testing.T) {
	virtually(t, func(s *site) {
		w := named("w", s.timed(fails(nil)), durable.OnQueue(durable.NewQueue("q", durable.Rate(2, time.Minute))))
		for _, batch := range []string{"ab", "cde"} {
			e := s.engine()
			for _, id := range batch {
				s.start(e, w, durable.RunID(string(id)))
			}
			require.NoError(s, errors.Join(e.Drain(s.ctx, w), e.Close()))
		}
		assert.Equal(s, []string{"1@0s", "1@0s", "1@1m0s", "1@1m0s", "1@2m0s"}, s.ran())
	})
}

func TestSuspendedRunHoldsNoSlot(t *testing.T) {
	virtually(t, func(s *site) {
		e, start := s.engine(), time.Now()
		w := named("w", sleeps(time.Hour), durable.OnQueue(durable.NewQueue("q", durable.Concurrency(1))))
		s.serve(e, w, durable.Concurrency(1))
		s.start(e, w, durable.RunID("a"))
		require.NoError(s, wait(s, s.start(e, w, durable.RunID("b"))))
		assert.Equal(s, time.Hour, time.Since(start))
	})
}

func TestInOrderKeepsAKeysOrderThroughRetries(t *testing.T) {
	everyStore(t, func(s *site) {
		e, q, paid := s.engine(), durable.NewQueue("q", durable.InOrder()), durable.NewSignal[int]("paid")
		w := durable.NewWorkflow("deliver", func(ctx context.Context, name string) (none, error) {
			if name == "a0" || name == "0" {
				if _, err := paid.Wait(ctx); err != nil {
					return none{}, err
				}
			}
			return none{}, s.do(ctx, name, nil)
		}, durable.OnQueue(q), durable.ID("{}"))
		// More than a worker reads at once wait behind the first.
		var behind []string
		for i := range 300 {
			behind = append(behind, fmt.Sprint("a", i))
		}
		require.NoError(s, errOf(w.StartAll(s.ctx, e, behind, durable.QueueKey(strings.Repeat("a", 300)))))
		require.NoError(s, errOf(w.StartAll(s.ctx, e, []string{"0", "1"})))
		require.NoError(s, errOf(w.StartAll(s.ctx, e, []string{"b2", "b1", "b3"}, durable.QueueKey(strings.Repeat("a", 299)+"b"))))
		require.NoError(s, e.Drain(s.ctx, w))
		assert.Equal(s, []string{"b2", "b1", "b3"}, s.ran())

		require.NoError(s, paid.Send(s.ctx, e, "a0", 1))
		require.NoError(s, e.Drain(s.ctx, w))
		assert.Equal(s, behind, s.ran())
		require.ErrorIs(s, e.DeleteQueue(s.ctx, "q"), durable.ErrRunning)
		require.NoError(s, e.Cancel(s.ctx, "0", "enough"))
		require.NoError(s, e.Drain(s.ctx, w))
		assert.Equal(s, []string{"1"}, s.ran())

		require.ErrorIs(s, errOf(w.Start(s.ctx, e, "urgent", durable.Priority(1))), durable.ErrInvalid)
		require.ErrorIs(s, errOf(w.Start(s.ctx, e, "a0", durable.RestartIfDone())), durable.ErrInvalid)
		require.ErrorContains(s, s.run(e, func(ctx context.Context) error { return errOf(w.Call(ctx, "child")) }, durable.OnQueue(q)), "another QueueKey")
		require.NoError(s, e.DeleteQueue(s.ctx, "q"))
		require.ErrorIs(s, e.DeleteQueue(s.ctx, "q"), durable.ErrNotFound)
	})
}

func TestQueueWithoutLimitsKeepsTheStoredOnes(t *testing.T) {
	virtually(t, func(s *site) {
		limited, bare := durable.NewQueue("q", durable.Concurrency(1)), durable.NewQueue("q")
		w := flow(func(ctx context.Context) error { return s.do(ctx, "step", nil, durable.Through(bare)) })
		limit := func() int {
			queues, err := s.engine().Queues(s.ctx)
			require.NoError(s, err)
			return queues[0].Concurrency
		}
		require.NoError(s, s.engine().SetQueue(s.ctx, limited))
		s.start(s.engine(), named("other", func(context.Context) error { return nil }), durable.OnQueue(bare))
		require.NoError(s, errOf(w.Run(s.ctx, s.engine(), none{})))
		assert.Equal(s, 1, limit())
		require.NoError(s, s.engine().Drain(s.ctx, w, bare))
		assert.Zero(s, limit(), "a worker says what the limits are")
	})
}

func TestRateGoesOnAfterTheClockIsSetBack(t *testing.T) {
	virtually(t, func(s *site) {
		runs, attempts := durable.NewQueue("runs", durable.Rate(1, time.Second)), durable.NewQueue("attempts", durable.Rate(1, time.Second))
		e, w := s.engine(), flow(func(ctx context.Context) error { return s.do(ctx, "step", nil, durable.Through(attempts)) }, durable.OnQueue(runs))
		start := time.Now()
		for i := range 3 {
			s.start(e, w, durable.RunID(fmt.Sprint(i)))
			require.NoError(s, e.Drain(s.ctx, w))
			durable.JumpClock(e, -time.Hour)
		}
		assert.Len(s, s.ran(), 3)
		assert.WithinRange(s, time.Now(), start.Add(2*time.Second), start.Add(5*time.Second))
	})
}
