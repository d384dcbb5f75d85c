// Package fault has the errors that every layer of the engine shares.
package fault

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"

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

// ErrStoreLost marks the fault of a store that nothing but opening it again can end.
var ErrStoreLost = errors.New("durable: the store is lost")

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
	prefix := fmt.Sprintf("durable: run %q: ", runID)
	return Describe(prefix+strings.TrimPrefix(Text(cause), prefix), ErrBlocked, cause)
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

// MaxID is the limit, in bytes, on every ID and name.
const MaxID = 4 << 10

// CheckID returns an error if an ID is longer than the limit.
func CheckID(what, id string) error {
	if len(id) > MaxID {
		return Invalid("durable: %s %.40q… is %d bytes and the limit is %d; use a hash of it", what, id, len(id), MaxID)
	}
	return nil
}

// CheckName returns an error if a name is empty or longer than the limit.
func CheckName(what, name string) error {
	if name == "" {
		return Invalid("durable: %s is empty; give it one that stays the same across restarts", what)
	}
	return CheckID(what, name)
}

// Text returns an error's text. It survives an Error method that panics.
func Text(err error) string { return fmt.Sprint(err) }

// The advice of two blocks, by which the command line and the dashboard know them.
const (
	WithoutUndos = "Retry the run with the code and the data that registered them, or undo them yourself and Retry it with SkipMissingUndos"
	ChildBlocked = "its child is blocked; mend that, then Retry this run"
)
