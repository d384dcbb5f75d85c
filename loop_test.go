package durable_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

type looper func(ctx context.Context, items []string, opts ...durable.LoopOption) ([]string, error)

// bothLoops runs a test with Map and with ForEach over the task upper.
func bothLoops(t *testing.T, test func(*site, looper)) {
	t.Parallel()
	t.Run("Map", func(t *testing.T) { everyStore(t, func(s *site) { test(s, s.upper().Map) }) })
	t.Run("ForEach", func(t *testing.T) {
		everyStore(t, func(s *site) {
			test(s, func(ctx context.Context, items []string, opts ...durable.LoopOption) ([]string, error) {
				return durable.ForEach(ctx, "upper", items, func(ctx context.Context, in string) (string, error) {
					return durable.Step(ctx, "one", func(ctx context.Context) (string, error) { return s.upper().Call(ctx, in) }, once)
				}, opts...)
			})
		})
	})
}

func (l looper) into(out *[]string, list string, opts ...durable.LoopOption) func(context.Context) error {
	return func(ctx context.Context) (err error) {
		*out, err = l(ctx, strings.Fields(list), opts...)
		return err
	}
}

var byItself = durable.KeyBy(func(s string) string { return s })

func TestListMayGrowShrinkAndBeReordered(t *testing.T) {
	bothLoops(t, func(s *site, loop looper) {
		e, out := s.engine(), []string(nil)
		s.partly(e, loop.into(&out, "a b a c"))
		require.Equal(s, []string{"a", "b", "a", "c"}, s.ran())
		require.NoError(s, s.run(e, loop.into(&out, "new c a a a", durable.Concurrency(3))))
		assert.Equal(s, []string{"NEW", "C", "A", "A", "A"}, out)
		assert.ElementsMatch(s, []string{"new", "a"}, s.ran())
		assert.Equal(s, []durable.Progress{{Loop: "upper", Done: 5, Replayed: 3, Total: 5, Ended: true}}, s.get(e, "run").Progress)
	})
}

func TestListWithNoneOfTheRecordedItems(t *testing.T) {
	bothLoops(t, func(s *site, loop looper) {
		e, out := s.engine(), []string(nil)
		s.partly(e, loop.into(&out, "a b"))
		require.ErrorIs(s, s.run(e, loop.into(&out, "x y z")), durable.ErrInputChanged)
		for range 2 {
			s.partly(e, loop.into(&out, "x y z", durable.OnInputChange(durable.Reuse)))
			assert.Equal(s, []string{"A", "B", "Z"}, out)
		}
		s.partly(e, loop.into(&out, "p", durable.OnInputChange(durable.Reset)))
		s.partly(e, loop.into(&out, "q", byItself))
		assert.Equal(s, []string{"a", "b", "z", "p", "q"}, s.ran())
	})
}

func TestBadLoopsRunNoItem(t *testing.T) {
	bothLoops(t, func(s *site, loop looper) {
		require.NoError(s, s.run(s.engine(), func(ctx context.Context) error {
			for want, opt := range map[string]durable.LoopOption{
				`duplicate key "a"`:   byItself,
				"func(string) string": durable.KeyBy(strconv.Itoa),
				"not nil":             durable.KeyBy[string](nil),
				"Concurrency(0)":      durable.Concurrency(0),
				"limit is 4096":       durable.KeyBy(func(string) string { return strings.Repeat("x", 5000) }),
			} {
				_, err := loop(ctx, []string{"a", "b", "a"}, opt)
				assert.ErrorIs(s, err, durable.ErrInvalid)
				assert.ErrorContains(s, err, want)
			}
			assert.ErrorContains(s, errOf(durable.ForEach(ctx, "l", []int{1}, func(context.Context, int) (int, error) { return 0, nil }, once)), "for a step")
			return nil
		}))
		assert.Empty(s, s.ran())
	})
}

func TestKeepGoingListsAndRetriesOnlyTheFailedItems(t *testing.T) {
	bothLoops(t, func(s *site, loop looper) {
		e, out := s.engine(), []string(nil)
		fn := loop.into(&out, "a bad1 b bad2 bad3 bad4 bad5", durable.KeepGoing(), durable.Concurrency(4))
		err := s.run(e, fn)
		assert.Equal(s, []string{"A", "", "B", "", "", "", ""}, out)
		assert.Regexp(s, `^durable: 5 of 7 in "upper" failed; 5: .*boom, such as items 2 \("bad1"\), 4 \("bad2"\), 5 \("bad3"\)$`, err)
		for _, err := range []error{err, s.get(e, "run").Err} {
			failures, _ := errors.AsType[*durable.LoopError](err)
			require.Len(s, failures.Failed, 5)
			assert.Equal(s, "bad5", failures.Failed[4].Key)
			assert.ErrorIs(s, failures.Failed[4].Err, errBoom)
		}
		s.ran()
		require.Error(s, s.run(e, fn))
		assert.ElementsMatch(s, []string{"bad1", "bad2", "bad3", "bad4", "bad5"}, s.ran())
	})
}

func TestRetryReopensACompletedRunWithFailedItems(t *testing.T) {
	bothLoops(t, func(s *site, loop looper) {
		e, out := s.engine(), []string(nil)
		fn := func(list string) func(context.Context) error {
			return func(ctx context.Context) error {
				_ = s.do(ctx, "handled", errBoom)
				_ = loop.into(&out, list, durable.KeepGoing(), durable.KeyBy(func(s string) string { return s[len(s)-1:] }))(ctx)
				return nil
			}
		}
		require.NoError(s, s.run(e, fn("a1 bad2")))
		assert.Equal(s, 1, s.get(e, "run").FailedItems)
		require.NoError(s, e.Retry(s.ctx, "run"))
		require.NoError(s, s.run(e, fn("a1 mended2")))
		assert.Equal(s, []string{"handled", "a1", "bad2", "mended2"}, s.ran())
		assert.ErrorIs(s, e.Retry(s.ctx, "run"), durable.ErrFinished)
	})
}

func TestLoopsOutsideARun(t *testing.T) {
	bothLoops(t, func(s *site, loop looper) {
		out, err := loop(s.ctx, []string{"a", "bad", "c"}, durable.KeepGoing(), durable.Concurrency(2))
		assert.ErrorIs(s, err, errBoom)
		assert.Equal(s, []string{"A", "", "C"}, out)
		assert.ErrorContains(s, errOf(durable.ForEach(s.ctx, "l", []int{1, 2}, func(context.Context, int) (int, error) { panic("oops") }, durable.Concurrency(2))), "oops")
	})
}

func TestFirstFailureStopsNewItemsAndLetsOthersFinish(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		task := durable.NewTask("t", func(ctx context.Context, i int) (int, error) {
			s.note(fmt.Sprint(i))
			if time.Sleep(time.Duration(i) * time.Second); i == 1 {
				return 0, errBoom
			}
			return i, ctx.Err()
		}, once)
		fn := func(ctx context.Context) error {
			out, err := task.Map(ctx, []int{1, 2, 3, 4, 5}, durable.Concurrency(3))
			assert.Equal(s, []int{0, 2, 3, 0, 0}, out)
			assert.ErrorIs(s, err, errBoom)
			return nil
		}
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.ElementsMatch(s, []string{"1", "2", "3"}, s.ran())
	})
}

func numbers(n int) iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for i := 0; i < n && yield(strconv.Itoa(i), i); i++ {
		}
	}
}

func TestStreamKeepsToItsConcurrencyAndReadsNoFurtherAhead(t *testing.T) {
	virtually(t, func(s *site) {
		var inside, ahead gauge
		e, sum := s.engine(), 0
		fn := func(ctx context.Context) error {
			sum = 0
			return durable.ForEachSeq(ctx, "l", func(yield func(string, func()) bool) {
				for key := range numbers(200) {
					yield(key, ahead.enter())
				}
			}, func(ctx context.Context, done func()) (int, error) {
				defer done()
				return durable.Step(ctx, "x", func(context.Context) (int, error) {
					defer inside.enter()()
					s.note("x")
					time.Sleep(time.Millisecond)
					return 1, nil
				})
			}, func(_ string, n int) error { sum += n; return nil }, durable.Concurrency(8))
		}
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Equal(s, []int{200, 200, 8, 9}, []int{sum, len(s.ran()), inside.most, ahead.most})
		assert.Equal(s, durable.Progress{Loop: "l", Done: 200, Replayed: 200, Total: 200, Ended: true}, s.get(e, "run").Progress[0])
	})
}

func TestStreamMayCallStepsAndRefusesARepeatedKey(t *testing.T) {
	everyStore(t, func(s *site) {
		fn := func(ctx context.Context) error {
			return s.upper().MapSeq(ctx, func(yield func(string, string) bool) {
				for _, key := range []string{"a", "b", "a", "c"} {
					if durable.Sleep(ctx, 0) != nil || !yield(key, key) {
						return
					}
				}
			}, nil, durable.Concurrency(2))
		}
		for range 2 { // The second time, the key is one with a record.
			assert.ErrorContains(s, s.run(s.engine(), fn), `item 2 has the duplicate key "a"`)
		}
		assert.ElementsMatch(s, []string{"a", "b"}, s.ran())
	})
}

func TestLoopsNestAndAreNumbered(t *testing.T) {
	everyStore(t, func(s *site) {
		fn := func(ctx context.Context) error {
			for range 2 {
				out, err := durable.ForEach(ctx, "rows", []string{"r/1", "r2"}, func(ctx context.Context, _ string) ([]string, error) {
					return s.upper().Map(ctx, []string{"x", "y"}, byItself, durable.Concurrency(2))
				}, byItself, durable.Concurrency(2))
				require.NoError(s, err)
				assert.Equal(s, [][]string{{"X", "Y"}, {"X", "Y"}}, out)
			}
			return nil
		}
		e := s.engine()
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		assert.Len(s, s.ran(), 8)
		var names []string
		for _, step := range s.steps(e, "run") {
			names = append(names, step.Name)
		}
		assert.Subset(s, names, []string{"rows/r/1/upper/x", "rows#2/r2/upper/y"})
	})
}

func TestProgressIsReadElsewhereAtNoCommitPerItem(t *testing.T) {
	virtually(t, func(s *site) {
		e, st := s.plainEngine()
		task := durable.NewTask("t", func(_ context.Context, i int) (int, error) {
			if i == 100 {
				time.Sleep(time.Hour)
			}
			return i, nil
		})
		done := background(func() error {
			return s.run(e, func(ctx context.Context) error { return task.MapSeq(ctx, numbers(101), nil) })
		})
		time.Sleep(time.Second)
		synctest.Wait()
		assert.Equal(s, []durable.Progress{{Loop: "t", Done: 100, Total: -1}}, s.get(s.engine(), "run").Progress)
		require.NoError(s, done())
		assert.EqualValues(s, 103, st.commits.Load())
	})
}

func TestPanicInAnItemBlocksTheRun(t *testing.T) {
	everyStore(t, func(s *site) {
		for _, concurrency := range []int{1, 4} {
			err := s.run(s.engine(), func(ctx context.Context) error {
				_, _ = durable.ForEach(ctx, "l", []int{1, 2}, func(context.Context, int) (int, error) { panic("oops") }, durable.Concurrency(concurrency))
				return nil
			})
			assert.ErrorIs(s, err, durable.ErrBlocked)
			assert.ErrorContains(s, err, "oops")
		}
	})
}

// slowly yields numbers with a pause after each, in which a quick item ends.
func slowly(count int) iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for n := 0; n < count && yield(fmt.Sprint(n), n); n++ {
			time.Sleep(time.Millisecond)
		}
	}
}

func TestItemInFlightAtAStopRunsAgainThoughAnotherFailsAtOnce(t *testing.T) {
	virtually(t, func(s *site) {
		e, resumed := s.engine(), false
		ctx, interrupt := context.WithTimeout(s.ctx, time.Second)
		defer interrupt()
		task := durable.NewTask("t", func(ctx context.Context, n int) (int, error) {
			if s.note(fmt.Sprint(n)); !resumed {
				<-ctx.Done()
			}
			return 0, errBoom
		}, once)
		w := flow(func(ctx context.Context) error {
			return cmp.Or(s.do(ctx, "first", nil), task.MapSeq(ctx, slowly(4), nil, durable.Concurrency(2)))
		})
		require.ErrorIs(s, errOf(w.Run(ctx, e, none{})), durable.ErrInterrupted)
		assert.Equal(s, []string{"first", "0", "1"}, s.ran())
		resumed = true
		require.ErrorIs(s, errOf(w.Run(s.ctx, e, none{})), errBoom)
		assert.Equal(s, []string{"0", "1"}, s.ran())
	})
}
