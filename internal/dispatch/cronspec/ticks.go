package cronspec

import (
	"slices"
	"time"
)

// Next returns the first tick strictly after the given time, in the spec's zone.
// The ticks of @every are multiples of the interval since the zero time, a Monday
// at midnight UTC, so all processes agree on them.
func (s *Spec) Next(after time.Time) time.Time {
	after = after.Round(0)
	if s.every > 0 {
		return after.Truncate(s.every).Add(s.every).In(s.zone)
	}
	// Each round searches one period in which the zone's offset is constant.
	for at := after; ; {
		start, end := at.In(s.zone).ZoneBounds()
		if !end.IsZero() && !end.After(at) {
			// Past its table of changes, package time ends a leap year a day early.
			end = at.Add(time.Hour)
		}
		offset := s.offset(at)
		from := after.UTC().Add(offset)
		if s.once && !start.IsZero() {
			// Skip the times of day that the previous period has shown already.
			last := start.Add(-1)
			if shown := last.UTC().Add(s.offset(last)); shown.After(from) {
				from = shown
			}
		}
		wall := s.nextOnCalendar(from)
		if tick := wall.Add(-offset); end.IsZero() || tick.Before(end) {
			return tick.In(s.zone)
		}
		if s.once && wall.Before(end.UTC().Add(s.offset(end))) {
			return end // the clock jumps over the tick
		}
		at, after = end, end.Add(-1)
	}
}

func (s *Spec) offset(t time.Time) time.Duration {
	_, seconds := t.In(s.zone).Zone()
	return time.Duration(seconds) * time.Second
}

// nextOnCalendar returns the first matching wall-clock time after wall, or zero
// if there is none.
func (s *Spec) nextOnCalendar(wall time.Time) time.Time {
	if next := s.calendar.Next(wall); !next.IsZero() {
		return next
	}
	// The library gives up after five years, and leap days can be eight apart.
	return s.calendar.Next(wall.AddDate(4, 0, 0))
}

// Last returns the latest n ticks that are after after and not after until,
// oldest first. Its cost does not grow with the ticks that it leaves out.
func (s *Spec) Last(after, until time.Time, n int) []time.Time {
	after, until = after.Round(0), until.Round(0)
	var ticks []time.Time // newest first
	if s.every > 0 {
		for t := until.Truncate(s.every); len(ticks) < n && t.After(after); t = t.Add(-s.every) {
			ticks = append(ticks, t.In(s.zone))
		}
		slices.Reverse(ticks)
		return ticks
	}
	// The calendar only searches forwards, so try ever longer windows, going back.
	const longestWindow = 366 * 24 * time.Hour
	for window := time.Minute; len(ticks) < n && until.After(after); window = min(2*window, longestWindow) {
		from := until.Add(-window)
		if from.Before(after) {
			from = after
		}
		newer := len(ticks)
		for t := s.Next(from); !t.After(until); t = s.Next(t) {
			ticks = append(ticks, t)
		}
		slices.Reverse(ticks[newer:])
		until = from
	}
	ticks = slices.Clone(ticks[:max(0, min(n, len(ticks)))])
	slices.Reverse(ticks)
	return ticks
}
