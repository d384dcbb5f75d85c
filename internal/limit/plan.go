package limit

import (
	"math"
	"slices"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
)

const (
	unlimited = math.MaxInt / 2
	// tie is how much longer another process may have waited and still be passed. Strict
	// turns would leave the room idle while the processes hand it back and forth.
	tie = 100 * time.Millisecond
)

// budget is what a plan has left to give of a room.
type budget struct {
	// starts is what the room's pace allows.
	places, rate, starts int
	// aside is how many places are kept for tickets that must wait.
	aside  int
	rivals []store.Demand
	// wants is what the plan has found waiting for this room in particular, and
	// short that the rate is among what it lacks.
	wants store.Demand
	short bool
}

func (r *room) hasRate() bool { return r.Rate > 0 && r.Per > 0 }

// lease makes the budget what the engine has to spare.
func (r *room) lease(now time.Time) *budget {
	if r.budget = (budget{}); now.Before(r.leased) {
		r.allow(r.held-r.busy, r.spare.Cost, unlimited)
	}
	return &r.budget
}

// open makes the budget all that the store says is free.
func (r *room) open(now time.Time) {
	r.budget = budget{rivals: r.Rivals}
	if r.allow(r.Concurrency-r.Taken-r.busy, r.Rate-r.Spent, r.pace.allows(now)); r.Paused {
		r.starts = 0
	}
}

func (r *room) allow(places, rate, starts int) {
	r.places, r.rate, r.starts = unlimited, unlimited, starts
	if r.Concurrency > 0 {
		r.places = places
	}
	if r.hasRate() {
		r.rate = rate
	}
}

// left returns what is there for a ticket, once the processes that came before it have theirs.
func (b *budget) left(t *Ticket) (places, rate int) {
	// One for which a place is kept may be waiting for a place that waits for this ticket.
	if places, rate = b.places, b.rate; t.holding {
		places += b.aside
	}
	for _, rival := range b.rivals {
		if rival.Since.Add(tie).Before(t.since) {
			places, rate = places-rival.Places, max(rate-rival.Cost, -unlimited)
		}
	}
	return places, rate
}

func (b *budget) fits(cost int, t *Ticket) bool {
	places, rate := b.left(t)
	return b.starts > 0 && places > 0 && (cost <= rate || cost == 0 || b.rate == unlimited)
}

func (b *budget) use(cost int) {
	if b.places, b.starts = b.places-1, b.starts-1; b.rate != unlimited {
		b.rate = max(b.rate-min(cost, unlimited), -unlimited)
	}
}

// plan returns the tickets that the rooms' budgets let through, first come first served.
// The first of a lane that must wait has its part set aside, so that none starves.
func (l *Limiter) plan() (granted []*Ticket) {
	for _, ln := range l.lanes {
		ln.next = ln.tickets.Front()
	}
	for t := l.earliest(); t != nil; t = l.earliest() {
		fits := !t.doubtful()
		for _, n := range t.needs {
			if b := &n.room.budget; !b.fits(n.Cost, t) {
				_, rate := b.left(t)
				fits, b.short = false, b.short || n.Cost > rate
				b.want(t, n.Cost)
			}
		}
		for _, n := range t.needs {
			if n.room.use(n.Cost); !fits {
				n.room.aside++
			}
		}
		if ln := t.lane; fits {
			granted, ln.next = append(granted, t), ln.next.Next()
		} else {
			ln.next = nil
		}
	}
	return granted
}

// want notes that a ticket and those behind it wait for the room. They are taken to cost as much.
func (b *budget) want(t *Ticket, cost int) {
	n := t.lane.tickets.Len()
	if b.wants.Places == 0 {
		b.wants.Since = t.since
	}
	b.wants.Places += n
	b.wants.Cost = min(b.wants.Cost+min(cost, unlimited/n)*n, unlimited)
}

// earliest returns the next ticket for a plan, or nil.
func (l *Limiter) earliest() (first *Ticket) {
	for _, ln := range l.lanes {
		for ln.next != nil && ln.next.Value.(*Ticket).away {
			ln.next = ln.next.Next()
		}
		if ln.next == nil || !ln.rest.IsZero() && !ln.stays {
			continue
		}
		if t := ln.next.Value.(*Ticket); first == nil || t.order < first.order {
			first = t
		}
	}
	return first
}

// Refusal is the error of an attempt for which there would never be room.
type Refusal struct{ error }

// Unwrap returns the error itself.
func (r Refusal) Unwrap() error { return r.error }

// Refuse returns a [Refusal].
func Refuse(format string, args ...any) error { return Refusal{fault.Invalid(format, args...)} }

func (n *Need) refusal() error {
	switch r := n.room; {
	case r.hasRate() && n.Cost > r.Rate:
		return Refuse("its cost of %d is more than the whole rate of queue %q, %d in %v; split the work, or raise the Rate",
			n.Cost, n.Queue, r.Rate, r.Per)
	case r.Concurrency > 0 && n.Holder != "":
		return Refuse("it needs a place in queue %q while %s has one and waits for it, which could deadlock; "+
			"give the task a queue of its own", n.Queue, n.Holder)
	default:
		return nil
	}
}

// refuseHopeless ends the wait of the tickets for which the rooms' limits are too small.
func (l *Limiter) refuseHopeless(among func(*room) bool) {
	for _, t := range l.waiting(among) {
		for i := range t.needs {
			if err := t.needs[i].refusal(); err != nil && t.lane != nil {
				t.refuse(err)
			}
		}
	}
}

// waiting returns the tickets that need any of some rooms.
func (l *Limiter) waiting(among func(*room) bool) (tickets []*Ticket) {
	for _, ln := range l.lanes {
		if slices.ContainsFunc(ln.rooms, among) {
			for e := ln.tickets.Front(); e != nil; e = e.Next() {
				tickets = append(tickets, e.Value.(*Ticket))
			}
		}
	}
	return tickets
}
