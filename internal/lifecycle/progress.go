package lifecycle

import (
	"slices"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/history/record"
)

const (
	// progressEvery is the least time between two writes of a run's progress.
	progressEvery = 500 * time.Millisecond
	keptLoops     = 32
)

// progress is the part of a run's record that counts loops' items.
type progress struct {
	loops       []*Meter
	timer       *time.Timer
	failedItems int
}

// Meter counts the items of one loop. A nil Meter counts nothing.
type Meter struct {
	r      *Record
	nested bool
	count  record.Loop // guarded by Record.mu
}

// Meter starts counting a loop's items. A total of -1 is not known.
func (r *Record) Meter(name string, total int, nested bool) *Meter {
	m := &Meter{r: r, nested: nested, count: record.Loop{Loop: record.Clip(name, 256), Total: total}}
	m.change(func() {
		if len(r.loops) == keptLoops {
			if i := slices.IndexFunc(r.loops, func(m *Meter) bool { return m.count.Ended }); i >= 0 {
				r.loops = slices.Delete(r.loops, i, i+1)
			}
		}
		if len(r.loops) < keptLoops {
			r.loops = append(r.loops, m)
		}
	})
	return m
}

// Count counts an item that has returned.
func (m *Meter) Count(failed, replayed bool) {
	if m == nil {
		return
	}
	m.change(func() {
		if failed {
			m.count.Failed++
			m.r.failedItems++
			return
		}
		if m.count.Done++; replayed {
			m.count.Replayed++
		}
	})
}

// End notes that the loop has returned. whole means that it saw every item.
func (m *Meter) End(whole bool) {
	if m == nil {
		return
	}
	m.change(func() {
		if m.count.Ended = true; whole && m.count.Total < 0 {
			m.count.Total = m.count.Done + m.count.Failed
		}
		// There may be one of these for each item of the loop around it.
		if m.nested {
			m.r.loops = slices.DeleteFunc(m.r.loops, func(other *Meter) bool { return other == m })
		}
	})
}

// change applies fn under the lock, tells observers, and sees that the counts
// are written soon.
func (m *Meter) change(fn func()) {
	r := m.r
	r.mu.Lock()
	fn()
	count := m.count
	r.writeSoonLocked()
	r.mu.Unlock()
	r.env.Emit(env.Event{Kind: env.LoopProgress, RunID: r.Run.ID, Workflow: r.Run.Workflow, Loop: count})
}

func (r *Record) writeSoonLocked() {
	if r.timer == nil && !r.released {
		r.timer = time.AfterFunc(progressEvery, r.writeProgress)
	}
}

func (r *Record) writeProgress() {
	r.Change(func(*record.Run) { r.timer = nil })
	_ = r.Flush() // A failure halts the execution.
}

func (r *Record) loopsLocked() []record.Loop {
	counts := make([]record.Loop, len(r.loops))
	for i, m := range r.loops {
		counts[i] = m.count
	}
	return counts
}
