package limit

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/store"
)

// Memory stands in for a store that is not a [store.Limiter]. Its limits hold within one engine.
type Memory struct {
	// Stored, if set, has the queues' limits and pauses.
	Stored store.Dispatcher

	mu     sync.Mutex
	queues map[string]*ledger
}

type ledger struct {
	store.Queue
	log   []store.Spending
	spent int
}

func (m *Memory) ledger(name string) *ledger {
	if m.queues == nil {
		m.queues = map[string]*ledger{}
	}
	if m.queues[name] == nil {
		m.queues[name] = &ledger{Queue: store.Queue{Name: name}}
	}
	return m.queues[name]
}

// Set gives a queue its limits.
func (m *Memory) Set(name string, limits store.Limits) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.ledger(name).Limits = limits
}

// Share implements [store.Limiter].
func (m *Memory) Share(ctx context.Context, req store.ShareRequest) (err error) {
	var stored []store.Queue
	if m.Stored != nil {
		if stored, err = m.Stored.Queues(ctx, store.QueuesRequest{}); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, q := range stored {
		m.ledger(q.Name).Queue = q
	}
	now, rooms := req.Clock(), make([]store.Room, len(req.Queues))
	for i, name := range req.Queues {
		rooms[i] = m.ledger(name).room(now, req.Unspent[i])
	}
	for i, share := range req.Decide(now, rooms) {
		if q := m.ledger(req.Queues[i]); share.Spend.Cost > 0 {
			q.log, q.spent = append(q.log, share.Spend), q.spent+share.Spend.Cost
		}
	}
	return nil
}

func (q *ledger) room(now time.Time, unspent store.Spending) store.Room {
	if last := len(q.log) - 1; last >= 0 && q.log[last].At.Equal(unspent.At) {
		q.log[last].Cost, q.spent = q.log[last].Cost-unspent.Cost, q.spent-unspent.Cost
	}
	for i := range slices.Backward(q.log) {
		if q.log[i].At.Sub(now) <= time.Second {
			break
		}
		q.log[i].At = now
	}
	for len(q.log) > 0 && now.Sub(q.log[0].At) >= q.Per {
		q.spent, q.log = q.spent-q.log[0].Cost, q.log[1:]
	}
	room := store.Room{Queue: q.Queue, Spent: q.spent, Frees: now.Add(q.Per)}
	if len(q.log) > 0 {
		room.Frees = q.log[0].At.Add(q.Per)
	}
	return room
}
