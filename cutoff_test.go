package durable_test

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// wakeThrice has a worker execute a run that goes on after the error of fn, and then
// waits for three signals. It requires that the wakes run nothing and see the same
// error, and returns what ran before them.
func (s *site) wakeThrice(fn func(context.Context) error, opts ...durable.ServeOption) []string {
	s.Helper()
	errs := make(chan error, 10)
	e, w := s.engine(), flow(func(ctx context.Context) error {
		errs <- fn(ctx)
		return inTurn(awaitPing, awaitPing, awaitPing)(ctx)
	})
	s.serve(e, append(opts, w)...)
	s.start(e, w)
	pass(time.Minute)
	before := s.ran()
	for len(errs) > 1 {
		assert.ErrorIs(s, <-errs, durable.ErrInterrupted) // An execution that is suspended inside fn gets the error of that.
	}
	first := <-errs
	require.Error(s, first)
	for range 3 {
		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		pass(time.Minute)
		require.Empty(s, s.ran())
	}
	s.is(e, "run", durable.StatusCompleted)
	require.NotEmpty(s, errs, "the run was never replayed")
	for len(errs) > 0 {
		assert.EqualError(s, <-errs, first.Error())
	}
	return before
}

func TestItemsThatADeadlineCutOffStayCutOff(t *testing.T) {
	for name, c := range map[string]struct {
		work func(context.Context) error
		out  []int
	}{
		"items that heed their context": {sleeps(2 * time.Second), []int{1, 0, 0, 0, 0, 0, 0, 0, 0}},
		"items that do not":             {func(context.Context) error { time.Sleep(2 * time.Second); return nil }, []int{1, 2, 0, 0, 0, 0, 0, 0, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				slow := durable.NewTask("slow", func(ctx context.Context, i int) (int, error) {
					s.note(strconv.Itoa(i))
					return i, c.work(ctx)
				}, once)
				assert.Equal(s, []string{"1", "2"}, s.wakeThrice(func(ctx context.Context) error {
					ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
					defer cancel()
					out, err := slow.Map(ctx, []int{1, 2, 3, 4, 5, 6, 7, 8, 9})
					assert.Equal(s, c.out, out)
					assert.ErrorIs(s, err, context.DeadlineExceeded)
					return err
				}))
			})
		})
	}
}

func TestChildThatAFailureCalledOffStaysCalledOff(t *testing.T) {
	type part = func(context.Context) error
	parallel := func(name string, a, b part) part {
		return func(ctx context.Context) error {
			return durable.Parallel(ctx, name, []durable.Branch{branch("a", a), branch("b", b)})
		}
	}
	for name, beside := range map[string]func(child, failing part) part{
		"in an errgroup": func(child, failing part) part {
			return func(ctx context.Context) error {
				g, ctx := errgroup.WithContext(ctx)
				g.Go(func() error { return child(ctx) })
				g.Go(func() error { return failing(ctx) })
				return g.Wait()
			}
		},
		"in a Parallel": func(child, failing part) part { return parallel("both", child, failing) },
		"beside a nested Parallel": func(child, failing part) part {
			return parallel("outer", child, parallel("inner", failing, takes("long", time.Hour, nil)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				child := anonymous("child", inTurn(s.booking("room"), sleeps(time.Hour)))
				// On a replay, the child's call comes before the recorded failure.
				dawdle := func(context.Context) error { time.Sleep(100 * time.Millisecond); return nil }
				ran := s.wakeThrice(beside(calling(child), inTurn(dawdle, takes("pay", 5*time.Second, errBoom))), child)
				assert.Equal(s, []string{"book room", "unbook room"}, ran)
			})
		})
	}
}
