package history

import (
	"slices"

	"github.com/durable/durable/internal/history/steppath"
)

// debts is what a history knows of the undos that this execution has registered.
type debts struct {
	// unrecorded holds the groups in which one had no record.
	unrecorded map[uint64]bool
}

// Owe finds the record of an undo that is being registered, or the place for one.
// Repeat is set if an undo with the same StepID and input has been registered.
//
// An undo whose input has changed is another undo. The run can still complete, but
// the one that is recorded stays owed.
func (h *History) Owe(from Caller, c *Identity, change OnChange) (found Match) {
	if c.Depends {
		change = Reject // The step has run again, and both of its effects stand.
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	m, before := h.matcherLocked(from, c, change), h.unclaimed
	t := m.task
	m.trail = new(Trail) // An undo is no step of the branch that registers it.
	defer func() {
		found = m.Match
		if found.Last = before > 0 && h.unclaimed == 0; !found.Stored && !found.Repeat {
			found.Tag, found.Owed = Tag{}, true
			put(&h.unrecorded, t.group, true)
		}
	}()

	if c.HasID {
		m.Path = t.prefix + steppath.ID(c.ID)
		id, e := h.hash(m.Path), h.find(t, m.Path)
		last, again := t.landed[id]
		switch {
		case again && (last.sum == BriefOf(c.Sum) || change == Reuse):
			m.Seq, m.Repeat = last.seq(), true
			return m.Match
		case !again && (e == nil || e.sum == BriefOf(c.Sum) || change != Reject || e.is(reopened)):
			m.takeOrStart(e)
			put(&t.landed, id, landed(m.Seq, BriefOf(c.Sum)))
			return m.Match
		}
	}
	s := t.inputs[c.Sum]
	var e *entry
	// An undo with another input may have taken the record, and with it the idempotency key.
	for taken := true; taken; taken = e != nil && e.is(claimed) {
		s.n++
		m.Path = steppath.WithValue(t.prefix, c.Sum, int(s.n))
		e = h.find(t, m.Path)
	}
	put(&t.inputs, c.Sum, s)
	if e == nil && m.own() {
		// An undo that failed may have had its input mended.
		e = t.first(func(e *entry) bool { return e.is(byInput) && (e.is(reopened) || change != Reject && !e.is(stopped)) })
	}
	m.takeOrStart(e)
	return m.Match
}

// Missing returns, in order, the Seqs of the undos that an earlier execution
// registered and this one has not. One that has run counts only if another of its
// task is new, which would then undo the same thing again.
func (h *History) Missing() []int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	var seqs []int64
	for i := 0; h.unclaimed > 0 && i < len(h.entries); i++ {
		if e := &h.entries[i]; e.is(undo) && !e.is(claimed|stopped) && (!e.is(completed) || h.unrecorded[e.group]) {
			seqs = append(seqs, e.seq)
		}
	}
	slices.Sort(seqs)
	return seqs
}
