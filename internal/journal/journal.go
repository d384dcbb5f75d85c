// Package journal holds a run's checkpoints in memory while it is replayed.
//
// A run may have millions, so the index is two sorted slices without pointers,
// keyed by hashes. The hashes are seeded anew for each journal, and a step's
// has 128 bits.
package journal

import (
	"cmp"
	"hash/maphash"
	"iter"
	"slices"
	"sort"

	"github.com/durable/durable/store"
)

// Journal is the index. Its user serialises calls, except those of
// [Journal.Hash] and of the methods that take a context.
type Journal struct {
	reader
	seeds   [2]maphash.Seed
	entries []Entry // by group, then ID
	nests   []nest  // by parent, then child
	// solid holds the scopes under which something other than a reopened step is recorded.
	solid map[uint64]bool
	// outputs holds small results back to back, up to a budget.
	outputs []byte

	// Unclaimed counts the checkpoints that no call has claimed yet.
	Unclaimed int
	// LastSeq is the highest Seq that was loaded.
	LastSeq int64
	// Retried reports that some step has been given fresh attempts.
	Retried bool
}

// Hash stands for a string.
type Hash [2]uint64

// Entry is one checkpoint.
type Entry struct {
	group uint64
	id    Hash
	Seq   int64
	Sum   [16]byte
	at    uint32 // the output's place in Journal.outputs
	size  uint16 // zero if the output is not in memory
	flags uint8
}

const (
	completed = 1 << iota
	failed
	reopened
	bare // called without a StepID
	claimed
	visited // by a loop
)

// nest says that something is recorded in the child scope of a parent scope.
type nest struct {
	parent, child uint64
	// seq is that of the scope's first checkpoint. It is negated once a loop has visited.
	seq int64
}

// New returns the empty journal of a run.
func New(s store.Store, runID string) *Journal {
	return &Journal{
		reader: reader{store: s, runID: runID, turn: make(chan struct{}, 1)},
		seeds:  [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
	}
}

// Len returns the number of checkpoints that were loaded.
func (j *Journal) Len() int { return len(j.entries) }

// Hash returns the hash of a path or key.
func (j *Journal) Hash(s string) Hash {
	return Hash{maphash.String(j.seeds[0], s), maphash.String(j.seeds[1], s)}
}

func (j *Journal) short(s string) uint64 { return maphash.String(j.seeds[0], s) }

// Completed reports whether the step has a result.
func (e *Entry) Completed() bool { return e.flags&completed != 0 }

// Settled reports whether the step has a result or a last failure.
func (e *Entry) Settled() bool { return e.flags&(completed|failed) != 0 }

// Reopened reports whether the step failed and has been given fresh attempts.
func (e *Entry) Reopened() bool { return e.flags&reopened != 0 }

// Claimed reports whether a call has claimed the checkpoint.
func (e *Entry) Claimed() bool { return e.flags&claimed != 0 }

// spare reports whether a call without a StepID might have been meant for e.
func (e *Entry) spare() bool { return e.flags&(bare|reopened|claimed) == bare }

// Output returns the step's result if it is in memory. The caller must not change it.
func (j *Journal) Output(e *Entry) []byte {
	if e.size == 0 {
		return nil
	}
	return j.outputs[e.at : e.at+uint32(e.size)]
}

// Group is the checkpoints of one task in one scope.
type Group struct {
	entries []Entry
	oldest  []*Entry
	// Spare counts those without a StepID that no call has claimed.
	Spare int
}

// Group returns the group whose paths start with prefix: a scope and a name.
func (j *Journal) Group(prefix string) Group {
	if len(j.entries) == 0 {
		return Group{}
	}
	h := j.short(prefix)
	start := sort.Search(len(j.entries), func(i int) bool { return j.entries[i].group >= h })
	var g Group
	end := start
	for ; end < len(j.entries) && j.entries[end].group == h; end++ {
		if j.entries[end].spare() {
			g.Spare++
		}
	}
	g.entries = j.entries[start:end]
	return g
}

// Len returns the number of checkpoints in the group.
func (g *Group) Len() int { return len(g.entries) }

// Find returns the checkpoint whose path has the hash, or nil.
func (g *Group) Find(id Hash) *Entry {
	i := near(len(g.entries), id[0], func(i int) uint64 { return g.entries[i].id[0] })
	for ; i < len(g.entries) && g.entries[i].id[0] == id[0]; i++ {
		if g.entries[i].id == id {
			return &g.entries[i]
		}
	}
	return nil
}

// near returns the first of n sorted hashes that is at least h. Hashes are spread
// evenly, so it interpolates, which touches far fewer cache lines than halving does.
func near(n int, h uint64, at func(int) uint64) int {
	i := 0
	for tries, from := 0, uint64(0); tries < 4 && n > 8; tries, from = tries+1, at(i) {
		i = min(max(i+int((float64(h)-float64(from))/(1<<64)*float64(n)), 0), n-1)
	}
	for i > 0 && at(i-1) >= h {
		i--
	}
	for i < n && at(i) < h {
		i++
	}
	return i
}

// Visit marks the checkpoint, and reports whether it was marked before.
func (e *Entry) Visit() (again bool) {
	again = e.flags&visited != 0
	e.flags |= visited
	return again
}

// Claim marks a checkpoint of the group as belonging to a call.
func (j *Journal) Claim(g *Group, e *Entry) {
	if e.Claimed() {
		return
	}
	if e.spare() {
		g.Spare--
	}
	e.flags |= claimed
	j.Unclaimed--
}

// HasSpare reports whether a spare checkpoint has the fingerprint.
func (g *Group) HasSpare(sum [16]byte) bool {
	return slices.ContainsFunc(g.entries, func(e Entry) bool { return e.spare() && e.Sum == sum })
}

// HasBetween reports whether a checkpoint's Seq is above from and at most to.
func (g *Group) HasBetween(from, to int64) bool {
	return slices.ContainsFunc(g.entries, func(e Entry) bool { return from < e.Seq && e.Seq <= to })
}

// OldestSpare returns the spare checkpoint that started first. There must be one.
func (g *Group) OldestSpare() *Entry {
	if g.oldest == nil {
		g.oldest = g.inOrder()
	}
	for !g.oldest[0].spare() {
		g.oldest = g.oldest[1:]
	}
	return g.oldest[0]
}

func (g *Group) inOrder() []*Entry {
	all := make([]*Entry, len(g.entries))
	for i := range all {
		all[i] = &g.entries[i]
	}
	slices.SortFunc(all, func(a, b *Entry) int { return cmp.Compare(a.Seq, b.Seq) })
	return all
}

// Seqs returns the Seq of each checkpoint, in order.
func (g *Group) Seqs() []int64 {
	seqs := make([]int64, len(g.entries))
	for i, e := range g.inOrder() {
		seqs[i] = e.Seq
	}
	return seqs
}

// Nested is the scopes directly inside one scope that hold checkpoints.
type Nested struct {
	j     *Journal
	nests []nest
}

// Nested returns what is recorded inside a scope.
func (j *Journal) Nested(scope string) Nested {
	h := j.short(scope)
	start := sort.Search(len(j.nests), func(i int) bool { return j.nests[i].parent >= h })
	end := sort.Search(len(j.nests), func(i int) bool { return j.nests[i].parent > h })
	return Nested{j, j.nests[start:end]}
}

// Len returns the number of scopes.
func (n Nested) Len() int { return len(n.nests) }

func (n Nested) find(scope string) *nest {
	h := n.j.short(scope)
	if i := near(len(n.nests), h, func(i int) uint64 { return n.nests[i].child }); i < len(n.nests) && n.nests[i].child == h {
		return &n.nests[i]
	}
	return nil
}

// Has reports whether the scope is one of them.
func (n Nested) Has(scope string) bool { return len(n.nests) > 0 && n.find(scope) != nil }

// Visit is [Nested.Has] that also marks the scope, and reports whether it was marked before.
func (n Nested) Visit(scope string) (has, again bool) {
	e := n.find(scope)
	if e == nil {
		return false, false
	}
	again, e.seq = e.seq < 0, min(e.seq, -e.seq)
	return true, again
}

// Seqs returns the Seq of the first checkpoint of each scope, in order.
func (n Nested) Seqs() []int64 {
	seqs := make([]int64, len(n.nests))
	for i, e := range n.nests {
		seqs[i] = max(e.seq, -e.seq)
	}
	slices.Sort(seqs)
	return seqs
}

// Solid reports whether the scope, or one inside it, holds a checkpoint that
// has not been reopened.
func (j *Journal) Solid(scope string) bool { return j.solid[j.short(scope)] }

// Stray yields the Seq of each result that no call has claimed.
func (j *Journal) Stray() iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for i := 0; j.Unclaimed > 0 && i < len(j.entries); i++ {
			if e := &j.entries[i]; e.flags&(completed|claimed) == completed && !yield(e.Seq) {
				return
			}
		}
	}
}
