package durable_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestSetQueueOutlastsTheNextAttempt(t *testing.T) {
	for _, how := range []string{"attempt", "worker", "other engine"} {
		t.Run(how, func(t *testing.T) {
			virtually(t, func(s *site) {
				var m meter
				e, q := s.engine(), durable.NewQueue("q", durable.Concurrency(8))
				setter := e
				if how == "other engine" {
					setter = s.engine()
				}
				if how == "worker" {
					s.serve(e, flow(sleeps(0)), q)
				} else {
					defer s.succeeds(s.launch(e, "a", over(m.task(time.Second, durable.Through(q)), 80, durable.Concurrency(8))))
				}
				time.Sleep(1500 * time.Millisecond)
				require.NoError(s, setter.SetQueue(s.ctx, durable.NewQueue("q", durable.Concurrency(1))))
				time.Sleep(3 * time.Second)
				qs, _ := e.Queues(s.ctx)
				assert.Equal(s, 1, qs[0].Concurrency)
			})
		})
	}
}

func TestSetQueueOutlastsTheNextStart(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), flow(sleeps(0), durable.OnQueue(durable.NewQueue("q", durable.Concurrency(8))))
		s.start(e, w, durable.RunID("a"))
		require.NoError(s, e.SetQueue(s.ctx, durable.NewQueue("q", durable.Concurrency(1))))
		s.start(e, w, durable.RunID("b"))
		qs, _ := e.Queues(s.ctx)
		assert.Equal(s, 1, qs[0].Concurrency)
	})
}

func TestDeletedQueueStaysDeleted(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		e := s.engine()
		require.NoError(s, s.run(e, over(m.task(0, durable.Through(durable.NewQueue("q", durable.Concurrency(2)))), 1)))
		time.Sleep(time.Minute)
		require.NoError(s, e.DeleteQueue(s.ctx, "q"))
		time.Sleep(time.Second)
		qs, _ := e.Queues(s.ctx)
		assert.Empty(s, qs)
	})
}

func TestChildrenOnAQueueInOrder(t *testing.T) {
	for _, how := range []string{"run", "worker", "bare same key"} {
		t.Run(how, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, q := s.engine(), durable.NewQueue("q", durable.InOrder())
				var opts []durable.WorkflowOption
				if how == "bare same key" {
					require.NoError(s, e.SetQueue(s.ctx, q))
					q = durable.NewQueue("q")
					opts = append(opts, durable.OnQueue(q))
				}
				c := durable.NewWorkflow("c", func(ctx context.Context, n int) (none, error) { return none{}, sleeps(time.Minute)(ctx) }, durable.OnQueue(q))
				w := flow(func(ctx context.Context) error {
					_, err := durable.ForEach(ctx, "l", upTo(8), func(ctx context.Context, n int) (none, error) { return c.Call(ctx, n) }, durable.Concurrency(4))
					return err
				}, opts...)
				switch how {
				case "worker":
					s.serve(e, w, c)
					ctx, cancel := context.WithTimeout(s.ctx, time.Hour)
					defer cancel()
					assert.NoError(s, errOf(s.start(e, w).Wait(ctx)))
				case "run":
					assert.NoError(s, s.within(time.Hour, e, w)())
				default:
					assert.ErrorIs(s, s.within(time.Hour, e, w)(), durable.ErrInvalid)
				}
			})
		})
	}
}

func TestStoredOrderOverridesAPriority(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		require.NoError(s, s.engine().SetQueue(s.ctx, durable.NewQueue("q", durable.InOrder())))
		c := durable.NewWorkflow("c", func(ctx context.Context, n int) (none, error) { return none{}, sleeps(time.Minute)(ctx) }, durable.OnQueue(durable.NewQueue("q")))
		assert.NoError(s, s.within(time.Hour, e, flow(func(ctx context.Context) error {
			_, err := durable.ForEach(ctx, "l", upTo(3), func(ctx context.Context, n int) (none, error) {
				time.Sleep(time.Duration(n) * time.Second)
				return c.Call(ctx, n, durable.Priority(n))
			}, durable.Concurrency(3))
			return err
		}))())
	})
}
