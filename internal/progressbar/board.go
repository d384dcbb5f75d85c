// Package progressbar shows how far loops have got: as bars on a terminal, and as
// plain lines elsewhere.
package progressbar

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// maxRows keeps a worker with hundreds of loops from filling the screen or the log.
	maxRows = 8

	frameEvery = 100 * time.Millisecond
	firstLine  = 2 * time.Second
	lineEvery  = 10 * time.Second
	// nestedAge is how long an inner loop must last to be worth a row.
	nestedAge = time.Second
)

// Board follows the loops of any number of runs. It is safe for concurrent use, and
// holds a timer only while a loop is under way.
type Board struct {
	w io.Writer
	// size is nil unless w is a terminal.
	size func() (columns, rows int)

	mu     sync.Mutex
	runs   map[string]*run
	serial int
	timer  *time.Timer
	drawn  bool
	// reported is when plain lines were last written.
	reported time.Time
}

type run struct {
	// working means that the execution has got past its checkpoints.
	working bool
	loops   map[string]*loop
}

// New returns a board that writes to w.
func New(w io.Writer) *Board {
	return &Board{w: w, size: terminal(w), runs: map[string]*run{}}
}

// Begin notes that an execution of a run has started.
func (b *Board) Begin(runID string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.runs[runID] = &run{}
}

// Working notes that a run has started a step, rather than replayed one.
func (b *Board) Working(runID string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if r := b.runs[runID]; r != nil {
		r.working = true
	}
}

// End forgets a run whose execution is over.
func (b *Board) End(runID string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.runs[runID]
	delete(b.runs, runID)
	if r != nil && len(r.loops) > 0 {
		b.write("")
	}
}

// Update takes the latest count of a loop.
func (b *Board) Update(runID string, c Count) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.runs[runID]
	if r == nil {
		return
	}
	now := time.Now()
	l := r.loops[c.Loop]
	if l == nil {
		b.serial++
		l = newLoop(runID, c, b.serial, r.around(c.Loop), now)
		if r.loops == nil {
			r.loops = map[string]*loop{}
		}
		r.loops[c.Loop] = l
	}
	l.advance(c, r.working, now)
	if !c.Ended {
		b.wake()
		return
	}
	delete(r.loops, c.Loop)
	switch {
	case l.outer != nil:
	case l.fresh() > 0:
		b.write(l.summary(now) + "\n")
	default:
		b.write("")
	}
}

// Close wipes the bars and forgets every run.
func (b *Board) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	clear(b.runs)
	if b.timer != nil && b.timer.Stop() {
		b.timer = nil
	}
	b.write("")
	return nil
}

// around returns the outermost loop that the named one is inside, if any.
func (r *run) around(name string) *loop {
	for i := range len(name) {
		if name[i] == '/' && r.loops[name[:i]] != nil {
			return r.loops[name[:i]]
		}
	}
	return nil
}

func (b *Board) wake() {
	if b.timer != nil {
		return
	}
	every := time.Second
	if b.size != nil {
		every = frameEvery
	}
	b.timer = time.AfterFunc(every, b.tick)
}

func (b *Board) tick() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timer = nil
	now := time.Now()
	switch {
	case b.size != nil:
		b.draw(now)
	case now.Sub(b.reported) >= lineEvery:
		if lines := b.lines(now, firstLine, maxRows, 0); len(lines) > 0 {
			b.reported = now
			b.write(strings.Join(lines, "\n") + "\n")
		}
	}
	for _, r := range b.runs {
		if len(r.loops) > 0 {
			b.wake()
			return
		}
	}
}

// lines describes the loops of at least that age, each inner loop after its outer
// one. With no columns, it leaves out the bars.
func (b *Board) lines(now time.Time, age time.Duration, rows, columns int) []string {
	var loops []*loop
	for _, r := range b.runs {
		for _, l := range r.loops {
			if lasted := now.Sub(l.started); lasted >= age && (l.outer == nil || lasted >= nestedAge) {
				loops = append(loops, l)
			}
		}
	}
	hidden := 0
	if len(loops) > rows {
		// Inner loops give up their rows first.
		slices.SortFunc(loops, func(a, b *loop) int { return cmp.Or(a.depth()-b.depth(), a.serial-b.serial) })
		loops, hidden = loops[:rows-1], len(loops)-rows+1
	}
	slices.SortFunc(loops, func(a, b *loop) int {
		return cmp.Or(cmp.Or(a.outer, a).serial-cmp.Or(b.outer, b).serial, a.serial-b.serial)
	})
	var lines []string
	if columns > 0 {
		lines = bars(loops, now, columns)
	} else {
		for _, l := range loops {
			lines = append(lines, l.title()+": "+l.figures(now))
		}
	}
	if hidden > 0 {
		lines = append(lines, fmt.Sprintf("and %d more loops", hidden))
	}
	return lines
}

func (b *Board) draw(now time.Time) {
	columns, rows := b.size()
	lines := b.lines(now, 0, min(maxRows, max(rows-2, 2)), columns)
	if len(lines) == 0 {
		b.write("")
		return
	}
	_, _ = io.WriteString(b.w, frame(lines)) // Progress is not worth failing a run for.
	b.drawn = true
}

// write wipes the bars, and writes text that is to stay.
func (b *Board) write(text string) {
	if b.drawn {
		text, b.drawn = eraseBelow+text, false
	}
	if text != "" {
		_, _ = io.WriteString(b.w, text) // Progress is not worth failing a run for.
	}
}
