package durable

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/google/uuid"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/runctx"
)

// StartAll is [Workflow.Start] for each input, in their order and with one commit for every
// 25,000. It records nothing if an input is refused. After any other error it returns the
// handles of the first runs, and later ones may have been recorded too. With [ID], calling
// it again records just those that are missing.
//
// Inside a run, each start is a step, and has its own commits.
func (w *Workflow[I, O]) StartAll(ctx context.Context, e *Engine, inputs []I, opts ...RunOption) ([]*Handle[O], error) {
	if e == nil {
		return nil, errNilEngine
	}
	if c, err := w.configure(opts); err != nil {
		return nil, err
	} else if len(inputs) > 1 && (c.req.ID != "" || c.HasID) {
		return nil, fault.Invalid("durable: workflow %q: one RunID or StepID cannot name %d runs; use ID, which makes each run's from its input", w.name, len(inputs))
	}
	reqs, inRun := make([]*engine.Request, len(inputs)), runctx.From(ctx) != nil
	for i, in := range inputs {
		var err error
		if reqs[i], err = w.forWorker(e, in, opts); err != nil {
			return nil, fmt.Errorf("input %d: %w", i, err)
		}
	}
	handles := make([]*Handle[O], 0, len(inputs))
	if !inRun {
		n, err := e.core.StartAll(ctx, reqs)
		for _, req := range reqs[:n] {
			handles = append(handles, w.Handle(e, req.ID))
		}
		return handles, err
	}
	for _, in := range inputs {
		h, err := w.Start(ctx, e, in, opts...)
		if err != nil {
			return handles, err
		}
		handles = append(handles, h)
	}
	return handles, nil
}

// StartTx is [Workflow.Start] in the application's own transaction: the run exists once
// that commits, and never if it is rolled back. tx must be on the engine's database, as one
// from [Engine.DB] or that of a [TxStep] is. Do not wait for the handle before the commit.
//
// It cannot start a finished run afresh. A workflow's own code is replayed, so there
// StartTx must be inside a step.
func (w *Workflow[I, O]) StartTx(ctx context.Context, e *Engine, tx *sql.Tx, in I, opts ...RunOption) (*Handle[O], error) {
	switch {
	case e == nil:
		return nil, errNilEngine
	case tx == nil:
		return nil, fault.Invalid("durable: workflow %q: the transaction of StartTx is nil; begin one on Engine.DB, or use Start", w.name)
	case runctx.From(ctx) != nil:
		return nil, fault.Invalid("durable: workflow %q: a replay would repeat StartTx; call it inside a TxStep, with that step's transaction", w.name)
	}
	req, err := w.forWorker(e, in, opts)
	if err == nil {
		err = e.core.StartTx(ctx, tx, req)
	}
	if err != nil {
		return nil, err
	}
	return w.Handle(e, req.ID), nil
}

// forWorker returns the request for a run that a worker is to execute, with its ID.
func (w *Workflow[I, O]) forWorker(e *Engine, in I, opts []RunOption) (*engine.Request, error) {
	req, _, err := w.request(e.core.Env, in, opts)
	if err != nil {
		return nil, err
	}
	req.ForWorker = true
	return req, giveID(req)
}

// giveID gives a request without an ID a new one.
func giveID(req *engine.Request) error {
	if req.ID != "" {
		return nil
	}
	id, err := uuid.NewV7()
	req.ID = id.String()
	return err
}
