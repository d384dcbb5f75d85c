package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/durable/durable/store"
)

// Embedder is a store that embeds a [Store].
type Embedder interface{ core() *Store }

func (s *Store) core() *Store { return s }

// Copied is described by the type of the same name in package postgres.
type Copied struct {
	Runs, Steps, Signals, Queues, Schedules int
	Skipped                                 int
	Conflicts                               int
}

// Copy adds to one store what another has and it lacks. The source must have one
// write lock, which Copy holds throughout.
func Copy(ctx context.Context, to, from Embedder) (Copied, error) {
	c := copier{ctx: ctx, to: to.core(), source: from.core()}
	err := c.source.write(ctx, &op{late: true, apply: func(b *batch) error {
		c.from = b.tx
		owners, err := Owners(b.tx)
		for owner := range owners {
			if b.hasLiveOwner(&head{owner: owner}) {
				return fmt.Errorf("%w; stop the programs that use the source, and copy again", store.ErrOwned)
			}
		}
		// Queues go first, so that their limits hold for the first run to arrive.
		for _, part := range [...]func() error{c.queues, c.runs, c.awaits, c.keptSignals, c.schedules, c.cache} {
			if err == nil {
				err = part()
			}
		}
		return err
	}})
	return c.total, err
}

type copier struct {
	ctx        context.Context
	to, source *Store
	from       Tx
	total      Copied
	// unsent estimates the bytes of the statements that are held back.
	unsent int
}

// table lists the columns to copy with a letter each for their kinds: i, t, r, b.
type table struct{ name, columns, kinds string }

var (
	runsTable = table{`@runs`, `id, epoch, owner, status, phase, lane, wakes, awaited, last_large, created, due, finished, crashes,
  priority, workflow, queue, queue_key, parent, long_id, fingerprint, cancel, input, output, error, detail`, "riitiiiiiiiiiittrrrbttttt"}
	stepsTable     = table{`@steps`, `run, seq, status, size, started, duration, fingerprint, path, output, detail, needs`, "iitiiibtttr"}
	largeTable     = table{`@large`, `run, seq, value`, "iit"}
	signalsTable   = table{`@signals`, `run_id, name, sent, payload`, "rrir"}
	keysTable      = table{`@signal_keys`, `run_id, name, dedup, sent`, "rrri"}
	queuesTable    = table{`@queues`, `name, concurrency, per_key, rate, period, paused, in_order, throttled_from, throttled_until, spent`, "tiiiiiiiii"}
	startsTable    = table{`@starts`, `queue, seq, started, cost`, "tiii"}
	schedulesTable = table{`@schedules`, `name, version, detail`, "tit"}
)

func (t table) insert() string {
	return `INSERT INTO ` + t.name + ` (` + t.columns + `) VALUES ` + placeholders(1, len(t.kinds)) + ` ON CONFLICT DO NOTHING`
}

func (t table) scan(r Row) []Value {
	values := make([]Value, len(t.kinds))
	for i := range values {
		switch kind := KindInt + Kind(strings.IndexByte("itrb", t.kinds[i])); {
		case r.Null(i):
		case kind == KindInt:
			values[i] = Int(r.Int(i))
		default:
			values[i] = Value{Kind: kind, Data: stringAt(r, i)}
		}
	}
	return values
}

// transaction runs fn in the destination, and keeps its counts if it commits.
func (c *copier) transaction(o *op, fn func(*batch, *Copied)) error {
	var total Copied
	o.apply = func(b *batch) error {
		total = c.total
		fn(b, &total)
		b.fail(cmp.Or(c.from.Flush(), c.source.check(c.ctx)))
		b.tx.Announce()
		return nil
	}
	err := c.to.writeApart(c.ctx, o)
	if err == nil {
		c.total = total
	}
	return err
}

// rows streams the rows whose first column is from, making it to.
func (c *copier) rows(b *batch, t table, from, to Value, rest string) (n int) {
	first, _, _ := strings.Cut(t.columns, ",")
	insert := t.insert()
	c.from.Query(`SELECT `+t.columns+` FROM `+t.name+` WHERE `+first+` = $1`+rest, func(r Row) {
		if b.err != nil {
			return
		}
		values := t.scan(r)
		values[0] = to
		b.tx.Exec(insert, values...)
		n++
		for _, v := range values {
			c.unsent += 64 + len(v.Data)
		}
		if c.unsent > 1<<20 {
			c.unsent = 0
			b.fail(cmp.Or(b.tx.Flush(), c.source.check(c.ctx)))
		}
	}, from)
	return n
}

// pages calls each with the source's rows of a table, a hundred at a time in the
// order of the first column, which is unique.
func (c *copier) pages(t table, each func([][]Value) error) error {
	first, _, _ := strings.Cut(t.columns, ",")
	for after, op := Text(""), ` >= `; ; op = ` > ` {
		var page [][]Value
		c.from.Query(`SELECT `+t.columns+` FROM `+t.name+` WHERE `+first+op+`$1 ORDER BY 1 LIMIT 100`,
			func(r Row) { page = append(page, t.scan(r)) }, after)
		if err := c.from.Flush(); err != nil || len(page) == 0 {
			return err
		}
		if err := each(page); err != nil {
			return err
		}
		after = page[len(page)-1][0]
	}
}

func (c *copier) queues() error {
	return c.pages(queuesTable, func(page [][]Value) error {
		return c.transaction(&op{}, func(b *batch, total *Copied) {
			for _, row := range page {
				var added bool
				b.tx.Query(queuesTable.insert()+` RETURNING 1`, func(Row) { added = true }, row...)
				if b.flush() && added {
					total.Queues++
					c.rows(b, startsTable, row[0], row[0], "")
				}
			}
		})
	})
}

func (c *copier) cache() error {
	entries := table{`@cache`, `digest, task, version, stored, expires, size, output`, "bttiiit"}
	for after := int64(0); ; {
		var page [][]Value
		c.from.Query(`SELECT `+entries.columns+`, num FROM @cache WHERE num > $1 ORDER BY num LIMIT 100`,
			func(r Row) { page, after = append(page, entries.scan(r)), r.Int(len(entries.kinds)) }, Int(after))
		if err := c.from.Flush(); err != nil || len(page) == 0 {
			return err
		}
		err := c.transaction(&op{}, func(b *batch, _ *Copied) {
			for _, row := range page {
				b.tx.Exec(entries.insert(), row...)
			}
		})
		if err != nil {
			return err
		}
	}
}

func (c *copier) schedules() error {
	return c.pages(schedulesTable, func(page [][]Value) error {
		return c.transaction(&op{}, func(b *batch, total *Copied) {
			for _, row := range page {
				b.tx.Query(schedulesTable.insert()+` RETURNING 1`, func(Row) { total.Schedules++ }, row...)
			}
			b.flush()
		})
	})
}

// runs goes in the order of their numbers, which breaks ties between runs that
// were created at the same time.
func (c *copier) runs() error {
	type run struct {
		row               []Value
		from, to, created int64
		workflow          string
		present           bool
	}
	for after := int64(0); ; {
		var page []run
		c.from.Query(`SELECT `+runsTable.columns+`, num, created, workflow FROM @runs WHERE num > $1 ORDER BY num LIMIT 100`, func(r Row) {
			n := len(runsTable.kinds)
			page = append(page, run{row: runsTable.scan(r), from: r.Int(n), created: r.Int(n + 1), workflow: stringAt(r, n+2)})
		}, Int(after))
		if err := c.from.Flush(); err != nil || len(page) == 0 {
			return err
		}
		after = page[len(page)-1].from
		err := c.transaction(&op{}, func(b *batch, total *Copied) {
			for i := range page {
				r := &page[i]
				r.to, r.present = 0, false
				b.tx.Insert(runsTable.insert(), &r.to, r.row...)
				b.tx.Query(`SELECT 1 FROM @runs WHERE id = $1 AND created = $2 AND workflow = $3`,
					func(Row) { r.present = true }, r.row[0], Int(r.created), Text(r.workflow))
			}
			b.flush()
			for _, r := range page {
				switch {
				case r.to != 0:
					total.Runs++
					total.Steps += c.rows(b, stepsTable, Int(r.from), Int(r.to), ` AND status <> 'note'`)
					c.rows(b, stepsTable, Int(r.from), Int(r.to), ` AND status <> 'completed' AND status = 'note'`)
					c.rows(b, largeTable, Int(r.from), Int(r.to), "")
					c.mailbox(b, r.row[0], total)
				case r.present:
					total.Skipped++
				default:
					total.Conflicts++
				}
			}
		})
		if err != nil {
			return err
		}
	}
}

func (c *copier) mailbox(b *batch, id Value, total *Copied) {
	total.Signals += c.rows(b, signalsTable, id, id, ` ORDER BY id`)
	c.rows(b, keysTable, id, id, "")
}

// keptSignals copies the mailboxes of runs that exist in neither store.
func (c *copier) keptSignals() error {
	kept := table{`(SELECT DISTINCT run_id FROM @signals WHERE run_id NOT IN (SELECT id FROM @runs))`, `run_id`, "r"}
	return c.pages(kept, func(page [][]Value) error {
		return c.transaction(&op{}, func(b *batch, total *Copied) {
			for _, row := range page {
				var known bool
				b.tx.Exclude(row[0].Data)
				b.tx.Query(`SELECT 1 FROM @runs WHERE id = $1 UNION ALL SELECT 1 FROM @signals WHERE run_id = $1 LIMIT 1`,
					func(Row) { known = true }, row[0])
				if b.flush() && !known {
					c.mailbox(b, row[0], total)
				}
			}
		})
	})
}

// awaits suspends the copied runs again, once all that they wait for is there.
// That wakes those whose wait has ended in the destination meanwhile.
func (c *copier) awaits() error {
	type wait struct {
		id    string
		epoch int64
		on    store.Await
	}
	for run, awaited := int64(0), int64(0); ; {
		var page []wait
		var locks op
		c.from.Query(`SELECT a.run, a.awaited, coalesce(r.long_id, r.id), r.epoch, coalesce(o.long_id, o.id), o.wakes
FROM @awaits a CROSS JOIN @runs r CROSS JOIN @runs o WHERE (a.run, a.awaited) > ($1, $2) AND r.num = a.run AND o.num = a.awaited
ORDER BY a.run, a.awaited LIMIT 100`, func(r Row) {
			w := wait{stringAt(r, 2), r.Int(3), store.Await{RunID: stringAt(r, 4), Wakes: r.Int(5)}}
			run, awaited = r.Int(0), r.Int(1)
			page, locks.lock = append(page, w), append(locks.lock, w.id, w.on.RunID)
		}, Int(run), Int(awaited))
		if err := c.from.Flush(); err != nil || len(page) == 0 {
			return err
		}
		err := c.transaction(&locks, func(b *batch, _ *Copied) {
			for _, w := range page {
				// Another epoch is another run, or this one after it has gone on.
				if h := b.heads[w.id]; h != nil && h.epoch == w.epoch && !h.due.Equal(h.created) {
					b.suspend(h, &store.Suspend{Wakes: h.wakes, Awaits: []store.Await{w.on}})
				}
			}
		})
		if err != nil {
			return err
		}
	}
}
