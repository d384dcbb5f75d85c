package sched_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/testkit/rig"
	"github.com/durable/durable/store"
)

func TestFirstReasonForAHaltStays(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		require.ErrorIs(r, r.Run(func(ctx context.Context) error {
			s := runctx.From(ctx).Run.Sched
			first := s.Block(rig.ErrBroken)
			assert.Equal(r, first, s.StoreFailed(errors.New("later")))
			assert.Equal(r, first, s.Gate(ctx, &sched.Step{Exempt: true}, nil))
			return nil
		}), fault.ErrBlocked)
	})
}

func TestStoppedRunLetsOnlyExemptStepsThrough(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		require.ErrorIs(r, r.Run(func(ctx context.Context) error {
			s := runctx.From(ctx).Run.Sched
			s.Cancel("enough")
			assert.ErrorIs(r, s.Gate(r.Context(), new(sched.Step), nil), fault.ErrCancelled)
			assert.NoError(r, s.Gate(r.Context(), &sched.Step{Exempt: true}, nil))
			return nil
		}), fault.ErrCancelled)
	})
}

func TestWorkerSuspendsARunOnlyWhenEveryBranchWaitsLong(t *testing.T) {
	for shortest, want := range map[time.Duration]time.Duration{time.Minute: 0, time.Second / 2: time.Second / 2} {
		rig.Test(t, func(r rig.Rig) {
			start := time.Now()
			run, _, err := r.Engine.Store.Create(r.Context(), rig.Request(rig.ID, nil).Create(start, true))
			require.NoError(r, err)
			out := r.Engine.Execute(r.Context(), run, func(ctx context.Context) ([]byte, error) {
				scope := runctx.From(ctx)
				s := scope.Run.Sched
				g := sched.NewGroup(s, scope.Branch, 2)
				defer g.Close()
				for _, d := range []time.Duration{shortest, time.Hour} {
					g.Go(func() {
						step := &sched.Step{Branch: g.Inner}
						s.Enter(step)
						defer s.Leave(step)
						_ = s.Park(ctx, step, sched.Wait{Until: start.Add(d)}) // The outcome says how it went.
					})
				}
				return nil, nil
			}, execution.Setting{Host: sched.Host{Worker: &sched.Worker{Draining: r.Context()}}})
			assert.Equal(r, store.Waiting, out.Status)
			assert.Equal(r, want, time.Since(start))
		})
	}
}

func TestWaitsThatAreOverGoOnInTheOrderOfTheirEnds(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		began, order := time.Now().Add(-time.Hour), make(chan int, 3)
		require.NoError(r, r.Run(func(ctx context.Context) error {
			scope := runctx.From(ctx)
			s := scope.Run.Sched
			g := sched.NewGroup(s, scope.Branch, 3)
			defer g.Close()
			g.Compete(began)
			for _, minute := range []int{30, 10, 20} {
				g.Go(func() {
					step := &sched.Step{Branch: g.Inner}
					s.Enter(step)
					defer s.Leave(step)
					assert.NoError(r, s.Turn(ctx, step, began.Add(time.Duration(minute)*time.Minute), 0))
					order <- minute
				})
			}
			return nil
		}))
		assert.Equal(r, []int{10, 20, 30}, []int{<-order, <-order, <-order})
	})
}
