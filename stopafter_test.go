package durable_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

type row struct{ N int }

func rows(n int) []row {
	all := make([]row, n)
	for i := range all {
		all[i].N = i + 1
	}
	return all
}

// expiring is a service whose key expires at row 10, until it is renewed.
type expiring struct {
	renewed atomic.Bool
	calls   atomic.Int64
}

func (x *expiring) task() *durable.Task[row, int] {
	return durable.NewTask("look", func(_ context.Context, r row) (int, error) {
		x.calls.Add(1)
		if time.Sleep(time.Duration(1+r.N*7%5) * time.Millisecond); r.N >= 10 && !x.renewed.Load() {
			return 0, fmt.Errorf("GET /rows/%d: 401 Unauthorized", r.N)
		}
		return r.N, nil
	}, once)
}

func TestStopAfterGivesUpAndOneRunFinishes(t *testing.T) {
	for _, width := range []int{1, 8} {
		for name, over := range map[string]func(context.Context, *durable.Task[row, int], ...durable.LoopOption) ([]int, error){
			"Map": func(ctx context.Context, task *durable.Task[row, int], opts ...durable.LoopOption) ([]int, error) {
				return task.Map(ctx, rows(200), opts...)
			},
			"ForEach": func(ctx context.Context, task *durable.Task[row, int], opts ...durable.LoopOption) ([]int, error) {
				return durable.ForEach(ctx, "rows", rows(200), func(ctx context.Context, r row) (int, error) { return task.Call(ctx, r) }, opts...)
			},
		} {
			t.Run(fmt.Sprint(name, width), func(t *testing.T) {
				virtually(t, func(s *site) {
					e, service := s.engine(), new(expiring)
					var got []int
					var failures []*durable.LoopError
					batch := func(ctx context.Context) (err error) {
						got, err = over(ctx, service.task(), durable.StopAfter(5), durable.Concurrency(width))
						loop, _ := errors.AsType[*durable.LoopError](err)
						failures = append(failures, loop)
						return err
					}
					s.partly(e, func(ctx context.Context) error { _ = batch(ctx); return nil })
					calls := int(service.calls.Load())
					assert.True(s, calls >= 14 && calls <= 14+4*(width-1), calls)

					err := s.run(e, batch)
					assert.EqualValues(s, calls, service.calls.Load(), "a replay starts nothing")
					require.Len(s, failures[1].Failed, calls-9)
					assert.Equal(s, failures[0].Causes(), failures[1].Causes())
					assert.True(s, failures[1].GaveUp)
					assert.Regexp(s, `gave up after too many in a row; \d+: (step look: )?GET …: 401 Unauthorized, such as items 10, 11, 12$`, err)
					var positions []int
					for _, step := range all(s, e.FindSteps(s.ctx, "run", durable.StepFilter{Statuses: []durable.StepStatus{durable.StepStatusFailed}})) {
						positions = append(positions, step.Position)
						assert.ErrorContains(s, step.Err, fmt.Sprintf("/rows/%d:", step.Position))
					}
					assert.Len(s, positions, calls-9)

					service.renewed.Store(true)
					require.NoError(s, s.run(e, batch))
					assert.EqualValues(s, calls+191, service.calls.Load())
					assert.Equal(s, 200, got[199])
				})
			})
		}
	}
}

func TestStopAfterCountsOnlyNeighbours(t *testing.T) {
	virtually(t, func(s *site) {
		e, items := s.engine(), []string{"bad1", "bad2", "a", "bad3", "bad4", "b", "bad5"}
		batch := func(ctx context.Context) error {
			_, err := s.upper().Map(ctx, items, durable.StopAfter(3))
			return err
		}
		// On the retry, the failures are all that runs.
		for _, want := range []int{7, 5} {
			loop, _ := errors.AsType[*durable.LoopError](s.run(e, batch))
			assert.Len(s, s.ran(), want)
			assert.False(s, loop.GaveUp)
		}
		_, err := s.upper().Map(s.ctx, items, durable.StopAfter(0))
		require.ErrorIs(s, err, durable.ErrInvalid)
	})
}

// The replay of a loop that gave up has the same failures, and starts nothing, across suspensions.
func TestStopAfterIsTheSameAcrossSuspensions(t *testing.T) {
	for seed := range 8 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			virtually(t, func(s *site) {
				e, seen := s.engine(), map[string]bool{}
				task := durable.NewTask("t", func(_ context.Context, n int) (int, error) {
					time.Sleep(time.Duration((n*7+seed*3)%11) * time.Millisecond)
					if n >= 6 && n < 12+seed%3*10 {
						return 0, errBoom
					}
					return n, nil
				}, durable.Retries(1), durable.RetryIf(func(error) bool { return seed%2 == 0 }))
				w := flow(func(ctx context.Context) error {
					got, err := durable.ForEach(ctx, "l", upTo(40), func(ctx context.Context, n int) (int, error) {
						if err := sleeps(time.Duration((n*5+seed)%7) * time.Minute)(ctx); err != nil {
							return 0, err
						}
						return task.Call(ctx, n)
					}, durable.Concurrency(4), durable.StopAfter(4))
					if le, ok := errors.AsType[*durable.LoopError](err); ok {
						seen[fmt.Sprint(got, le.GaveUp, len(le.Failed))] = true
						for range 3 {
							if err := sleeps(time.Hour)(ctx); err != nil {
								return err
							}
						}
						return nil
					}
					return err
				})
				s.serve(e, w)
				require.NoError(s, wait(s, s.start(e, w)))
				assert.Len(s, seen, 1)
				var worker string
				for worker = range seen {
				}
				clear(seen)
				require.NoError(s, errOf(w.Run(s.ctx, e, none{}, durable.RunID("direct"))))
				for direct := range seen {
					assert.Equal(s, direct, worker)
				}
			})
		})
	}
}

func TestItemInFlightRunsAgainThoughAReplayedFailureEndsTheStreak(t *testing.T) {
	virtually(t, func(s *site) {
		e, resumed := s.engine(), false
		ctx, interrupt := context.WithTimeout(s.ctx, time.Second)
		defer interrupt()
		task := durable.NewTask("t", func(ctx context.Context, n int) (int, error) {
			if s.note(fmt.Sprint(n)); !resumed && n != 1 {
				<-ctx.Done()
			}
			return 0, errBoom
		}, once)
		w := flow(func(ctx context.Context) error {
			return task.MapSeq(ctx, slowly(5), nil, durable.Concurrency(2), durable.StopAfter(2))
		})
		require.ErrorIs(s, errOf(w.Run(ctx, e, none{})), durable.ErrInterrupted)
		assert.Equal(s, []string{"0", "1", "2"}, s.ran())
		resumed = true
		require.ErrorIs(s, errOf(w.Run(s.ctx, e, none{})), errBoom)
		assert.Equal(s, []string{"0", "2"}, s.ran())
	})
}
