package durable

import (
	"fmt"
	"strings"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/loop"
	"github.com/durable/durable/internal/value/causes"
)

// LoopError lists the items of a loop, or the branches of a [Parallel] or a [Race], that
// failed. Its text shows up to three of them, or else their commonest causes. It wraps
// every item's error.
type LoopError struct {
	Loop string
	// Total is the number of items, or for a stream the number that were read.
	Total int
	// Failed is in the order of the items.
	Failed []ItemError
	// GaveUp means that the loop met its [StopAfter], so later items may not have run.
	GaveUp bool
}

// ItemError is the failure of one item or branch.
type ItemError struct {
	// Key is the item's key or the branch's name. For an item without a key, it is
	// the value if that is a short string or an integer, and otherwise "[Index]".
	Key   string
	Index int
	Err   error
}

// key returns Key, unless that only stands for the item's place.
func (item *ItemError) key() string {
	if item.Key == fmt.Sprintf("[%d]", item.Index) {
		return ""
	}
	return item.Key
}

// message returns what went wrong, without the names that the loop gives anyway.
func (item *ItemError) message(loop string) string {
	if step, ok := item.Err.(*StepError); ok && step != nil { //nolint:errorlint // Only a bare one has nothing else to say.
		if step.Task == loop {
			return fmt.Sprint(step.Err)
		}
		return fmt.Sprintf("step %s: %v", step.Task, step.Err)
	}
	return fmt.Sprint(item.Err)
}

// Cause is the failures of a loop that have the same message, but for the words that
// name an item, such as a number, a path or an address.
type Cause struct {
	// Text is the first line of their message, with "…" where they differ.
	Text  string
	Count int
	// Positions holds the places of the first three in the list, from 1.
	Positions []int

	keys []string
}

// String returns the cause as "2,941: 401 Unauthorized, such as items 10, 11, 12".
func (c Cause) String() string {
	return causes.Group{Text: c.Text, Count: c.Count, Positions: c.Positions, Keys: c.keys}.String()
}

// Causes groups the failures, the commonest cause first.
func (e *LoopError) Causes() []Cause {
	var tally causes.Tally
	for i := range e.Failed {
		item := &e.Failed[i]
		tally.Add(item.message(e.Loop), item.key(), item.Index+1)
	}
	var all []Cause
	for _, g := range tally.Groups() {
		all = append(all, Cause{g.Text, g.Count, g.Positions, g.Keys})
	}
	return all
}

func (e *LoopError) Error() string {
	const shown = 3
	var b strings.Builder
	fmt.Fprintf(&b, "durable: %d of %d in %q failed", len(e.Failed), e.Total, e.Loop)
	if e.GaveUp {
		b.WriteString(", and it gave up after too many in a row")
	}
	if left := len(e.Failed); left > shown {
		all := e.Causes()
		for _, c := range all[:min(len(all), shown)] {
			b.WriteString("; " + record.Clip(c.String(), 400))
			left -= c.Count
		}
		if left > 0 {
			fmt.Fprintf(&b, "; and %d more", left)
		}
		return b.String()
	}
	for _, item := range e.Failed {
		cause := item.Err
		if step, ok := cause.(*StepError); ok { //nolint:errorlint // Only a bare one has nothing else to say.
			cause = fmt.Errorf("step %q: %w", step.Task, step.Err)
		}
		line, _, _ := strings.Cut(fmt.Sprint(cause), "\n")
		if item.key() == "" {
			fmt.Fprintf(&b, "; item %d: %s", item.Index+1, record.Clip(line, 200))
		} else {
			fmt.Fprintf(&b, "; %.200q: %s", item.Key, record.Clip(line, 200))
		}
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
	e := &LoopError{Loop: res.Name, Total: res.Total, GaveUp: res.GaveUp, Failed: make([]ItemError, len(res.Failed))}
	for i, f := range res.Failed {
		e.Failed[i] = ItemError(f)
	}
	return e
}
