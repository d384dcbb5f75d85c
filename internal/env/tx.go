package env

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/sched/goroutine"
)

// Transactions knows which code runs on behalf of a TxStep. Such code must not
// wait for the store, because it would be waiting for itself.
type Transactions struct {
	open atomic.Int32
	// goroutines holds the IDs of those that run a TxStep's function.
	goroutines sync.Map
}

// txKey marks the context of a TxStep's function, with an *atomic.Bool that is
// true until the function returns.
type txKey struct{ of *Transactions }

// Enter calls fn as the function of a TxStep. The calling goroutine must do nothing else.
func (t *Transactions) Enter(ctx context.Context, fn func(context.Context)) {
	id, inside := goroutine.ID(), new(atomic.Bool)
	inside.Store(true)
	t.goroutines.Store(id, true)
	t.open.Add(1)
	defer func() {
		t.open.Add(-1)
		t.goroutines.Delete(id)
		inside.Store(false)
	}()
	goroutine.Enter(goroutine.Tx, func() { fn(context.WithValue(ctx, txKey{t}, inside)) })
}

func (t *Transactions) inside(ctx context.Context) bool {
	if t.open.Load() == 0 {
		return false
	}
	if inside, ok := ctx.Value(txKey{t}).(*atomic.Bool); ok && inside.Load() {
		return true
	}
	mark := goroutine.Nearest()
	if mark != goroutine.None {
		return mark == goroutine.Tx
	}
	_, started := t.goroutines.Load(goroutine.Parent())
	return started
}

// OutsideTx returns an error if the caller is inside the function of one of this
// engine's TxSteps, or on a goroutine that such a function started.
func (e *Env) OutsideTx(ctx context.Context) error {
	if !e.Transactions.inside(ctx) {
		return nil
	}
	return fault.Permanent(errors.New("durable: the engine was used inside a TxStep, which holds the database; " +
		"use the *sql.Tx there, and the engine before or after the step"))
}
