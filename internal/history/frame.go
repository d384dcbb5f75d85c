package history

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

// Frame is the records of a loop, a Parallel or a Race. On its branch's trail it
// counts as one numbered call.
type Frame struct {
	// Scope and Trail are those of a Map's steps.
	Scope Scope
	Trail Trail
	// Note, if set, must be on disk before a step of the frame starts.
	Note *store.Step

	h        *History
	call     Match
	nests    []nest
	contents contents
	// task is set for a Map, whose items are steps rather than scopes.
	task *task
	// outcome sums up the calls inside. History.mu guards it.
	outcome Outcome
}

// OpenFrame starts the next frame of a name. An error means that the history does
// not fit the code.
func (h *History) OpenFrame(from Caller, name string) (*Frame, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f := &Frame{h: h}
	m := h.matcherLocked(from, &Identity{Kind: steppath.At, Task: name}, Reject)
	t := m.task
	if !m.counts(&t.numbered) {
		return nil, unordered("loop", name, "its own Scope")
	}
	scope := func(n int) string { return m.scope.path + steppath.Text(name) + steppath.Number(n) + "/" }
	n, e, err := m.number(&t.numbered, func(n int) (*entry, int64) {
		if e := h.find(t, t.prefix+steppath.Number(n)); e != nil {
			return e, e.seq
		}
		return nil, h.frames[h.short(scope(n))].first
	})
	if err != nil {
		return nil, err
	}
	f.Scope.path, f.Trail.frame, f.Trail.items = scope(n), f, true
	f.contents, f.nests = h.frames[h.short(f.Scope.path)], h.nested(f.Scope.path)
	switch m.Path = t.prefix + steppath.Number(n); {
	case e != nil:
		m.take(e)
	case f.contents.first == 0 && m.trail.linking.Load():
		m.start()
		f.Note = &store.Step{Seq: m.Seq, Path: m.Path, Status: store.StepNote, Fingerprint: m.Tag.Encode(nil)}
	case !m.own():
		m.Tag.Marks = Loose
	}
	f.call = m.Match
	return f, nil
}

// Close moves the trail of the frame's caller on. loop tells a loop from a set of
// branches, and failed says that the frame has failed or was stopped.
func (f *Frame) Close(loop, failed bool) {
	h := f.h
	h.mu.Lock()
	o := f.outcome
	if t := f.call.trail; loop && o.Now {
		t.changed.Store(changedNow)
	} else if loop && o.Mended {
		t.changed.CompareAndSwap(0, changedBefore)
	}
	h.mu.Unlock()
	o.Failed = o.Failed || failed
	h.Pass(&f.call, o)
}

// Reserve returns the Seq for the first record of the next item. Items that run at once
// then have their records in the order of the list, which is what [Frame.Keys] goes by.
func (f *Frame) Reserve() int64 {
	f.h.mu.Lock()
	defer f.h.mu.Unlock()
	return f.h.seqOnLocked(f.call.trail)
}

func (h *History) seqOnLocked(t *Trail) (seq int64) {
	if seq, t.reserved = t.reserved, 0; seq == 0 {
		seq = h.nextSeqLocked()
	}
	return seq
}

// Enter prepares the scope and the trail of an item or a branch, whose key is
// spelled as in a path. Unlike an item, a branch has no input of its own.
func (f *Frame) Enter(key string, branch bool, reserved int64, s *Scope, t *Trail) {
	if s.path, t.frame, t.reserved = f.Scope.path+key+"/", f, reserved; branch && f.call.trail.changed.Load() == changedNow {
		t.changed.Store(changedNow)
	}
}

// Map says that the frame's items are the calls of a task.
func (f *Frame) Map(name string) {
	f.h.mu.Lock()
	defer f.h.mu.Unlock()
	f.task = f.h.taskLocked(&f.Scope, steppath.Name("", name))
}

// Len returns the number of items with records.
func (f *Frame) Len() int {
	if f.task != nil {
		return len(f.task.recorded)
	}
	return len(f.nests)
}

// Solid reports whether any record stands as it is, rather than waiting to be made again.
func (f *Frame) Solid() bool { return f.Len() > 0 && f.contents.solid }

// Reopened reports whether a step in the frame has been given fresh attempts.
func (f *Frame) Reopened() bool { return f.contents.holds&reopened != 0 }

// Waits reports whether a step in the frame was left waiting.
func (f *Frame) Waits() bool { return f.contents.holds&waiting != 0 }

// Began returns when the frame's first record was started, had there been no outage.
func (f *Frame) Began(ctx context.Context) (time.Time, error) {
	first, err := f.h.Loaded(ctx, f.contents.first)
	detail, _ := record.OfStep(&first) // Damage shows when the step is called.
	return first.Started.Add(-detail.Lag), err
}

// Has reports whether an item has a record and, if it is a step, an outcome.
func (f *Frame) Has(key string) (recorded, settled bool) {
	if f.Len() == 0 {
		return false, false
	}
	if f.task == nil {
		return f.h.findNest(f.nests, f.Scope.path+key+"/") != nil, false
	}
	e := f.h.find(f.task, f.task.prefix+key)
	f.h.mu.Lock()
	defer f.h.mu.Unlock()
	return e != nil, e != nil && e.is(completed|failed)
}

// Settled reports whether a step in the frame's own scope has an outcome.
func (f *Frame) Settled(c *Identity) bool {
	f.h.mu.Lock()
	defer f.h.mu.Unlock()
	t := f.h.taskLocked(&f.Scope, steppath.Name(c.Kind, c.Task))
	e := f.h.find(t, t.prefix+c.Key)
	return e != nil && e.is(completed|failed)
}

// Visit reports whether an item has a record and, if so, whether it has been
// visited before. Only one goroutine may call it.
func (f *Frame) Visit(key string) (recorded, again bool) {
	if f.Len() == 0 {
		return false, false
	}
	if f.task == nil {
		n := f.h.findNest(f.nests, f.Scope.path+key+"/")
		if n == nil {
			return false, false
		}
		again, n.seq = n.seq < 0, min(n.seq, -n.seq)
		return true, again
	}
	e := f.h.find(f.task, f.task.prefix+key)
	if e == nil {
		return false, false
	}
	f.h.mu.Lock()
	defer f.h.mu.Unlock()
	again = e.is(visited)
	e.flags |= visited
	return true, again
}

// Keys returns the keys of the items with records, in the order in which they first started.
func (f *Frame) Keys(ctx context.Context) ([]string, error) {
	var seqs []int64
	prefix := f.Scope.path
	if f.task != nil {
		prefix = f.task.prefix
		for i := range f.task.recorded {
			seqs = append(seqs, f.task.recorded[i].seq)
		}
	}
	for _, n := range f.nests {
		seqs = append(seqs, max(n.seq, -n.seq))
	}
	slices.Sort(seqs)
	keys, first := make([]string, len(seqs)), make(map[string]int64, len(seqs))
	for i, seq := range seqs {
		rec, err := f.h.Loaded(ctx, seq)
		if err != nil {
			return nil, err
		}
		if keys[i] = strings.TrimPrefix(rec.Path, prefix); f.task == nil {
			keys[i], _, _ = strings.Cut(keys[i], "/")
		}
		// A record moves to the end when its step fails.
		detail, _ := record.OfStep(&rec) // Damage shows when the step is called.
		first[keys[i]] = cmp.Or(detail.First, detail.Begun, seq)
	}
	order.By(keys, func(a, b string) int { return cmp.Compare(first[a], first[b]) })
	return keys, nil
}

// Stopped is a frame's note of where it was stopped.
type Stopped struct {
	record.Stop
	// Seq is zero if there is no note.
	Seq int64
}

func (f *Frame) stopPath() string { return f.Scope.path + stopName + steppath.ID("at") }

// Stopped reads the frame's note.
func (f *Frame) Stopped(ctx context.Context) (Stopped, error) {
	if f.contents.holds&note == 0 {
		return Stopped{}, nil
	}
	same := withID(f.h.inGroup(f.h.short(f.Scope.path+stopName)), f.h.hash(f.stopPath()))
	if len(same) == 0 {
		return Stopped{}, nil
	}
	rec, err := f.h.Loaded(ctx, same[0].seq)
	s := Stopped{Seq: rec.Seq}
	// A note that does not decode says nothing.
	if rec.Status == store.StepNote {
		_ = json.Unmarshal(rec.Output, &s.Stop)
	} else if json.Unmarshal(rec.Output, &s.Branch) == nil {
		s.Begun, _ = strconv.Atoi(s.Branch)
	}
	return s, err
}

// NoteStop returns a new note of where the frame was stopped.
func (f *Frame) NoteStop(stop *record.Stop) store.Step {
	return store.Step{Seq: f.h.NextSeq(), Path: f.stopPath(), Status: store.StepNote, Output: record.Encode(stop)}
}

// Failed reports whether a step in the frame is recorded as failed.
func (f *Frame) Failed() bool { return f.contents.holds&failed != 0 }
