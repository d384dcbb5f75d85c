package sqlstore

import (
	"slices"

	"github.com/durable/durable/store"
)

const wakeRun = `UPDATE @runs SET wakes = wakes + 1,
  due = CASE WHEN status = 'waiting' AND owner IS NULL THEN created ELSE due END,
  phase = CASE WHEN status = 'waiting' AND owner IS NULL THEN 2 ELSE phase END
WHERE num = $1`

const dropAwaits = `DELETE FROM @awaits WHERE run = $1`

// settled reports whether a run's waiters have something to act on.
func settled(status store.Status) bool { return status.Finished() || status == store.Blocked }

// wake wakes a locked run now, and its waiters at the end of the batch.
func (b *batch) wake(h *head) {
	b.tx.Exec(wakeRun, Int(h.num))
	b.tx.Announce()
	h.wakes++
	if h.status == store.Waiting && h.owner == 0 {
		h.due = h.created
	}
	if h.awaited {
		b.stirred = append(b.stirred, h.num)
		b.markWoken(h.num)
	}
}

func (b *batch) markWoken(num int64) {
	if b.woken == nil {
		b.woken = map[int64]bool{}
	}
	b.woken[num] = true
}

// wakeWaiters wakes all that wait for the stirred runs, however indirectly,
// once each.
func (b *batch) wakeWaiters() {
	for len(b.stirred) > 0 && b.err == nil {
		var waiters []int64
		for _, num := range b.stirred {
			queryWaiters(b.tx, num, &waiters)
		}
		b.stirred = nil
		b.flush()
		b.wakeAll(waiters)
	}
}

func queryWaiters(tx Tx, num int64, waiters *[]int64) {
	tx.Query(`SELECT run FROM @awaits WHERE awaited = $1`, func(r Row) { *waiters = append(*waiters, r.Int(0)) }, Int(num))
}

func (b *batch) wakeAll(runs []int64) {
	slices.Sort(runs)
	for _, num := range runs {
		if !b.woken[num] {
			b.markWoken(num)
			b.stirred = append(b.stirred, num)
			b.tx.Exec(wakeRun, Int(num))
			b.tx.Announce()
		}
	}
}

// suspend records what a run waits for. The awaited runs are locked, so none
// can be woken or settled between this look at it and the commit.
func (b *batch) suspend(h *head, s *store.Suspend) {
	missed := h.wakes != s.Wakes
	for _, await := range s.Awaits {
		other := b.heads[await.RunID]
		if other == nil {
			missed = true
			continue
		}
		missed = missed || settled(other.status) || other.wakes != await.Wakes
		b.tx.Exec(`INSERT INTO @awaits (run, awaited) VALUES ($1, $2) ON CONFLICT DO NOTHING`, Int(h.num), Int(other.num))
		if !other.awaited {
			other.awaited = true
			b.tx.Exec(`UPDATE @runs SET awaited = 1 WHERE num = $1`, Int(other.num))
		}
	}
	// A wake from earlier in the batch came before this wait, and does not end it.
	delete(b.woken, h.num)
	if missed {
		b.wake(h)
	}
}
