package clock

import (
	"context"
	"time"
)

// Alarm rings at an instant on the wall clock. It may also ring early: after
// each receive from C, ask [Alarm.Due].
type Alarm struct {
	C     <-chan time.Time
	clock *Clock
	at    time.Time
	timer *time.Timer
}

// Alarm returns an alarm for an instant. For the zero time it never rings.
func (c *Clock) Alarm(at time.Time) Alarm {
	if at.IsZero() {
		return Alarm{}
	}
	timer := time.NewTimer(c.nap(at))
	return Alarm{C: timer.C, clock: c, at: at, timer: timer}
}

// Due reports whether the instant has come. If it has not, the alarm rings again.
func (a Alarm) Due() bool {
	left := a.clock.nap(a.at)
	if left > 0 {
		a.timer.Reset(left)
	}
	return left <= 0
}

// Stop releases the alarm.
func (a Alarm) Stop() {
	if a.timer != nil {
		a.timer.Stop()
	}
}

// Sleep waits until an instant, or returns the error of ctx.
func (c *Clock) Sleep(ctx context.Context, until time.Time) error {
	return c.Wait(ctx, until, nil)
}

// Wait waits until an instant, unless that is zero, or until early receives. It
// returns the error of ctx if that ends first.
func (c *Clock) Wait(ctx context.Context, until time.Time, early <-chan struct{}) error {
	alarm := c.Alarm(until)
	defer alarm.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-early:
			return nil
		case <-alarm.C:
			if alarm.Due() {
				return nil
			}
		}
	}
}

// Earliest returns the earlier of two instants, where zero is never.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
