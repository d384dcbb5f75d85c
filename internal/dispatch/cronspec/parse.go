// Package cronspec finds the ticks of a schedule.
//
// robfig/cron parses the fields and matches them against a calendar without
// zones. Clock changes are handled here. A spec that fires in every hour, or
// whose minute field starts with "*", follows the clock as it runs: it fires in
// both passes of a repeated hour, and not in a skipped one. Any other spec names
// times of day, and fires once for each: at the first pass of a repeated time,
// and at the moment of the change for skipped ones.
package cronspec

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

const (
	allHours = 1<<24 - 1
	// unrestricted is the bit by which the library marks a field that is a bare "*".
	unrestricted = 1 << 63
)

// A Spec is a parsed schedule. It is safe for concurrent use.
type Spec struct {
	zone     *time.Location
	every    time.Duration      // for @every; otherwise
	calendar *cron.SpecSchedule // matches wall-clock times, written as UTC
	once     bool               // names times of day
	either   bool               // see DiffersFromCrontab
}

// DiffersFromCrontab reports whether the spec fires on days that match either day
// field, although one starts with "*", as in "0 0 */2 * 1". Vixie cron would need
// both to match. Stored schedules depend on the rule here.
func (s *Spec) DiffersFromCrontab() bool { return s.either }

// Parse reads five cron fields, one of the @daily family, or "@every" and a
// duration. The zone is an IANA name. If it is empty, a CRON_TZ= or TZ= prefix
// of spec gives it, or else it is UTC. A spec that can never fire is an error.
func Parse(spec, zone string) (*Spec, error) {
	s, err := parse(strings.Fields(spec), zone)
	if err != nil {
		return nil, fmt.Errorf("schedule %.200q: %w", spec, err)
	}
	return s, nil
}

func parse(fields []string, zone string) (*Spec, error) {
	if len(fields) > 0 && (strings.HasPrefix(fields[0], "TZ=") || strings.HasPrefix(fields[0], "CRON_TZ=")) {
		_, named, _ := strings.Cut(fields[0], "=")
		if named == "" {
			return nil, errors.New("the prefix names no time zone; write it like CRON_TZ=Europe/Paris")
		}
		if zone != "" && zone != named {
			return nil, fmt.Errorf("it has two time zones, %.60q and %.60q; give one", named, zone)
		}
		zone, fields = named, fields[1:]
	}
	location, err := time.LoadLocation(zone)
	if err != nil {
		return nil, fmt.Errorf("unknown time zone %.60q; use a name like Europe/Paris, and import time/tzdata if the system has no zone files", zone)
	}
	s := &Spec{zone: location}
	if len(fields) > 0 && fields[0] == "@every" {
		// The library would round the interval to seconds.
		s.every, err = time.ParseDuration(strings.Join(fields[1:], " "))
		if err != nil || s.every <= 0 {
			return nil, errors.New(`@every needs a duration above zero, like "@every 90s" or "@every 24h"`)
		}
		return s, nil
	}
	if s.calendar, err = parseCalendar(fields); err != nil {
		return nil, err
	}
	s.once = s.calendar.Hour&allHours != allHours && !strings.HasPrefix(fields[0], "*")
	s.either = len(fields) == 5 && (s.calendar.Dom|s.calendar.Dow)&unrestricted == 0 &&
		(strings.HasPrefix(fields[2], "*") || strings.HasPrefix(fields[4], "*"))
	if s.nextOnCalendar(time.Unix(0, 0).UTC()).IsZero() {
		return nil, errors.New("it can never fire; check that the month has that day")
	}
	return s, nil
}

func parseCalendar(fields []string) (*cron.SpecSchedule, error) {
	const usage = "want five fields (minute, hour, day of month, month, day of week), @hourly, @daily, @weekly, @monthly, @yearly or @every"
	descriptor := len(fields) == 1 && strings.HasPrefix(fields[0], "@")
	// A second zone prefix would reach the library, which panics on some.
	if !descriptor && len(fields) != 5 || strings.Contains(fields[0], "=") {
		return nil, errors.New(usage)
	}
	if !descriptor {
		fields[4] = sundayAsZero(fields[4])
	}
	parsed, err := cron.ParseStandard(strings.Join(fields, " "))
	if err != nil {
		return nil, fmt.Errorf("%.200q; %s", err.Error(), usage)
	}
	c, ok := parsed.(*cron.SpecSchedule)
	if !ok || c.Minute == 0 || c.Hour == 0 || c.Dom == 0 || c.Month == 0 || c.Dow == 0 {
		return nil, errors.New("a field is empty; " + usage)
	}
	c.Location = time.UTC
	return c, nil
}

// sundayAsZero rewrites day 7, which crontab accepts and the library does not.
func sundayAsZero(field string) string {
	days := strings.Split(field, ",")
	for i, day := range days {
		if day == "7" || day == "7-7" {
			days[i] = "0"
		} else if first, ok := strings.CutSuffix(day, "-7"); ok {
			days[i] = first + "-6,0"
		}
	}
	return strings.Join(days, ",")
}
