package durable_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// ticking returns a workflow that notes its tick, then takes d. Virtual time
// starts at midnight UTC on Saturday 1 January 2000.
func (s *site) ticking(layout string, d time.Duration) *durable.Workflow[none, none] {
	return named("w", func(ctx context.Context) error {
		return errors.Join(s.do(ctx, durable.Info(ctx).Tick.Format(layout), nil), durable.Sleep(ctx, d))
	})
}

func TestOverlapPolicies(t *testing.T) {
	for want, opt := range map[string]durable.ScheduleOption{
		"01 04 07":       nil,
		"01 02 04":       durable.QueueOne(),
		"01 02 04 05 07": durable.Concurrency(2),
	} {
		t.Run(want, func(t *testing.T) {
			virtually(t, func(s *site) {
				s.serve(s.engine(), s.ticking("04", 140*time.Second).Schedule("* * * * *", none{}, opt))
				time.Sleep(7*time.Minute + time.Second)
				assert.Equal(s, want, strings.Join(s.ran(), " "))
			})
		})
	}
}

func TestMissedTicks(t *testing.T) {
	for want, opt := range map[string]durable.ScheduleOption{"01:20": nil, "": durable.CatchUp(0), "01:18 01:19 01:20": durable.CatchUp(3)} {
		for _, how := range []string{"restart", "laptop"} {
			t.Run(how+" "+want, func(t *testing.T) {
				virtually(t, func(s *site) {
					const away = 80*time.Minute + 40*time.Second
					e, schedule := s.engine(), s.ticking("15:04", 0).Schedule("* * * * *", none{}, opt)
					if how == "restart" {
						require.NoError(s, e.Drain(s.ctx, schedule))
						time.Sleep(away)
						require.NoError(s, s.engine().Drain(s.ctx, schedule))
					} else {
						s.serve(e, schedule)
						time.Sleep(time.Second)
						durable.JumpClock(e, away)
						time.Sleep(10 * time.Second)
					}
					assert.Equal(s, want, strings.Join(s.ran(), " "))
				})
			})
		}
	}
}

func TestWeeklyScheduleInTwoProcessesThatRestartDaily(t *testing.T) {
	virtually(t, func(s *site) {
		schedule := s.ticking("Jan 2", 0).Schedule("0 9 * * MON", none{})
		for range 18 {
			a, b := s.engine(), s.engine()
			stopA, stopB := s.serve(a, schedule), s.serve(b, schedule)
			time.Sleep(24 * time.Hour)
			require.NoError(s, errors.Join(stopA(), stopB(), a.Close(), b.Close()))
		}
		assert.Equal(s, []string{"Jan 3", "Jan 10", "Jan 17"}, s.ran())
	})
}

func TestDailyScheduleFiresOnceOnTheDaysThatClocksChange(t *testing.T) {
	virtually(t, func(s *site) {
		w := s.ticking("Jan 2", 0)
		for _, day := range []time.Time{time.Date(2000, 4, 1, 0, 0, 0, 0, time.UTC), time.Date(2000, 10, 28, 0, 0, 0, 0, time.UTC)} {
			time.Sleep(time.Until(day))
			zone, e := durable.TimeZone("America/New_York"), s.engine()
			stop := s.serve(e, w.Schedule("30 2 * * *", none{}, zone, durable.CatchUp(0)), w.Schedule("30 1 * * *", none{}, zone, durable.CatchUp(0)))
			time.Sleep(72 * time.Hour)
			require.NoError(s, errors.Join(stop(), e.Close()))
			var want []string
			for i := range 6 {
				want = append(want, day.AddDate(0, 0, i/2).Format("Jan 2"))
			}
			assert.Equal(s, want, s.ran())
		}
	})
}

func TestTickResumesAFailedRunThenDoesNewWork(t *testing.T) {
	virtually(t, func(s *site) {
		e, start := s.engine(), time.Now()
		w := named("etl", func(ctx context.Context) error {
			return errors.Join(s.do(ctx, "extract", nil), s.do(ctx, "load", map[bool]error{true: errBoom}[time.Since(start) < 36*time.Hour]))
		})
		stop := s.serve(e, w.Schedule("@daily", none{}, durable.ResumeFailed(), durable.ScheduleName("nightly")))
		time.Sleep(73 * time.Hour)
		require.NoError(s, stop())
		assert.Equal(s, []string{"extract", "load", "load", "extract", "load"}, s.ran())
		assert.Equal(s, []string{"nightly-20000104T000000Z", "nightly-20000102T000000Z"}, s.ids(e, durable.Filter{}))

		stored, err := e.Schedules(s.ctx)
		require.NoError(s, err)
		assert.Equal(s, []durable.ScheduleRecord{{
			Name: "nightly", Workflow: "etl", Spec: "@daily", Next: start.Add(96 * time.Hour).UTC(), LastRun: "nightly-20000104T000000Z",
		}}, stored)
		require.NoError(s, e.DeleteSchedule(s.ctx, "nightly"))
		assert.ErrorIs(s, e.DeleteSchedule(s.ctx, "nightly"), durable.ErrNotFound)
	})
}

func TestEachTickHasOneRunAcrossProcesses(t *testing.T) {
	everyStore(t, func(s *site) {
		w := s.ticking(time.RFC3339Nano, 0)
		schedule, e := w.Schedule("@every 50ms", none{}, durable.Concurrency(100)), s.engine()
		stopA, stopB := s.serve(e, schedule), s.serve(s.engine(), schedule)
		s.until("there are five ticks", func() bool { return len(s.ids(e, durable.Filter{})) >= 5 })
		require.NoError(s, errors.Join(stopA(), stopB(), e.Drain(s.ctx, w)))
		ticks := map[string]bool{}
		for _, tick := range s.ran() {
			require.False(s, ticks[tick])
			ticks[tick] = true
		}
		assert.Len(s, ticks, len(s.ids(e, durable.Filter{})))
	})
}
