// Package clock waits for wall-clock instants, and paces polling.
package clock

import (
	"sync/atomic"
	"time"
)

// recheck bounds how long a timer is trusted. Timers stand still while a
// machine sleeps, so a long wait looks at the wall clock this often.
const recheck = 2 * time.Second

// Clock is the wall clock. The zero value is ready for use.
type Clock struct {
	jump atomic.Int64
}

// Now returns the time without a monotonic reading, so that comparisons follow
// the wall clock.
func (c *Clock) Now() time.Time {
	return time.Now().Round(0).Add(time.Duration(c.jump.Load()))
}

// Jump moves the clock while timers stand still, as a machine's sleep does.
func (c *Clock) Jump(d time.Duration) { c.jump.Add(int64(d)) }

// nap returns how long to sleep before comparing the clock with t again.
func (c *Clock) nap(t time.Time) time.Duration {
	left := t.Sub(c.Now())
	if left > recheck && !virtual() {
		return recheck
	}
	return left
}

// Poll returns the pause before the next look at something that has not changed
// for the time idle. It is interval, except under testing/synctest, where it
// grows with idle so that days of virtual time cost hundreds of looks instead
// of millions.
func Poll(interval, idle time.Duration) time.Duration {
	if virtual() {
		return max(interval, idle/50)
	}
	return interval
}

// virtual reports whether the caller is in a testing/synctest bubble, the only
// place where time.Now has no monotonic reading.
func virtual() bool {
	now := time.Now()
	return now == now.Round(0) //nolint:staticcheck // Equal ignores the reading that this is about.
}
