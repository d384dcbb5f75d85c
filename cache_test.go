package durable_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

// day maps a task over words in a run of its own, and returns what ran.
func (s *site) day(e *durable.Engine, task *durable.Task[string, string], words string) string {
	s.Helper()
	_ = s.run(e, func(ctx context.Context) error {
		got, _ := task.Map(ctx, strings.Fields(words), durable.KeepGoing())
		assert.Equal(s, strings.ReplaceAll(strings.ToUpper(words), "BAD", ""), strings.Join(got, " "))
		return nil
	}, durable.RestartIfDone())
	return strings.Join(s.ran(), " ")
}

func TestCacheKeepsResultsByTaskVersionAndInput(t *testing.T) {
	everyStore(t, func(s *site) {
		e, v1, large := s.engine(), s.upper(durable.Cache("1", 0)), strings.Repeat("x", 5000)
		assert.Equal(s, "a b bad "+large, s.day(e, v1, "a b a bad "+large))
		require.NoError(s, e.Delete(s.ctx, "run"))
		assert.Equal(s, "c bad", s.day(s.engine(), v1, "b c bad "+large))
		assert.Equal(s, []bool{true, false}, []bool{s.steps(e, "run")[0].Cached, s.steps(e, "run")[1].Cached})
		assert.Equal(s, "a", s.day(e, s.upper(durable.Cache("2", 0)), "a"))
		assert.Equal(s, "a", s.day(e, s.upper(), "a"))

		stats, err := e.CacheStats(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, []durable.CacheRecord{{Task: "upper", Version: "1", Entries: 4, Bytes: 5011}, {Task: "upper", Version: "2", Entries: 1, Bytes: 3}}, stats)
		for task, want := range map[string]int{"other\x00": 0, "upper": 5} {
			n, err := e.ClearCache(s.ctx, task)
			require.NoError(s, err)
			assert.Equal(s, want, n)
		}
		assert.Equal(s, "a", s.day(e, v1, "a"))
	})
}

func TestHitIsAnOrdinaryCheckpoint(t *testing.T) {
	virtually(t, func(s *site) {
		e, calls := s.engine(), 0
		task := durable.NewTask("count", func(context.Context, string) (int, error) { calls++; return calls, nil },
			durable.Cache("", time.Hour), durable.Through(durable.NewQueue("q", durable.Rate(1, 30*time.Minute))))
		expect := func(want int) func(context.Context) error {
			return func(ctx context.Context) error {
				got, err := task.Call(ctx, "in", durable.StepID(fmt.Sprint(want)))
				assert.Equal(s, want, got)
				return err
			}
		}
		start := time.Now()
		require.NoError(s, s.launch(e, "first", expect(1))())
		s.partly(e, expect(1))
		assert.Less(s, time.Since(start), time.Second, "a hit takes nothing of the rate")
		time.Sleep(time.Hour)
		require.NoError(s, s.launch(e, "later", expect(2))())
		require.NoError(s, s.run(e, expect(1)))
	})
}

func TestExpiredEntriesGo(t *testing.T) {
	virtually(t, func(s *site) {
		e, task := s.engine(), s.upper(durable.Cache("", time.Hour))
		entries := func() (n int) {
			stats, err := e.CacheStats(s.ctx)
			require.NoError(s, err)
			for _, each := range stats {
				n += each.Entries
			}
			return n
		}
		s.day(e, task, "a b c d e")
		time.Sleep(2 * time.Minute)
		assert.Equal(s, "a", s.day(e, s.upper(durable.Cache("", time.Minute)), "a"), "the reader's time counts too")
		time.Sleep(time.Hour)
		s.day(e, task, "f")
		assert.Equal(s, 4, entries())
		_, err := e.Prune(s.ctx, durable.PruneFilter{OlderThan: 1000 * time.Hour})
		require.NoError(s, err)
		assert.Equal(s, 1, entries())
	})
}

func TestEqualCallsInFlightShareAnExecution(t *testing.T) {
	virtually(t, func(s *site) {
		e, calls := s.engine(), 0
		task := durable.NewTask("slow", func(context.Context, int) ([]int, error) {
			time.Sleep(time.Second)
			if calls++; calls == 1 {
				return nil, errBoom
			}
			return []int{7}, nil
		}, durable.Cache("", 0), once)
		var waits []func() error
		for i := range 10 {
			waits = append(waits, s.launch(e, fmt.Sprint(i), func(ctx context.Context) error {
				got, err := task.Call(ctx, 1)
				if err == nil {
					assert.Equal(s, []int{7}, got)
					got[0]++ // Each has its own.
				}
				return err
			}))
		}
		failed := 0
		for _, wait := range waits {
			if errors.Is(wait(), errBoom) {
				failed++
			}
		}
		assert.Equal(s, []int{1, 2}, []int{failed, calls})
	})
}

func TestCacheTellsApartWhatAResultDependsOn(t *testing.T) {
	virtually(t, func(s *site) {
		e, cache := s.engine(), durable.Cache("", 0)
		type narrow struct{ A int }
		type wide struct{ A, B int }
		for i := range 2 {
			require.NoError(s, s.launch(e, fmt.Sprint(i), func(ctx context.Context) error {
				_, err := durable.Step(ctx, "shape", func(context.Context) (narrow, error) { return narrow{1}, nil }, cache, durable.StepID("x"))
				got, _ := durable.Step(durable.Scope(ctx, "new"), "shape", func(context.Context) (wide, error) { return wide{1, 2}, nil }, cache, durable.StepID("x"))
				assert.Equal(s, wide{1, 2}, got)
				durable.Compensate(ctx, s.upper(cache), "undo")
				return errors.Join(err, s.do(ctx, "id", nil, cache, durable.StepID("a")), s.do(ctx, "id", nil, cache, durable.StepID(fmt.Sprint(i))),
					s.do(ctx, "depends", nil, cache, durable.DependsOn(i/2)), errOf(s.upper(cache).Call(ctx, "in", durable.DependsOn(i))))
			})())
		}
		assert.Equal(s, []string{"id", "id", "depends", "in", "id", "in"}, s.ran())
		for i := range 2 {
			require.ErrorIs(s, s.launch(e, fmt.Sprint("saga", i), func(ctx context.Context) error {
				durable.Compensate(ctx, s.upper(cache), "in")
				return errBoom
			})(), errBoom)
		}
		assert.Equal(s, []string{"in", "in"}, s.ran(), "an undo always runs")
	})
}

func TestWhereCacheIsRefused(t *testing.T) {
	virtually(t, func(s *site) {
		cache := durable.Cache("", 0)
		require.NoError(s, s.run(s.engine(), func(ctx context.Context) error {
			for want, err := range map[string]error{
				"AtMostOnce guards": errOf(s.upper(cache).Call(ctx, "a", durable.AtMostOnce())),
				"choose one":        errOf(s.upper(durable.AtMostOnce()).Map(ctx, []string{"a"}, cache)),
				"and no input":      s.do(ctx, "step", nil, cache),
				"negative time":     errOf(s.upper(durable.Cache("", -1)).Call(ctx, "a")),
				"is not text":       errOf(s.upper(durable.Cache("\xff", 0)).Call(ctx, "a")),
				"leave out its":     errOf(durable.TxStep(ctx, "tx", func(context.Context, *sql.Tx) (int, error) { return 0, nil }, cache, durable.StepID("a"))),
				"be TaskDefaults":   errOf(durable.Open(":memory:", durable.TaskDefaults(cache))),
			} {
				require.ErrorContains(s, err, want)
				require.ErrorIs(s, err, durable.ErrInvalid)
			}
			return nil
		}))
		plain := s.engineOn(struct{ store.Store }{s.slowDisk()})
		require.ErrorIs(s, s.launch(plain, "plain", func(ctx context.Context) error { return errOf(s.upper(cache).Call(ctx, "a")) })(), errors.ErrUnsupported)
		assert.Empty(s, s.ran())
	})
}
