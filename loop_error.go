package durable

import (
	"fmt"
	"strings"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/loop"
)

// LoopError lists the items of a loop, or the branches of a [Parallel] or a
// [Race], that failed. Its text shows the first three. It wraps every item's error.
type LoopError struct {
	Loop string
	// Total is the number of items, or for a stream the number that were read.
	Total int
	// Failed is in the order of the items.
	Failed []ItemError
}

// ItemError is the failure of one item or branch.
type ItemError struct {
	// Key is the item's key or the branch's name. For an item without a key, it is
	// the value if that is a short string or an integer, and otherwise "[Index]".
	Key   string
	Index int
	Err   error
}

func (e *LoopError) Error() string {
	const shown = 3
	var b strings.Builder
	fmt.Fprintf(&b, "durable: %d of %d in %q failed", len(e.Failed), e.Total, e.Loop)
	for _, item := range e.Failed[:min(len(e.Failed), shown)] {
		cause := item.Err
		if step, ok := cause.(*StepError); ok { //nolint:errorlint // Only a bare one has nothing else to say.
			cause = fmt.Errorf("step %q: %w", step.Task, step.Err)
		}
		line, _, _ := strings.Cut(fmt.Sprint(cause), "\n")
		fmt.Fprintf(&b, "; %.200q: %s", item.Key, record.Clip(line, 200))
	}
	if len(e.Failed) > shown {
		fmt.Fprintf(&b, "; and %d more", len(e.Failed)-shown)
	}
	return b.String()
}

// Unwrap returns the items' errors.
func (e *LoopError) Unwrap() []error {
	errs := make([]error, len(e.Failed))
	for i, item := range e.Failed {
		errs[i] = item.Err
	}
	return errs
}

func loopError(res loop.Result) error {
	if len(res.Failed) == 0 {
		return nil
	}
	e := &LoopError{Loop: res.Name, Total: res.Total, Failed: make([]ItemError, len(res.Failed))}
	for i, f := range res.Failed {
		e.Failed[i] = ItemError(f)
	}
	return e
}
