package fault

import (
	"time"

	cenkalti "github.com/cenkalti/backoff/v4"
)

// Advice is what an attempt's error says about the next attempt.
type Advice struct {
	// Err is the error without its outermost marks.
	Err       error
	Permanent bool
	// Unknown means that the attempt may have had its effect.
	Unknown bool
	Delayed bool
	Delay   time.Duration
	// Throttled means that the attempt was refused, and that others would be for Delay.
	Throttled bool
}

// marked is an error with advice. Its field is unexported, so it means nothing
// once it has been recorded and rebuilt.
type marked struct{ advice Advice }

func (m *marked) Error() string { return m.advice.Err.Error() }
func (m *marked) Unwrap() error { return m.advice.Err }

// Mark returns a.Err with the advice attached, or nil if that is nil.
func Mark(a Advice) error {
	if a.Err == nil {
		return nil
	}
	return &marked{a}
}

// Permanent marks an error as not worth another attempt.
func Permanent(err error) error { return Mark(Advice{Err: err, Permanent: true}) }

// RetryAfter marks an error with the wait before the next attempt.
func RetryAfter(err error, d time.Duration) error {
	return Mark(Advice{Err: err, Delayed: true, Delay: max(d, 0)})
}

// Throttled marks an error as a refusal that holds for a time.
func Throttled(err error, d time.Duration) error {
	if d <= 0 {
		d = time.Second
	}
	return Mark(Advice{Err: err, Delayed: true, Delay: min(d, 24*time.Hour), Throttled: true})
}

// Advise gathers the advice in an error's tree.
func Advise(err error) Advice {
	var sum Advice
	Walk(err, func(link error) bool {
		switch m := link.(type) { //nolint:errorlint // Walk unwraps.
		case *marked:
			sum.Permanent = sum.Permanent || m.advice.Permanent
			sum.Unknown = sum.Unknown || m.advice.Unknown
			sum.Throttled = sum.Throttled || m.advice.Throttled
			if m.advice.Delayed && !sum.Delayed {
				sum.Delayed, sum.Delay = true, m.advice.Delay
			}
		case *cenkalti.PermanentError:
			sum.Permanent = true
		}
		return true
	})
	for sum.Err = err; ; {
		m, ok := sum.Err.(*marked) //nolint:errorlint // Only the outermost marks are taken off.
		if !ok {
			return sum
		}
		sum.Err = m.advice.Err
	}
}
