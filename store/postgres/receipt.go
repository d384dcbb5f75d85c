package postgres

import (
	"fmt"
	"sync"
	"time"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

// receipt is a token that a transaction writes, so that if the answer to its
// COMMIT is lost, the database can be asked whether it committed. A slot is one
// row, which one transaction after another uses.
type receipt struct{ slot, token int64 }

// receipts holds the slots that no transaction is using.
type receipts struct {
	mu   sync.Mutex
	free []int64
}

func (r *receipts) take() receipt {
	r.mu.Lock()
	defer r.mu.Unlock()
	n := len(r.free) - 1
	if n < 0 {
		return receipt{sqlstore.NewID(), sqlstore.NewID()}
	}
	slot := r.free[n]
	r.free = r.free[:n]
	return receipt{slot, sqlstore.NewID()}
}

func (r *receipts) put(slot int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.free = append(r.free, slot)
}

func (r *receipts) drain() []int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	free := r.free
	r.free = nil
	return free
}

const putReceipt = `INSERT INTO @receipts AS r (slot, token, written) VALUES ($1, $2, now()) ON CONFLICT (slot) DO UPDATE SET `

// write must reach the server in an earlier round trip than the COMMIT, unless
// the transaction is safe to repeat at any later time.
func (r receipt) write(t *tx) {
	t.Exec(putReceipt+`token = excluded.token, written = excluded.written`, sqlstore.Int(r.slot), sqlstore.Int(r.token))
}

// conclude returns the outcome of the transaction that wrote a receipt, and
// frees its slot. One that is in doubt is looked up, however long that takes.
func (db *database) conclude(r receipt, inDoubt bool, err error) error {
	if !inDoubt {
		// After a cut, the server may hold the row's lock for a while yet.
		if !isCut(err) {
			db.receipts.put(r.slot)
		}
		return err
	}
	for {
		var token int64
		// As a write, this waits for the transaction if it is still going.
		asking := db.with(db.link.context(), db.own, func(t *tx) error {
			t.Query(putReceipt+`token = r.token RETURNING token`, func(row sqlstore.Row) { token = row.Int(0) },
				sqlstore.Int(r.slot), sqlstore.Int(0))
			return t.Flush()
		})
		switch {
		case asking == nil && token == r.token:
			return db.conclude(r, false, nil)
		case asking == nil:
			db.receipts.put(r.slot)
			return err
		case !db.Transient(asking) && sqlState(asking) != queryCanceled:
			return fmt.Errorf("%w: %w", sqlstore.ErrInDoubt, asking)
		case !db.nap(50 * time.Millisecond):
			return fmt.Errorf("%w: %w", sqlstore.ErrInDoubt, store.ErrClosed)
		}
	}
}
