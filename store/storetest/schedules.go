package storetest

import (
	"fmt"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

var scheduleCases = []testCase{
	{"Versions", scheduleVersions},
	{"CreatesRuns", scheduleCreatesRuns},
	{"Race", scheduleRace},
}

func (s *subject) setSchedule(name string, version int64, detail []byte, runs ...store.CreateRequest) bool {
	s.Helper()
	ok, err := need[store.Scheduler](s).SetSchedule(s.ctx, store.SetScheduleRequest{
		Schedule: store.Schedule{Name: name, Version: version, Detail: detail}, Runs: runs,
	})
	require.NoError(s, err)
	return ok
}

func (s *subject) schedules(name string) []store.Schedule {
	s.Helper()
	got, err := need[store.Scheduler](s).Schedules(s.ctx, store.SchedulesRequest{Name: name})
	require.NoError(s, err)
	return got
}

func scheduleVersions(s *subject) {
	require.Empty(s, s.schedules(""))
	one, p := []byte("1"), s.peer()
	require.False(s, s.setSchedule("b", 1, one))
	for _, name := range []string{"b", "a", "Z", oddText} {
		require.True(s, s.setSchedule(name, 0, one))
	}
	require.False(s, p.setSchedule("b", 0, []byte("2")))
	require.False(s, p.setSchedule("b", 2, []byte("2")))
	detail := oddJSON("schedule")
	require.True(s, p.setSchedule("b", 1, detail))
	scribble(detail)

	want := []store.Schedule{
		{Name: oddText, Version: 1, Detail: one},
		{Name: "Z", Version: 1, Detail: one},
		{Name: "a", Version: 1, Detail: one},
		{Name: "b", Version: 2, Detail: oddJSON("schedule")},
	}
	require.Equal(s, want, s.schedules(""))
	require.Equal(s, want[3:], p.schedules("b"))
	require.Empty(s, s.schedules("B"))

	require.False(s, s.setSchedule("b", 1, nil))
	require.True(s, s.setSchedule("b", 2, []byte{}))
	require.Equal(s, want[:3], p.schedules(""))
	require.False(s, s.setSchedule("b", 2, one))
	require.True(s, s.setSchedule("b", 0, one))
}

func scheduleCreatesRuns(s *subject) {
	need[store.Scheduler](s)
	s.create("taken", full)
	taken, tick := s.get("taken"), s.request("tick", full, owned)
	require.False(s, s.setSchedule("s", 7, []byte("1"), tick))
	require.Equal(s, []string{"taken"}, ids(s.list(store.RunsRequest{})))

	_, signals := s.Store.(store.Signaler)
	if signals {
		s.send(store.SendRequest{RunID: "tock", Keep: true})
	}
	require.True(s, s.setSchedule("s", 0, []byte("1"), s.request("taken"), tick, s.request("tock")))
	require.Equal(s, []string{"tock", "tick", "taken"}, ids(s.list(store.RunsRequest{})))
	s.sameRun(taken, s.get("taken"))
	run := s.get("tick")
	s.holds(tick.Spec, tick.State, run)
	require.False(s, run.Owned)
	require.NotZero(s, run.Epoch)
	if signals {
		require.Len(s, s.signals("tock", "go"), 1, "a kept signal reaches a scheduled run")
	}
}

func scheduleRace(s *subject) {
	schedulers := []store.Scheduler{need[store.Scheduler](s), need[store.Scheduler](s.peer())}
	for version := range int64(4) {
		var (
			runs    [6]store.CreateRequest
			winners atomic.Int32
		)
		for i := range runs {
			runs[i] = s.request(fmt.Sprint(version, "/", i))
		}
		together(len(runs), func(i int) {
			won, err := schedulers[i%2].SetSchedule(s.ctx, store.SetScheduleRequest{
				Schedule: store.Schedule{Name: "s", Version: version, Detail: fmt.Append(nil, i)}, Runs: runs[i : i+1],
			})
			if assert.NoError(s, err) && won {
				winners.Add(1)
			}
		})
		require.EqualValues(s, 1, winners.Load())
		stored := s.schedules("s")
		require.Len(s, stored, 1)
		prefix := fmt.Sprint(version, "/")
		require.Equal(s, []string{prefix + string(stored[0].Detail)}, ids(s.list(store.RunsRequest{IDPrefix: prefix})))
	}
}
