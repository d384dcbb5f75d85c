package durable

import (
	"fmt"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
)

// The errors that the engine's own errors wrap. Test for them with errors.Is. A
// feature that the store lacks gives errors.ErrUnsupported.
var (
	// ErrInputChanged means that a run, step or loop was recorded with another input.
	ErrInputChanged = fault.ErrInputChanged
	// ErrNotFound means that there is no such run, step, prompt, queue or schedule.
	ErrNotFound = store.ErrNotFound
	// ErrTimeout means that the [Timeout] of an attempt, a wait or a run has passed.
	ErrTimeout = fault.ErrTimeout
	// ErrCancelled means that the run was cancelled with [Engine.Cancel].
	ErrCancelled = fault.ErrCancelled
	// ErrUnknownOutcome means that an [AtMostOnce] step may have had its effect.
	ErrUnknownOutcome = fault.ErrUnknownOutcome
	// ErrInterrupted means that the run stopped without failing and can be resumed.
	// The error also wraps the cause: a context's error, ErrClosed or the store's.
	ErrInterrupted = fault.ErrInterrupted
	// ErrBlocked means that the run needs a person: see [StatusBlocked].
	ErrBlocked = fault.ErrBlocked
	// ErrFinished means that the run has finished, so it is too late for the request.
	ErrFinished = store.ErrFinished
	// ErrRunning means that the run is being executed, so it cannot be changed now.
	ErrRunning = store.ErrOwned
	// ErrInvalid means that an argument or an option cannot be used as it is.
	ErrInvalid = fault.ErrInvalid
	// ErrClosed means that the engine is closed.
	ErrClosed = store.ErrClosed
)

// StepError is a step's last failure. It is rebuilt from the record both when
// the step fails and on every replay, so its text, errors.Is and errors.As answer
// the same each time.
type StepError struct {
	RunID string
	// Step is the step's name, as in [StepRecord], and Task that of its task.
	Step     string
	Task     string
	Attempts int
	// Err stands for the error that the step returned. It has that error's text,
	// matches the same sentinels, and gives errors.As the same types with their
	// plain exported fields.
	Err error
}

func (e *StepError) Error() string {
	if e.Attempts > 1 {
		return fmt.Sprintf("durable: run %q: step %q failed after %d attempts: %v", e.RunID, e.Step, e.Attempts, e.Err)
	}
	return fmt.Sprintf("durable: run %q: step %q failed: %v", e.RunID, e.Step, e.Err)
}

// Unwrap returns Err.
func (e *StepError) Unwrap() error { return e.Err }

// Permanent marks a step's error as not worth another attempt. It returns nil for nil.
func Permanent(err error) error { return fault.Permanent(err) }

// RetryAfter makes the next attempt, if the step has one left, come after d
// instead of the backoff's delay. It returns nil for nil.
func RetryAfter(err error, d time.Duration) error { return fault.RetryAfter(err, d) }

// Throttled marks a step's error as a service's refusal to take more for the time d, or
// for a second if that is not positive, and for a day at most. It returns nil for nil.
//
// The call tries again without spending an attempt. Until then the engine holds back the
// task's other calls, and every process holds back the attempts that go [Through] the
// task's queues. They then come back gradually: one at first, and twice as many in each
// eighth of d or every two seconds. Each pause is one line in the log.
//
// Once a call has had nothing but refusals for a day, and more than ten, they count as
// failed attempts.
func Throttled(err error, d time.Duration) error { return fault.Throttled(err, d) }
