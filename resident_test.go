package durable_test

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// restless returns a workflow that is suspended so often that a worker then keeps it in
// memory, and that goes on with rest. inMemory counts the runs that are inside rest.
func restless(rest func(context.Context) error, opts ...durable.WorkflowOption) (w *durable.Workflow[none, none], inMemory *atomic.Int64) {
	inMemory = new(atomic.Int64)
	nap := sleeps(2 * time.Second)
	return flow(inTurn(nap, nap, nap, func(ctx context.Context) error {
		inMemory.Add(1)
		defer inMemory.Add(-1)
		return rest(ctx)
	}), opts...), inMemory
}

// napsEnd is when the runs of a restless workflow have just begun its rest.
const napsEnd = 7 * time.Second

func TestRunThatAWorkerKeepsInMemoryCanBeSteered(t *testing.T) {
	for name, steer := range map[string]func(*site, *durable.Engine){
		"signal": func(s *site, e *durable.Engine) {
			require.NoError(s, ping.Send(s.ctx, e, "run", 1))
			pass(2 * time.Second)
			s.is(e, "run", durable.StatusCompleted)
			assert.Equal(s, []string{"confirm"}, s.ran())
		},
		"cancel": func(s *site, e *durable.Engine) {
			require.NoError(s, e.Cancel(s.ctx, "run", "enough"))
			pass(2 * time.Second)
			s.is(e, "run", durable.StatusCompensated)
			assert.Equal(s, []string{"unbook room"}, s.ran())
		},
		"rewind": func(s *site, e *durable.Engine) {
			require.NoError(s, e.Rewind(s.ctx, "run", "book"))
			require.NoError(s, ping.Send(s.ctx, e, "run", 1))
			pass(2 * time.Second)
			s.is(e, "run", durable.StatusCompleted)
			assert.Equal(s, []string{"book room", "confirm"}, s.ran())
		},
		"delete": func(s *site, e *durable.Engine) {
			require.NoError(s, e.Delete(s.ctx, "run"))
			pass(2 * time.Second)
			require.ErrorIs(s, errOf(e.Get(s.ctx, "run")), durable.ErrNotFound)
			assert.Empty(s, s.ran())
		},
	} {
		for from, elsewhere := range map[string]bool{"its own engine": false, "another engine": true} {
			t.Run(name+" from "+from, func(t *testing.T) {
				virtually(t, func(s *site) {
					w, inMemory := restless(inTurn(s.booking("room"), awaitPing, s.doing("confirm")))
					e := s.engine()
					s.serve(e, w)
					s.start(e, w)
					if elsewhere {
						e = s.engine()
					}
					pass(napsEnd)
					require.EqualValues(s, 1, inMemory.Load())
					s.is(e, "run", durable.StatusWaiting)
					require.Equal(s, []string{"book room"}, s.ran())

					start := time.Now()
					steer(s, e)
					assert.Zero(s, inMemory.Load())
					assert.Less(s, time.Since(start), 5*time.Second, "the request does not wait for the run to be suspended anyway")
					assert.NotContains(s, s.logged(), "level=WARN")
				})
			})
		}
	}
}

func TestRunsKeptInMemoryHoldNoSlotAndWakeWithinTheLimit(t *testing.T) {
	const runs, limit = 10, 2
	for name, onQueue := range map[string]bool{"of the worker": false, "of a queue": true} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				var busy gauge
				var queue *durable.Queue
				slots := durable.Concurrency(limit)
				if onQueue {
					queue, slots = durable.NewQueue("q", slots), durable.Concurrency(runs)
				}
				w, inMemory := restless(inTurn(awaitPing, func(ctx context.Context) error {
					return durable.Do(ctx, "work", func(ctx context.Context) error {
						defer busy.enter()()
						return durable.Sleep(ctx, time.Minute)
					})
				}), durable.OnQueue(queue))
				e, other := s.engine(), named("other", s.doing("other"), durable.OnQueue(queue))
				s.serve(e, w, other, slots)
				for i := range runs {
					s.start(e, w, durable.RunID(strconv.Itoa(i)))
				}
				pass(napsEnd)
				if !onQueue {
					require.EqualValues(s, runs, inMemory.Load())
				}
				s.start(e, other)
				pass(0)
				s.is(e, "other", durable.StatusCompleted)

				for i := range runs {
					require.NoError(s, ping.Send(s.ctx, e, strconv.Itoa(i), 1))
				}
				pass(runs/limit*time.Minute + 10*time.Second)
				assert.Len(s, s.ids(e, durable.Filter{Workflow: "run", Statuses: []durable.Status{durable.StatusCompleted}}), runs)
				assert.Equal(s, limit, busy.most)
			})
		})
	}
}

func TestRunKeptInMemoryIsNotBlamedForCrashes(t *testing.T) {
	virtually(t, func(s *site) {
		w, _ := restless(inTurn(func(ctx context.Context) error {
			return errOf(s.upper().Map(ctx, strings.Split("abcdefghijklmnopqrstuvwxyz", "")))
		}, awaitPing))
		e := s.engine()
		s.start(e, w)
		for range 7 {
			dying := s.engine()
			stop := s.serve(dying, w)
			pass(15 * time.Second)
			s.crash(dying)
			_ = dying.Close()
			_ = stop()
		}
		s.serve(e, w)
		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		pass(time.Minute)
		s.is(e, "run", durable.StatusCompleted)
	})
}

func TestParentOfAChildKeptInMemoryCanBeDeleted(t *testing.T) {
	virtually(t, func(s *site) {
		child, inMemory := restless(awaitPing)
		e, parent := s.engine(), named("parent", calling(child))
		s.serve(e, parent)
		s.start(e, parent)
		pass(napsEnd)
		require.Positive(s, inMemory.Load())
		s.is(e, "parent", durable.StatusWaiting)
		require.NoError(s, e.Delete(s.ctx, "parent"))
	})
}
