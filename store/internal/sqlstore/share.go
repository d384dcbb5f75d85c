package sqlstore

import (
	"context"
	"fmt"
	"slices"

	"github.com/durable/durable/store"
)

// Share implements [store.Limiter].
func (s *Store) Share(ctx context.Context, req store.ShareRequest) error {
	// A power cut ends every share, and forgets at most the last of what was spent.
	return s.writeApart(ctx, &op{owns: true, late: true, lazy: true, apply: func(b *batch) error {
		b.fail(b.share(&req))
		return nil
	}})
}

func (b *batch) share(req *store.ShareRequest) error {
	tx := b.tx
	for _, name := range slices.Sorted(slices.Values(req.Queues)) {
		tx.Exec(insertQueue, Text(name))
		if !b.s.config.OneWriter {
			tx.Exec(`SELECT 1 FROM @queues WHERE name = $1 {lock}`, Text(name))
		}
	}
	gates := make([]gate, len(req.Queues))
	for i, name := range req.Queues {
		if i < len(req.Unspent) && req.Unspent[i].Cost > 0 {
			unspend(tx, name, req.Unspent[i])
		}
		gates[i].read(tx, name)
	}
	if err := tx.Flush(); err != nil {
		return err
	}
	now := req.Clock()
	for i := range gates {
		g := &gates[i]
		if g.Name == "" {
			return errRaced // It was deleted between two statements.
		}
		if g.measure(tx, now.UnixMicro()); !g.limited() {
			g.readShares(tx)
		}
	}
	if err := tx.Flush(); err != nil {
		return err
	}

	rooms, had := make([]store.Room, len(gates)), make([]share, len(gates))
	for i := range gates {
		g := &gates[i]
		g.catchUp(tx, now.UnixMicro())
		rooms[i] = store.Room{Queue: g.Queue}
		if g.hasRate() {
			rooms[i].Spent, rooms[i].Frees = g.spent-g.lapsed, fromMicro(g.frees(now.UnixMicro()))
		}
		if err := b.countOthers(g, &rooms[i], &had[i]); err != nil {
			return err
		}
	}
	shares := req.Decide(now, rooms)
	if len(shares) != len(gates) {
		return fmt.Errorf("durable: Decide returned %d shares for %d queues", len(shares), len(gates))
	}
	for i := range gates {
		b.putShare(&gates[i], &had[i], &shares[i])
	}
	return tx.Flush()
}

func unspend(tx Tx, queue string, s store.Spending) {
	const entry = `(SELECT seq FROM @starts WHERE queue = $1 AND started = $2 AND cost >= $3 ORDER BY seq DESC LIMIT 1)`
	name, at, cost := Text(queue), Int(s.At.UnixMicro()), Int(s.Cost)
	tx.Exec(`UPDATE @queues SET spent = spent - $3 WHERE name = $1 AND `+entry+` IS NOT NULL`, name, at, cost)
	tx.Exec(`UPDATE @starts SET cost = cost - $3 WHERE queue = $1 AND seq = `+entry, name, at, cost)
	tx.Announce()
}

// countOthers adds to a room what the living hold and want, and finds this Store's share.
func (b *batch) countOthers(g *gate, room *store.Room, mine *share) error {
	for _, sh := range g.shares {
		if sh.owner == b.owner {
			*mine = sh
			continue
		}
		alive, err := (&liveness{s: b.s}).alive(sh.owner, sh.mayLive)
		if b.fail(err); !alive && !b.hasLiveOwner(&head{owner: sh.owner}) {
			b.tx.Exec(`DELETE FROM @shares WHERE queue = $1 AND owner = $2`, Text(g.Name), Int(sh.owner))
		} else if room.Taken += sh.places; sh.wants.Places > 0 {
			room.Rivals = append(room.Rivals, sh.wants)
		}
	}
	if g.Concurrency == 0 || g.running == 0 {
		return b.err
	}
	// No Take may come to free the runs of an owner that has died.
	var runs []share
	b.tx.Query(`SELECT r.owner, {alive}, r.n FROM (SELECT owner, count(*) AS n FROM @runs {by runs_owned}
WHERE owner IS NOT NULL AND queue = $1 AND (status = 'running' OR status = 'compensating') GROUP BY owner) r`,
		func(r Row) {
			runs = append(runs, share{owner: r.Int(0), mayLive: r.Int(1) != 0, places: int(r.Int(2))})
		}, Text(g.Name))
	if !b.flush() {
		return b.err
	}
	taken, err := b.s.livePlaces(runs)
	room.Taken += taken
	return err
}

// livePlaces adds up the places of the owners that live.
func (s *Store) livePlaces(shares []share) (places int, _ error) {
	owners := liveness{s: s}
	for _, sh := range shares {
		if alive, err := owners.alive(sh.owner, sh.mayLive); err != nil {
			return 0, err
		} else if alive {
			places += sh.places
		}
	}
	return places, nil
}

func (b *batch) putShare(g *gate, had *share, sh *store.Share) {
	tx, name := b.tx, Text(g.Name)
	g.spend(tx, sh.Spend.Cost, sh.Spend.At.UnixMicro())
	if t := sh.Throttle; t != nil {
		tx.Exec(`UPDATE @queues SET throttled_from = $2, throttled_until = $3 WHERE name = $1`, name, instant(t.From), instant(t.Until))
	}
	switch w := sh.Wants; {
	case sh.Places == had.places && w.Places == 0 && had.wants.Places == 0:
	case sh.Places == 0 && w.Places == 0:
		tx.Exec(`DELETE FROM @shares WHERE queue = $1 AND owner = $2`, name, Int(b.owner))
	default:
		tx.Exec(`INSERT INTO @shares (queue, owner, places, wanted_places, wanted_cost, since, seen) VALUES ($1, $2, $3, $4, $5, $6, $7)
ON CONFLICT (queue, owner) DO UPDATE SET places = $3, wanted_places = $4, wanted_cost = $5, since = $6, seen = $7`,
			name, Int(b.owner), Int(sh.Places), Int(w.Places), Int(w.Cost), instant(w.Since), instant(w.Seen))
	}
	if sh.Places < had.places {
		tx.Announce()
	}
}
