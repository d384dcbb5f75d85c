package runctx

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"
	"time"

	"github.com/durable/durable/internal/sched/goroutine"
	"github.com/durable/durable/store"
)

// maxReconnects is how often one attempt starts again after losing its connection.
const maxReconnects = 10

// TxStep is [Step] for a function whose writes commit with its checkpoint.
func TxStep[O any](ctx context.Context, s *Scope, c *Call, fn func(context.Context, *sql.Tx) (O, error)) (out O, err error) {
	db, err := Need[store.Transactor](s.x.env, "TxStep")
	if err != nil {
		return out, err
	}
	c.AtMostOnce = false // The transaction promises more.
	return Resolve(ctx, s, c, func(l *Live) (out O, err error) {
		err = l.attempts(ctx, func(a *attempt) error {
			var result O
			err := l.transact(a, db, func(tx *sql.Tx) (data []byte, err error) {
				data, result, err = produce(a, func(ctx context.Context) (O, error) { return fn(ctx, tx) })
				return data, err
			}, maxReconnects)
			if err == nil {
				out = result
			}
			return err
		})
		return out, err
	})
}

// transact makes one attempt in a transaction. An error of fn that the store
// passes on is the attempt's failure, as is the refusal of what fn did. Any
// other is the store's.
func (l *Live) transact(a *attempt, db store.Transactor, fn func(*sql.Tx) ([]byte, error), reconnects int) error {
	x, attempts := l.x, slices.Clone(l.Detail.Attempts)
	var failure *advice
	entered := false
	err := db.Transact(a, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		entered = true
		x.env.openTx.Add(1)
		a.inTx.Store(true)
		defer x.env.openTx.Add(-1)
		defer a.inTx.Store(false)
		var data []byte
		var err error
		goroutine.Enter(goroutine.Tx, func() { data, err = fn(tx) })
		if err != nil {
			failure = &advice{err: err}
			return store.CommitRequest{}, failure
		}
		l.Detail.Until, l.Detail.Error = time.Time{}, nil
		return l.request(store.StepCompleted, data), nil
	}})
	switch {
	case failure != nil && err == error(failure): //nolint:errorlint // The store wraps it if the fault was its own.
		return failure
	case err != nil && !entered && a.Err() != nil:
		return a.Err()
	case errors.Is(err, driver.ErrBadConn) && reconnects > 0:
		l.Detail.Attempts = attempts
		return l.transact(a, db, fn, reconnects-1)
	case errors.Is(err, store.ErrRejected):
		l.Detail.Attempts = attempts
		return err
	case err != nil:
		return x.StoreFailed(err)
	}
	l.wrote(store.StepCompleted)
	l.end(StepCompleted, nil, 0)
	x.progressed()
	l.noteMended()
	_ = x.flush() // The step is recorded. A failure here halts the next call.
	return nil
}
