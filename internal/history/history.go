// Package history is a run's records as data. It finds the checkpoint that
// belongs to a call (match.go), knows where each call stood on its branch
// (trail.go), which undos are owed (undo.go) and which failures an error stands
// for (blame.go), and reopens those for a retry (reopen.go).
//
// It runs none of the workflow's code, reads no clock and waits for nothing.
package history

import (
	"hash/maphash"
	"sync"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// History is the records that an execution started with, and what it has made of
// them. It is safe for concurrent use once it is loaded.
type History struct {
	reader
	index
	// mendedFrom and mendedTo are those of [record.Run].
	mendedFrom, mendedTo int64

	mu sync.Mutex
	// unclaimed counts the records, other than notes, that no call has claimed.
	unclaimed int
	lastSeq   int64
	// calls counts the calls that have been matched.
	calls int64
	// prompts counts this execution's prompts by name.
	prompts map[string]int
	// reset holds the groups in which a call was allowed to leave a record behind.
	reset map[uint64]bool
	failures
	debts
}

// New returns the empty history of a run.
func New(s store.Store, runID string, run *record.Run) *History {
	return &History{
		reader:  reader{store: s, runID: runID, turn: make(chan struct{}, 1)},
		index:   index{seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}},
		lastSeq: run.RetriedAt, mendedFrom: run.MendedFrom, mendedTo: run.MendedTo,
	}
}

// NextSeq returns a Seq that is higher than any so far.
func (h *History) NextSeq() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.nextSeqLocked()
}

func (h *History) nextSeqLocked() int64 {
	h.lastSeq++
	return h.lastSeq
}

// LastSeq returns the highest Seq so far. It is about the number of records.
func (h *History) LastSeq() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.lastSeq
}

// Calls returns how many calls have been matched.
func (h *History) Calls() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.calls
}

// Unclaimed returns how many records no call has claimed yet.
func (h *History) Unclaimed() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.unclaimed
}

// Stray counts the results that no call has claimed, and returns the Seq of the first.
func (h *History) Stray() (count int, first int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := 0; h.unclaimed > 0 && i < len(h.entries); i++ {
		if e := &h.entries[i]; e.is(completed) && !e.is(claimed) && !h.reset[e.group] {
			if count++; first == 0 || e.seq < first {
				first = e.seq
			}
		}
	}
	return count, first
}

// Superseded returns the Seqs of the results that were made for values on which no call
// depends any more.
func (h *History) Superseded() (seqs []int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := 0; len(h.reset) > 0 && i < len(h.entries); i++ {
		if e := &h.entries[i]; e.is(completed) && !e.is(claimed) && h.reset[e.group] {
			seqs = append(seqs, e.seq)
		}
	}
	return seqs
}

// CountPrompt counts a prompt, and reports whether one of its name came before.
func (h *History) CountPrompt(name string) (again bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	put(&h.prompts, name, h.prompts[name]+1)
	return h.prompts[name] > 1
}

var (
	stopName  = steppath.Name(steppath.Stop, "")
	blameName = steppath.Name(steppath.Blame, "")
	atName    = steppath.Name(steppath.At, "") + "."
	undoName  = steppath.Name(steppath.Undo, "") + "."
)

// put sets a key of a map that is made when it is first needed.
func put[K comparable, V any](m *map[K]V, k K, v V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[k] = v
}
