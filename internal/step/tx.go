package step

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

const (
	// maxReconnects is how often one attempt starts again after losing its connection.
	maxReconnects = 10
	// txGrace is how long a function that may be waiting for another step keeps the
	// database after its context has ended.
	txGrace = time.Second
)

// Tx is [Run] for a function whose writes commit with its checkpoint.
func Tx[O any](ctx context.Context, s *runctx.Scope, c *Call, fn func(context.Context, *sql.Tx) (O, error)) (out O, err error) {
	db, err := env.Need[store.Transactor](s.Run.Env, "TxStep")
	if err != nil {
		return out, err
	}
	if c.Cache != nil {
		return out, fault.Invalid("durable: step %q: a TxStep cannot have Cache, because a hit would leave out its writes", c.Task)
	}
	c.AtMostOnce = false // The transaction promises more.
	return Resolve(ctx, s, c, func(ctx context.Context, l *Live) (out O, err error) {
		err = l.attempts(ctx, func(a *attempt) error {
			var result O
			err := l.transact(a, db, func(tx *sql.Tx) (data []byte, err error) {
				data, result, err = produce(a, func(ctx context.Context) (O, error) { return apart(ctx, l.Run, tx, fn) })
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

// apart calls a TxStep's function on a goroutine of its own, so that the goroutines
// that it starts are known by that, and so that it can be given up.
func apart[O any](ctx context.Context, r *runctx.Run, tx *sql.Tx, fn func(context.Context, *sql.Tx) (O, error)) (none O, _ error) {
	var out O
	var err error
	done, exited := make(chan struct{}), true
	go func() {
		defer close(done)
		defer func() {
			if p := recover(); p != nil {
				err, exited = crashed(fault.Panicked(p)), false
			}
		}()
		r.Env.Transactions.Enter(ctx, func(ctx context.Context) { out, err = fn(ctx, tx) })
		exited = false
	}()
	select {
	case <-done:
	case <-ctx.Done():
		if !outlasts(r, done) {
			return none, fmt.Errorf("its function had not returned %v after its context ended, while other steps needed the database: %w", txGrace, ctx.Err())
		}
	}
	if exited {
		runtime.Goexit()
	}
	return out, err
}

// outlasts waits for a function that holds the database, unless it may be waiting for
// a step that needs the database itself.
func outlasts(r *runctx.Run, done <-chan struct{}) bool {
	tick := time.NewTicker(txGrace)
	defer tick.Stop()
	for {
		select {
		case <-done:
			return true
		case <-tick.C:
			if r.Sched.Busy() > 1 {
				return false
			}
		}
	}
}

// txFailure is an error of a TxStep's function, on its way through the store.
type txFailure struct{ err error }

func (f *txFailure) Error() string { return f.err.Error() }
func (f *txFailure) Unwrap() error { return f.err }

// transact makes one attempt in a transaction. An error of fn that the store
// passes on is the attempt's failure, as is the refusal of what fn did. Any
// other is the store's.
func (l *Live) transact(a *attempt, db store.Transactor, fn func(*sql.Tx) ([]byte, error), reconnects int) error {
	r, attempts := l.Run, slices.Clone(l.Detail.Attempts)
	var failure *txFailure
	// What waits goes first, so that no power cut keeps this step and loses that.
	if err := r.Record.FlushCarried(); err != nil {
		return err
	}
	entered := false
	err := db.Transact(&a.ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		entered = true
		data, err := fn(tx)
		if err != nil {
			failure = &txFailure{err}
			return store.CommitRequest{}, failure
		}
		l.settle()
		return l.request(store.StepCompleted, data), nil
	}})
	switch {
	case failure != nil && err == error(failure): //nolint:errorlint // The store wraps it if the fault was its own.
		return failure.err
	case err != nil && !entered && a.ctx.Err() != nil:
		return a.ctx.Err()
	case errors.Is(err, driver.ErrBadConn) && reconnects > 0:
		l.Detail.Attempts = attempts
		return l.transact(a, db, fn, reconnects-1)
	case errors.Is(err, store.ErrRejected):
		l.Detail.Attempts = attempts
		return err
	case err != nil:
		return r.Sched.StoreFailed(err)
	}
	l.wrote(store.StepCompleted)
	l.completed()
	progressed(r)
	_ = r.Record.Flush() // The step is recorded. A failure here halts the next call.
	return nil
}
