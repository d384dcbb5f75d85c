package backoff

import (
	"time"

	cenkalti "github.com/cenkalti/backoff/v4"
)

// maxReplayed bounds the work of one Delay of an adapted BackOff.
const maxReplayed = 10_000

// From adapts a BackOff of github.com/cenkalti/backoff/v4. Those are stateful,
// so each Delay calls create for a new one and advances it to the attempt;
// create must be safe for concurrent use. Attempts past the 10,000th get the
// delay of the 10,000th.
//
// The MaxElapsedTime of an ExponentialBackOff, 15 minutes by default, is
// switched off. Inside a wrapper such as WithMaxRetries it is out of reach:
// there it never counts time that has passed, but stops at a single delay longer
// than itself, so set it to zero. A nil create, or a nil BackOff, never waits.
func From[B cenkalti.BackOff](create func() B) Strategy {
	if create == nil {
		return Constant(0)
	}
	return Func(func(attempt int) time.Duration {
		var b cenkalti.BackOff = create()
		switch e := b.(type) {
		case nil:
			return 0
		case *cenkalti.ExponentialBackOff:
			if e == nil {
				return 0
			}
			unlimited := *e
			unlimited.MaxElapsedTime = 0
			if unlimited.Clock == nil {
				unlimited.Clock = cenkalti.SystemClock
			}
			b = &unlimited
		}
		b.Reset()
		var d time.Duration
		for range min(max(attempt, 1), maxReplayed) {
			if d = b.NextBackOff(); d == Stop {
				return Stop
			}
		}
		return max(d, 0)
	})
}
