package durable_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// after returns a branch whose one step takes d and gives the branch's name or err.
func (s *site) after(name string, into *string, d time.Duration, err error) durable.Branch {
	return durable.NewBranch(name, into, func(ctx context.Context) (string, error) {
		return durable.Step(ctx, "work", func(ctx context.Context) (string, error) {
			if stopped := durable.Sleep(ctx, d); stopped != nil {
				return "", stopped
			}
			s.note(name)
			return name, err
		}, once)
	})
}

func TestParallel(t *testing.T) {
	for name, c := range map[string]struct {
		opt  durable.ParallelOption
		slow string
	}{"fails fast": {nil, ""}, "keeps going": {durable.KeepGoing(), "slow"}} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				var n int
				var slow string
				err := s.run(s.engine(), func(ctx context.Context) error {
					return durable.Parallel(ctx, "p", []durable.Branch{
						durable.NewBranch("number", &n, func(ctx context.Context) (int, error) { return returns(ctx, s, "work", 7) }),
						s.after("bad", nil, time.Second, errBoom),
						s.after("slow", &slow, time.Hour, nil),
					}, c.opt)
				})
				failures, _ := errors.AsType[*durable.LoopError](err)
				require.Len(s, failures.Failed, 1)
				assert.Equal(s, "bad", failures.Failed[0].Key)
				assert.Equal(s, 7, n)
				assert.Equal(s, c.slow, slow)
			})
		})
	}
}

func TestRaceHasTheSameWinnerOnReplay(t *testing.T) {
	virtually(t, func(s *site) {
		race := func(a, b time.Duration) func(context.Context) error {
			return func(ctx context.Context) error {
				var got string
				winner, err := durable.Race(ctx, "r", []durable.Branch{
					s.after("a", &got, a, nil), s.after("b", &got, b, nil), s.after("bad", &got, 0, errBoom),
				})
				assert.Equal(s, []string{"b", "b"}, []string{winner, got})
				return err
			}
		}
		s.partly(s.engine(), race(time.Hour, time.Second))
		require.NoError(s, s.run(s.engine(), race(0, time.Hour)))
		assert.Equal(s, []string{"bad", "b"}, s.ran())
		assert.Empty(s, s.logged())
	})
}

func TestBranchErrors(t *testing.T) {
	virtually(t, func(s *site) {
		check := func(ctx context.Context) error {
			bad := s.after("bad", nil, 0, errBoom)
			assert.ErrorContains(s, errOf(durable.Race(ctx, "r", []durable.Branch{bad, s.after("worse", nil, 0, errBoom)})), "2 of 2")
			assert.ErrorIs(s, errOf(durable.Race(ctx, "r", nil)), durable.ErrInvalid)
			assert.ErrorContains(s, durable.Parallel(ctx, "p", []durable.Branch{bad, bad}), "two branches")
			assert.ErrorIs(s, durable.Parallel(ctx, "p", []durable.Branch{{}}), durable.ErrInvalid)
			assert.NoError(s, durable.Parallel(ctx, "p", nil))
			return durable.Parallel(ctx, "p", []durable.Branch{
				s.after("slow", nil, time.Hour, nil),
				durable.NewBranch("panics", nil, func(context.Context) (int, error) { panic("oops") }),
			})
		}
		assert.ErrorContains(s, check(s.ctx), "oops")
		assert.ErrorIs(s, s.run(s.engine(), check), durable.ErrBlocked)
		assert.NotContains(s, s.ran(), "slow")
	})
}
