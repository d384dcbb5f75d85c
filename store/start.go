package store

import (
	"context"
	"database/sql"
)

// BulkCreator is a store that records many runs in one commit. Without it, the engine
// calls [Store.Create] for each.
type BulkCreator interface {
	// CreateAll is [Store.Create] for each request in turn. It returns nil for a run that
	// it created, and otherwise the run that has the ID.
	CreateAll(ctx context.Context, req CreateAllRequest) ([]*Run, error)
}

// CreateAllRequest is the argument of [BulkCreator.CreateAll].
type CreateAllRequest struct {
	// Runs are created without an owner.
	Runs []CreateRequest
}

// TxCreator is a [Transactor] that records a run in a transaction of the application's.
type TxCreator interface {
	// CreateInTx is [Store.Create] through the transaction, and through no other
	// connection. It returns nil if it created the run, and otherwise the run that has the ID.
	CreateInTx(ctx context.Context, req CreateInTxRequest) (*Run, error)
}

// CreateInTxRequest is the argument of [TxCreator.CreateInTx].
type CreateInTxRequest struct {
	Tx *sql.Tx
	// Run is created without an owner.
	Run CreateRequest
	// Queue, if set, is applied first, as by [Dispatcher.SetQueue].
	Queue *SetQueueRequest
}
