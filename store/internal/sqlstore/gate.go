package sqlstore

import (
	"math"
	"slices"
	"time"

	"github.com/durable/durable/store"
)

// gate is what a queue's limits allow during one Take or Share.
//
// What is spent of the rate is a log, durable_starts, whose sum the queue's row keeps.
// The entries at its front that are Per old no longer count, and go when it is next written.
type gate struct {
	store.Queue
	running int
	byKey   map[string]int
	shares  []share
	// fronts holds the first unfinished runs of the keys of a queue that is InOrder.
	fronts map[string][]front

	spent int
	// lapsed is the cost of the entries that no longer count, and oldest is the first that does.
	lapsed         int
	oldest, newest entry
	// passed is how many runs this Take has let through.
	passed int
}

type entry struct{ seq, at int64 }

type share struct {
	owner   int64
	mayLive bool
	places  int
	wants   store.Demand
}

type front struct {
	num      int64
	ready    bool
	workflow string
}

// clockSlack is how far, in microseconds, an entry may be ahead of the clock.
const clockSlack = 1_000_000

func (g *gate) read(tx Tx, name string) {
	tx.Query(selectQueue+`WHERE name = $1`, func(r Row) { g.Queue, g.spent = scanQueue(r), int(r.Int(9)) }, Text(name))
}

func (g *gate) hasRate() bool { return g.Rate > 0 && g.Per > 0 }

func (g *gate) limited() bool { return g.Concurrency > 0 || g.hasRate() }

// wanted reports whether attempts are waiting for room.
func (g *gate) wanted(now int64) bool {
	return slices.ContainsFunc(g.shares, func(sh share) bool {
		return sh.wants.Places > 0 && fromMicro(now).Sub(sh.wants.Seen).Abs() <= store.DemandLasts
	})
}

func (g *gate) per() int64 { return int64((g.Per-1)/time.Microsecond) + 1 }

// measure reads how much of the limits is in use.
func (g *gate) measure(tx Tx, now int64) {
	name := Text(g.Name)
	if g.Concurrency > 0 || g.PerKey > 0 || g.InOrder {
		g.byKey = map[string]int{}
		tx.Query(`SELECT queue_key FROM @runs {by runs_owned}
WHERE owner IS NOT NULL AND queue = $1 AND (status = 'running' OR status = 'compensating')`, func(r Row) {
			g.running++
			g.byKey[stringAt(r, 0)]++
		}, name)
	}
	if g.limited() {
		g.readShares(tx)
	}
	if g.hasRate() {
		const (
			counting = `FROM @starts WHERE queue = $1 AND started > $2 ORDER BY seq LIMIT 1`
			last     = `FROM @starts WHERE queue = $1 ORDER BY seq DESC LIMIT 1`
		)
		since := Int(now - g.per())
		tx.Query(`SELECT seq, started `+counting, func(r Row) { g.oldest = entry{r.Int(0), r.Int(1)} }, name, since)
		tx.Query(`SELECT seq, started `+last, func(r Row) { g.newest = entry{r.Int(0), r.Int(1)} }, name)
		tx.Query(`SELECT CAST(sum(cost) AS BIGINT) FROM @starts WHERE queue = $1 AND seq < coalesce((SELECT seq `+counting+`), $3)`,
			func(r Row) { g.lapsed = int(r.Int(0)) }, name, since, Int(int64(math.MaxInt64)))
	}
}

func (g *gate) readShares(tx Tx) {
	tx.Query(`SELECT owner, {alive}, places, wanted_places, wanted_cost, since, seen FROM @shares r WHERE queue = $1`, func(r Row) {
		g.shares = append(g.shares, share{r.Int(0), r.Int(1) != 0, int(r.Int(2)),
			store.Demand{Places: int(r.Int(3)), Cost: int(r.Int(4)), Since: timeAt(r, 5), Seen: timeAt(r, 6)}})
	}, Text(g.Name))
}

// setBack reports whether the clock has been, since the rate was last spent.
func (g *gate) setBack(now int64) bool { return g.newest.at > now+clockSlack }

// catchUp moves the entries that are in the future to the present.
func (g *gate) catchUp(tx Tx, now int64) {
	if g.setBack(now) {
		tx.Exec(`UPDATE @starts SET started = $2 WHERE queue = $1 AND started > $2`, Text(g.Name), Int(now))
		g.oldest.at, g.newest.at = min(g.oldest.at, now), now
	}
}

// frees returns when what is spent of the rate next falls.
func (g *gate) frees(now int64) int64 {
	if g.oldest.seq == 0 {
		return now + g.per()
	}
	return g.oldest.at + g.per()
}

// opens returns when the rate limit may let the next run through.
func (g *gate) opens(now int64) int64 {
	if !g.hasRate() || g.spent-g.lapsed+g.passed < g.Rate {
		return math.MinInt64
	}
	return g.frees(now)
}

// spend adds to the log.
func (g *gate) spend(tx Tx, cost int, at int64) {
	if !g.hasRate() || cost <= 0 {
		return
	}
	name := Text(g.Name)
	g.newest = entry{g.newest.seq + 1, at}
	if g.oldest.seq == 0 {
		g.oldest = g.newest
	}
	tx.Exec(`DELETE FROM @starts WHERE queue = $1 AND seq < $2`, name, Int(g.oldest.seq))
	tx.Exec(`INSERT INTO @starts (queue, seq, started, cost) VALUES ($1, $2, $3, $4)`, name, Int(g.newest.seq), Int(at), Int(cost))
	g.spent, g.lapsed = g.spent-g.lapsed+cost, 0
	tx.Exec(`UPDATE @queues SET spent = $2 WHERE name = $1`, name, Int(g.spent))
}

func (g *gate) full() bool { return g.Concurrency > 0 && g.running >= g.Concurrency }

func (g *gate) keyFull(key string) bool {
	if g.InOrder {
		return g.byKey[key] >= max(g.PerKey, 1)
	}
	return g.PerKey > 0 && key != "" && g.byKey[key] >= g.PerKey
}

// front returns the runs of a key that a queue which is InOrder lets execute.
func (g *gate) front(tx Tx, queueKey string) []front {
	if runs, known := g.fronts[queueKey]; known {
		return runs
	}
	var runs []front
	tx.Query(`SELECT num, phase, workflow FROM @runs {by runs_in_order}
WHERE finished IS NULL AND queue <> '' AND queue = $1 AND queue_key = $2 AND substr(queue_key, 1, 200) = substr($2, 1, 200) ORDER BY num LIMIT $3`,
		func(r Row) { runs = append(runs, front{r.Int(0), r.Int(1) == 2, stringAt(r, 2)}) },
		Text(g.Name), raw(queueKey), Int(max(g.PerKey, 1)))
	_ = tx.Flush() // The plan's next Flush returns the error too.
	if g.fronts == nil {
		g.fronts = map[string][]front{}
	}
	g.fronts[queueKey] = runs
	return runs
}

// behind reports whether a run must wait for earlier ones of its key.
func (g *gate) behind(tx Tx, c candidate) bool {
	return g.InOrder && !slices.ContainsFunc(g.front(tx, c.key), func(f front) bool { return f.num == c.num })
}

func (g *gate) admit(key string) {
	g.passed++
	g.running++
	if g.byKey != nil {
		g.byKey[key]++
	}
}

func (g *gate) giveBack(key string) {
	g.passed--
	g.running--
	if g.byKey != nil {
		g.byKey[key]--
	}
}
