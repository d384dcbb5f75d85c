package history

import (
	"cmp"
	"slices"
	"sort"
	"strings"
	"sync/atomic"
	"unicode"

	"github.com/durable/durable/internal/history/steppath"
)

// A branch makes the same calls on every replay until a retry mends one that had
// failed. From there it is on a detour: it may make calls that it never made, and
// leave out others, before it meets its old records again. Counting no longer says
// which numbered call is which. So from its first failure on, a branch records
// with each call what came before it, and on a detour it follows those links.

// Trail is the way that one branch has taken. History.mu guards it.
type Trail struct {
	// frame is the one whose item or branch this is. outer is set instead for a
	// goroutine with a Scope of its own.
	frame *Frame
	outer *Trail
	// items means that this is a Map's: its calls come in no order, and have keys.
	items bool

	// linking is set from the first failure on. It is read without the lock.
	linking atomic.Bool
	detour  bool
	// changed says whether a retry has changed the results of a loop on the way.
	changed atomic.Int32
	// reserved, if set, is the Seq for the first new call.
	reserved int64
	// last is the anchor of the latest call, and unordered means that a goroutine made that.
	last      uint64
	unordered bool
	// open holds the calls passed whose successors may still be claimed, oldest first.
	open []junction
	// reached holds, by task, the records that followed a call passed since the latest
	// mended one. Their calls may still come, if the calls before them have another order.
	reached map[uint64][]*link
	// item holds the anchors of the latest old records passed since a call of a mended task.
	item []uint64
	// mended holds the tasks whose calls were mended. Another call of one of them is
	// taken to begin another item, whose records are not for this one.
	mended []*task
	// redone counts the calls that may each have left a record behind, because their
	// input changed, since the trail was last on its old way.
	redone int
}

// The values of Trail.changed: by an earlier execution, or by this one.
const (
	changedBefore = iota + 1
	changedNow
)

// junction is a call from which recorded calls go on.
type junction struct {
	anchor uint64
	// failure is set if they went on from its failure, which has been mended since.
	failure *task
	detour  bool
}

// link says what a record came after.
type link struct {
	after, self       uint64
	name, stem, group uint64
	id                hash
	seq               int64
	number            int
	entry             *entry
}

// position is where a match is on its trail.
type position struct {
	task  *task
	trail *Trail
	// next means that the record was made directly after the trail's latest call.
	next bool
}

const (
	// maxSkipped bounds the records that one search passes over, beyond Trail.redone.
	maxSkipped = 64
	maxOpen    = 32
)

// looseTrail returns the trail of a goroutine that has a scope of its own. It stays on
// that in the scopes that it opens inside.
func looseTrail(s *Scope, branch *Trail, from Caller) *Trail {
	if s.first == ownBranch {
		s.first = source(from.Goroutine())
		for outer := s.parent; outer != nil; outer = outer.parent {
			if outer.first == s.first {
				s.trail = outer.trail
			}
		}
	}
	return trailOf(s, branch)
}

func trailOf(s *Scope, branch *Trail) *Trail {
	if s.parent == nil {
		return branch
	}
	if s.trail == nil {
		s.trail = &Trail{outer: trailOf(s.parent, branch)}
	}
	return s.trail
}

// tag returns the tag of a new call.
func (t *Trail) tag() Tag {
	if t.detour {
		return Tag{t.last, Detour}
	}
	return Tag{After: t.last}
}

// after returns the links of the records that came directly after an anchor.
func (x *index) after(anchor uint64) []link {
	start := sort.Search(len(x.links), func(i int) bool { return x.links[i].after >= anchor })
	end := start
	for end < len(x.links) && x.links[end].after == anchor {
		end++
	}
	return x.links[start:end]
}

// Outcome is how a call went.
type Outcome struct {
	Failed bool
	// Mended means that it succeeded where it once had not, and Now that this
	// execution saw to that.
	Mended, Now bool
}

// Pass moves a call's trail on. The match must have the path and the tag of its record.
func (h *History) Pass(m *Match, o Outcome) {
	// Goroutines may pass their records in another order than the one that linked them.
	linked := m.Tag.Marks&Loose != 0 && len(h.links) > 0 && len(h.after(anchorOf(m.Path))) > 0
	plain := !o.Failed && !o.Mended && !linked
	for t := m.trail; plain && t != nil; t = t.outer {
		plain = !t.linking.Load()
	}
	if plain {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	anchor := anchorOf(m.Path)
	for t := m.trail; t != nil; t = t.outer {
		if t.frame != nil {
			t.frame.outcome = Outcome{t.frame.outcome.Failed || o.Failed, t.frame.outcome.Mended || o.Mended, t.frame.outcome.Now || o.Now}
		}
		if !t.items && (t.linking.Load() || o.Failed || o.Mended || linked) {
			h.moveLocked(t, m, o, anchor)
		}
	}
}

func (h *History) moveLocked(t *Trail, m *Match, o Outcome, anchor uint64) {
	detour := m.Tag.Marks&Detour != 0
	// Calls from the workflow's own goroutines come in any order, so none of them
	// says that the ones before are done with.
	unordered := t != m.trail || t.outer == nil && m.Tag.Marks&Loose != 0
	switch {
	case unordered, m.Repeat:
	case !detour:
		t.open, t.redone = t.open[:0], 0
	case !m.next:
		// After such calls, this one may still be the next on the same detour.
		t.open = slices.DeleteFunc(t.open, func(j junction) bool { return j.detour && (j.failure == nil || !t.unordered) })
	}
	t.unordered = unordered
	// What followed one failure of a task is not for another.
	if o.Failed && !o.Mended && !unordered {
		t.open = slices.DeleteFunc(t.open, func(j junction) bool { return j.failure != nil && j.failure.name == m.task.name })
	}
	t.open = slices.DeleteFunc(t.open, func(j junction) bool {
		return !slices.ContainsFunc(h.after(j.anchor), func(k link) bool {
			return !k.entry.is(claimed) && (j.failure != nil || !unordered || t.outer != nil || k.entry.marks&Loose == 0)
		})
	})
	if len(t.open) >= maxOpen {
		t.open = slices.Delete(t.open, 0, 1)
	}
	if o.Mended {
		t.open = append(t.open, junction{anchor, m.task, detour})
		clear(t.reached)
		t.detour, anchor, detour = true, anchor|mendedBit, true
		if !slices.ContainsFunc(t.mended, func(other *task) bool { return other.name == m.task.name }) && len(t.mended) < maxOpen {
			t.mended = append(t.mended, m.task)
		}
	}
	t.open, t.last = append(t.open, junction{anchor: anchor, detour: detour}), anchor
	t.linking.Store(true)
	if !t.detour {
		return
	}
	h.reach(t)
	if t.wasMended(h, h.short(m.task.name)) {
		t.item = t.item[:0]
	}
	if !detour && !unordered && !m.Repeat {
		t.item = append(t.item[max(0, len(t.item)-maxOpen):], anchor)
	}
}

// reach notes the records that were made directly after the trail's latest call.
func (h *History) reach(t *Trail) {
	links := h.after(t.last)
	for i := range links {
		if k := &links[i]; k.number > 0 && !k.entry.is(claimed) {
			put(&t.reached, k.group, append(t.unclaimed(k.group), k))
		}
	}
}

// unclaimed returns a task's part of Trail.reached, from the first that is not claimed.
func (t *Trail) unclaimed(group uint64) []*link {
	links := t.reached[group]
	for len(links) > 0 && links[0].entry.is(claimed) {
		links = links[1:]
	}
	return links
}

func (t *Trail) wasMended(h *History, name uint64) bool {
	return slices.ContainsFunc(t.mended, func(other *task) bool { return h.short(other.name) == name })
}

// Stale reports whether a record may have been made from results of a loop that
// a retry has changed since.
func (m *Match) Stale() bool {
	changed := m.trail.changed.Load()
	return changed == changedNow || changed == changedBefore && m.Tag.Marks&Detour == 0
}

// search is one look for the record that stood where a call stands.
type search struct {
	*History
	position
	call *Identity
	fits func(*link) bool
	// from is where it starts, and budget how many records it may still pass over.
	from   junction
	budget int
}

// follow returns the link of the unclaimed record that stood where the call stands.
// If that took passing over records that followed a failure, it returns the first of them.
func (m *matcher) follow(fits func(*link) bool) (found *link, passed *entry) {
	if m.task.first(func(*entry) bool { return true }) == nil {
		return nil, nil
	}
	for _, skip := range [...]int{0, maxSkipped + m.trail.redone} {
		for _, j := range slices.Backward(m.trail.open) {
			s := search{m.History, m.position, m.call, fits, j, skip}
			if found, passed = s.after(j.anchor); found != nil && j.failure != nil {
				return found, passed
			} else if found != nil {
				return found, nil
			}
		}
	}
	return nil, nil
}

func (s *search) after(anchor uint64) (found *link, passed *entry) {
	links := s.History.after(anchor)
	for i := range links {
		if k := &links[i]; k.group == s.task.group && !k.entry.is(claimed) && s.fits(k) && s.sameSleep(k.entry) {
			return k, nil
		}
	}
	for i := range links {
		k := &links[i]
		if s.budget == 0 || k.entry.is(claimed) || s.beginsItem(k) {
			continue
		}
		s.budget--
		for _, next := range [...]uint64{k.self | mendedBit, k.self} {
			if found, _ = s.after(next); found != nil {
				k.entry.flags |= skipped
				return found, k.entry
			}
		}
	}
	return nil, nil
}

// sameSleep reports whether a sleep may have a record that followed a failure. Sleeping
// again is harmless, and cutting a sleep short is not.
func (s *search) sameSleep(e *entry) bool {
	failure := s.from.failure
	return s.call.Kind != steppath.Sleep || failure == nil || failure.before <= 1 && e.sum == BriefOf(s.call.Sum)
}

// beginsItem reports whether a record is taken to belong to another item of a plain
// loop: it is of a task that was mended or, where the call that is looked for
// repeats, of one whose name begins with the same word.
func (s *search) beginsItem(k *link) bool {
	failure := s.from.failure
	return s.trail.wasMended(s.History, k.name) || failure != nil && s.task.before > 1 && k.stem == s.short(stem(failure.name))
}

// stem returns a task's name up to the end of its first word.
func stem(name string) string {
	start := 0
	if strings.HasPrefix(name, "$") {
		start = strings.IndexByte(name, '.') + 1
	}
	if end := strings.IndexFunc(name[start:], func(r rune) bool { return !unicode.IsLetter(r) }); end >= 0 {
		return name[:start+end]
	}
	return name
}

// inTurn reports whether a record without a link, as format 1 has them, comes before
// the next unclaimed call of every task that was mended.
func (m *matcher) inTurn(seq int64) bool {
	return !slices.ContainsFunc(m.trail.mended, func(t *task) bool {
		next := t.first(func(e *entry) bool { return !e.is(linked) })
		return next != nil && next.seq < seq
	})
}

// number returns the number of the next call of a series, with its record if it has
// one. at returns the record with a number, and the Seq of whatever has that number.
func (m *matcher) number(s *series, at func(n int) (*entry, int64)) (int, *entry, error) {
	t := m.task
	e, seq := at(int(s.n) + 1)
	for ; e != nil && e.is(claimed); e, seq = at(int(s.n) + 1) {
		s.n++
	}
	if !m.trail.detour && s.free == 0 || s.from == stranger {
		s.n++
		return int(s.n), e, nil
	}
	hasInput := m.call.HasInput
	fits := func(k *link) bool { return k.number > 0 && k.entry.is(byInput) == hasInput }
	if k, passed := m.follow(fits); k != nil {
		if passed != nil {
			t.passed = passed
		}
		return k.number, k.entry, nil
	}
	if reached := m.trail.unclaimed(t.group); len(reached) > 0 && fits(reached[0]) {
		return reached[0].number, reached[0].entry, nil
	}
	// The calls before this one may have another order, and the last of them may have been removed.
	for _, anchor := range slices.Backward(m.trail.item) {
		s := search{m.History, m.position, m.call, fits, junction{anchor: anchor}, maxSkipped}
		if k, _ := s.after(anchor); k != nil {
			return k.number, k.entry, nil
		}
	}
	if seq != 0 && (e == nil || !e.is(linked)) && m.inTurn(seq) || e != nil && e.is(skipped) {
		s.n++
		return int(s.n), e, nil
	}
	if t.passed != nil && t.passed.is(claimed) {
		return 0, nil, misplaced(t)
	}
	for s.free = max(s.free, s.n) + 1; ; s.free++ {
		if _, seq := at(int(s.free)); seq == 0 {
			return int(s.free), nil, nil
		}
	}
}

// reusesReopened reports whether the call may be the one that a reopened record waits
// for, though its input differs. It would otherwise get the next call's outcome.
func (m *matcher) reusesReopened() bool { return m.change == Reuse && m.retried }

// spareHere returns the spare record that a call with another input would have
// got, or nil if there is none where the call stands.
func (m *matcher) spareHere() *entry {
	reuses := m.reusesReopened()
	fits := func(e *entry) bool {
		return e.spare() || reuses && e.flags&(byInput|reopened|claimed) == byInput|reopened && e.marks&Loose == 0
	}
	if !m.trail.detour {
		// A failure moves its record to the end, so only the links say whose turn it is:
		// the first record that has one came after every record that has none.
		e := m.task.first((*entry).spare)
		if m.change != Reuse || e != nil && !e.is(linked) {
			return e
		}
		if !m.trail.linking.Load() {
			return cmp.Or(m.task.first(func(e *entry) bool { return fits(e) && !e.is(linked) }), e)
		}
		if k, _ := m.follow(func(k *link) bool { return fits(k.entry) }); k != nil {
			return k.entry
		}
		return e
	}
	if k, _ := m.follow(func(k *link) bool { return fits(k.entry) }); k != nil {
		return k.entry
	}
	if e := m.task.first(func(e *entry) bool { return e.spare() && !e.is(linked) }); e != nil && m.inTurn(e.seq) {
		return e
	}
	return nil
}
