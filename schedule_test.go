package durable_test

import (
	"context"
	"errors"
	"fmt"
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

func (s *site) schedule(e *durable.Engine) durable.ScheduleRecord {
	s.Helper()
	stored, err := e.Schedules(s.ctx)
	require.NoError(s, err)
	require.Len(s, stored, 1)
	return stored[0]
}

// labelling returns a workflow that notes its input and the hour of its tick.
func (s *site) labelling(opts ...durable.WorkflowOption) *durable.Workflow[string, none] {
	return durable.NewWorkflow("w", func(ctx context.Context, in string) (none, error) {
		return none{}, s.do(ctx, in+durable.Info(ctx).Tick.Format("15"), nil)
	}, opts...)
}

func TestPausedScheduleOwesNothing(t *testing.T) {
	for _, served := range []bool{true, false} {
		t.Run(fmt.Sprint("served ", served), func(t *testing.T) {
			virtually(t, func(s *site) {
				e, schedule := s.engine(), s.ticking("15", 0).Schedule("@hourly", none{}, durable.CatchUp(5), durable.ScheduleName("s"))
				stop := s.serve(s.engine(), schedule)
				time.Sleep(90 * time.Minute)
				require.NoError(s, errors.Join(e.PauseSchedule(s.ctx, "s"), stop()))
				if served {
					s.serve(s.engine(), schedule)
				}
				time.Sleep(3 * time.Hour)
				assert.True(s, s.schedule(e).Paused)
				require.NoError(s, e.ResumeSchedule(s.ctx, "s"))
				assert.Equal(s, 5, s.schedule(e).Next.Hour())
				s.serve(s.engine(), schedule)
				time.Sleep(time.Hour)
				assert.Equal(s, []string{"01", "05"}, s.ran())

				_, err := e.TriggerSchedule(s.ctx, "other")
				for _, err := range []error{err, e.PauseSchedule(s.ctx, "other"), e.ResumeSchedule(s.ctx, "other")} {
					assert.ErrorIs(s, err, durable.ErrNotFound)
				}
			})
		})
	}
}

func TestTriggersWaitForRoomAndIgnoreAPause(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), named("w", func(ctx context.Context) error {
			note := func(context.Context) error {
				s.note(time.Now().UTC().Format("04"))
				return nil
			}
			return errors.Join(durable.Do(ctx, "note", note), durable.Sleep(ctx, 10*time.Minute))
		})
		schedule := w.Schedule("@yearly", none{}, durable.ScheduleName("s"))
		s.serve(s.engine(), schedule)
		s.serve(s.engine(), schedule)
		time.Sleep(time.Minute)
		require.NoError(s, e.PauseSchedule(s.ctx, "s"))
		first, err := e.TriggerSchedule(s.ctx, "s")
		require.NoError(s, err)
		second, err := e.TriggerSchedule(s.ctx, "s")
		require.NoError(s, err)
		time.Sleep(time.Minute)
		assert.Equal(s, 1, s.schedule(e).Queued)
		time.Sleep(time.Hour)
		assert.Equal(s, []string{"01", "11"}, s.ran())
		assert.Equal(s, []string{second, first}, s.ids(e, durable.Filter{}))
	})
}

func TestTriggersOutliveTheirProcessUpToALimit(t *testing.T) {
	virtually(t, func(s *site) {
		e, schedule := s.engine(), s.labelling().Schedule("@yearly", "a", durable.ScheduleName("s"), durable.Concurrency(50))
		require.NoError(s, e.Drain(s.ctx, schedule))
		for range 100 {
			_, err := e.TriggerSchedule(s.ctx, "s")
			require.NoError(s, err)
		}
		_, err := e.TriggerSchedule(s.ctx, "s")
		require.ErrorIs(s, err, durable.ErrInvalid)
		require.NoError(s, s.engine().Drain(s.ctx, schedule))
		assert.Len(s, s.ran(), 100)
	})
}

func TestTicksGoOnAfterAWrongClock(t *testing.T) {
	const year = 366 * 24 * time.Hour
	for name, c := range map[string]struct {
		jump, stay time.Duration
		want       string
	}{
		"a year ahead":             {year, time.Minute, "2000-01 2001-01 2000-02 2000-03 2000-04"},
		"a year ahead over a tick": {year, 11 * time.Minute, "2000-01 2001-01 2001-02 2000-02 2000-03 2000-04"},
		"two hours ahead":          {2 * time.Hour, time.Minute, "2000-01 2000-03 2000-02 2000-04"},
		"a year behind":            {-year, time.Minute, "2000-01 2000-02 2000-03 2000-04"},
		"an hour behind":           {-time.Hour, 11 * time.Minute, "2000-01 2000-02 2000-03 2000-04"},
	} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", restart ", restart), func(t *testing.T) {
				virtually(t, func(s *site) {
					// A run that starts under the wrong clock sleeps until a time of that clock.
					e, schedule := s.engine(), s.ticking("2006-15", 5*time.Minute).Schedule("@hourly", none{})
					stop := s.serve(e, schedule)
					jump := func(d time.Duration) {
						if restart {
							require.NoError(s, stop())
							defer func() { stop = s.serve(e, schedule) }()
						}
						durable.JumpClock(e, d)
						durable.PokeWorkers(e)
					}
					time.Sleep(110 * time.Minute)
					// With the first run gone, its ID cannot be what keeps its tick from being repeated.
					_, err := e.Prune(s.ctx, durable.PruneFilter{})
					require.NoError(s, err)
					jump(c.jump)
					time.Sleep(c.stay)
					jump(-c.jump)
					time.Sleep(160*time.Minute - c.stay)
					assert.Equal(s, c.want, strings.Join(s.ran(), " "))
				})
			})
		}
	}
}

func TestWorkersWithDifferentInputsEachGetEveryTick(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), s.labelling()
		for _, in := range []string{"a", "b", "a", "b"} {
			s.serve(s.engine(), w.Schedule("@hourly", in))
		}
		time.Sleep(150 * time.Minute)
		assert.ElementsMatch(s, []string{"a01", "b01", "a02", "b02"}, s.ran())
		assert.Equal(s, "w @hourly", s.schedule(e).Name)
		require.NoError(s, e.PauseSchedule(s.ctx, "w @hourly"))
		time.Sleep(time.Hour)
		assert.Empty(s, s.ran())
	})
}

func TestANewInputGoesOnFromTheOldOne(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), s.labelling()
		var want []string
		for hour := range 50 {
			in := fmt.Sprint(hour, "-")
			require.NoError(s, e.Drain(s.ctx, w.Schedule("@hourly", in)))
			want = append(want, fmt.Sprintf("%s%02d", in, hour%24))
			time.Sleep(time.Hour)
		}
		assert.Equal(s, want[1:], s.ran())
		assert.Equal(s, time.Now().UTC(), s.schedule(e).Next)
	})
}

func TestOneNameWithTwoInputsIsOneScheduleAndSaysSo(t *testing.T) {
	virtually(t, func(s *site) {
		w := s.labelling()
		s.serve(s.engine(), w.Schedule("@hourly", "a", durable.ScheduleName("s")))
		s.serve(s.engine(), w.Schedule("@hourly", "b", durable.ScheduleName("s")))
		time.Sleep(150 * time.Minute)
		assert.Len(s, s.ran(), 2)
		assert.Equal(s, 1, strings.Count(s.logged(), "another input"))
	})
}

func TestADayFieldThatCrontabReadsOtherwiseIsWarnedOf(t *testing.T) {
	virtually(t, func(s *site) {
		e, w := s.engine(), s.labelling()
		for _, spec := range []string{"0 0 1-31/2 * 1", "0 0 */2 * *", "0 0 * * */2", "*/5 */2 1 * 1", "@weekly", "@every 1h"} {
			require.NoError(s, e.Drain(s.ctx, w.Schedule(spec, "")))
		}
		assert.NotContains(s, s.logged(), "crontab")
		require.NoError(s, e.Drain(s.ctx, w.Schedule("0 0 */2 * 1", ""), w.Schedule("CRON_TZ=Asia/Tokyo 0 0 1 * */2", "")))
		assert.Equal(s, 2, strings.Count(s.logged(), "crontab"))
	})
}

func TestSetScheduleIsFiredByWhoeverServesItsWorkflow(t *testing.T) {
	virtually(t, func(s *site) {
		e, w, name := s.engine(), s.labelling(durable.OnQueue(durable.NewQueue("q"))), durable.ScheduleName("s")
		s.serve(s.engine(), w)
		s.serve(s.engine(), w)
		s.serve(s.engine(), named("other", func(context.Context) error { return nil }))
		time.Sleep(time.Minute)
		require.NoError(s, e.SetSchedule(s.ctx, w.Schedule("@hourly", "a", name)))
		assert.Equal(s, `"a"`, s.schedule(e).Input)
		time.Sleep(2 * time.Hour)
		require.NoError(s, e.SetSchedule(s.ctx, w.Schedule("30 * * * *", "b", name)))
		time.Sleep(time.Hour)
		_, err := e.TriggerSchedule(s.ctx, "s")
		require.NoError(s, err)
		time.Sleep(time.Minute)
		require.NoError(s, e.DeleteSchedule(s.ctx, "s"))
		time.Sleep(2 * time.Hour)
		assert.Equal(s, []string{"a01", "a02", "b02", "b03"}, s.ran())
		assert.Len(s, s.ids(e, durable.Filter{Queue: "q"}), 4)
		stored, err := e.Schedules(s.ctx)
		require.NoError(s, err)
		assert.Empty(s, stored)
	})
}

func TestSetScheduleOnEveryStore(t *testing.T) {
	everyStore(t, func(s *site) {
		e, w := s.engine(), s.labelling()
		require.NoError(s, e.SetSchedule(s.ctx, w.Schedule("@yearly", "a")))
		id, err := e.TriggerSchedule(s.ctx, "w @yearly")
		require.NoError(s, err)
		require.NoError(s, s.engine().Drain(s.ctx, w, w.Schedule("@yearly", "b", durable.ScheduleName("given"))))
		run, err := e.Get(s.ctx, id)
		require.NoError(s, err)
		assert.Equal(s, []string{`"a"`, "completed", "w @yearly"}, []string{string(run.Input), string(run.Status), run.Schedule})

		for text, schedule := range map[string]*durable.Schedule{
			"is empty":           nil,
			"never fire":         w.Schedule("0 0 30 2 *", ""),
			"the limit is":       w.Schedule("@daily", strings.Repeat("x", 256<<10)),
			"a worker was given": w.Schedule("@daily", "", durable.ScheduleName("given")),
			"another input":      w.Schedule("@yearly", "b"),
		} {
			err := e.SetSchedule(s.ctx, schedule)
			require.ErrorIs(s, err, durable.ErrInvalid)
			assert.ErrorContains(s, err, text)
		}
	})
}
