// Package limit makes the attempts of one engine keep to queues and to throttling.
//
// An attempt takes a ticket and waits in line (this file). One goroutine asks the store for
// room on behalf of all that wait, and where there is plenty it takes some to spare for a
// moment, so that most attempts need not ask (sync.go). Who gets the room is decided in
// plan.go, and how attempts come back after a refusal in pace.go.
package limit

import (
	"container/list"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// Limiter is one engine's part in its queues.
type Limiter struct {
	store store.Limiter
	clock *clock.Clock
	alive context.Context
	// freed is told when places have been given back, which a run may be waiting for.
	freed func()

	tasks paces

	mu      sync.Mutex
	rooms   map[string]*room
	lanes   []*lane
	tickets int64
	// pumping means that the goroutine runs, and nudged makes it look at the rooms again.
	pumping bool
	nudged  chan struct{}
	pump    sync.WaitGroup
	// work and settle are run and sync, from the first Join on. A program without one leaves them out.
	work   func()
	settle func(context.Context, func(*room) bool)
}

// New returns a limiter that works until alive ends.
func New(alive context.Context, s store.Limiter, c *clock.Clock, freed func()) *Limiter {
	return &Limiter{store: s, clock: c, alive: alive, freed: freed, rooms: map[string]*room{}, nudged: make(chan struct{}, 1)}
}

// Need is what an attempt takes of one queue, beside a place.
type Need struct {
	Queue string
	Cost  int
	// Holder, if set, describes something that waits for the attempt and has a place in the queue itself.
	Holder string

	room *room
}

// room is a queue as this engine knows it. Its times are monotonic, but for those of the pace.
type room struct {
	store.Room
	// held is the places that the store counts as this engine's, and busy those in use.
	held, busy int
	// spare is what is paid for of the rate and not used yet.
	spare store.Spending
	// Until leased, attempts may start on those without asking the store.
	leased time.Time
	// synced is when the store was last asked, and due when it next will be, if ever.
	synced, due time.Time
	// started and cost count the attempts since then, and peak is the most places in use.
	started, cost, peak int
	// moved is when an attempt last started or began the line, and closed since when attempts rest.
	moved, closed time.Time
	// lanes counts those that wait for the room, and wanted means that the store has been told of some.
	lanes  int
	wanted bool

	pace pace
	// unsaid means that the store has yet to hear of the pace, and changed that
	// what it is saying now may be out of date.
	unsaid, changed bool

	budget
}

// lane is the line of the attempts that need the same queues.
type lane struct {
	rooms   []*room
	holding bool
	tickets list.List
	// rest, if set, is when a wait that is too long for a line may be over. With stays, the
	// first stays all the same, since smaller costs would otherwise always get in before it.
	rest  time.Time
	stays bool
	// next is a plan's place in tickets.
	next *list.Element
}

// Ticket is an attempt's place in line, and then its hold on the queues.
type Ticket struct {
	// C receives when the ticket's state may have changed.
	C chan struct{}

	l     *Limiter
	needs []Need
	// holding is the argument of [Limiter.Join].
	holding bool
	order   int64
	since   time.Time
	lane    *lane
	place   *list.Element
	// away means that the attempt has been told to rest, and has not come back.
	away, granted bool
	err           error
}

// Join puts an attempt in line. needs is sorted by queue, and names each once. holding
// means that places in other queues may be waiting for the attempt. The caller must call
// [Ticket.Leave].
func (l *Limiter) Join(needs []Need, holding bool) *Ticket {
	t, now := &Ticket{l: l, needs: needs, holding: holding}, time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.work == nil {
		l.work, l.settle = l.run, l.sync
	}
	quick := true
	for i := range needs {
		n := &needs[i]
		if n.room = l.rooms[n.Queue]; n.room == nil {
			n.room = &room{Room: store.Room{Queue: store.Queue{Name: n.Queue}}}
			l.rooms[n.Queue] = n.room
		}
		quick = quick && n.room.lanes == 0 && n.Holder == "" && n.room.lease(now).fits(n.Cost, t)
	}
	if quick {
		t.take(now)
		return t
	}

	l.tickets++
	t.C, t.order, t.since = make(chan struct{}, 1), l.tickets, l.clock.Now()
	t.lane = l.laneOf(t, now)
	t.place = t.lane.tickets.PushBack(t)
	if l.advance(now); !t.granted && (t.lane.tickets.Len() == 1 || t.doubtful()) {
		l.ask(t.lane, now)
	}
	return t
}

// doubtful reports whether the ticket may be one that can never be granted.
func (t *Ticket) doubtful() bool {
	return slices.ContainsFunc(t.needs, func(n Need) bool { return n.refusal() != nil })
}

func (l *Limiter) laneOf(t *Ticket, now time.Time) *lane {
	for _, ln := range l.lanes {
		if ln.holding == t.holding && slices.EqualFunc(ln.rooms, t.needs, func(r *room, n Need) bool { return r == n.room }) {
			return ln
		}
	}
	ln := &lane{holding: t.holding}
	for _, n := range t.needs {
		if ln.rooms = append(ln.rooms, n.room); n.room.lanes == 0 {
			n.room.moved = now
		}
		n.room.lanes++
	}
	l.lanes = append(l.lanes, ln)
	return ln
}

// State says how a ticket stands. With none of its results set, the attempt is in line.
// With rest, the wait is long: the attempt may give up what else it holds until then, or
// until C receives, and is passed over until it calls State again.
func (t *Ticket) State() (granted bool, rest time.Time, err error) {
	if t.C == nil {
		return true, rest, nil
	}
	l := t.l
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.lane == nil {
		return t.granted, rest, t.err
	}
	if ln := t.lane; ln.rest.After(l.clock.Now()) && (!ln.stays || ln.tickets.Front() != t.place) {
		t.away = true
		return false, t.lane.rest, nil
	}
	if t.away {
		// The others that were told to rest get a moment to come back to their places.
		t.away = false
		l.ask(t.lane, time.Now().Add(regroup))
	}
	return false, rest, nil
}

// take gives a ticket its room.
func (t *Ticket) take(now time.Time) {
	for _, n := range t.needs {
		r := n.room
		r.busy, r.started, r.cost, r.moved = r.busy+1, r.started+1, r.cost+min(n.Cost, r.Rate), now
		if r.peak = max(r.peak, r.busy); r.hasRate() {
			r.spare.Cost -= n.Cost
		}
		r.pace.started, r.closed = r.pace.started+1, time.Time{}
	}
	t.granted = true
	t.leaveLine()
}

func (t *Ticket) refuse(err error) {
	t.err = err
	t.leaveLine()
}

func (t *Ticket) leaveLine() {
	ln := t.lane
	if ln == nil {
		return
	}
	t.lane = nil
	if ln.tickets.Remove(t.place); ln.tickets.Len() == 0 {
		t.l.lanes = slices.DeleteFunc(t.l.lanes, func(other *lane) bool { return other == ln })
		for _, r := range ln.rooms {
			r.lanes--
		}
	} else if ln.stays {
		ln.tickets.Front().Value.(*Ticket).tell()
	}
	t.tell()
}

func (t *Ticket) tell() {
	select {
	case t.C <- struct{}{}:
	default:
	}
}

// Leave gives up the ticket's places, or its place in line. The ticket may be nil.
func (t *Ticket) Leave() {
	if t == nil {
		return
	}
	l, now := t.l, time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if ln := t.lane; ln != nil {
		first := ln.tickets.Front() == t.place
		if t.leaveLine(); first {
			l.ask(ln, now)
		}
	}
	if !t.granted {
		return
	}
	t.granted = false
	for _, n := range t.needs {
		n.room.busy--
	}
	l.advance(now)
	for _, n := range t.needs {
		switch r := n.room; {
		case r.Concurrency == 0 || r.busy >= r.held:
		case r.lanes > 0 || len(r.Rivals) > 0:
			l.schedule(r, now)
		default:
			l.schedule(r, r.synced.Add(maxLease))
		}
	}
}

// advance lets attempts start on what this engine has to spare.
func (l *Limiter) advance(now time.Time) {
	if len(l.lanes) == 0 {
		return
	}
	for _, ln := range l.lanes {
		for _, r := range ln.rooms {
			r.lease(now)
		}
	}
	for _, t := range l.plan() {
		t.take(now)
	}
}

// Changed is told that this engine has changed a queue. No attempt starts until the store is asked again.
func (l *Limiter) Changed(queue string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r := l.rooms[queue]; r != nil {
		l.distrust(r)
	}
}

// Forget is told that this engine has deleted a queue, which asking about it would bring back.
func (l *Limiter) Forget(queue string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r := l.rooms[queue]; r != nil && r.lanes == 0 && r.busy == 0 {
		delete(l.rooms, queue)
	}
}

func (l *Limiter) distrust(r *room) {
	r.leased, r.changed = time.Time{}, true
	l.schedule(r, time.Now())
}

// Close gives back what the engine has of its queues. The limiter's context must have ended.
func (l *Limiter) Close() {
	l.mu.Lock()
	l.pumping = true // None starts from now on.
	settle := l.settle
	if l.mu.Unlock(); settle == nil {
		return
	}
	l.pump.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	settle(ctx, func(r *room) bool { return r.held > 0 || r.spare.Cost > 0 || r.unsaid || r.wanted })
}
