package history

import (
	"encoding/binary"
	"math"

	"github.com/durable/durable/internal/history/steppath"
)

// Scope is a place in a workflow in which calls are told apart by name and key.
// History.mu guards it.
type Scope struct {
	path string // empty, or ending with a slash
	// parent is set for a scope that the workflow named, and so meant for a
	// goroutine of its own. trail is then that goroutine's, and first the goroutine
	// that made the first call.
	parent   *Scope
	trail    *Trail
	first    source
	tasks    map[string]*task
	children map[string]*Scope
}

// Path returns what the paths of the scope's steps start with.
func (s *Scope) Path() string { return s.path }

// Named returns the scope with the name inside another, the same each time.
func (h *History) Named(s *Scope, name string) *Scope {
	h.mu.Lock()
	defer h.mu.Unlock()
	child := s.children[name]
	if child == nil {
		child = &Scope{path: s.path + steppath.Text(name) + "/", parent: s}
		put(&s.children, name, child)
	}
	return child
}

// Caller is where a call comes from. Its answers are costly, and asked for only
// when they matter.
type Caller interface {
	// Place returns the call's scope, and the trail of the engine's branch that it is in.
	Place() (*Scope, *Trail)
	// OnBranch reports whether the call is made on that branch's own goroutine.
	OnBranch() bool
	// Goroutine returns the number of the calling goroutine.
	Goroutine() uint64
}

// source tells apart the goroutines that make calls.
type source uint64

const (
	ownBranch source = 0
	// stranger is a goroutine that the workflow started, without a Scope of its own.
	stranger source = math.MaxUint64
)

// task is what a scope knows of the calls of one name.
type task struct {
	name, prefix string
	group        uint64
	recorded     []entry
	// spare counts the records that are [entry.spare], and before those that are not
	// marked [Detour].
	spare, before int
	// oldest is the records in order, from the first that is not claimed.
	oldest []*entry

	numbered series
	// inputs counts the calls by input. A first call that the branch itself makes is
	// counted by claiming its record instead, which keeps a long replay small.
	inputs map[[16]byte]series
	// flying and landed hold this execution's calls with a StepID. A channel is made
	// when a second call waits for the first.
	flying map[hash]chan struct{}
	landed map[hash]landing
	// passed is a record that a call of this task passed over to get its checkpoint.
	passed *entry
}

// series is calls that only their order tells apart.
type series struct {
	// n is the number of the last call that was matched by counting, and free the
	// last number that was given out on a detour.
	n, free int32
	from    source
}

// landing is where a call left its record. A zero Seq means that it left none. A run may
// hold millions, so it is made of bytes, which need no padding beside a hash.
type landing struct {
	at  [8]byte
	sum Brief
}

func landed(seq int64, sum Brief) landing {
	l := landing{sum: sum}
	binary.LittleEndian.PutUint64(l.at[:], uint64(seq))
	return l
}

func (l landing) seq() int64 { return int64(binary.LittleEndian.Uint64(l.at[:])) }

func (h *History) taskLocked(s *Scope, name string) *task {
	t := s.tasks[name]
	if t != nil {
		return t
	}
	t = &task{name: name, prefix: s.path + name}
	if len(h.entries) > 0 {
		t.group = h.short(t.prefix)
		t.recorded = h.inGroup(t.group)
	}
	for i := range t.recorded {
		e := &t.recorded[i]
		if e.spare() {
			t.spare++
		}
		if e.marks&Detour == 0 {
			t.before++
		}
	}
	put(&s.tasks, name, t)
	return t
}

// find returns the task's record with a path, or nil.
func (h *History) find(t *task, path string) *entry {
	if len(t.recorded) == 0 {
		return nil
	}
	if same := withID(t.recorded, h.hash(path)); len(same) > 0 {
		return &same[0]
	}
	return nil
}

// claimLocked marks a record of the task as belonging to a call.
func (h *History) claimLocked(t *task, e *entry) {
	if e.is(claimed) {
		return
	}
	if e.spare() {
		t.spare--
	}
	if e.flags |= claimed; !e.is(note) {
		h.unclaimed--
	}
}

// first returns the task's oldest record that is not claimed and fits, or nil.
func (t *task) first(fits func(*entry) bool) *entry {
	if t.oldest == nil {
		t.oldest = inOrder(t.recorded)
	}
	for len(t.oldest) > 0 && t.oldest[0].is(claimed) {
		t.oldest = t.oldest[1:]
	}
	for _, e := range t.oldest {
		if !e.is(claimed) && fits(e) {
			return e
		}
	}
	return nil
}
