package sched

import (
	"container/heap"
	"context"
	"time"
)

// Contest is branches of which the first to succeed, or to fail, calls off the rest.
// After an outage, several of their waits may be over at once. The contest then
// keeps a clock of its own, which starts where the history ends and runs only
// while a branch is busy or awaits the answer to something that it asked late. Each
// wait goes on when that clock reaches its end.
//
// A nil Contest orders nothing. Scheduler.mu guards its fields.
type Contest struct {
	s *Scheduler
	// at is the clock's time at the instant since, which is zero while it stands still.
	at, since time.Time
	// awake counts the branches that are, and active the steps that are not parked.
	awake, active int
	// stalled means that the awake branches have done nothing for a while. They wait
	// for something that the engine cannot see.
	stalled bool
	waits   turns
	// late holds the waits for signals that began when the clock was behind.
	late  map[*park]struct{}
	timer *time.Timer
	// advancing keeps a change that advance makes from calling it again.
	advancing bool
}

// turn is a park's place in its contest.
type turn struct {
	// end is when the wait ends on the contest's clock, if that is known.
	end time.Time
	// over means that it has ended, and waits only for its turn.
	over bool
	// place is its index in Contest.waits, plus one.
	place int
}

// Saw moves the clock up to a record that was written at an instant, with a lag.
func (c *Contest) Saw(written time.Time, lag time.Duration) {
	if c == nil {
		return
	}
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	c.reach(written.Add(-lag))
}

// Lag returns how far the clock is behind the wall clock.
func (c *Contest) Lag() time.Duration {
	if c == nil {
		return 0
	}
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	return max(0, c.s.env.Clock.Now().Sub(c.now()))
}

// Turn blocks until a wait that is over may go on. It ended at an instant on the
// wall clock, which is lag earlier on the contest's.
func (s *Scheduler) Turn(ctx context.Context, step *Step, ended time.Time, lag time.Duration) error {
	if step.Branch.Contest == nil || !step.Branch.Here() {
		return nil
	}
	return s.block(&park{step: step, ctx: ctx, turn: turn{end: ended.Add(-lag), over: true}})
}

func (c *Contest) now() time.Time {
	if c.since.IsZero() {
		return c.at
	}
	return c.at.Add(c.s.env.Clock.Now().Sub(c.since))
}

// reach moves the clock up to an instant, and starts or stops it as the branches require.
func (c *Contest) reach(t time.Time) {
	if c.at = c.now(); t.After(c.at) {
		c.at = t
	}
	if c.since = (time.Time{}); c.active > 0 || c.awake > 0 && !c.stalled {
		c.since = c.s.env.Clock.Now()
	}
}

// count changes the numbers of awake branches and of active steps.
func (c *Contest) count(awake, active int) {
	if c != nil {
		c.awake, c.active, c.stalled = c.awake+awake, c.active+active, false
		c.advance()
	}
}

func (c *Contest) add(p *park) {
	if c == nil {
		return
	}
	if !p.end.IsZero() {
		heap.Push(&c.waits, p)
	}
	if p.Signals != nil && p.Lag > 0 {
		put(&c.late, p, struct{}{})
	}
}

func (c *Contest) remove(p *park) {
	if c == nil {
		return
	}
	if delete(c.late, p); p.place > 0 {
		heap.Remove(&c.waits, p.place-1)
	}
}

// answeredBy returns the instant by which an answer must come in order to beat a wait's end.
func (c *Contest) answeredBy(end time.Time) (by time.Time) {
	for p := range c.late {
		if t := end.Add(p.Lag); t.After(by) {
			by = t
		}
	}
	return by
}

// advance lets the earliest waits go on, if they are over and their turn has come.
func (c *Contest) advance() {
	if c.advancing {
		return
	}
	c.advancing = true
	defer func() { c.advancing = false }()
	if c.timer != nil {
		c.timer.Stop()
		c.timer = nil
	}
	for c.reach(time.Time{}); len(c.waits) > 0 && c.waits[0].over; {
		p := c.waits[0]
		if left := p.end.Sub(c.at); left > 0 && !c.since.IsZero() {
			if stalls := c.active == 0 && left > patience; stalls {
				c.lookAgain(patience, true)
			} else {
				c.lookAgain(left, false)
			}
			return
		}
		if p.end.After(c.at) && c.stirs() {
			return
		}
		if by, now := c.answeredBy(p.end), c.s.env.Clock.Now(); by.After(now) {
			p.Until = by // That is when a suspended run is due.
			c.lookAgain(by.Sub(now), c.stalled)
			return
		}
		c.s.unparkLocked(p)
		c.reach(p.end)
		close(p.woken)
	}
}

// stirs reports whether a branch is about to wake because its context has ended.
func (c *Contest) stirs() bool {
	for p := range c.s.parks {
		if p.step.Branch.Contest == c && p.woken != nil && p.ctx.Err() != nil {
			return true
		}
	}
	return false
}

func (c *Contest) lookAgain(left time.Duration, stalls bool) {
	var timer *time.Timer
	timer = time.AfterFunc(left, func() {
		c.s.mu.Lock()
		defer c.s.mu.Unlock()
		if c.timer == timer {
			c.stalled = stalls
			c.advance()
		}
	})
	c.timer = timer
}

// turns is a heap of parks, by their ends.
type turns []*park

func (t *turns) Len() int { return len(*t) }

func (t *turns) Less(i, j int) bool {
	a, b := (*t)[i], (*t)[j]
	return a.end.Before(b.end) || a.end.Equal(b.end) && a.over && !b.over
}

func (t *turns) Swap(i, j int) {
	all := *t
	all[i], all[j] = all[j], all[i]
	all[i].place, all[j].place = i+1, j+1
}

func (t *turns) Push(v any) {
	p := v.(*park)
	*t = append(*t, p)
	p.place = len(*t)
}

func (t *turns) Pop() any {
	p := (*t)[len(*t)-1]
	*t, p.place = (*t)[:len(*t)-1], 0
	return p
}
