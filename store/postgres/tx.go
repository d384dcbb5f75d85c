package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/durable/durable/store/internal/sqlstore"
)

// tx is a [sqlstore.Tx] that sends its statements in one round trip at Flush.
type tx struct {
	db   *database
	ctx  context.Context
	conn *pgx.Conn
	// eager sends each statement by itself, as those that make tables need.
	eager bool
	// opening, if set, starts each round trip, which is then a transaction.
	opening string
	// lent means that the application has had the transaction, and may have made it read-only.
	lent bool

	batch     pgx.Batch
	announced bool
	err       error
}

// maxStatement is the most bytes of arguments that the protocol can carry.
const maxStatement = 1<<30 - 1<<20

func (t *tx) Exec(query string, args ...sqlstore.Value) { t.Query(query, nil, args...) }

func (t *tx) Query(query string, each func(sqlstore.Row), args ...sqlstore.Value) {
	if t.opening != "" && t.batch.Len() == 0 {
		t.queue(t.opening, nil, nil)
	}
	t.queue(t.db.dialect.Render(query), each, args)
}

func (t *tx) Insert(query string, num *int64, args ...sqlstore.Value) {
	t.Query(query+" RETURNING num", func(r sqlstore.Row) { *num = r.Int(0) }, args...)
}

func (t *tx) queue(sql string, each func(sqlstore.Row), args []sqlstore.Value) {
	values, err := driverValues(args)
	if t.err == nil {
		t.err = err
	}
	if t.err != nil {
		return
	}
	queued := t.batch.Queue(sql, values...)
	if each != nil {
		queued.Query(func(rows pgx.Rows) error {
			for rows.Next() {
				row, err := rows.Values()
				if err != nil {
					return err
				}
				each(sqlstore.DriverRow(row))
			}
			return rows.Err()
		})
	}
	if t.eager {
		_ = t.Flush() // The error is kept.
	}
}

func driverValues(args []sqlstore.Value) ([]any, error) {
	values, size := make([]any, len(args)), 0
	for i, arg := range args {
		if size += len(arg.Data); size > maxStatement {
			return nil, fmt.Errorf("a value of %d bytes is more than PostgreSQL's limit of 1 GiB", len(arg.Data))
		}
		values[i] = arg.Driver(true)
	}
	return values, nil
}

func (t *tx) Flush() error {
	if t.err == nil && t.batch.Len() > 0 {
		t.err = t.db.observe(t.conn, t.conn.SendBatch(t.ctx, &t.batch).Close())
		t.batch = pgx.Batch{}
		if t.err != nil && !t.lent {
			t.err = t.db.misdirected(t.err)
		}
	}
	return t.err
}

func (t *tx) Exclude(name string) {
	t.Exec(`SELECT pg_advisory_xact_lock($1)`, sqlstore.Int(t.db.lockID("/"+name)))
}

func (t *tx) Announce() {
	if !t.announced {
		t.announced = true
		t.Exec(`SELECT pg_notify($1, $2)`, sqlstore.Text(t.db.channel), sqlstore.Text(t.db.sender))
	}
}

// rollBack ends the transaction, if one is open. Should that fail, the pool
// closes the connection, which has the same effect.
func (t *tx) rollBack() {
	if !t.conn.IsClosed() && t.conn.PgConn().TxStatus() != 'I' {
		_, _ = t.conn.Exec(t.ctx, "ROLLBACK")
	}
}
