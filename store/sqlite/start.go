package sqlite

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
	return sqlstore.CreateIn(ctx, s.shared, &sqlstore.AppTx{Ctx: ctx, Tx: req.Tx, Dialect: dialect}, &req)
}
