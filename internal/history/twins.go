package history

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// Equal calls are numbered in the order in which they come. If they come from several
// goroutines, a replay may hand each the other's outcome. So a note marks such
// calls, and a replay goes on only if it makes no difference who gets what.

func (m *matcher) sharedNote(n int32) (*task, string) {
	t := m.taskLocked(m.scope, steppath.Name(steppath.Shared, m.task.name))
	return t, steppath.WithValue(t.prefix, m.call.Sum, int(n))
}

// countEqual notes who made the latest call of a series, whose record is e.
func (m *matcher) countEqual(s *series, e *entry) {
	from := ownBranch
	if !m.own() {
		from = source(m.caller.Goroutine())
	}
	if s.n > 1 && from != s.from && e == nil {
		if t, path := m.sharedNote(s.n); m.find(t, path) == nil {
			m.Note = &store.Step{Seq: m.nextSeqLocked(), Path: path, Status: store.StepNote}
		}
	}
	s.from = from
}

// findTwins sets Twins for the first call of a series that goroutines shared.
func (m *matcher) findTwins() {
	t := m.task
	if m.lastLoose == 0 || m.change == Reuse || t.inputs[m.call.Sum].n > 1 {
		return
	}
	if notes, _ := m.sharedNote(1); len(notes.recorded) == 0 {
		return
	}
	var twins []int64
	shared := false
	for n := int32(1); ; n++ {
		e, noted := m.find(t, steppath.WithValue(t.prefix, m.call.Sum, int(n))), m.find(m.sharedNote(n)) != nil
		if e == nil && !noted {
			break
		}
		var seq int64
		if shared = shared || noted; e != nil && e.is(completed|failed) {
			seq = e.seq
		}
		twins = append(twins, seq)
	}
	if shared {
		m.Twins = twins
	}
}

// CheckTwins returns a problem if it matters which of a match's twins a call gets.
func (h *History) CheckTwins(ctx context.Context, m *Match) (problem, err error) {
	var first *store.Step
	differ := false
	for _, seq := range m.Twins {
		if seq == 0 {
			continue
		}
		step, err := h.Loaded(ctx, seq)
		if err != nil {
			return nil, err
		}
		if first == nil {
			first = &step
		}
		differ = differ || step.Status != first.Status || !bytes.Equal(step.Output, first.Output)
	}
	// One that has yet to run matters if a goroutine has gone on with another's result.
	if first != nil && slices.Contains(m.Twins, 0) && string(first.Output) != "{}" {
		differ = differ || h.lastLoose > slices.Max(m.Twins)
	}
	if !differ {
		return nil, nil
	}
	return fmt.Errorf("step %q was called with equal inputs from several goroutines, and a replay cannot tell which outcome was whose; "+
		"if any will do, choose OnInputChange(Reuse); otherwise give each goroutine its own Scope, check what has been done, and Rewind the run",
		steppath.Parse(m.task.prefix).Name), nil
}
