package history

import (
	"fmt"
	"slices"
	"strings"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// OnChange says what to do when an input differs from the recorded one.
type OnChange int

// The choices. Package durable describes them.
const (
	Reject OnChange = iota
	Reuse
	Reset
)

// Identity is what tells a call from the others in its scope.
type Identity struct {
	// Kind is one of steppath's, or empty for a task.
	Kind, Task string

	ID    string
	HasID bool
	// Sum is the fingerprint of the input. Blank means that its type has one value.
	Sum             [16]byte
	HasInput, Blank bool
	// Depends means that the input is meant to change, which leaves the old record behind.
	Depends bool
	// Key, if set, is the call's key as a path spells it. The caller promises that
	// no other call in the scope has it.
	Key string
	// Seq, if set, is from [Frame.Reserve].
	Seq int64
	// Whole means that the caller must read the call's record, whatever that holds.
	Whole bool
}

// Match is the record that a call has, or the place for the one that it will write.
type Match struct {
	Path string
	Seq  int64
	Tag  Tag
	// Stored means that a record exists at Seq, with the fingerprint Sum, and Written
	// that this execution wrote it.
	Stored, Written bool
	Sum             Brief
	// Output is the record's result, if it has one and that is in memory.
	Output []byte
	// Replaces is the Seq of a record that was made for another input.
	Replaces int64
	// Repeat means that this execution has made the call before.
	Repeat bool

	// Shared, if set, is closed when an identical call in flight returns. Nothing
	// else is set then, and the caller must match again.
	Shared <-chan struct{}
	// Note, if set, must be on disk before the step starts.
	Note *store.Step
	// Twins holds the Seqs of equal calls by several goroutines, which a replay
	// cannot tell apart. Zero stands for one that has no record.
	Twins []int64
	// Owed means that the record is of an undo that has not started.
	Owed bool
	// Last means that the call has claimed the last record that was unclaimed.
	Last bool

	position
	// flying and id are set for a call with a StepID that must land.
	flying   bool
	id       hash
	replaced landing
}

// matcher is one call being matched, under History.mu.
type matcher struct {
	*History
	Match
	call   *Identity
	change OnChange
	caller Caller
	scope  *Scope
	// known means that onBranch has been asked for.
	known, onBranch bool
}

func (m *matcher) own() bool {
	if !m.known {
		m.known, m.onBranch = true, m.caller.OnBranch()
	}
	return m.onBranch
}

func (h *History) matcherLocked(from Caller, c *Identity, change OnChange) matcher {
	h.calls++
	m := matcher{History: h, call: c, change: change, caller: from}
	// Only the engine's own branches make calls with a Key.
	m.known, m.onBranch = c.Key != "", c.Key != ""
	m.scope, m.trail = from.Place()
	m.task = h.taskLocked(m.scope, steppath.Name(c.Kind, c.Task))
	if m.scope.parent != nil && !m.own() {
		m.trail = looseTrail(m.scope, m.trail, from)
	}
	return m
}

// Match finds the record that belongs to a call, and claims it. An error means
// that the history does not fit the code. cut means that the call's context has
// ended, so that the call starts nothing.
func (h *History) Match(from Caller, c *Identity, change OnChange, cut bool) (_ Match, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	m, before := h.matcherLocked(from, c, change), h.unclaimed
	switch {
	case c.Key != "":
		err = m.byKey(m.task.prefix + c.Key)
	case c.HasID:
		err = m.byKey(m.task.prefix + steppath.ID(c.ID))
	case c.HasInput:
		err = m.byInput(cut)
	default:
		err = m.byNumber()
	}
	m.Last = before > 0 && h.unclaimed == 0
	return m.Match, err
}

// take gives the call a record.
func (m *matcher) take(e *entry) {
	m.claimLocked(m.task, e)
	m.Seq, m.Stored, m.Sum, m.Tag.Marks, m.Owed = e.seq, true, e.sum, e.marks, e.is(undo) && e.is(owed|stopped)
	if e.is(completed) && !m.call.Whole {
		m.Output = m.output(e)
	}
	if e.marks&Detour != 0 {
		m.next = slices.ContainsFunc(m.after(m.trail.last), func(k link) bool { return k.entry == e })
	}
}

// start gives the call the place for a new record.
func (m *matcher) start() {
	if m.Seq, m.next = m.call.Seq, true; m.Seq == 0 {
		m.Seq = m.seqOnLocked(m.trail)
	}
	if m.Tag = m.trail.tag(); !m.own() {
		m.Tag.Marks |= Loose
	}
}

func (m *matcher) takeOrStart(e *entry) {
	if e != nil {
		m.take(e)
	} else {
		m.start()
	}
}

// byKey matches a call whose path does not depend on its input or its turn.
func (m *matcher) byKey(path string) error {
	t, c := m.task, m.call
	m.Path, m.id = path, m.hash(path)
	if done, flying := t.flying[m.id]; flying {
		if done == nil {
			done = make(chan struct{})
			t.flying[m.id] = done
		}
		m.Shared = done
		return nil
	}

	var e *entry
	last := t.landed[m.id]
	if last.seq() != 0 {
		m.Repeat = true
	} else if e = m.nextWithID(); e != nil {
		last, m.Repeat = landed(e.seq, e.sum), e.is(claimed)
		m.claimLocked(t, e)
	}
	// A step without an outcome to protect may have had its input mended.
	changed := last.seq() != 0 && c.HasInput && last.sum != BriefOf(c.Sum) && (e == nil || !e.is(reopened|stopped))
	switch {
	case changed && c.Depends && m.Repeat:
		return fault.Describe(fmt.Sprintf("step %q is called twice, with other values in DependsOn, so each call would replace the other on "+
			"every replay; give each a StepID of its own", steppath.Parse(path).Name), fault.ErrInputChanged)
	case changed && m.change == Reject:
		return m.inputChanged(path, "was recorded with another input; give it a StepID that names the item")
	case changed && m.change == Reset:
		m.Repeat, m.Replaces, m.replaced = false, last.seq(), last
		m.start()
	case e == nil && last.seq() != 0:
		m.Seq, m.Stored, m.Written, m.Sum = last.seq(), true, true, last.sum
	default:
		m.takeOrStart(e)
	}
	if m.flying = c.HasID && c.Key == "" && m.Output == nil; m.flying {
		put(&t.flying, m.id, nil)
	}
	return nil
}

// nextWithID returns the record for the next call with a StepID. A call that was cut
// off leaves the ID free for another, whose record then makes a retry needless.
func (m *matcher) nextWithID() *entry {
	same := withID(m.task.recorded, m.id)
	for i := range same {
		e := &same[i]
		if e.is(reopened) && i < len(same)-1 {
			m.claimLocked(m.task, e)
		} else if !e.is(stopped) || !e.is(claimed) {
			return e
		}
	}
	return nil
}

// Land ends a call that was not replayed from its Output, and lets identical calls
// go ahead. The match says where its record is now. cut means that the record
// is of a call that was cut off.
func (h *History) Land(m *Match, cut bool) {
	if !m.flying {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch t := m.task; {
	case cut:
		delete(t.landed, m.id)
	case m.Stored:
		put(&t.landed, m.id, landed(m.Seq, m.Sum))
	default:
		put(&t.landed, m.id, m.replaced)
	}
	if done := m.task.flying[m.id]; done != nil {
		close(done)
	}
	delete(m.task.flying, m.id)
}

// byNumber matches a call that only its turn identifies.
func (m *matcher) byNumber() error {
	t := m.task
	if !m.counts(&t.numbered) {
		return unordered("step", steppath.Parse(t.prefix).Name, "a StepID or its own Scope")
	}
	path := func(n int) string { return t.prefix + steppath.Number(n) }
	n, e, err := m.number(&t.numbered, func(n int) (*entry, int64) { return withSeq(m.find(t, path(n))) })
	if err == nil {
		err = m.shifted(n)
	}
	if err == nil {
		m.Path = path(n)
		m.takeOrStart(e)
	}
	return err
}

func withSeq(e *entry) (*entry, int64) {
	if e == nil {
		return nil, 0
	}
	return e, e.seq
}

// counts reports whether the caller's turn in a series is the same on every replay.
func (m *matcher) counts(s *series) bool {
	from := stranger
	if m.own() {
		from = ownBranch
	} else if m.scope.parent != nil {
		from = source(m.caller.Goroutine())
	}
	ordered := s.n == 0 && s.free == 0 || from == s.from && from != stranger
	s.from = from
	return ordered
}

// shifted returns an error if a new numbered call shows that format 1 gave the
// calls before it checkpoints that were made for later ones.
func (m *matcher) shifted(n int) error {
	t, kind := m.task, m.call.Kind
	if m.mendedFrom == 0 || n != len(t.recorded)+1 || kind != "" && kind != steppath.UUID || strings.Contains(t.prefix, "#") ||
		!slices.ContainsFunc(t.recorded, func(e entry) bool { return m.mendedFrom < e.seq && e.seq <= m.mendedTo }) {
		return nil
	}
	return misplaced(t)
}

func misplaced(t *task) error {
	name := steppath.Parse(t.prefix).Name
	return fault.Describe(fmt.Sprintf("step %q is called more often now that a failed step before it has succeeded, so its numbered "+
		"checkpoints may belong to other items; give each call a StepID that names its item, check what has been done, and Rewind the run",
		name), fault.ErrInputChanged)
}

// byInput matches a call that only its input identifies.
func (m *matcher) byInput(cut bool) error {
	t, c := m.task, m.call
	s, counted := t.inputs[c.Sum]
	var e *entry
	if alone := s; c.Blank && (m.trail.detour || s.free > 0) && (m.scope.parent != nil && m.counts(&alone) || m.own()) {
		s.from = alone.from
		// Equal inputs say nothing about which call is which.
		n, found, err := m.number(&s, func(n int) (*entry, int64) { return withSeq(m.find(t, steppath.WithValue(t.prefix, c.Sum, n))) })
		if err != nil {
			return err
		}
		put(&t.inputs, c.Sum, s)
		m.Path = steppath.WithValue(t.prefix, c.Sum, n)
		m.takeOrStart(found)
		return nil
	}
	for taken := true; taken; taken = e != nil && e.is(claimed) {
		s.n++
		m.Path = steppath.WithValue(t.prefix, c.Sum, int(s.n))
		e = m.find(t, m.Path)
	}
	if e == nil || s.n > 1 || counted || e.marks&Loose != 0 {
		m.countEqual(&s, e)
		put(&t.inputs, c.Sum, s)
	}
	if e != nil {
		m.findTwins()
	}

	if m.change == Reset && m.trail.detour {
		m.trail.redone++
	}
	if c.Depends && t.spare > 0 {
		put(&m.reset, t.group, true)
	}
	if e != nil || t.spare == 0 && !m.reusesReopened() || m.change == Reset || cut || !m.own() {
		m.takeOrStart(e)
		return nil
	}
	switch e = m.spareHere(); {
	case e == nil, m.change == Reject && slices.ContainsFunc(t.recorded, func(e entry) bool { return e.spare() && e.sum == BriefOf(c.Sum) }):
		m.start()
	case m.change == Reject:
		return m.inputChanged(t.prefix, fmt.Sprintf("is called with an input that matches none of its %d unclaimed checkpoints; "+
			"take changing values such as the time from a step (Now, UUID) and Rewind the run to this step, give each call a StepID that names its item", t.spare))
	default:
		m.take(e)
		m.Output = nil // The record has another path, which the caller must read.
	}
	return nil
}

func (m *matcher) inputChanged(path, problem string) error {
	text := fmt.Sprintf("step %q %s, or choose OnInputChange(Reuse) or OnInputChange(Reset)", steppath.Parse(path).Name, problem)
	if m.retried || m.trail.detour {
		text += "; Reset is the one for a step whose input has changed because a failed step was retried"
	}
	return fault.Describe(text, fault.ErrInputChanged)
}

func unordered(what, name, fix string) error {
	return fmt.Errorf("%s %q is repeated from goroutines that the workflow started itself, "+
		"so a replay could not tell the calls apart; give each %s", what, name, fix)
}
