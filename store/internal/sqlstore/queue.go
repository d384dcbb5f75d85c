package sqlstore

import (
	"context"
	"math"
	"time"

	"github.com/durable/durable/store"
)

const selectQueue = `SELECT name, concurrency, per_key, rate, period, paused FROM @queues `

func scanQueue(r Row) store.Queue {
	return store.Queue{Name: stringAt(r, 0), Paused: r.Int(5) != 0, Limits: store.Limits{
		Concurrency: int(r.Int(1)), PerKey: int(r.Int(2)), Rate: int(r.Int(3)), Per: time.Duration(r.Int(4)),
	}}
}

// Queues implements [store.Dispatcher].
func (s *Store) Queues(ctx context.Context, _ store.QueuesRequest) ([]store.Queue, error) {
	var queues []store.Queue
	err := s.read(ctx, func(tx Tx) error {
		queues = nil
		tx.Query(selectQueue+`ORDER BY name`, func(r Row) { queues = append(queues, scanQueue(r)) })
		return tx.Flush()
	})
	if err != nil {
		return nil, err
	}
	return queues, nil
}

// SetQueue implements [store.Dispatcher].
func (s *Store) SetQueue(ctx context.Context, req store.SetQueueRequest) error {
	return s.writeApart(ctx, &op{apply: func(b *batch) error {
		name := Text(req.Name)
		b.tx.Exec(`INSERT INTO @queues (name) VALUES ($1) ON CONFLICT DO NOTHING`, name)
		if l := req.Limits; l != nil {
			b.tx.Exec(`UPDATE @queues SET concurrency = $2, per_key = $3, rate = $4, period = $5 WHERE name = $1`,
				name, Int(l.Concurrency), Int(l.PerKey), Int(l.Rate), Int(int64(l.Per)))
		}
		if req.Paused != nil {
			b.tx.Exec(`UPDATE @queues SET paused = $2 WHERE name = $1`, name, flag(*req.Paused))
		}
		b.tx.Announce()
		b.flush() // Sent with its COMMIT, a request that arrives late could undo a newer one.
		return nil
	}})
}

// gate is what a queue's limits allow during one Take.
type gate struct {
	store.Queue
	running int
	byKey   map[string]int

	// The rate limit looks at the log of the queue's last Rate starts: a new
	// start needs the oldest of them to be Per old.
	lastStart int64
	starts    []start
	// passed is how many runs this Take has let through.
	passed int
}

type start struct{ seq, at int64 }

func (g *gate) hasRate() bool { return g.Rate > 0 && g.Per > 0 }

// measure reads how much of the limits is in use, enough to admit n runs.
func (g *gate) measure(tx Tx, n int) {
	name := Text(g.Name)
	if g.Concurrency > 0 || g.PerKey > 0 {
		g.byKey = map[string]int{}
		tx.Query(`SELECT queue_key FROM @runs {by runs_owned}
WHERE owner IS NOT NULL AND queue = $1 AND (status = 'running' OR status = 'compensating')`, func(r Row) {
			g.running++
			g.byKey[stringAt(r, 0)]++
		}, name)
	}
	if g.hasRate() {
		const last = `(SELECT coalesce(max(seq), 0) FROM @starts WHERE queue = $1)`
		tx.Query(`SELECT `+last, func(r Row) { g.lastStart = r.Int(0) }, name)
		tx.Query(`SELECT seq, started FROM @starts WHERE queue = $1 AND seq > `+last+` - $2 ORDER BY seq LIMIT $3`,
			func(r Row) { g.starts = append(g.starts, start{r.Int(0), r.Int(1)}) }, name, Int(g.Rate), Int(n))
	}
}

// opens returns when the rate limit lets the next run through.
func (g *gate) opens(now int64) int64 {
	if !g.hasRate() {
		return math.MinInt64
	}
	per := int64((g.Per-1)/time.Microsecond) + 1
	if g.passed >= g.Rate {
		return now + per
	}
	oldest := g.lastStart + int64(g.passed) + 1 - int64(g.Rate)
	if len(g.starts) > 0 {
		if i := oldest - g.starts[0].seq; i >= 0 && i < int64(len(g.starts)) {
			return g.starts[i].at + per
		}
	}
	return math.MinInt64
}

func (g *gate) full() bool { return g.Concurrency > 0 && g.running >= g.Concurrency }

func (g *gate) keyFull(key string) bool { return g.PerKey > 0 && key != "" && g.byKey[key] >= g.PerKey }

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

// logStart records that a run of the queue was handed out.
func (g *gate) logStart(tx Tx, now int64) {
	if g.hasRate() {
		g.lastStart++
		tx.Exec(`INSERT INTO @starts (queue, seq, started) VALUES ($1, $2, $3)`, Text(g.Name), Int(g.lastStart), Int(now))
		tx.Exec(`DELETE FROM @starts WHERE queue = $1 AND seq <= $2`, Text(g.Name), Int(g.lastStart-int64(g.Rate)))
	}
}
