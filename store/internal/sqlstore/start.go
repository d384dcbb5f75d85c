package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"slices"

	"github.com/durable/durable/store"
)

// bulkLock stands for the locks on the IDs of all runs that are created in bulk, of which
// a server has too few. No key of an ID is this long.
var bulkLock = fmt.Sprintf("%0*d", 2*maxKey, 0)

// CreateAll implements [store.BulkCreator].
func (s *Store) CreateAll(ctx context.Context, req store.CreateAllRequest) ([]*store.Run, error) {
	const page = 500
	var rivals []*store.Run
	err := s.writeApart(ctx, &op{late: true, apply: func(b *batch) error {
		rivals = make([]*store.Run, 0, len(req.Runs))
		b.tx.Exclude(bulkLock)
		for runs := range slices.Chunk(req.Runs, page) {
			if rivals = append(rivals, b.createAll(runs)...); b.err != nil {
				break
			}
		}
		return nil
	}})
	if err != nil {
		return nil, err
	}
	return rivals, nil
}

// createAll inserts runs without an owner, and returns those that had their IDs.
func (b *batch) createAll(runs []store.CreateRequest) []*store.Run {
	creations, rivals := make([]creation, len(runs)), make([]*store.Run, len(runs))
	for i, req := range runs {
		req.Own = false
		creations[i] = creation{req: &req, wantsRival: true}
		b.insertRun(&creations[i])
	}
	if !b.flush() {
		return nil
	}
	for i := range creations {
		b.finishRun(&creations[i])
	}
	owners := liveness{s: b.s}
	for i := 0; i < len(creations) && b.flush(); i++ {
		switch c := &creations[i]; {
		case c.num != 0:
		case c.rival == nil:
			b.fail(errRaced) // It was deleted between two statements.
		default:
			b.fail(owners.resolve(c.rival))
			rivals[i] = &c.rival.Run
		}
	}
	return rivals
}

// AppTx is a [Tx] on a transaction of the application's.
type AppTx struct {
	Ctx     context.Context
	Tx      *sql.Tx
	Dialect *Dialect
	// RawAsBytes is that of [Value.Driver].
	RawAsBytes bool
	err        error
}

// Exec implements [Tx].
func (t *AppTx) Exec(query string, args ...Value) { t.Query(query, nil, args...) }

// Query implements [Tx].
func (t *AppTx) Query(query string, each func(Row), args ...Value) {
	if t.err == nil {
		t.err = t.query(query, each, args)
	}
}

func (t *AppTx) query(query string, each func(Row), args []Value) error {
	values := make([]any, len(args))
	for i, arg := range args {
		values[i] = arg.Driver(t.RawAsBytes)
	}
	if each == nil {
		_, err := t.Tx.ExecContext(t.Ctx, t.Dialect.Render(query), values...)
		return err
	}
	rows, err := t.Tx.QueryContext(t.Ctx, t.Dialect.Render(query), values...)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	row, into := make(DriverRow, len(columns)), make([]any, len(columns))
	for i := range row {
		into[i] = &row[i]
	}
	for err == nil && rows.Next() {
		if err = rows.Scan(into...); err == nil {
			each(row)
		}
	}
	return cmp.Or(err, rows.Err(), rows.Close())
}

// Insert implements [Tx].
func (t *AppTx) Insert(query string, num *int64, args ...Value) {
	t.Query(query+" RETURNING num", func(r Row) { *num = r.Int(0) }, args...)
}

// Flush implements [Tx].
func (t *AppTx) Flush() error { return t.err }

// Exclude implements [Tx] for a database with one writer.
func (*AppTx) Exclude(string) {}

// Announce implements [Tx] for a database whose commits are noticed anyway.
func (*AppTx) Announce() {}

// CreateIn is [store.TxCreator.CreateInTx], given the request's transaction as a [Tx].
func CreateIn(ctx context.Context, s *Store, tx Tx, req *store.CreateInTxRequest) (*store.Run, error) {
	if err := s.check(ctx); err != nil {
		return nil, err
	}
	if s.config.ReadOnly {
		return nil, errOldFormat
	}
	if req.Queue != nil {
		setQueue(tx, req.Queue)
	}
	tx.Exclude(key(req.Run.ID))
	b := &batch{s: s, tx: tx}
	rivals := b.createAll([]store.CreateRequest{req.Run})
	if !b.flush() {
		return nil, s.describe(b.err)
	}
	return rivals[0], nil
}
