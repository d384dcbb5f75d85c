package durable_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

var (
	ping = durable.NewSignal[int]("ping")
	pong = durable.NewSignal[string]("pong")
)

func sleeps(d time.Duration) func(context.Context) error {
	return func(ctx context.Context) error { return durable.Sleep(ctx, d) }
}

// pings waits for n pings, and notes each.
func (s *site) pings(n int, opts ...durable.WaitOption) func(context.Context) error {
	return func(ctx context.Context) error {
		for range n {
			v, err := ping.Wait(ctx, opts...)
			if err == nil {
				err = s.do(ctx, fmt.Sprint(v), nil)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

func TestRestartSleepsOnlyTheRemainder(t *testing.T) {
	virtually(t, func(s *site) {
		start := time.Now()
		ctx, cancel := context.WithTimeout(s.ctx, 3*time.Hour)
		defer cancel()
		require.ErrorIs(s, errOf(flow(sleeps(8*time.Hour)).Run(ctx, s.engine(), none{})), durable.ErrInterrupted)
		require.NoError(s, s.run(s.engine(), sleeps(time.Minute)))
		assert.Equal(s, 8*time.Hour, time.Since(start))
	})
}

func TestSleepFollowsTheWallClockWhenTimersStandStill(t *testing.T) {
	t.Parallel()
	s := sqliteSite(t)
	e, w := s.engine(), named("served", sleeps(8*time.Hour))
	s.serve(e, w)
	h := s.start(e, w)
	here := background(func() error { return s.run(e, sleeps(8*time.Hour)) })
	s.untilStatus(e, "run", durable.StatusWaiting)
	s.untilStatus(e, "served", durable.StatusWaiting)
	durable.JumpClock(e, 9*time.Hour)
	require.NoError(t, here())
	require.NoError(t, wait(s, h))
}

func TestSignalsAreBufferedAndDeliveredInOrderOnceEach(t *testing.T) {
	everyStore(t, func(s *site) {
		sender := s.engine()
		assert.ErrorIs(s, ping.Send(s.ctx, sender, "run", 0), durable.ErrNotFound)
		require.NoError(s, ping.Send(s.ctx, sender, "run", 1, durable.KeepIfMissing()))
		s.partly(s.engine(), s.pings(0))
		for range 2 {
			require.NoError(s, ping.Send(s.ctx, sender, "run", 2, durable.DedupKey("k")))
		}
		s.partly(s.engine(), s.pings(1))

		e := s.engine()
		done := background(func() error { return s.run(e, s.pings(4)) })
		s.untilStatus(sender, "run", durable.StatusWaiting)
		require.NoError(s, ping.Send(s.ctx, sender, "run", 3))
		require.NoError(s, ping.Send(s.ctx, e, "run", 4))
		require.NoError(s, done())
		assert.Equal(s, []string{"1", "2", "3", "4"}, s.ran())
		assert.ErrorIs(s, ping.Send(s.ctx, sender, "run", 5), durable.ErrFinished)
		assert.NoError(s, ping.Send(s.ctx, sender, "run", 2, durable.DedupKey("k")))
	})
}

func TestSignalThatDoesNotFitIsPassedOver(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), flow(s.pings(1))
		h := s.start(e, w)
		assert.ErrorIs(s, e.SendJSON(s.ctx, "run", "ping", json.RawMessage(`{`)), durable.ErrInvalid)
		assert.ErrorIs(s, e.SendJSON(s.ctx, "run", "$x", nil), durable.ErrInvalid)
		for _, payload := range []string{`"seven"`, " 7\r\n"} {
			require.NoError(s, e.SendJSON(s.ctx, "run", "ping", json.RawMessage(payload)))
		}
		require.NoError(s, e.Drain(s.ctx, w))
		require.NoError(s, wait(s, h))
		assert.Equal(s, []string{"7"}, s.ran())
		assert.Contains(s, s.steps(e, "run")[0].Attempts[0].Error, `"seven"`)
	})
}

func TestTimeoutIsACheckpointAndALateSignalIsKept(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		w := flow(func(ctx context.Context) error {
			if _, err := ping.Wait(ctx, durable.Timeout(72*time.Hour)); !errors.Is(err, durable.ErrTimeout) {
				return errors.Join(err, errBoom)
			}
			return errors.Join(durable.Sleep(ctx, time.Hour), s.pings(1)(ctx))
		})
		h := s.start(e, w)
		require.NoError(s, e.Drain(s.ctx, w))
		time.Sleep(100 * time.Hour) // No worker runs when the deadline passes.
		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		s.serve(e, w)
		require.NoError(s, wait(s, h))
		assert.Equal(s, []string{"1"}, s.ran())
	})
}

func TestWaitAnyAndWaitAll(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		w := flow(func(ctx context.Context) error {
			var n int
			var text string
			both := []durable.SignalCase{ping.Into(&n), pong.Into(&text)}
			name, err := durable.WaitAny(ctx, both)
			require.NoError(s, err)
			assert.Equal(s, "pong first 0", fmt.Sprint(name, " ", text, " ", n))
			if err := durable.WaitAll(ctx, both, durable.Timeout(time.Hour)); !errors.Is(err, durable.ErrTimeout) {
				return errors.Join(err, errBoom)
			}
			if err := durable.WaitAll(ctx, both); err != nil {
				return err
			}
			assert.Equal(s, "second 1", fmt.Sprint(text, " ", n))
			assert.ErrorIs(s, errOf(durable.WaitAny(ctx, nil)), durable.ErrInvalid)
			return nil
		})
		h := s.start(e, w)
		require.NoError(s, errors.Join(pong.Send(s.ctx, e, "run", "first"), ping.Send(s.ctx, e, "run", 1)))
		s.serve(e, w)
		time.Sleep(2 * time.Hour)
		require.NoError(s, pong.Send(s.ctx, e, "run", "second"))
		require.NoError(s, wait(s, h))
	})
}

func TestConcurrentWaitsEachGetTheirOwnSignal(t *testing.T) {
	everyStore(t, func(s *site) {
		e := s.engine()
		w := durable.NewWorkflow("w", func(ctx context.Context, n int) ([]int, error) {
			return durable.ForEach(ctx, "l", make([]none, n), func(ctx context.Context, _ none) (int, error) { return ping.Wait(ctx) }, durable.Concurrency(n))
		})
		s.serve(e, w)
		h, err := w.Start(s.ctx, e, 20)
		require.NoError(s, err)
		var sent []int
		for i := range 20 {
			require.NoError(s, ping.Send(s.ctx, e, h.ID(), i))
			sent = append(sent, i)
		}
		got, err := h.Wait(s.ctx)
		require.NoError(s, err)
		assert.ElementsMatch(s, sent, got)
	})
}

func TestSendInsideARunIsAStep(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), named("other", s.pings(2))
		s.start(e, w)
		fn := func(ctx context.Context) error {
			assert.ErrorIs(s, ping.Send(ctx, e, "nobody", 0), durable.ErrNotFound)
			return ping.Send(ctx, e, "other", 1)
		}
		s.partly(e, fn)
		require.NoError(s, s.run(e, fn))
		require.NoError(s, e.Drain(s.ctx, w))
		assert.Equal(s, []string{"1"}, s.ran())
	})
}

func TestPromptIsListedAndAnsweredOnce(t *testing.T) {
	everyStore(t, func(s *site) {
		e, operator := s.engine(), s.engine()
		w := durable.NewWorkflow("w", func(ctx context.Context, _ none) (string, error) {
			ok, err := durable.Approve(ctx, "pay", "Pay <b>€5</b>?", durable.Timeout(time.Hour))
			if !ok {
				return "", err
			}
			return durable.Ask(ctx, "why", "Why?", nil)
		})
		h, err := w.Start(s.ctx, e, none{})
		require.NoError(s, errors.Join(err, e.Drain(s.ctx, w)))

		open := all(s, operator.Prompts(s.ctx, ""))
		require.Len(s, open, 1)
		assert.Equal(s, []string{h.ID(), "Pay <b>€5</b>?"}, []string{open[0].RunID, open[0].Question})
		assert.WithinDuration(s, open[0].Asked.Add(time.Hour), open[0].Deadline, time.Millisecond)
		assert.ErrorContains(s, operator.Answer(s.ctx, h.ID(), "pay", "maybe"), `["approve" "reject"]`)
		require.NoError(s, operator.Answer(s.ctx, h.ID(), open[0].Step, "approve"))
		assert.ErrorIs(s, operator.Answer(s.ctx, h.ID(), "pay", "reject"), durable.ErrNotFound)
		assert.Empty(s, all(s, operator.Prompts(s.ctx, h.ID())))

		require.NoError(s, errors.Join(e.Drain(s.ctx, w), operator.Answer(s.ctx, h.ID(), "why", "because"), e.Drain(s.ctx, w)))
		out, err := h.Wait(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, "because", out)
	})
}

func TestRacesLoserLeavesNoWaitBehind(t *testing.T) {
	virtually(t, func(s *site) {
		e := s.engine()
		w := flow(func(ctx context.Context) error {
			return errors.Join(errOf(durable.Race(ctx, "r", []durable.Branch{
				durable.NewBranch("person", nil, func(ctx context.Context) (bool, error) { return durable.Approve(ctx, "ok", "OK?") }),
				durable.NewBranch("robot", nil, func(ctx context.Context) (int, error) { return ping.Wait(ctx) }),
			})), durable.Sleep(ctx, time.Hour))
		})
		s.serve(e, w)
		h := s.start(e, w)
		synctest.Wait()
		require.Len(s, all(s, e.Prompts(s.ctx, "")), 1)
		require.NoError(s, ping.Send(s.ctx, e, "run", 1))
		time.Sleep(time.Second)
		assert.Empty(s, all(s, e.Prompts(s.ctx, "")))
		require.NoError(s, wait(s, h))
	})
}
