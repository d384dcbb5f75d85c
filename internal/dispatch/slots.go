package dispatch

import (
	"context"
	"slices"
	"sync"
)

// slots is a worker's Concurrency. A run that gave up its slot to wait gets one back
// before any new run is taken, first come first served.
type slots struct {
	// freed is told when a slot has become free for a new run.
	freed func()

	mu   sync.Mutex
	free int
	line []chan struct{}
}

// reserve takes up to most free slots, and returns how many.
func (s *slots) reserve(most int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := min(s.free, most)
	s.free -= n
	return n
}

// release gives back slots. announce says that the worker may want them.
func (s *slots) release(n int, announce bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ; n > 0 && len(s.line) > 0; n-- {
		close(s.line[0])
		s.line = s.line[1:]
	}
	if s.free += n; n > 0 && announce {
		s.freed()
	}
}

// take waits for one slot.
func (s *slots) take(ctx context.Context) error {
	s.mu.Lock()
	if s.free > 0 {
		s.free--
		s.mu.Unlock()
		return nil
	}
	turn := make(chan struct{})
	s.line = append(s.line, turn)
	s.mu.Unlock()

	select {
	case <-turn:
		return nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.Index(s.line, turn)
	if at < 0 {
		return nil // Its turn came meanwhile.
	}
	s.line = slices.Delete(s.line, at, at+1)
	return ctx.Err()
}

// slot is one execution's hold on a slot. It is a [sched.Slot].
type slot struct {
	slots *slots
	// left is told whenever the slot is given up.
	left func()

	mu   sync.Mutex
	held bool
	// taking, if set, is closed when a step that waits for the slot stops waiting.
	taking chan struct{}
}

func (s *slot) Leave() {
	s.left()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held {
		s.held = false
		s.slots.release(1, true)
	}
}

func (s *slot) Enter(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.taking != nil {
		other := s.taking
		s.mu.Unlock()
		select {
		case <-other:
		case <-ctx.Done():
		}
		if s.mu.Lock(); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	if s.held {
		return nil
	}
	s.taking = make(chan struct{})
	s.mu.Unlock()
	err := s.slots.take(ctx)
	s.mu.Lock()
	close(s.taking)
	s.held, s.taking = err == nil, nil
	return err
}
