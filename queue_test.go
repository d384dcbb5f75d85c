package durable_test

import (
	"context"
	"errors"
	"fmt"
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
