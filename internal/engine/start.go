package engine

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store"
)

// One commit of StartAll has this many runs or bytes of input at most. Other writers wait for it.
const (
	bulkRuns  = 25_000
	bulkBytes = 32 << 20
)

// StartAll is [Engine.Start] for each request, in few commits. It returns for how many of
// the first that is done.
func (e *Engine) StartAll(ctx context.Context, reqs []*Request) (done int, err error) {
	if _, err := env.Need[store.Dispatcher](e.Env, "StartAll"); err != nil {
		return 0, err
	}
	if err := e.Usable(ctx); err != nil || len(reqs) == 0 {
		return 0, err
	}
	first := map[string]*Request{}
	for i, req := range reqs {
		if earlier := first[req.ID]; earlier == nil {
			first[req.ID] = req
		} else if earlier.Exact != req.Exact || earlier.Fingerprint != req.Fingerprint {
			return 0, fault.Invalid("durable: workflow %q: input %d has the ID %q, as has an earlier and different one; "+
				"give the workflow an ID that tells them apart", req.Workflow.Name, i, req.ID)
		}
		if err := e.admit(ctx, req, Manner{}); err != nil {
			return 0, fmt.Errorf("input %d: %w", i, err)
		}
	}
	if err := e.Declare(ctx, reqs[0].Queue); err != nil {
		return 0, err
	}
	for done < len(reqs) && err == nil {
		n, size := 0, 0
		for ; done+n < len(reqs) && n < bulkRuns && size < bulkBytes; n++ {
			size += len(reqs[done+n].Input)
		}
		n, err = e.startSome(ctx, reqs[done:done+n])
		done += n
	}
	return done, err
}

func (e *Engine) startSome(ctx context.Context, reqs []*Request) (done int, err error) {
	var rivals []*store.Run
	if bulk, ok := e.Store.(store.BulkCreator); ok {
		creates, now := make([]store.CreateRequest, len(reqs)), e.Clock.Now()
		for i, req := range reqs {
			creates[i] = req.Create(now, false)
		}
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		if rivals, err = bulk.CreateAll(context.WithoutCancel(ctx), store.CreateAllRequest{Runs: creates}); err != nil {
			return 0, err
		}
		e.monitor.changed("")
	}
	for i, req := range reqs {
		act := restart
		if rivals != nil && rivals[i] == nil {
			act = keep
		} else if rivals != nil {
			act, err = req.decide(rivals[i], Manner{})
		}
		if err == nil && act != keep {
			_, err = e.Place(ctx, req, Manner{})
		}
		if err != nil {
			return i, err
		}
	}
	return len(reqs), nil
}

// StartTx is [Engine.Start] in a transaction of the application's. It must not use the
// store in any other way, because on SQLite that would wait for the transaction.
func (e *Engine) StartTx(ctx context.Context, tx *sql.Tx, req *Request) error {
	creator, err := env.Need[store.TxCreator](e.Env, "StartTx")
	if e.Alive.Err() != nil {
		err = store.ErrClosed
	}
	if err := cmp.Or(err, req.Portable()); err != nil {
		return err
	}
	// The queue is not noted as recorded, since the transaction may be rolled back.
	rival, err := creator.CreateInTx(ctx, store.CreateInTxRequest{Tx: tx, Run: req.Create(e.Clock.Now(), false), Queue: e.declaration(req.Queue)})
	if err != nil {
		return fmt.Errorf("durable: StartTx needs an open transaction on the engine's database, such as one from Engine.DB: %w", err)
	}
	if rival == nil {
		e.monitor.expect()
		return nil
	}
	act, err := req.decide(rival, Manner{})
	if err == nil && act != keep {
		err = fault.Invalid("durable: run %q exists, and StartTx cannot start it afresh; give the new run another ID, or use Start", req.ID)
	}
	return err
}

// expect has workers look for a while, for a commit that the store may not tell of.
func (m *monitor) expect() {
	const often, lasts = 50 * time.Millisecond, time.Second
	e := m.e
	e.mu.Lock()
	defer e.mu.Unlock()
	looking := !m.expected.IsZero()
	if m.expected = time.Now(); looking || e.Alive.Err() != nil {
		return
	}
	m.running.Go(func() {
		for again := true; again; m.changed("") {
			again = e.Clock.Sleep(e.Alive, e.Clock.Now().Add(often)) == nil
			e.mu.Lock()
			if again = again && time.Since(m.expected) < lasts; !again {
				m.expected = time.Time{}
			}
			e.mu.Unlock()
		}
	})
}
