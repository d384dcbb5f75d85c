package postgres

import (
	"context"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/sqlstore"
)

var _ interface {
	store.Limiter
	store.Cacher
	store.BulkCreator
	store.TxCreator
} = (*Store)(nil)

// CreateInTx implements [store.TxCreator].
func (s *Store) CreateInTx(ctx context.Context, req store.CreateInTxRequest) (*store.Run, error) {
	tx := &appTx{sqlstore.AppTx{Ctx: ctx, Tx: req.Tx, Dialect: s.db.dialect, RawAsBytes: true}, s.db}
	return sqlstore.CreateIn(ctx, s.shared, tx, &req)
}

type appTx struct {
	sqlstore.AppTx
	db *database
}

func (t *appTx) Exclude(name string) {
	t.Exec(`SELECT pg_advisory_xact_lock($1)`, sqlstore.Int(t.db.lockID("/"+name)))
}

// Announce names no sender, because this Store's own workers must hear of the commit too.
func (t *appTx) Announce() { t.Exec(`SELECT pg_notify($1, '')`, sqlstore.Text(t.db.channel)) }
