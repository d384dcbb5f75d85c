package runctx

import (
	"slices"
	"time"

	"github.com/durable/durable/internal/history/record"
)

const (
	// progressEvery is the least time between two writes of a run's progress.
	progressEvery = 500 * time.Millisecond
	keptLoops     = 32
)

// progress is the part of an execution that counts loops' items.
type progress struct {
	loops []*Meter
	timer *time.Timer
	// failedItems counts the items that failed, and itemBlame names the tasks that made them.
	failedItems int
	itemBlame   []string
}

// Meter counts the items of one loop. A nil Meter counts nothing.
type Meter struct {
	x      *Exec
	nested bool
	count  record.Loop // guarded by Exec.mu
}

// Meter starts counting the frame's items. A total of -1 is not known.
func (f *Frame) Meter(total int) *Meter {
	if f.Scope == nil {
		return nil
	}
	x := f.Scope.x
	m := &Meter{x: x, nested: f.Scope.item.parent != nil, count: record.Loop{Loop: record.Clip(f.Name(""), 256), Total: total}}
	m.change(func() {
		if len(x.loops) == keptLoops {
			if i := slices.IndexFunc(x.loops, func(m *Meter) bool { return m.count.Ended }); i >= 0 {
				x.loops = slices.Delete(x.loops, i, i+1)
			}
		}
		if len(x.loops) < keptLoops {
			x.loops = append(x.loops, m)
		}
	})
	return m
}

// Count counts an item that has returned.
func (m *Meter) Count(err error, replayed bool) {
	if m == nil {
		return
	}
	var blamed []string
	if err != nil {
		blamed = m.x.blame(err, nil)
	}
	m.change(func() {
		if replayed && err == nil {
			m.count.Replayed++
		}
		if err == nil {
			m.count.Done++
			return
		}
		m.count.Failed++
		m.x.failedItems++
		for _, task := range blamed {
			if !slices.Contains(m.x.itemBlame, task) {
				m.x.itemBlame = append(m.x.itemBlame, task)
			}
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
			m.x.loops = slices.DeleteFunc(m.x.loops, func(other *Meter) bool { return other == m })
		}
	})
}

// change applies fn under the lock, tells observers, and sees that the counts
// are written soon.
func (m *Meter) change(fn func()) {
	x := m.x
	x.mu.Lock()
	fn()
	count := m.count
	if x.timer == nil && !x.released {
		x.timer = time.AfterFunc(progressEvery, x.writeProgress)
	}
	x.mu.Unlock()
	if len(x.env.Observers) > 0 {
		ev := x.event(LoopProgress, "")
		ev.Loop = count
		x.env.Emit(ev)
	}
}

func (x *Exec) writeProgress() {
	x.mu.Lock()
	x.timer = nil
	x.mu.Unlock()
	x.dirty.Store(true)
	_ = x.flush() // A failure halts the execution.
}

func (x *Exec) loopsLocked() []record.Loop {
	counts := make([]record.Loop, len(x.loops))
	for i, m := range x.loops {
		counts[i] = m.count
	}
	return counts
}

func (x *Exec) stopTimersLocked() {
	x.stopLingerLocked()
	if x.timer != nil {
		x.timer.Stop()
	}
}
