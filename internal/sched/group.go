package sched

import (
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/internal/sched/goroutine"
)

// Branch is a goroutine on which the engine runs the workflow's code.
type Branch struct {
	Mark goroutine.Mark
	// Self, if set, is the goroutine's own number, which spares looking for the mark.
	Self uint64
	// Seen means that the engine can tell when the branch waits: neither it nor any
	// branch above it was started by the workflow itself.
	Seen bool
	// Rivalled means that another branch can call this one off. Contest is set too if that
	// may depend on the waits of an earlier execution.
	Rivalled bool
	Contest  *Contest
}

// Root returns the branch of a workflow's function, which the caller is on.
func Root() Branch { return Branch{Mark: goroutine.Root, Self: goroutine.Self(), Seen: true} }

// Here reports whether the caller is on the branch.
func (b Branch) Here() bool {
	if b.Self != 0 {
		return b.Self == goroutine.Self()
	}
	return goroutine.Nearest() == b.Mark
}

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
	work    chan func()
	wake    chan struct{}
	workers int
	busy    int
	// aside counts the busy branches that only wait for the disk.
	aside int
	// wakeAt is the number of busy branches at which the caller goes on, or -1. With
	// forRoom, those that are aside do not count.
	wakeAt  int
	forRoom bool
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
		g.Inner.Mark, g.Inner.Self = goroutine.Branch, 0
		g.work, g.wake = make(chan func(), min(limit, 1024)), make(chan struct{}, 1)
	}
	return g
}

// rouseLocked counts a branch that wakes, or with -1 one that has nothing to do.
func (g *Group) rouseLocked(n int) {
	if g.caller.Seen {
		g.s.awake += n
		g.caller.Contest.count(n, 0)
	}
}

func (g *Group) unlock() {
	if g.caller.Seen {
		g.s.settleAndUnlock()
	} else {
		g.mu.Unlock()
	}
}

// Compete makes a contest of the group's branches, which began at an instant, unless they
// are in one. The caller counts as one of them, because those that it has yet to start may end first.
func (g *Group) Compete(began time.Time) {
	if g.caller.Contest == nil && g.caller.Seen {
		g.caller.Contest = &Contest{s: g.s, awake: 1, at: began}
		g.Inner.Contest = g.caller.Contest
	}
}

// Await waits until no branch is busy.
func (g *Group) Await() { g.await(0, false) }

// AwaitRoom waits until fewer than limit branches are busy and not aside.
func (g *Group) AwaitRoom(limit int) { g.await(limit-1, true) }

func (g *Group) await(n int, forRoom bool) {
	if g.inline {
		return
	}
	g.mu.Lock()
	if g.wakeAt, g.forRoom = n, forRoom; g.wakesLocked() {
		g.mu.Unlock()
		return
	}
	g.rouseLocked(-1)
	g.unlock()
	<-g.wake
}

// wakesLocked reports whether the caller's wait is over, and ends it if so.
func (g *Group) wakesLocked() bool {
	busy := g.busy
	if g.forRoom {
		busy -= g.aside
	}
	if busy > g.wakeAt {
		return false
	}
	g.wakeAt = -1
	return true
}

// StepAside makes room for another branch, until [Group.StepBack].
func (g *Group) StepAside() {
	g.mu.Lock()
	g.aside++
	wakes := g.wakesLocked()
	if wakes {
		g.rouseLocked(1)
	}
	g.mu.Unlock()
	if wakes {
		g.wake <- struct{}{}
	}
}

// StepBack has a branch that was aside count again.
func (g *Group) StepBack() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.aside--
}

// Go runs fn as a branch. The caller keeps to the limit, with [Group.AwaitRoom].
func (g *Group) Go(fn func()) {
	if g.inline {
		fn()
		return
	}
	g.mu.Lock()
	g.busy++
	g.rouseLocked(1)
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
	g.work <- fn
}

func (g *Group) serve() error {
	closed := false
	defer func() {
		if !closed { // A branch called runtime.Goexit.
			g.group.Go(g.serve)
		}
	}()
	goroutine.Enter(goroutine.Branch, func() {
		for fn := range g.work {
			g.branch(fn)
		}
	})
	closed = true
	return nil
}

func (g *Group) branch(fn func()) {
	defer func() {
		g.mu.Lock()
		if g.busy--; !g.wakesLocked() {
			g.rouseLocked(-1)
			g.unlock()
			return
		}
		// The caller takes this branch's place among the awake, with no moment between.
		g.mu.Unlock()
		g.wake <- struct{}{}
	}()
	fn()
}

// Close waits for the branches, and ends their goroutines.
func (g *Group) Close() {
	if g.inline {
		return
	}
	g.Await()
	close(g.work)
	_ = g.group.Wait() // serve returns no error.
}
