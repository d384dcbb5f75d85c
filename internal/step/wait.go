package step

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/store"
)

// maxHeld is how often a wait that is over lets rivals catch up that are then
// interrupted. They start again each time, and might never finish.
const maxHeld = 3

// Park blocks until the wait may be over, or suspends the run. The caller must
// then look again. An error is for [Live.Stopped].
func (l *Live) Park(ctx context.Context, w sched.Wait) error {
	w.Lag = max(w.Lag, l.Detail.Lag)
	return l.Run.Sched.Park(ctx, &l.Step, w)
}

// Turn blocks a step whose wait ended at an instant until the waits that ended
// before it in its race have had their effect. An error is for [Live.Stopped].
func (l *Live) Turn(ctx context.Context, ended time.Time) error {
	return l.turn(ctx, ended, l.Detail.Lag)
}

// TurnAfterRun is [Live.Turn] for an event of another run. If that came after the
// outage, the other run was held up by the outage too.
func (l *Live) TurnAfterRun(ctx context.Context, ended time.Time) error {
	if ended.Before(l.Run.Sched.Started()) {
		return l.Turn(ctx, ended)
	}
	return l.turn(ctx, ended, max(l.Detail.Lag, l.Branch.Contest.Lag()))
}

func (l *Live) turn(ctx context.Context, ended time.Time, lag time.Duration) error {
	if l.Branch.Contest == nil || l.Detail.Held >= maxHeld {
		return nil
	}
	// What came before the wait began was no answer to it, and so does not share its lag.
	if ended.Before(l.started) {
		if ended = ended.Add(lag); ended.Before(l.started) {
			ended = l.started
		}
	}
	err := l.Run.Sched.Turn(ctx, &l.Step, ended, lag)
	if errors.Is(err, fault.ErrInterrupted) && errors.Is(err, context.Canceled) && l.Waiting() {
		l.Detail.Held++
		l.Run.Record.Defer(l.record(l.Status, nil))
	}
	return err
}

// waitUntil parks until an instant that the step's record holds. The zero time has passed.
func (l *Live) waitUntil(ctx context.Context, t time.Time) error {
	if t.IsZero() {
		return nil
	}
	for l.Run.Env.Clock.Now().Before(t) {
		if err := l.Park(ctx, sched.Wait{Until: t}); err != nil {
			return err
		}
	}
	return l.Turn(ctx, t)
}

// Sleep waits until the instant that the first execution chose. If that is
// further away than the call's timeout, it fails then.
func Sleep(ctx context.Context, s *runctx.Scope, c *Call, until time.Time) error {
	_, err := Resolve(ctx, s, c, func(ctx context.Context, l *Live) (none struct{}, err error) {
		if err := l.Gate(ctx); err != nil {
			return none, l.Stopped(ctx, err)
		}
		now := l.Run.Env.Clock.Now()
		if !l.Waiting() {
			if l.Detail.Until = record.Instant(until); until.Sub(now) > briefSleep {
				err = l.Note(store.StepWaiting)
			} else {
				l.Detail.Lag = l.Branch.Contest.Lag()
			}
		}
		end, timedOut := l.Detail.Until, false
		if limit := l.started.Add(c.Timeout); c.Timeout > 0 && limit.Before(end) {
			end, timedOut = limit, true
		}
		if err == nil && (l.Waiting() || now.Before(until)) {
			err = l.waitUntil(ctx, end)
		}
		switch {
		case err != nil:
			return none, l.Stopped(ctx, err)
		case timedOut:
			return none, l.Fail(fault.Describe(fmt.Sprintf("the sleep is longer than its timeout of %v", c.Timeout), fault.ErrTimeout))
		}
		return none, l.wake()
	})
	return err
}

// briefSleep is the longest sleep that a restart begins again. Recording it could take as long.
const briefSleep = 50 * time.Millisecond

// wake completes a sleep. A replay that lacks this record comes to the same, so it need
// not have a commit of its own, unless another branch or goroutine could then cut it off first.
func (l *Live) wake() error {
	if b := l.Branch; l.call.HasID || l.match.Replaces != 0 || l.mending || b.Rivalled || !b.Seen || !b.Here() {
		return l.Complete([]byte("{}"))
	}
	progressed(l.Run)
	l.settle()
	l.Run.Record.Carry(l.record(store.StepCompleted, []byte("{}")))
	l.wrote(store.StepCompleted)
	l.completed()
	return nil
}
