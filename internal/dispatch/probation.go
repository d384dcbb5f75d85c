package dispatch

import (
	"sync"
	"time"
)

// A crash counts against every run that was executing. To single out the one
// that causes it, a worker tries runs with suspectAt crashes one at a time, and
// blocks a run at blockAt.
const (
	suspectAt = 2
	blockAt   = 5
)

// probation is a worker's place for one suspect.
type probation struct {
	mu sync.Mutex
	// holder is nil if the place is free. Otherwise it points at the instant at
	// which the place becomes free anyway, which is zero for never.
	holder *time.Time
}

// begin gives the place to a run until end is called. A run in a long step may
// be innocent, so it keeps the others waiting for ever only on its last chance.
func (p *probation) begin(now time.Time, crashes int) (end func()) {
	until := new(time.Time)
	switch crashes {
	case suspectAt:
		*until = now.Add(2 * time.Second)
	case suspectAt + 1:
		*until = now.Add(20 * time.Second)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.holder = until
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.holder == until {
			p.holder = nil
		}
	}
}

// busy reports whether the place is taken, and until when at the latest.
func (p *probation) busy(now time.Time) (until time.Time, busy bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.holder == nil {
		return until, false
	}
	return *p.holder, p.holder.IsZero() || p.holder.After(now)
}
