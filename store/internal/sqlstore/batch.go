package sqlstore

import (
	"cmp"
	"slices"
	"time"

	"github.com/durable/durable/store"
)

// batch is one attempt at a transaction.
type batch struct {
	s     *Store
	tx    Tx
	owner int64
	err   error
	// lazy means that the commit does not wait for the disk.
	lazy bool

	// heads holds the locked runs by ID, nil for one that does not exist. An op
	// that changes a run changes its head too, for the ops after it.
	heads map[string]*head
	// steps are inserted together, before anything that could notice.
	steps []runStep
	// stirred holds the runs whose waiters are to be woken, and woken those that
	// have been woken already.
	stirred []int64
	woken   map[int64]bool

	gained, mended []store.Claim
	// counted holds the runs whose count of lazy commits has been raised.
	counted []*head
	// cached counts the entries that were put in the cache, the last of them at cachedAt.
	cached   int
	cachedAt time.Time
}

// head is what a write needs to know about a run.
type head struct {
	num, epoch, owner int64
	status            store.Status
	wakes             int64
	// awaited is set once any run has waited for this one.
	awaited bool
	// cancelled means that the run has been asked to cancel.
	cancelled bool
	// lastLarge is at least the highest seq that the run has in durable_large.
	lastLarge int64
	// lazy counts the run's lazy commits, on a server.
	lazy         int64
	created, due time.Time
}

const headColumns = `num, epoch, owner, status, wakes, awaited, last_large, created, due, CASE WHEN cancel = '' THEN 0 ELSE 1 END, lazy`

func scanHead(r Row) *head {
	return &head{
		num: r.Int(0), epoch: r.Int(1), owner: r.Int(2), status: statusAt(r, 3), wakes: r.Int(4),
		awaited: r.Int(5) != 0, lastLarge: r.Int(6), created: fromMicro(r.Int(7)), due: timeAt(r, 8), cancelled: r.Int(9) != 0,
		lazy: r.Int(10),
	}
}

func (b *batch) run(tx Tx, ops []*op) error {
	b.tx = tx
	b.mended = b.s.claims.listDropped()
	for _, claim := range b.mended {
		tx.Exec(abandon+`id = $1 AND epoch = $2 AND owner IS NOT NULL`, raw(key(claim.RunID)), Int(claim.Epoch))
		tx.Announce()
	}
	b.prepare(ops)
	for _, o := range ops {
		switch {
		case b.err != nil || o.late:
		case o.commit != nil:
			if o.err = b.commit(o.commit); o.err == nil && o.stray {
				b.fenceLoneStep(o.commit)
			}
		default:
			o.err = o.apply(b)
		}
	}
	b.insertSteps()
	b.trimCache()
	b.wakeWaiters()
	for _, o := range ops {
		if b.err == nil && o.late {
			o.err = o.apply(b)
			b.wakeWaiters()
		}
	}
	return b.err
}

// prepare inserts and locks the runs of all ops in one exchange. Every process
// goes in the order of the IDs, so that they do not deadlock.
func (b *batch) prepare(ops []*op) {
	type need struct {
		id      string
		create  *creation
		exclude bool
	}
	needs := make([]need, 0, len(ops))
	lock := func(id string) {
		if n := len(needs); n == 0 || needs[n-1] != (need{id: id}) {
			needs = append(needs, need{id: id})
		}
	}
	for _, o := range ops {
		for _, c := range o.create {
			needs = append(needs, need{id: c.req.ID, create: c, exclude: true})
		}
		if o.exclude != nil {
			needs = append(needs, need{id: *o.exclude, exclude: true})
		}
		for _, id := range o.lock {
			lock(id)
		}
		if o.commit != nil {
			lock(o.commit.Claim.RunID)
			if o.commit.Suspend != nil {
				for _, await := range o.commit.Suspend.Awaits {
					lock(await.RunID)
				}
			}
		}
	}
	slices.SortStableFunc(needs, func(x, y need) int {
		return cmp.Or(cmp.Compare(x.id, y.id), cmp.Compare(flag(y.exclude).Int, flag(x.exclude).Int))
	})

	b.heads = make(map[string]*head, len(needs))
	for _, n := range needs {
		if n.exclude {
			b.tx.Exclude(key(n.id))
			if n.create != nil {
				b.insertRun(n.create)
			}
		} else if _, asked := b.heads[n.id]; !asked {
			id := n.id
			b.heads[id] = nil
			b.tx.Query(`SELECT `+headColumns+` FROM @runs WHERE id = $1 {lock}`,
				func(r Row) { b.heads[id] = scanHead(r) }, raw(key(id)))
		}
	}
	if len(needs) == 0 || !b.flush() {
		return
	}
	var conflict bool
	for _, n := range needs {
		if n.create != nil {
			b.finishRun(n.create)
			conflict = conflict || n.create.num == 0
		}
	}
	if conflict {
		b.flush()
	}
}

// flush waits for the statements so far, and reports whether the batch is sound.
func (b *batch) flush() bool {
	b.fail(b.tx.Flush())
	return b.err == nil
}

// fail rolls the whole batch back, if err is not nil.
func (b *batch) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

// hasLiveOwner reports whether a locked run is out of reach.
func (b *batch) hasLiveOwner(h *head) bool {
	if h.owner == 0 {
		return false
	}
	dead, err := b.s.backend.Bury(b.tx, h.owner)
	b.fail(err)
	return !dead
}
