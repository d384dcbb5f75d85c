package runctx

import (
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	cenkalti "github.com/cenkalti/backoff/v4"

	"github.com/durable/durable/store"
)

// The sentinels that package durable exports. Recorded errors are matched by
// their text, so it is part of the stored format.
var (
	ErrInputChanged   = errors.New("durable: input changed")
	ErrTimeout        = errors.New("durable: timed out")
	ErrCancelled      = errors.New("durable: cancelled")
	ErrUnknownOutcome = errors.New("durable: unknown outcome")
	ErrInterrupted    = errors.New("durable: interrupted")
	ErrBlocked        = errors.New("durable: blocked")
	ErrInvalid        = store.ErrInvalid
)

// Failure has the fields of durable.StepError.
type Failure struct {
	RunID    string
	Step     string
	Task     string
	Attempts int
	Err      error
}

// Describe returns an error with the given text that matches each cause. It
// lets a message read as a sentence, without the sentinels' own words.
func Describe(text string, causes ...error) error { return &described{text, causes} }

type described struct {
	text   string
	causes []error
}

func (e *described) Error() string   { return e.text }
func (e *described) Unwrap() []error { return e.causes }

// Invalid returns an error, formatted as by [fmt.Errorf], for an argument that cannot be used.
func Invalid(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	return Describe(err.Error(), err, ErrInvalid)
}

// Blocked returns the error of a run that needs a person.
func Blocked(runID string, cause error) error {
	return Describe(fmt.Sprintf("durable: run %q: %v", runID, cause), ErrBlocked, cause)
}

// Cancelled returns the error of a run that was cancelled.
func Cancelled(runID, reason string) error {
	return Describe(fmt.Sprintf("durable: run %q was cancelled: %s", runID, reason), ErrCancelled)
}

// Interrupted returns the error of a run that was stopped and can be resumed.
func Interrupted(runID string, causes ...error) error {
	text := fmt.Sprintf("durable: run %q was interrupted and can be resumed: %v", runID, causes[0])
	return Describe(text, append(causes, ErrInterrupted)...)
}

// Panicked turns a recovered value into an error that carries the stack. It
// must be called from the deferred function that recovered.
func Panicked(value any) error {
	if value == nil {
		return fmt.Errorf("runtime.Goexit was called\n\n%s", debug.Stack())
	}
	text := fmt.Sprintf("panic: %v\n\n%s", value, debug.Stack())
	if err, ok := value.(error); ok {
		return Describe(text, err)
	}
	return errors.New(text)
}

// advice tells the retry loop what to do about an error. Its fields are
// unexported, so it means nothing once it has been recorded and rebuilt.
type advice struct {
	err       error
	permanent bool
	// unknown means that the attempt may have had its effect.
	unknown bool
	delayed bool
	delay   time.Duration
}

func (a *advice) Error() string { return a.err.Error() }
func (a *advice) Unwrap() error { return a.err }

// Permanent marks an error as not worth another attempt.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return &advice{err: err, permanent: true}
}

// RetryAfter marks an error with the wait before the next attempt.
func RetryAfter(err error, d time.Duration) error {
	if err == nil {
		return nil
	}
	return &advice{err: err, delayed: true, delay: max(d, 0)}
}

// advise gathers the advice in an error's tree. Its err is the error without
// the outermost marks.
func advise(err error) advice {
	var sum advice
	Walk(err, func(link error) bool {
		switch a := link.(type) { //nolint:errorlint // Walk unwraps.
		case *advice:
			sum.permanent = sum.permanent || a.permanent
			sum.unknown = sum.unknown || a.unknown
			if a.delayed && !sum.delayed {
				sum.delayed, sum.delay = true, a.delay
			}
		case *cenkalti.PermanentError:
			sum.permanent = true
		}
		return true
	})
	for sum.err = err; ; {
		a, ok := sum.err.(*advice) //nolint:errorlint // Only the outermost marks are taken off.
		if !ok {
			return sum
		}
		sum.err = a.err
	}
}

// Walk visits every link of an error's tree, going below those for which visit
// returns true. It survives an error that wraps itself, or whose Unwrap panics.
func Walk(err error, visit func(error) bool) {
	const maxDepth = 200
	var walk func(error, int) bool
	walk = func(err error, depth int) bool {
		if err == nil || depth > maxDepth {
			return err == nil
		}
		if !visit(err) {
			return true
		}
		switch u := err.(type) { //nolint:errorlint // This is the unwrapping.
		case interface{ Unwrap() error }:
			return walk(u.Unwrap(), depth+1)
		case interface{ Unwrap() []error }:
			for _, next := range u.Unwrap() {
				if !walk(next, depth+1) {
					return false
				}
			}
		}
		return true
	}
	defer func() { _ = recover() }()
	walk(err, 0)
}
