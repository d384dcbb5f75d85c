package runctx

import (
	"context"
	"errors"
	"fmt"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/journal"
)

// match is what a call is to do. Unless there is an error, one of result, live
// and shared is set.
type match struct {
	path string
	// result is a checkpoint to replay.
	result *journal.Entry
	// live is the step to go on with. It may have a record to read first.
	live *Live
	// shared is closed when an identical call in flight returns.
	shared <-chan struct{}
	// repeat means that this execution has made the call before.
	repeat bool
}

// match finds the checkpoint that belongs to a call, and claims it.
func (s *Scope) match(ctx context.Context, c *Call) (match, error) {
	x := s.x
	numbered := c.Key == "" && !c.HasID && !c.HasInput
	var from caller
	if numbered {
		from = s.caller()
	}
	name := steppath.Name(c.Kind, c.Task)

	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.haltedLocked(); err != nil {
		x.noteLateCallLocked(s)
		return match{}, err
	}
	t := s.taskLocked(name)
	switch {
	case numbered:
		n, ok := t.numbered.next(from)
		if !ok {
			return match{}, x.blockLocked(unordered("step", steppath.Parse(t.prefix).Name, "a StepID or its own Scope"))
		}
		if err := x.shiftedLocked(c, t, n); err != nil {
			return match{}, err
		}
		return s.matchKey(c, t, t.prefix+steppath.Number(n))
	case c.Key != "":
		return s.matchKey(c, t, t.prefix+c.Key)
	case c.HasID:
		return s.matchKey(c, t, t.prefix+steppath.ID(c.ID))
	default:
		return s.matchInput(ctx, c, t)
	}
}

// matchKey matches a call whose path does not depend on its input.
func (s *Scope) matchKey(c *Call, t *task, path string) (match, error) {
	x := s.x
	m := match{path: path}
	id := x.journal.Hash(path)
	if other := t.flying[id]; other != nil {
		if other.landed == nil {
			other.landed = make(chan struct{})
		}
		m.shared = other.landed
		return m, nil
	}

	var e *journal.Entry
	last, again := t.landed[id]
	if again {
		m.repeat = last.seq != 0
	} else if e = t.recorded.Find(id); e != nil {
		last, m.repeat = landing{e.Seq, e.Sum}, e.Claimed()
		x.journal.Claim(&t.recorded, e)
	}

	// A reopened step has no result to protect, and its input may be what was mended.
	changed := last.seq != 0 && c.HasInput && last.sum != c.Sum && (e == nil || !e.Reopened())
	switch {
	case changed && c.OnChange == Reject:
		return m, x.inputChangedLocked(path, "was recorded with another input; give it a StepID that names the item")
	case changed && c.OnChange == Reset:
		m.repeat, m.live = false, s.newLive(c, path, 0)
		m.live.replaces = last
	case e != nil && e.Completed():
		m.result = e
		return m, nil
	default:
		m.live = s.newLive(c, path, last.seq)
		m.live.written, m.live.storedSum = again, last.sum
	}
	if c.HasID && c.Key == "" {
		m.live.task, m.live.id = t, id
		put(&t.flying, id, m.live)
	}
	return m, nil
}

// matchInput matches a call that only its input identifies.
func (s *Scope) matchInput(ctx context.Context, c *Call, t *task) (match, error) {
	x := s.x
	var m match
	var e *journal.Entry
	n := t.inputs[c.Sum]
	for taken := true; taken; taken = e != nil && e.Claimed() {
		n++
		if m.path, e = steppath.WithValue(t.prefix, c.Sum, n), nil; t.recorded.Len() > 0 {
			e = t.recorded.Find(x.journal.Hash(m.path))
		}
	}
	// Claiming a checkpoint counts a first call, which spares a long replay the map.
	if e == nil || n > 1 {
		put(&t.inputs, c.Sum, n)
	}
	// A cancelled call leaves no record, so it says nothing that it has none.
	if e == nil && t.recorded.Spare > 0 && c.OnChange != Reset && !errors.Is(ctx.Err(), context.Canceled) && s.ordered() {
		if c.OnChange == Reuse {
			e = t.recorded.OldestSpare()
		} else if !t.recorded.HasSpare(c.Sum) {
			return m, x.inputChangedLocked(t.prefix, fmt.Sprintf("is called with an input that matches none of its %d unclaimed checkpoints; "+
				"take changing values such as the time from a step (Now, UUID), give each call a StepID that names its item", t.recorded.Spare))
		}
	}
	if e == nil {
		m.live = s.newLive(c, m.path, 0)
		return m, nil
	}
	x.journal.Claim(&t.recorded, e)
	if e.Completed() {
		m.result = e
	} else {
		m.live = s.newLive(c, m.path, e.Seq)
	}
	return m, nil
}

// ordered reports whether the scope's calls come in the same order on every replay.
func (s *Scope) ordered() bool {
	if s.undoing {
		return !s.x.looseUndos
	}
	return s.own()
}

func (x *Exec) inputChangedLocked(path, problem string) error {
	text := fmt.Sprintf("step %q %s, or choose OnInputChange(Reuse) or OnInputChange(Reset)", steppath.Parse(path).Name, problem)
	if x.journal.Retried {
		text += "; Reset is the one for a step whose input has changed because a failed step was retried"
	}
	return x.blockLocked(Describe(text, ErrInputChanged))
}

func unordered(what, name, fix string) error {
	return fmt.Errorf("%s %q is repeated from goroutines that the workflow started itself, "+
		"so a replay could not tell the calls apart; give each %s", what, name, fix)
}
