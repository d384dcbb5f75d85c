package limit

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable/store"
)

// doublings is how often the number of attempts doubles before a pace is over.
const doublings = 12

// pace holds attempts back after a refusal. One starts when the time is up, and then the
// number that have started doubles in each eighth of that time, or every two seconds.
type pace struct {
	store.Throttle
	started int
}

func (p *pace) step() time.Duration {
	return min(max(p.Until.Sub(p.From)/8, time.Millisecond), 2*time.Second)
}

// over reports whether the pace holds nothing back. So it is if the clock has been set back.
func (p *pace) over(now time.Time) bool {
	return now.Before(p.From.Add(-time.Minute)) || !now.Before(p.Until.Add(doublings*p.step()))
}

// turn returns when an attempt may start that so many have gone before.
func (p *pace) turn(before int) time.Time {
	return p.Until.Add(time.Duration(math.Ceil(float64(p.step()) * min(math.Log2(float64(before+1)), doublings))))
}

// allowed returns how many attempts may have started.
func (p *pace) allowed(now time.Time) int {
	if now.Before(p.Until) {
		return 0
	}
	return int(math.Exp2(float64(now.Sub(p.Until))/float64(p.step())) + 1e-6)
}

// allows returns how many more may start.
func (p *pace) allows(now time.Time) int {
	if p.over(now) {
		return unlimited
	}
	return p.allowed(now) - p.started
}

// next returns when one more may start than now.
func (p *pace) next(now time.Time) time.Time { return p.turn(p.allowed(now)) }

// merge takes in a refusal, and reports whether it begins a new pause.
func (p *pace) merge(t store.Throttle, now time.Time) (begins bool) {
	if other := (pace{Throttle: t}); other.over(now) || !t.Until.After(p.Until) && !p.over(now) {
		return false
	}
	if begins = p.over(now) || !t.From.Before(p.Until); begins {
		p.From = t.From
	}
	p.Until, p.started = t.Until, 0
	return begins
}

// paces holds those of the tasks that are throttled.
type paces struct {
	any    atomic.Bool
	mu     sync.Mutex
	byTask map[string]*pace
}

// Throttle holds back a task and queues. It reports whether that begins a pause of the task.
func (l *Limiter) Throttle(task string, needs []Need, t store.Throttle) (begins bool) {
	now := l.clock.Now()
	t.From = t.From.Truncate(time.Microsecond) // as a store keeps it
	l.mu.Lock()
	for _, n := range needs {
		if r := l.rooms[n.Queue]; r != nil {
			r.pace.merge(t, now)
			r.unsaid = true
			l.distrust(r)
		}
	}
	l.mu.Unlock()

	ps := &l.tasks
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.byTask == nil {
		ps.byTask = map[string]*pace{}
	}
	for name, p := range ps.byTask {
		if p.over(now) {
			delete(ps.byTask, name)
		}
	}
	if ps.byTask[task] == nil {
		ps.byTask[task] = new(pace)
	}
	ps.any.Store(true)
	return ps.byTask[task].merge(t, now)
}

// Turn is a call's place among those of a task that come back after a pause.
type Turn struct{ after, at time.Time }

// Turn returns until when a call of a task is held back, or zero. The call then asks again
// with the same turn.
func (l *Limiter) Turn(task string, turn *Turn) (until time.Time) {
	ps := &l.tasks
	if !ps.any.Load() {
		return until
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p, now := ps.byTask[task], l.clock.Now()
	if p == nil || p.over(now) {
		delete(ps.byTask, task)
		ps.any.Store(len(ps.byTask) > 0)
		return until
	}
	if !turn.after.Equal(p.Until) {
		*turn = Turn{p.Until, p.turn(p.started)}
		p.started++
	}
	if turn.at.After(now) {
		return turn.at
	}
	return until
}
