package history

import (
	"slices"
	"strconv"
	"strings"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// failures is the failures that this execution has handed to the workflow.
type failures struct {
	// steps and loops hold their Seqs by the name that an error shows.
	steps, loops map[string][]int64
	// items holds the Seqs of those that made an item of a loop fail.
	items []int64
	// unknown says for each one's Seq whether its effect may have happened.
	unknown map[int64]bool
}

// Failed notes that the workflow has been given the failure of a step.
func (h *History) Failed(name string, seq int64, unknown bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !slices.Contains(h.steps[name], seq) {
		put(&h.steps, name, append(h.steps[name], seq))
	}
	put(&h.unknown, seq, unknown)
}

// Handed reports whether the workflow has been given any of some failures.
func (h *History) Handed(seqs []int64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.ContainsFunc(seqs, func(seq int64) bool {
		_, handed := h.unknown[seq]
		return handed
	})
}

// LoopFailed notes that failures have made an item of a loop fail, or else a branch.
func (h *History) LoopFailed(name string, seqs []int64, item bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if put(&h.loops, name, append(h.loops[name], seqs...)); item {
		h.items = append(h.items, seqs...)
	}
}

// ItemFailures returns the Seqs of the failures that have made any item fail.
func (h *History) ItemFailures() []int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Compact(slices.Sorted(slices.Values(h.items)))
}

// quotes returns the names of a run's steps, and of loops, whose errors a text holds.
func quotes(runID, text string) (steps, loops []string) {
	return failedAfter(text, "run "+strconv.Quote(runID)+": step "), failedAfter(text, " in ")
}

// failedAfter returns each quoted name that comes between a lead and the word "failed".
func failedAfter(text, lead string) (names []string) {
	for {
		var found bool
		if _, text, found = strings.Cut(text, lead); !found {
			return names
		}
		quoted, _ := strconv.QuotedPrefix(text)
		if name, err := strconv.Unquote(quoted); err == nil && strings.HasPrefix(text[len(quoted):], " failed") {
			names = append(names, name)
		}
	}
}

// Blame returns, in order, the Seqs of the failures that an error wraps or, if it
// wraps none, quotes. as recognises the error of a step.
func (h *History) Blame(err error, as func(error) (*fault.Failure, bool)) []int64 {
	var steps, loops []string
	fault.Walk(err, func(link error) bool {
		f, ok := as(link)
		if ok && f.RunID == h.runID {
			steps = append(steps, f.Step)
		}
		return !ok
	})
	if len(steps) == 0 && err != nil {
		steps, loops = quotes(h.runID, fault.Text(err))
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	var seqs []int64
	for _, name := range steps {
		seqs = append(seqs, h.steps[name]...)
	}
	for _, name := range loops {
		seqs = append(seqs, h.loops[name]...)
	}
	slices.Sort(seqs)
	return slices.Compact(seqs)
}

// Unknown reports whether a failure is one after which the effect may have happened.
func (h *History) Unknown(seq int64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.unknown[seq]
}

// NoteBlame returns the note of the failures that the run ends with, and the Seq
// of an older one to drop, or zero.
func (h *History) NoteBlame(b *record.Blame) (note store.Step, older int64) {
	path := blameName + steppath.Number(1)
	return store.Step{Seq: h.NextSeq(), Path: path, Status: store.StepNote, Output: record.Encode(b)}, h.blameSeq
}

// LooseFailures returns, in the order in which they happened, the Seqs of the
// recorded failures of calls from the workflow's own goroutines.
func (h *History) LooseFailures() []int64 { return h.looseFailures }
