package durable_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestRaceAfterAnOutageHasTheWinnerThatItWouldHaveHad(t *testing.T) {
	for name, c := range map[string]struct {
		signalAt, step time.Duration
		winner         string
	}{
		"early signal":            {time.Minute, 10 * time.Second, "signal"},
		"late signal":             {11 * time.Minute, 10 * time.Second, "timer"},
		"step that ends too late": {time.Minute, 15 * time.Minute, "timer"},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				w := durable.NewWorkflow("run", func(ctx context.Context, _ none) (string, error) {
					return durable.Race(ctx, "offer", []durable.Branch{
						branch("timer", sleeps(10*time.Minute)), branch("signal", inTurn(awaitPing, takes("accept", c.step, nil))),
					})
				}, durable.ID("run"))
				e := s.engine()
				h, err := w.Start(s.ctx, e, none{})
				require.NoError(s, err)
				require.NoError(s, e.Drain(s.ctx, w))
				pass(c.signalAt)
				require.NoError(s, ping.Send(s.ctx, e, "run", 1))
				pass(21*time.Minute - c.signalAt)

				s.serve(e, w)
				winner, err := h.Wait(s.ctx)
				require.NoError(s, err)
				assert.Equal(s, c.winner, winner)
			})
		})
	}
}

func TestQuestionThatAnOutageDelayedHasTheRestOfItsTime(t *testing.T) {
	for answerAfter, want := range map[time.Duration]string{8 * time.Minute: "signal", 10 * time.Minute: "timer"} {
		t.Run(want, func(t *testing.T) {
			virtually(t, func(s *site) {
				w := durable.NewWorkflow("run", func(ctx context.Context, _ none) (string, error) {
					return durable.Race(ctx, "offer", []durable.Branch{
						branch("timer", sleeps(10*time.Minute)), branch("signal", inTurn(sleeps(time.Minute), s.doing("ask"), awaitPing)),
					})
				}, durable.ID("run"))
				e := s.engine()
				h, err := w.Start(s.ctx, e, none{})
				require.NoError(s, err)
				require.NoError(s, e.Drain(s.ctx, w))
				pass(time.Hour)

				s.serve(e, w)
				pass(answerAfter)
				_ = ping.Send(s.ctx, e, "run", 1) // The run may have finished.
				winner, err := h.Wait(s.ctx)
				require.NoError(s, err)
				assert.Equal(s, want, winner)
			})
		})
	}
}

func TestTimerBeatsAChildThatSleepsLonger(t *testing.T) {
	virtually(t, func(s *site) {
		child := named("child", inTurn(sleeps(4*time.Minute), sleeps(11*time.Minute)))
		w := durable.NewWorkflow("run", func(ctx context.Context, _ none) (string, error) {
			return durable.Race(ctx, "offer", []durable.Branch{branch("timer", sleeps(10*time.Minute)), branch("child", calling(child))})
		})
		e, start := s.engine(), time.Now()
		s.serve(e, w, child)
		h, err := w.Start(s.ctx, e, none{})
		require.NoError(s, err)
		winner, err := h.Wait(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, "timer", winner)
		assert.Equal(s, 10*time.Minute, time.Since(start).Round(time.Minute))
	})
}

func TestSleepThatEndedInARaceIsOnDiskBeforeItsBranchGoesOn(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		require.NoError(s, s.run(e, func(ctx context.Context) error {
			return errOf(durable.Race(ctx, "race", []durable.Branch{durable.NewBranch("only", nil, func(ctx context.Context) (none, error) {
				err := durable.Sleep(ctx, time.Minute)
				assert.Equal(s, durable.StepStatusCompleted, s.steps(e, "run")[0].Status)
				return none{}, err
			})}))
		}))
	})
}
