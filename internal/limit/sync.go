package limit

import (
	"context"
	"slices"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

const (
	// maxLease is the longest that the engine goes by what the store last said, and so how
	// long a pause or a refusal in another process takes to arrive.
	maxLease = 50 * time.Millisecond
	// While attempts wait, the store is asked this often: if another process waits too, if it
	// only holds places, and otherwise.
	pollRival, pollTaken, pollAnyway = 10 * time.Millisecond, 40 * time.Millisecond, 250 * time.Millisecond
	// longWait is the shortest wait for which attempts leave their run's slot. They are back
	// in line lead before it ends, and regroup is how long the first waits for the rest.
	longWait, lead, regroup = 10 * time.Second, 2 * time.Second, 5 * time.Millisecond
)

// term returns the length of a lease. What is spent counts from its end, so that a rate
// holds wherever in the lease an attempt starts. That costs a thirty-second of the rate at most.
func (r *room) term() time.Duration {
	if r.hasRate() {
		return min(r.Per/32, maxLease)
	}
	return maxLease
}

func (l *Limiter) ask(ln *lane, at time.Time) {
	for _, r := range ln.rooms {
		l.schedule(r, at)
	}
}

// schedule has the store asked about a room no later than at.
func (l *Limiter) schedule(r *room, at time.Time) {
	if !r.due.IsZero() && !at.Before(r.due) {
		return
	}
	if r.due = at; !l.pumping {
		l.pumping = true
		l.pump.Go(l.work)
	}
	select {
	case l.nudged <- struct{}{}:
	default:
	}
}

// run asks the store whenever a room is due, until none is.
func (l *Limiter) run() {
	for l.alive.Err() == nil {
		var next time.Time
		l.mu.Lock()
		for _, r := range l.rooms {
			next = clock.Earliest(next, r.due)
		}
		l.pumping = !next.IsZero() || l.alive.Err() != nil
		if l.mu.Unlock(); next.IsZero() {
			return
		}
		if wait := time.Until(next); wait > 0 {
			timer := time.NewTimer(wait)
			select {
			case <-timer.C:
			case <-l.nudged:
			case <-l.alive.Done():
			}
			timer.Stop()
			continue
		}
		now := time.Now()
		l.sync(l.alive, func(r *room) bool { return r.lanes > 0 || !r.due.IsZero() && !r.due.After(now) })
	}
}

// exchange is one request to the store.
type exchange struct {
	rooms []*room
	// The rest is what was decided, at began.
	began   time.Time
	tickets int64
	granted []*Ticket
	shares  []store.Share
	// polls says for each room how soon the plan could come out otherwise.
	polls []time.Duration
	// calm says for each room that attempts may start without asking again.
	calm []bool
}

// sync settles the chosen rooms with the store. Meanwhile nothing starts in them.
func (l *Limiter) sync(ctx context.Context, chosen func(*room) bool) {
	x := new(exchange)
	req := store.ShareRequest{Clock: l.clock.Now, Decide: func(now time.Time, rooms []store.Room) []store.Share {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.decide(x, now, rooms)
	}}
	l.mu.Lock()
	for name, r := range l.rooms {
		if chosen(r) {
			x.rooms, req.Queues, req.Unspent = append(x.rooms, r), append(req.Queues, name), append(req.Unspent, r.spare)
			r.spare, r.leased, r.due, r.changed = store.Spending{}, time.Time{}, time.Time{}, false
		}
	}
	if l.mu.Unlock(); len(x.rooms) == 0 {
		return
	}
	err := l.store.Share(ctx, req)

	l.mu.Lock()
	freed := err == nil && l.apply(x)
	if err != nil {
		for _, t := range l.waiting(x.has) {
			t.refuse(err)
		}
		// The store may count places that nobody uses.
		for _, r := range x.rooms {
			if r.held > 0 || r.unsaid || x.shares != nil {
				l.schedule(r, time.Now().Add(clock.Poll(time.Second, time.Since(r.moved))))
			}
		}
	}
	if l.mu.Unlock(); freed {
		l.freed()
	}
}

func (x *exchange) has(r *room) bool { return slices.Contains(x.rooms, r) }

// decide plans with what the store says is free. Nobody is told until that is recorded.
func (l *Limiter) decide(x *exchange, now time.Time, rooms []store.Room) []store.Share {
	for _, r := range l.rooms {
		r.budget = budget{}
	}
	for i, r := range x.rooms {
		r.Room = rooms[i]
		r.Rivals = slices.DeleteFunc(r.Rivals, func(d store.Demand) bool { return now.Sub(d.Seen).Abs() > store.DemandLasts })
		r.pace.merge(r.Throttle, now)
		r.open(now)
	}
	l.refuseHopeless(x.has)
	for _, ln := range l.lanes {
		if !slices.ContainsFunc(ln.rooms, func(r *room) bool { return !x.has(r) }) {
			ln.reconsider(now)
		}
	}
	x.began, x.tickets, x.granted = time.Now(), l.tickets, l.plan()
	x.shares, x.polls, x.calm = make([]store.Share, len(x.rooms)), make([]time.Duration, len(x.rooms)), make([]bool, len(x.rooms))
	for _, t := range x.granted {
		for _, n := range t.needs {
			share := &x.shares[slices.Index(x.rooms, n.room)]
			share.Places, share.Spend.Cost = share.Places+1, share.Spend.Cost+min(n.Cost, n.room.Rate)
		}
	}
	for i, r := range x.rooms {
		x.calm[i] = len(r.Rivals) == 0 && !r.Paused && r.pace.over(now) && l.alive.Err() == nil
		r.complete(&x.shares[i], now, x.calm[i])
		x.polls[i] = r.poll(now)
	}
	return x.shares
}

// complete adds to a share what is in use and, if attempts come quickly, some to spare.
func (r *room) complete(share *store.Share, now time.Time, calm bool) {
	if calm && r.started > 0 && time.Since(r.synced) < 2*maxLease {
		share.Places += max(0, min(r.places, 2*r.peak-r.busy-share.Places))
		share.Spend.Cost += max(0, min(r.rate/8, 2*min(r.cost, unlimited/2)))
	}
	if share.Places += r.busy; r.Concurrency == 0 {
		share.Places = 0
	}
	if share.Spend.At = now.Add(r.term()); !r.hasRate() {
		share.Spend = store.Spending{}
	}
	if r.wants.Places > 0 && !r.Paused {
		share.Wants, share.Wants.Seen = r.wants, now
	}
	if r.unsaid {
		share.Throttle = new(r.pace.Throttle)
	}
}

// poll returns how long attempts that wait for the room may do so before the store is asked again.
func (r *room) poll(now time.Time) time.Duration {
	poll := pollAnyway
	switch {
	case r.wants.Places == 0:
	case len(r.Rivals) > 0:
		poll = pollRival
	case r.Taken > 0:
		poll = pollTaken
	}
	if poll = clock.Poll(poll, time.Since(r.moved)); r.short {
		poll = min(poll, r.Frees.Sub(now), store.DemandLasts/2)
	}
	if r.starts <= 0 && !r.Paused && !r.pace.over(now) {
		poll = min(poll, r.pace.next(now).Sub(now))
	}
	return max(poll, time.Millisecond)
}

// apply acts on a decision that the store has recorded, and reports whether that freed places.
func (l *Limiter) apply(x *exchange) (freed bool) {
	now := time.Now()
	for i, r := range x.rooms {
		share := &x.shares[i]
		freed = freed || share.Places < r.held && r.Concurrency > 0
		r.held, r.spare, r.wanted, r.synced = share.Places, share.Spend, share.Wants.Places > 0, now
		r.started, r.cost, r.peak = 0, 0, r.busy
		if share.Throttle != nil && *share.Throttle == r.pace.Throttle {
			r.unsaid = false
		}
		if x.calm[i] && !r.changed {
			r.leased = x.began.Add(r.term())
		}
	}
	for _, t := range x.granted {
		if t.lane != nil && !t.away && !slices.ContainsFunc(t.needs, func(n Need) bool { return n.room.changed }) {
			t.take(now)
		}
	}
	l.advance(now)
	for i, r := range x.rooms {
		if r.lanes > 0 {
			l.schedule(r, x.began.Add(x.polls[i]))
		}
		if r.held > r.busy || r.spare.Cost > 0 || r.lanes == 0 && r.wanted {
			l.schedule(r, x.began.Add(maxLease))
		}
	}
	// Those that came after the decision have not been asked about.
	for _, ln := range l.lanes {
		if ln.rest.IsZero() && ln.tickets.Front().Value.(*Ticket).order > x.tickets {
			l.ask(ln, now)
		}
	}
	return freed
}

// reconsider tells a lane to rest if its first must wait long, or else to come back.
func (ln *lane) reconsider(now time.Time) {
	var rest time.Time
	stays := true
	for _, n := range ln.tickets.Front().Value.(*Ticket).needs {
		back, forRate := n.rest(now, !ln.rest.IsZero())
		if back.After(rest) {
			rest = back
		}
		stays = stays && (back.IsZero() || forRate && n.Cost > 1)
	}
	stays = stays && !rest.IsZero()
	changed := rest.IsZero() != ln.rest.IsZero() || stays != ln.stays || !ln.rest.IsZero() && !ln.rest.After(now)
	if ln.rest, ln.stays = rest, stays; changed {
		for e := ln.tickets.Front(); e != nil; e = e.Next() {
			e.Value.(*Ticket).tell()
		}
	}
}

// rest returns until when an attempt may rest for want of the room, if at all, and whether
// only the rate is the cause.
func (n *Need) rest(now time.Time, resting bool) (back time.Time, forRate bool) {
	r, long := n.room, longWait
	if resting {
		long = lead
	}
	switch {
	case r.Paused:
	case !r.pace.over(now) && r.pace.Until.Sub(now) > long:
		back = r.pace.Until.Add(-lead)
	case r.hasRate() && n.Cost > r.Rate-r.Spent && r.Frees.Sub(now) > long:
		back, forRate = r.Frees.Add(-lead), true
	default:
		return back, false
	}
	if r.closed.IsZero() {
		r.closed = time.Now()
	}
	// Nothing wakes a suspended run when its queue is resumed or its rate is raised, so it must look.
	idle := time.Since(r.closed)
	if r.Paused {
		return now.Add(min(max(idle/4, 2*time.Second), clock.Poll(30*time.Second, idle))), false
	}
	return clock.Earliest(back, now.Add(max(idle/4, time.Minute))), forRate
}
