// Package backoff says how long to wait between the attempts of a step.
//
// A delay is a function of the attempt number alone. One [Strategy] can
// therefore serve any number of calls at once, and a run that resumes in
// another process goes on with the same sequence.
//
//	Exponential(2*time.Second, time.Minute)  2s 4s 8s 16s 32s 1m 1m ...
//	Linear(2*time.Second, 3*time.Second)     2s 5s 8s 11s ...
//	Constant(time.Second)                    1s 1s 1s ...
//
// The strategies made here count an attempt below 1 as 1, and a delay that
// would overflow stays at the longest [time.Duration].
package backoff

import (
	"math"
	"math/rand/v2"
	"time"

	cenkalti "github.com/cenkalti/backoff/v4"
)

// Stop is the delay that ends the retries, however many remain.
const Stop time.Duration = cenkalti.Stop

const longest time.Duration = math.MaxInt64

// A Strategy chooses the wait after a failed attempt. It keeps no state
// between calls and is safe for concurrent use.
type Strategy interface {
	// Delay returns the wait after the given attempt has failed, or [Stop].
	// The first attempt is 1.
	Delay(attempt int) time.Duration
}

// Func adapts a function to a [Strategy]. A nil Func never waits.
type Func func(attempt int) time.Duration

// Delay returns f(attempt).
func (f Func) Delay(attempt int) time.Duration {
	if f == nil {
		return 0
	}
	return f(attempt)
}

// Exponential waits first, then twice as long each time, but never longer than
// limit. A first of zero or less never waits. A limit of zero or less is no limit.
func Exponential(first, limit time.Duration) Strategy {
	if limit <= 0 {
		limit = longest
	}
	return Func(func(attempt int) time.Duration {
		doublings := max(attempt, 1) - 1
		switch {
		case first <= 0:
			return 0
		case first > limit>>doublings:
			return limit
		}
		return first << doublings
	})
}

// Linear waits first, then step longer each time. A negative first counts as
// zero. A negative step shortens the waits until they reach zero.
func Linear(first, step time.Duration) Strategy {
	first = max(first, 0)
	return Func(func(attempt int) time.Duration {
		steps := time.Duration(max(attempt, 1) - 1)
		switch {
		case steps == 0:
			return first
		case step > (longest-first)/steps:
			return longest
		case step < -(first / steps):
			return 0
		}
		return first + steps*step
	})
}

// Constant always waits d. A negative d counts as zero.
func Constant(d time.Duration) Strategy {
	return Linear(d, 0)
}

// Jitter spreads each delay of s evenly over plus or minus fraction of itself,
// so that calls which failed together do not retry together: 0.25 turns 8s into
// 6s to 10s. The result may exceed a limit that s has. A fraction above 1 counts
// as 1, and one that is negative or NaN as 0. [Stop] passes through. A nil s
// never waits.
func Jitter(s Strategy, fraction float64) Strategy {
	if s == nil {
		return Constant(0)
	}
	if fraction <= 0 || math.IsNaN(fraction) {
		return s
	}
	fraction = min(fraction, 1)
	return Func(func(attempt int) time.Duration {
		d := s.Delay(attempt)
		if d <= 0 {
			return d
		}
		spread := float64(d) * (1 + fraction*(2*rand.Float64()-1))
		if spread >= float64(longest) {
			return longest
		}
		return time.Duration(spread)
	})
}
