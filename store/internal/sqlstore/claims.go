package sqlstore

import (
	"context"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// claims is what a Store knows about its own claims.
type claims struct {
	mu sync.Mutex
	// held gives the owner under which each current claim was made.
	held map[store.Claim]int64
	// unsynced gives the last lazy commit of a claim that has one: its number in the
	// [Log], or else the run's count of them.
	unsynced map[store.Claim]int64
	// dropped holds the claims that have ended while the database, because of a
	// fault, may still show them.
	dropped map[store.Claim]struct{}
	// mending is set while a goroutine tries to record the dropped claims.
	mending bool
}

// NewID returns a positive number that was never used before. Epochs and owners
// are random because a counter would be one more page to write in each commit.
func NewID() int64 { return 1 + rand.Int64N(math.MaxInt64) }

// Holder returns the owner under which s made a claim that it has not released.
func Holder(s *Store, claim store.Claim) (owner int64, ok bool) {
	s.claims.mu.Lock()
	defer s.claims.mu.Unlock()
	owner, ok = s.claims.held[claim]
	return owner, ok
}

func (c *claims) forget(claim store.Claim) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.held, claim)
	delete(c.unsynced, claim)
}

func (c *claims) isDropped(claim store.Claim) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, ok := c.dropped[claim]
	return ok
}

func (c *claims) listDropped() []store.Claim {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.dropped) == 0 {
		return nil
	}
	return slices.Collect(maps.Keys(c.dropped))
}

// settle notes what a committed batch did.
func (c *claims) settle(b *batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, claim := range b.gained {
		c.held[claim] = b.owner
	}
	for _, claim := range b.mended {
		delete(c.dropped, claim)
	}
}

// drop ends claims without the database's help. Every later batch records that
// first, and a goroutine sees to it that there is one.
func (s *Store) drop(ended ...store.Claim) {
	c := &s.claims
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, claim := range ended {
		delete(c.held, claim)
		delete(c.unsynced, claim)
		c.dropped[claim] = struct{}{}
	}
	if len(ended) > 0 && !c.mending && s.enter() {
		c.mending = true
		go s.mend()
	}
}

func (s *Store) mend() {
	defer s.busy.Done()
	c := &s.claims
	for start := time.Now(); ; {
		// A failure leaves the claims in dropped, for the next round.
		_ = s.write(context.Background(), &op{apply: func(*batch) error { return nil }})
		c.mu.Lock()
		c.mending = len(c.dropped) > 0
		again := c.mending
		c.mu.Unlock()
		if !again {
			return
		}
		select {
		case <-s.closing:
			return
		case <-time.After(clock.Poll(50*time.Millisecond, time.Since(start))):
		}
	}
}

// abandon is [store.Run.Abandon] in SQL, short of its WHERE clause's condition.
const abandon = `UPDATE @runs SET owner = NULL, lane = 0,
  crashes = crashes + CASE WHEN status IN ('running', 'compensating') THEN 1 ELSE 0 END,
  status = CASE WHEN status IN ('running', 'compensating', 'waiting') THEN 'interrupted' ELSE status END,
  due = CASE WHEN status IN ('running', 'compensating', 'waiting') THEN created ELSE due END,
  phase = CASE WHEN status IN ('running', 'compensating', 'waiting') THEN 2
    WHEN status IN ('pending', 'interrupted') AND due IS NOT NULL THEN 1 ELSE 0 END
WHERE `

// Owners returns the owners that have runs, and whether the macro {alive} holds
// each alive. It looks at one run of each.
func Owners(tx Tx) (map[int64]bool, error) {
	owners := map[int64]bool{}
	queryOwners(tx, owners)
	return owners, tx.Flush()
}

func queryOwners(tx Tx, owners map[int64]bool) {
	tx.Query(`WITH RECURSIVE r (owner) AS (
  SELECT min(owner) FROM @runs {by runs_owned} WHERE owner IS NOT NULL
  UNION
  SELECT (SELECT min(n.owner) FROM @runs n {by runs_owned} WHERE n.owner > r.owner) FROM r WHERE r.owner IS NOT NULL)
SELECT r.owner, {alive} FROM r WHERE r.owner IS NOT NULL`, func(r Row) { owners[r.Int(0)] = r.Int(1) != 0 })
}

// liveness asks the backend about each owner once in a read.
type liveness struct {
	s     *Store
	known map[int64]bool
}

func (l *liveness) alive(owner int64, mayLive bool) (bool, error) {
	if alive, ok := l.known[owner]; ok || !mayLive {
		return alive && mayLive, nil
	}
	alive, err := l.s.backend.Alive(owner)
	if l.known == nil {
		l.known = map[int64]bool{}
	}
	l.known[owner] = alive
	return alive, err
}

// resolve turns a stored run into what it reads as.
func (l *liveness) resolve(r *record) error {
	if r.owner == 0 {
		return nil
	}
	alive, err := l.alive(r.owner, r.Owned)
	if !alive || l.s.claims.isDropped(r.Claim()) {
		r.Abandon()
	}
	return err
}
