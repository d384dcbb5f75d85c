package durable_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

// meter is a service that notes when it is called.
type meter struct {
	gauge
	calls sync.Mutex
	at    []time.Time
	in    []int
}

func (m *meter) task(takes time.Duration, opts ...durable.TaskOption) *durable.Task[int, int] {
	return durable.NewTask("ask", func(_ context.Context, n int) (int, error) {
		defer m.enter()()
		m.note(n)
		time.Sleep(takes)
		return n, nil
	}, opts...)
}

func (m *meter) note(n int) {
	m.calls.Lock()
	defer m.calls.Unlock()
	m.at, m.in = append(m.at, time.Now()), append(m.in, n)
}

func (m *meter) count() int {
	m.calls.Lock()
	defer m.calls.Unlock()
	return len(m.at)
}

// busiest returns the most that any period has cost.
func (m *meter) busiest(per time.Duration, cost func(int) int) (most int) {
	for first, sum, i := 0, 0, 0; i < len(m.at); i++ {
		for sum += cost(m.in[i]); m.at[i].Sub(m.at[first]) >= per; first++ {
			sum -= cost(m.in[first])
		}
		most = max(most, sum)
	}
	return most
}

func one(int) int { return 1 }

func upTo(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}

func over(task *durable.Task[int, int], n int, opts ...durable.LoopOption) func(context.Context) error {
	return func(ctx context.Context) error { return errOf(task.Map(ctx, upTo(n), opts...)) }
}

func (s *site) launch(e *durable.Engine, id string, fn func(context.Context) error) (wait func() error) {
	return background(func() error { return errOf(named(id, fn).Run(s.ctx, e, none{})) })
}

func TestThroughKeepsToTheLimitsAcrossProcesses(t *testing.T) {
	for name, processes := range map[string]int{"one": 1, "three": 3, "a store without queues": 0} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				var m meter
				task := m.task(30*time.Millisecond, durable.Through(durable.NewQueue("api", durable.Rate(100, time.Second), durable.Concurrency(5))))
				engines := []*durable.Engine{s.engineOn(struct{ store.Store }{s.slowDisk().Store})}
				if processes > 0 {
					engines = []*durable.Engine{s.engine(), s.engine(), s.engine()}[:processes]
				}
				var waits []func() error
				var ends [3]time.Duration
				start := time.Now()
				for i := range 3 {
					waits = append(waits, s.launch(engines[i%len(engines)], fmt.Sprint(i), func(ctx context.Context) error {
						defer func() { ends[i] = time.Since(start) }()
						return over(task, 400, durable.Concurrency(32))(ctx)
					}))
				}
				for _, wait := range waits {
					require.NoError(s, wait())
				}
				assert.Equal(s, 5, m.most)
				assert.Equal(s, 100, m.busiest(time.Second, one))
				assert.Less(s, time.Since(start), 13*time.Second, "over 90% of the rate is used")
				assert.Greater(s, slices.Min(ends[:]), 9*time.Second, "no run has gone ahead of the others")
			})
		})
	}
}

func TestThroughByTakesACostOfEachQueue(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		tokens := func(n int) int { return n % 40 }
		task := m.task(time.Millisecond, durable.Through(durable.NewQueue("requests", durable.Rate(20, time.Second))),
			durable.ThroughBy(durable.NewQueue("tokens", durable.Rate(400, time.Second)), tokens))
		e := s.engine()
		require.NoError(s, s.run(e, over(task, 200, durable.Concurrency(16))))
		assert.Equal(s, 20, m.busiest(time.Second, one))
		assert.InDelta(s, 385, m.busiest(time.Second, tokens), 15)
	})
}

func TestRoomIsFirstComeFirstServed(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		costs := []int{10, 9, 1, 1, 8, 1}
		task := m.task(time.Second, durable.ThroughBy(durable.NewQueue("q", durable.Rate(10, time.Minute), durable.Concurrency(1)), func(i int) int { return costs[i] }))
		e := s.engine()
		var waits []func() error
		for i := range costs {
			waits = append(waits, s.launch(e, fmt.Sprint(i), func(ctx context.Context) error { return errOf(task.Call(ctx, i)) }))
			time.Sleep(time.Millisecond)
		}
		for _, wait := range waits {
			require.NoError(s, wait())
		}
		assert.Equal(s, upTo(len(costs)), m.in)
	})
}

func TestWaitingForRoomSpendsNothing(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		task := durable.NewTask("ask", func(ctx context.Context, n int) (int, error) {
			if m.note(n); n == 0 && durable.Info(ctx).Attempt == 1 {
				return 0, errBoom
			}
			return durable.Info(ctx).Attempt, ctx.Err()
		}, durable.Through(durable.NewQueue("q", durable.Rate(1, time.Hour))), durable.Timeout(time.Second), noDelay)
		e, start := s.engine(), time.Now()
		batch := func(ctx context.Context) error {
			got, err := task.Map(ctx, upTo(2))
			assert.Equal(s, []int{2, 1}, got)
			return err
		}
		s.partly(e, batch)
		assert.Equal(s, 1, m.busiest(time.Hour, one), "the retry has waited too")
		assert.WithinDuration(s, start.Add(2*time.Hour), time.Now(), time.Second)
		require.NoError(s, s.run(e, batch))
		assert.WithinDuration(s, start.Add(2*time.Hour), time.Now(), time.Second, "a replay takes nothing")
	})
}

func TestWhatIsTakenToSpareIsGivenBack(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		task, start := m.task(0, durable.Through(durable.NewQueue("q", durable.Rate(1000, time.Hour)))), time.Now()
		for i := range 10 {
			e := s.engine()
			require.NoError(s, s.launch(e, fmt.Sprint(i), over(task, 100))())
			require.NoError(s, e.Close())
		}
		assert.Less(s, time.Since(start), time.Second)
		require.NoError(s, s.run(s.engine(), over(task, 1)))
		assert.GreaterOrEqual(s, time.Since(start), time.Hour)
	})
}

func TestDeadProcessGivesItsPlacesBack(t *testing.T) {
	everyStore(t, func(s *site) {
		q, entered := durable.NewQueue("q", durable.Concurrency(1)), make(chan struct{})
		first, second := s.engine(), s.engine()
		held := s.launch(first, "holder", func(ctx context.Context) error {
			return durable.Do(ctx, "hold", func(ctx context.Context) error {
				close(entered)
				<-ctx.Done()
				return ctx.Err()
			}, durable.Through(q))
		})
		<-entered
		// A run of the queue and an attempt both wait for the place.
		queued := named("queued", func(ctx context.Context) error { return s.do(ctx, "run", nil) }, durable.OnQueue(q))
		h := s.start(second, queued)
		s.serve(second, queued)
		ctx, cancel := context.WithTimeout(s.ctx, 300*time.Millisecond)
		defer cancel()
		waiter := func(ctx context.Context) error { return s.do(ctx, "attempt", nil, durable.Through(q)) }
		require.ErrorIs(s, errOf(flow(waiter).Run(ctx, second, none{})), durable.ErrInterrupted)
		assert.Empty(s, s.ran())

		s.crash(first)
		require.NoError(s, s.run(second, waiter))
		require.NoError(s, wait(s, h))
		assert.ElementsMatch(s, []string{"run", "attempt"}, s.ran())
		_ = first.Close()
		require.ErrorIs(s, held(), durable.ErrInterrupted)
	})
}

func TestLimitsHoldOnEveryStore(t *testing.T) {
	everyStore(t, func(s *site) {
		var m meter
		task := m.task(time.Millisecond, durable.Through(durable.NewQueue("q", durable.Concurrency(3), durable.Rate(200, time.Hour))))
		a, b := s.launch(s.engine(), "a", over(task, 100, durable.Concurrency(8))), s.launch(s.engine(), "b", over(task, 100, durable.Concurrency(8)))
		require.NoError(s, errors.Join(a(), b()))
		assert.LessOrEqual(s, m.most, 3)
		e := s.engine()
		spent := s.launch(e, "c", over(task, 1))
		s.untilStatus(e, "c", durable.StatusWaiting)
		require.NoError(s, e.Cancel(s.ctx, "c", "enough"))
		require.ErrorIs(s, spent(), durable.ErrCancelled)
		assert.Equal(s, 200, m.count())
	})
}

func TestPausingTheQueuePausesTheBatch(t *testing.T) {
	for _, worker := range []bool{false, true} {
		t.Run(fmt.Sprint("worker ", worker), func(t *testing.T) {
			virtually(t, func(s *site) {
				var m meter
				e, other := s.engine(), s.engine()
				w := flow(over(m.task(time.Second, durable.Through(durable.NewQueue("q")), once), 40, durable.Concurrency(4)))
				h, quick := s.start(e, w), named("quick", func(context.Context) error { return nil })
				if worker {
					s.serve(e, w, quick, durable.Concurrency(1))
				} else {
					defer background(func() error { return errOf(w.Run(s.ctx, e, none{})) })() //nolint:errcheck // The handle has it too.
				}
				time.Sleep(2500 * time.Millisecond)
				require.NoError(s, other.PauseQueue(s.ctx, "q"))
				time.Sleep(time.Hour)
				assert.Equal(s, 12, m.count())
				assert.Equal(s, durable.StatusWaiting, s.get(e, "run").Status)
				if worker {
					require.NoError(s, wait(s, s.start(e, quick)), "the slot is free")
				}
				require.NoError(s, other.ResumeQueue(s.ctx, "q"))
				require.NoError(s, wait(s, h))
				assert.Equal(s, 40, m.count())
			})
		})
	}
}

func TestStoppingWorkerDoesNotWaitForRoom(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		e, w := s.engine(), flow(over(m.task(0, durable.Through(durable.NewQueue("q", durable.Rate(1, 4*time.Second)))), 3, durable.Concurrency(3)))
		s.start(e, w)
		stop := s.serve(e, w, durable.Grace(time.Minute))
		time.Sleep(time.Second)
		start := time.Now()
		require.NoError(s, stop())
		assert.Less(s, time.Since(start), time.Second)
		assert.Equal(s, 1, m.count())
	})
}

func TestThroughRefusesWhatCouldNeverStart(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		e, places, rate := s.engine(), durable.NewQueue("places", durable.Concurrency(1)), durable.NewQueue("rate", durable.Rate(5, time.Second))
		self := func(n int) int { return n }
		call := func(n int, opts ...durable.CallOption) func(context.Context) error {
			return func(ctx context.Context) error { return errOf(m.task(0).Call(ctx, n, opts...)) }
		}
		for want, fn := range map[string]func(context.Context) error{
			"cost of 6 is more than the whole rate": call(6, durable.ThroughBy(rate, self)),
			"is -1; return 0 or more":               call(-1, durable.ThroughBy(rate, self)),
			"has a func(string) int":                call(1, durable.ThroughBy(rate, func(string) int { return 1 })),
			"queue of Through is nil":               call(1, durable.Through(nil)),
			"would run nothing":                     call(1, durable.Through(durable.NewQueue("none", durable.Concurrency(0)))),
			`while run "child" has one`: func(ctx context.Context) error {
				return errOf(named("child", call(1, durable.Through(places)), durable.OnQueue(places)).Call(ctx, none{}))
			},
			"while a step of run": func(ctx context.Context) error {
				return durable.Do(ctx, "outer", func(ctx context.Context) error {
					return errOf(named("inner", call(1, durable.Through(places))).Run(ctx, e, none{}))
				}, durable.Through(places), once)
			},
		} {
			err := s.launch(e, want, fn)()
			require.ErrorContains(s, err, want)
			require.ErrorIs(s, err, durable.ErrInvalid)
		}
		assert.Zero(s, m.count())
		require.NoError(s, s.run(e, call(5, durable.ThroughBy(rate, self), durable.Through(places), durable.Through(places)), durable.OnQueue(rate)))
	})
}

// refusing is a task that is refused until an instant.
func (m *meter) refusing(until time.Time, d time.Duration, refusals *atomic.Int64, opts ...durable.TaskOption) *durable.Task[int, int] {
	return durable.NewTask("ask", func(_ context.Context, n int) (int, error) {
		refused := time.Now().Before(until)
		if !refused {
			m.note(n)
		}
		if time.Sleep(10 * time.Millisecond); refused {
			refusals.Add(1)
			return 0, durable.Throttled(errBoom, d)
		}
		return n, nil
	}, append(opts, once)...)
}

func TestThrottledHoldsBackTheTaskAndComesBackGradually(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		var refusals atomic.Int64
		start := time.Now()
		require.NoError(s, s.run(s.engine(), over(m.refusing(start.Add(20*time.Second), 8*time.Second, &refusals), 500, durable.Concurrency(64))))
		assert.EqualValues(s, 64+2, refusals.Load(), "after the first, one call tries for all")
		assert.Equal(s, 3, strings.Count(s.logged(), "\n"), s.logged())
		assert.WithinDuration(s, start.Add(24*time.Second), m.at[0], 100*time.Millisecond)
		assert.WithinDuration(s, start.Add(28*time.Second), m.at[15], 100*time.Millisecond)
		assert.Less(s, time.Since(start), 34*time.Second)
	})
}

func TestThrottledHoldsBackItsQueuesInEveryProcess(t *testing.T) {
	virtually(t, func(s *site) {
		var m, bystander meter
		var refusals atomic.Int64
		q, start, e, other := durable.Through(durable.NewQueue("q")), time.Now(), s.engine(), s.engine()
		refused := s.launch(e, "refused", over(m.refusing(start.Add(time.Second), time.Minute, &refusals, q), 1))
		time.Sleep(time.Second)
		queues, err := other.Queues(s.ctx)
		require.NoError(s, err)
		assert.WithinDuration(s, start.Add(time.Minute), queues[0].ThrottledUntil, time.Second)
		step := s.steps(other, "refused")[0]
		assert.Equal(s, []any{durable.StepStatusRetrying, "boom"}, []any{step.Status, step.Attempts[0].Error})

		require.NoError(s, s.run(other, over(bystander.task(0, q), 8, durable.Concurrency(8))))
		assert.WithinDuration(s, start.Add(60*time.Second), bystander.at[0], 100*time.Millisecond)
		assert.WithinDuration(s, start.Add(66*time.Second), bystander.at[7], 100*time.Millisecond)
		require.NoError(s, refused())
	})
}

func TestThrottlingOutlastsARestartAndEndsAfterADay(t *testing.T) {
	virtually(t, func(s *site) {
		var m meter
		var refusals atomic.Int64
		start, e := time.Now(), s.engine()
		batch := over(m.refusing(start.Add(1000*time.Hour), time.Hour, &refusals), 2)
		stopped := s.launch(e, "run", batch)
		time.Sleep(time.Minute)
		require.NoError(s, e.Close())
		require.ErrorIs(s, stopped(), durable.ErrInterrupted)

		e = s.engine()
		resumed := s.launch(e, "run", batch)
		time.Sleep(time.Minute)
		sibling := s.launch(e, "sibling", batch)
		time.Sleep(time.Minute)
		synctest.Wait()
		assert.EqualValues(s, 1, refusals.Load())
		require.NoError(s, e.Cancel(s.ctx, "sibling", "enough"))
		require.ErrorIs(s, sibling(), durable.ErrCancelled)
		require.ErrorIs(s, resumed(), errBoom)
		assert.WithinDuration(s, start.Add(24*time.Hour), time.Now(), time.Minute)
	})
}
