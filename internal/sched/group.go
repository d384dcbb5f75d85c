package sched

import (
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/sched/goroutine"
)

// Branch is a goroutine on which the engine runs the workflow's code.
type Branch struct {
	Mark goroutine.Mark
	// Seen means that the engine can tell when the branch waits: neither it nor any
	// branch above it was started by the workflow itself.
	Seen    bool
	Contest *Contest
}

// Root is the branch of a workflow's function.
var Root = Branch{Mark: goroutine.Root, Seen: true}

// Here reports whether the caller is on the branch.
func (b Branch) Here() bool { return goroutine.Nearest() == b.Mark }

// Group is the goroutines of a loop, a Parallel or a Race.
type Group struct {
	s *Scheduler
	// caller is the branch that opened the group, and Inner that of the group's own goroutines.
	caller, Inner Branch
	// inline runs the one branch at a time on the caller's goroutine.
	inline bool
	// mu is the scheduler's, in a run.
	mu      *sync.Mutex
	group   errgroup.Group
	work    chan job
	wake    chan struct{}
	workers int
	busy    int
	// wakeAt is the number of busy branches at which the caller goes on, or -1.
	wakeAt int
}

type job struct {
	fn      func()
	contest *Contest
}

// NewGroup returns a group for up to limit branches at a time. s is nil outside a
// run. The caller must close it.
func NewGroup(s *Scheduler, caller Branch, limit int) *Group {
	g := &Group{s: s, inline: limit == 1, wakeAt: -1}
	if s == nil {
		g.mu = new(sync.Mutex)
	} else {
		here := caller.Here()
		g.mu, g.inline, caller.Seen = &s.mu, g.inline && here, caller.Seen && here
	}
	if g.caller, g.Inner = caller, caller; !g.inline {
		g.Inner.Mark = goroutine.Branch
		g.work, g.wake = make(chan job, min(limit, 1024)), make(chan struct{}, 1)
	}
	return g
}

// rouseLocked counts a branch that wakes, or with -1 one that has nothing to do.
func (g *Group) rouseLocked(c *Contest, n int) {
	if g.caller.Seen {
		g.s.awake += n
		c.count(n, 0)
	}
}

func (g *Group) unlock() {
	if g.caller.Seen {
		g.s.settleAndUnlock()
	} else {
		g.mu.Unlock()
	}
}

// Compete returns the contest for the group's branches: the one that the caller is
// in, or else a new one. The caller counts as one of its branches, because those that
// it has yet to start may end first.
func (g *Group) Compete() *Contest {
	if g.caller.Contest == nil && g.caller.Seen && !g.inline {
		g.caller.Contest = &Contest{s: g.s, awake: 1}
	}
	return g.caller.Contest
}

// Await waits until at most n branches are busy.
func (g *Group) Await(n int) {
	if g.inline {
		return
	}
	g.mu.Lock()
	if g.busy <= n {
		g.mu.Unlock()
		return
	}
	g.wakeAt = n
	g.rouseLocked(g.caller.Contest, -1)
	g.unlock()
	<-g.wake
}

// Go runs fn as a branch of a contest, which may be nil. The caller keeps to the
// limit, with [Group.Await].
func (g *Group) Go(c *Contest, fn func()) {
	if g.inline {
		fn()
		return
	}
	g.mu.Lock()
	g.busy++
	g.rouseLocked(c, 1)
	hire := g.workers < g.busy
	if hire {
		g.workers++
	}
	g.mu.Unlock()
	// Goroutines are reused, because growing a new one's stack down to the
	// store costs as much as a small step.
	if hire {
		g.group.Go(g.serve)
	}
	g.work <- job{fn, c}
}

func (g *Group) serve() error {
	closed := false
	defer func() {
		if !closed { // A branch called runtime.Goexit.
			g.group.Go(g.serve)
		}
	}()
	goroutine.Enter(goroutine.Branch, func() {
		for j := range g.work {
			g.branch(j)
		}
	})
	closed = true
	return nil
}

func (g *Group) branch(j job) {
	defer func() {
		g.mu.Lock()
		g.busy--
		// The caller takes this branch's place among the awake, with no moment between.
		wakes := g.busy <= g.wakeAt
		if wakes {
			g.wakeAt = -1
			g.rouseLocked(g.caller.Contest, 1)
		}
		g.rouseLocked(j.contest, -1)
		if g.unlock(); wakes {
			g.wake <- struct{}{}
		}
	}()
	j.fn()
}

// Close waits for the branches, and ends their goroutines.
func (g *Group) Close() {
	if g.inline {
		return
	}
	g.Await(0)
	close(g.work)
	_ = g.group.Wait() // serve returns no error.
}
