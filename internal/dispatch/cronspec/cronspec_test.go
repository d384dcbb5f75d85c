package cronspec

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const newYork = "America/New_York"

func at(t testing.TB, s string) time.Time {
	t.Helper()
	parsed, err := time.Parse(time.RFC3339, s)
	require.NoError(t, err)
	return parsed
}

func spec(t testing.TB, text, zone string) *Spec {
	t.Helper()
	s, err := Parse(text, zone)
	require.NoError(t, err)
	return s
}

func TestParseErrors(t *testing.T) {
	for _, c := range [][3]string{
		{"", "", "want five fields"},
		{"* * * * * *", "", "want five fields"},
		{"60 * * * *", "", "above maximum (59)"},
		{"*/0 * * * *", "", "positive number"},
		{", * * * *", "", "a field is empty"},
		{"@often", "", "unrecognized descriptor"},
		{"0 0 30 2 *", "", "can never fire"},
		{"0 0 31 4,6 *", newYork, "can never fire"},
		{"@every", "", "above zero"},
		{"@every 0s", "", "above zero"},
		{"@every -1m", "", "above zero"},
		{"@every 1d", "", `like "@every 90s"`},
		{"@daily", "Mars/Olympus", `unknown time zone "Mars/Olympus"`},
		{"TZ=UTC", "", "want five fields"},
		{"TZ=UTC TZ=UTC", "", "want five fields"},
		{"TZ= @daily", "", "names no time zone"},
		{"CRON_TZ=Asia/Tokyo @daily", newYork, "two time zones"},
	} {
		_, err := Parse(c[0], c[1])
		assert.ErrorContains(t, err, c[2], c[0])
	}
}

// Ticks are part of run IDs: these must not change.
func TestNext(t *testing.T) {
	// A spec, a zone, a start, and the ticks that follow it.
	for _, c := range [][]string{
		{"@daily", "", "2026-01-01T00:00:00Z", "2026-01-02T00:00:00Z"},
		{" CRON_TZ=Asia/Tokyo\t0 9 * * mon-fri", "", "2026-01-02T00:00:00Z", "2026-01-05T09:00:00+09:00"},
		{"0 0 * * 6-7", "", "2026-01-01T00:00:00Z", "2026-01-03T00:00:00Z", "2026-01-04T00:00:00Z", "2026-01-10T00:00:00Z"},
		{"0 0 * * 7", "", "2026-01-01T00:00:00Z", "2026-01-04T00:00:00Z"},
		{"0 0 30 2 mon", "", "2026-01-01T00:00:00Z", "2026-02-02T00:00:00Z"},
		{"0 0 29 2 *", newYork, "2095-01-01T00:00:00Z", "2096-02-29T00:00:00-05:00", "2104-02-29T00:00:00-05:00"},
		{"0 12 * * *", newYork, "2040-12-30T18:00:00Z", "2040-12-31T12:00:00-05:00", "2041-01-01T12:00:00-05:00"},
		{"@every 90m", "", "2026-01-01T00:00:01Z", "2026-01-01T01:30:00Z", "2026-01-01T03:00:00Z"},
		{"@every 168h", "", "2026-01-01T00:00:00Z", "2026-01-05T00:00:00Z"},
		{"@every 250ms", "", "2026-01-01T00:00:00.3Z", "2026-01-01T00:00:00.5Z", "2026-01-01T00:00:00.75Z"},

		{"30 2 * * *", newYork, "2026-03-07T00:00:00Z", "2026-03-07T02:30:00-05:00", "2026-03-08T03:00:00-04:00", "2026-03-09T02:30:00-04:00"},
		{"30 2 * * *", newYork, "2026-11-01T00:00:00Z", "2026-11-01T02:30:00-05:00", "2026-11-02T02:30:00-05:00"},
		{"30 1 * * *", newYork, "2026-03-08T00:00:00Z", "2026-03-08T01:30:00-05:00", "2026-03-09T01:30:00-04:00"},
		{"30 1 * * *", newYork, "2026-11-01T00:00:00Z", "2026-11-01T01:30:00-04:00", "2026-11-02T01:30:00-05:00"},
		{"30 1 * * *", newYork, "2026-11-01T01:10:00-05:00", "2026-11-02T01:30:00-05:00"},
		{"*/15 * * * *", newYork, "2026-03-08T01:40:00-05:00", "2026-03-08T01:45:00-05:00", "2026-03-08T03:00:00-04:00"},
		{"*/15 * * * *", newYork, "2026-11-01T01:40:00-04:00", "2026-11-01T01:45:00-04:00", "2026-11-01T01:00:00-05:00"},
		{"@hourly", newYork, "2026-11-01T00:30:00-04:00", "2026-11-01T01:00:00-04:00", "2026-11-01T01:00:00-05:00", "2026-11-01T02:00:00-05:00"},
		{"@daily", "America/Sao_Paulo", "2018-11-03T12:00:00Z", "2018-11-04T01:00:00-02:00", "2018-11-05T00:00:00-02:00"},
	} {
		s, tick := spec(t, c[0], c[1]), at(t, c[2])
		for _, want := range c[3:] {
			tick = s.Next(tick)
			assert.Equal(t, want, tick.Format(time.RFC3339Nano), c[0])
		}
	}
}

// watchClock finds ticks by looking at the clock every minute.
func watchClock(s *Spec, after, until time.Time) (ticks []time.Time) {
	wall := func(t time.Time) time.Time { return t.UTC().Add(s.offset(t)) }
	matches := func(w time.Time) bool {
		return s.calendar.Minute&(1<<w.Minute()) != 0 && s.calendar.Hour&(1<<w.Hour()) != 0
	}
	latest := wall(after)
	for t := after.Add(time.Minute); !t.After(until); t = t.Add(time.Minute) {
		fires := !s.once && matches(wall(t))
		for s.once && latest.Before(wall(t)) {
			latest = latest.Add(time.Minute)
			fires = fires || matches(latest)
		}
		if fires {
			ticks = append(ticks, t.In(s.zone))
		}
	}
	return ticks
}

func TestRandomSpecsAcrossClockChanges(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	pick := func(options ...string) string { return options[r.IntN(len(options))] }
	for range 200 {
		text := fmt.Sprintf("%s %s * * *", pick("0", "30", "15,45", "*/20", "59"), pick("*", "0", "1", "2", "1-3", "*/2", "23"))
		s := spec(t, text, pick(newYork, "Europe/Dublin", "Australia/Lord_Howe", "America/Havana", "Pacific/Apia", "Antarctica/Troll"))
		_, change := time.Date(2011+r.IntN(8), time.Month(1+r.IntN(12)), 1, 0, 0, 0, 0, s.zone).ZoneBounds()
		after, until := change.Add(-30*time.Hour), change.Add(30*time.Hour)
		want := watchClock(s, after, until)
		require.Equal(t, want, s.Last(after, until, math.MaxInt), "%s in %s at %s", text, s.zone, change)
		n := 1 + r.IntN(len(want))
		require.Equal(t, want[len(want)-n:], s.Last(after, until, n))
		for _, tick := range want {
			between := after.Add(time.Duration(r.Int64N(int64(tick.Sub(after)))))
			require.Equal(t, []time.Time{tick, tick}, []time.Time{s.Next(after), s.Next(between)})
			after = tick
		}
	}
}

func TestLast(t *testing.T) {
	until := at(t, "2036-01-01T00:00:00Z")
	for text, step := range map[string]time.Duration{"@every 1s": time.Second, "@every 1ns": 1, "* * * * *": time.Minute, "@daily": 24 * time.Hour} {
		s := spec(t, text, "")
		want := []time.Time{until.Add(-step), until}
		assert.Equal(t, want, s.Last(time.Time{}, until, 2), text)
		assert.Equal(t, want, s.Last(until.Add(-2*step), until, math.MaxInt), text)
		assert.Empty(t, s.Last(until, until, 1))
		assert.Empty(t, s.Last(until.Add(step), until, 1))
		assert.Empty(t, s.Last(time.Time{}, until, 0))
		assert.Empty(t, s.Last(time.Time{}, until, -1))
	}
	assert.Equal(t, []time.Time{at(t, "2028-02-29T00:00:00Z"), at(t, "2032-02-29T00:00:00Z")}, spec(t, "0 0 29 2 *", "").Last(time.Time{}, until, 2))
}

func TestNextDoesNotAllocate(t *testing.T) {
	s, now := spec(t, "30 2 * * *", newYork), time.Now()
	assert.Zero(t, testing.AllocsPerRun(100, func() { s.Next(now) }))
}

func FuzzSpec(f *testing.F) {
	for _, seed := range []string{"*/5 1-3 * jan,nov 7", "0 0 29 2 *", "@every 1ms", "@weekly", "TZ=", "TZ=" + newYork + " 30 2 * * *"} {
		f.Add(seed, uint32(1793511000))
	}
	f.Fuzz(func(t *testing.T, text string, seconds uint32) {
		s, err := Parse(text, "")
		if err != nil {
			return
		}
		after := time.Unix(int64(seconds), 0)
		first := s.Next(after)
		require.True(t, first.After(after))
		second := s.Next(first)
		require.Equal(t, []time.Time{first, second}, s.Last(after, second, 3))
	})
}

func BenchmarkLastAfterTenYears(b *testing.B) {
	s, until := spec(b, "* * * * *", newYork), time.Now()
	for b.Loop() {
		s.Last(until.AddDate(-10, 0, 0), until, 10)
	}
}
