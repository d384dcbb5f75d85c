package history

import (
	"cmp"
	"hash/maphash"
	"sort"

	"github.com/durable/durable/internal/order"
)

// index is the loaded records. A run may have millions, so it is mostly sorted
// slices without pointers, keyed by hashes. The hashes are seeded anew for each
// index, and a step's has 96 bits within its group.
type index struct {
	seeds   [2]maphash.Seed
	entries []entry // by group, then ID, then Seq
	nests   []nest  // by parent, then child
	links   []link  // by what they come after
	// frames says what each loop, Parallel or Race holds.
	frames map[uint64]contents
	// outputs holds small results back to back, up to a budget.
	outputs []byte

	loadedSeq, blameSeq int64
	// lastLoose is the Seq of the last record that is [Loose], and looseFailures
	// those of the failures among them, in order.
	lastLoose     int64
	looseFailures []int64
	// retried means that some step has been given fresh attempts.
	retried bool
}

// hash stands for a path.
type hash [3]uint32

// Brief is the start of a fingerprint, which is enough to notice that an input has changed.
type Brief [8]byte

// BriefOf returns that of a fingerprint.
func BriefOf(sum [16]byte) Brief { return Brief(sum[:8]) }

// entry is one record. History.mu guards its flags.
type entry struct {
	group uint64
	seq   int64
	id    hash
	sum   Brief
	at    uint32 // the output's place in index.outputs
	size  uint16 // zero if the output is not in memory
	flags flags
	marks Marks
}

type flags uint16

const (
	completed flags = 1 << iota
	failed
	reopened
	stopped
	waiting
	owed
	note
	undo
	byInput // called with an input and no StepID
	linked  // it says what it came after
	claimed
	visited // by a loop
	skipped // by a search for the record of a later call
)

func (e *entry) is(any flags) bool { return e.flags&any != 0 }

// spare reports whether a call whose input has changed might have been meant for e.
func (e *entry) spare() bool {
	return e.flags&(byInput|reopened|stopped|claimed|note) == byInput && e.marks&Loose == 0
}

// nest says that something is recorded in the child scope of a parent scope.
type nest struct {
	parent, child uint64
	// seq is that of the scope's first record. It is negated once a loop has visited.
	seq int64
}

// contents is what is recorded in a frame, at any depth.
type contents struct {
	first int64
	holds flags
	// solid means that some record stands as it is, whatever the frame's items are.
	solid bool
}

// Len returns the number of records that were loaded.
func (x *index) Len() int { return len(x.entries) }

func (x *index) hash(s string) hash {
	first := maphash.String(x.seeds[0], s)
	return hash{uint32(first >> 32), uint32(first), uint32(maphash.String(x.seeds[1], s))}
}

func (x *index) short(s string) uint64 { return maphash.String(x.seeds[0], s) }

// output returns a step's result if it is in memory. The caller must not change it.
func (x *index) output(e *entry) []byte {
	if e.size == 0 {
		return nil
	}
	return x.outputs[e.at : e.at+uint32(e.size)]
}

// inGroup returns the records of one task in one scope.
func (x *index) inGroup(group uint64) []entry {
	start := sort.Search(len(x.entries), func(i int) bool { return x.entries[i].group >= group })
	rest := x.entries[start:]
	if len(rest) == 0 || rest[0].group != group {
		return nil
	}
	if len(rest) == 1 || rest[1].group != group {
		return rest[:1]
	}
	return rest[:sort.Search(len(rest), func(i int) bool { return rest[i].group > group })]
}

// withID returns the records of a group that have one path, oldest first. There
// are several only if a call was cut off and then made again.
func withID(group []entry, id hash) []entry {
	i := near(len(group), uint64(id[0])<<32, func(i int) uint64 { return uint64(group[i].id[0]) << 32 })
	for i < len(group) && group[i].id[0] == id[0] && group[i].id != id {
		i++
	}
	end := i
	for end < len(group) && group[end].id == id {
		end++
	}
	return group[i:end]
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

// inOrder returns a group's records by their Seq.
func inOrder(group []entry) []*entry {
	all := make([]*entry, len(group))
	for i := range all {
		all[i] = &group[i]
	}
	order.By(all, func(a, b *entry) int { return cmp.Compare(a.seq, b.seq) })
	return all
}

// nested returns the scopes directly inside a frame that hold records.
func (x *index) nested(frame string) []nest {
	h := x.short(frame)
	start := sort.Search(len(x.nests), func(i int) bool { return x.nests[i].parent >= h })
	end := sort.Search(len(x.nests), func(i int) bool { return x.nests[i].parent > h })
	return x.nests[start:end]
}

// findNest returns the nest of a scope, or nil.
func (x *index) findNest(nests []nest, scope string) *nest {
	if len(nests) == 0 {
		return nil
	}
	h := x.short(scope)
	if i := near(len(nests), h, func(i int) uint64 { return nests[i].child }); i < len(nests) && nests[i].child == h {
		return &nests[i]
	}
	return nil
}
