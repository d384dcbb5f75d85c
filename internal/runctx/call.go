package runctx

import (
	"fmt"
	"time"

	"github.com/durable/durable/backoff"
)

// OnChange says what to do when an input differs from the recorded one.
type OnChange int

// The choices. Package durable describes them.
const (
	Reject OnChange = iota
	Reuse
	Reset
)

// Policy is how a step is attempted.
type Policy struct {
	Retries int
	// RetriesChosen means that the task or the call set Retries itself.
	RetriesChosen bool
	Backoff       backoff.Strategy
	Timeout       time.Duration
	RetryIf       func(error) bool
	OnChange      OnChange
	AtMostOnce    bool
}

// Call is one call of a step.
type Call struct {
	// Kind is one of steppath's, or empty for a task.
	Kind, Task string

	ID    string
	HasID bool
	// Sum is the fingerprint of the input.
	Sum      [16]byte
	HasInput bool
	// Key, if set, is the call's key as a path spells it. The caller promises that
	// no other call in the scope has it.
	Key string

	Policy
}

func (c *Call) check() error {
	if c.Kind == "" || c.Task != "" {
		if err := CheckName("the name of a step", c.Task); err != nil {
			return err
		}
	}
	if len(c.ID) > MaxID {
		return CheckID(fmt.Sprintf("step %q: the StepID", c.Task), c.ID)
	}
	return nil
}
