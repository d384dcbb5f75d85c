package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"

	"github.com/durable/durable/store"
)

// Commit implements [store.Store].
func (s *Store) Commit(ctx context.Context, req store.CommitRequest) error {
	c := commits.Get().(*commitOp)
	c.req, c.op = req, op{commit: &c.req, lazy: req.Unsynced && !req.Release}
	err := s.checkCommit(&c.req)
	if err == nil {
		err = s.write(ctx, &c.op)
	}
	s.endCommit(&c.req, err)
	*c = commitOp{}
	commits.Put(c)
	return err
}

// commitOp is the commonest op with its request. Nothing refers to one once it is written.
type commitOp struct {
	op
	req store.CommitRequest
}

var commits = sync.Pool{New: func() any { return new(commitOp) }}

func (s *Store) checkCommit(req *store.CommitRequest) error {
	if err := s.check(context.Background()); err != nil {
		return err
	}
	if _, ok := Holder(s, req.Claim); !ok {
		return store.ErrLost
	}
	for i := range req.Steps {
		if seq := req.Steps[i].Seq; seq < 1 {
			return fmt.Errorf("durable: a step's Seq must be positive, not %d", seq)
		}
	}
	return nil
}

func (s *Store) endCommit(req *store.CommitRequest, err error) {
	switch {
	case errors.Is(err, store.ErrCancelPending):
	case errors.Is(err, store.ErrLost), req.Release && err == nil:
		s.claims.forget(req.Claim)
	case req.Release:
		s.drop(req.Claim)
	}
}

// ErrTxEnded means that the function given to Transact ended the transaction.
var ErrTxEnded = Rejected(errors.New("it was ended before its checkpoint; return from the function instead of committing or rolling back"))

// Rejected marks an error as the fault of the function given to Transact.
func Rejected(err error) error { return fmt.Errorf("%w: %w", store.ErrRejected, err) }

// ErrUnderTx is what a [Backend] adds to the error of a transaction's function
// if the database is to blame for it.
var ErrUnderTx = errors.New("the database failed under a step's transaction")

// Transact implements [store.Transactor].
func (s *Store) Transact(ctx context.Context, req store.TransactRequest) error {
	if err := s.check(ctx); err != nil {
		return err
	}
	if s.config.ReadOnly {
		return errOldFormat
	}
	if s.config.OneWriter {
		if lead, err := s.writer.join(&op{ctx: ctx, alone: true}); !lead {
			return err
		}
		defer s.writer.leave(nil)
	}
	var (
		commit  store.CommitRequest
		called  bool
		refusal error // from Do, or about what it returned
		b       = &batch{s: s}
		p       patience
	)
	do := func(tx *sql.Tx) error {
		called = true
		var returned store.CommitRequest
		if returned, refusal = req.Do(tx); refusal == nil {
			commit = returned
			refusal = s.checkCommit(&commit)
		}
		return refusal
	}
	finish := func(tx Tx) error {
		o := &op{commit: &commit}
		if err := b.run(tx, []*op{o}); err != nil {
			return err
		}
		return o.err
	}
	err := s.backend.Transact(ctx, do, finish)
	for !called && s.transient(err) {
		if err := s.pause(ctx, &p, err); err != nil {
			return err
		}
		err = s.backend.Transact(ctx, do, finish)
	}
	switch {
	case err == nil:
		s.claims.settle(b)
	case s.check(context.Background()) != nil:
		err = store.ErrClosed
	case refusal != nil && !errors.Is(err, ErrUnderTx):
		err = refusal
	case errors.Is(err, store.ErrRejected), errors.Is(err, store.ErrCancelPending):
	default:
		err = s.describe(err)
	}
	s.endCommit(&commit, err)
	return err
}

func (b *batch) commit(req *store.CommitRequest) error {
	h := b.heads[req.Claim.RunID]
	if h == nil || h.epoch != req.Claim.Epoch || h.owner == 0 {
		return store.ErrLost
	}
	if req.UnlessCancelled && h.cancelled {
		return store.ErrCancelPending
	}
	if err := b.countLazy(req.Claim, h); err != nil {
		return err
	}
	b.dropSteps(h, req)
	b.putSteps(h, req.Steps)
	b.putCache(req.Cache)
	if spec := req.Spec; spec != nil {
		b.tx.Exec(`UPDATE @runs SET parent = $2, queue = $3, queue_key = $4, priority = $5, input = $6, fingerprint = $7 WHERE num = $1`,
			Int(h.num), raw(spec.Parent), Text(spec.Queue), raw(spec.QueueKey), Int(spec.Priority), inline(spec.Input), blob(spec.Fingerprint))
		putLarge(b.tx, h.num, seqInput, spec.Input, true)
		b.tx.Announce()
	}
	b.putState(h, req.State, req.Release)

	for _, id := range req.Consume {
		b.tx.Exec(`DELETE FROM @signals WHERE id = $1 AND run_id = $2`, Int(id), raw(key(req.Claim.RunID)))
	}
	if req.DropSignals {
		b.dropSignals(req.Claim.RunID)
	}
	if req.DropCancel {
		h.cancelled = false
		b.tx.Exec(`UPDATE @runs SET cancel = '' WHERE num = $1`, Int(h.num))
	}
	if req.Suspend != nil {
		b.suspend(h, req.Suspend)
	}
	if req.Wake {
		b.wake(h)
	}
	return nil
}

// putState replaces a run's state and releases it, or one of the two, or neither.
func (b *batch) putState(h *head, state *store.State, release bool) {
	if release {
		h.owner = 0
		b.tx.Announce()
	}
	if state == nil {
		if release {
			b.tx.Exec(`UPDATE @runs SET owner = NULL, phase = $2, lane = 0 WHERE num = $1`,
				Int(h.num), phase(0, h.status, h.created, h.due))
		}
		return
	}
	if state.Status != h.status {
		b.tx.Announce()
	}
	// A suspended run whose owner died reads as interrupted, and still has its awaits.
	if h.status == store.Waiting || h.status == store.Interrupted {
		b.tx.Exec(dropAwaits, Int(h.num))
	}
	putLarge(b.tx, h.num, seqOutput, state.Output, h.lastLarge >= seqOutput)
	h.status, h.due, h.lastLarge = state.Status, state.Due, max(h.lastLarge, lastLargeOf(state))
	b.tx.Exec(`UPDATE @runs SET owner = $2, phase = $3, lane = 0, last_large = $4,
  status = $5, due = $6, finished = $7, crashes = $8, output = $9, error = $10, detail = $11 WHERE num = $1`,
		Int(h.num), ownerValue(h.owner), phase(h.owner, h.status, h.created, h.due), Int(h.lastLarge),
		Text(state.Status), instant(state.Due), instant(state.Finished), Int(state.Crashes),
		inline(state.Output), jsonText(state.Error), jsonText(state.Detail))
	if h.awaited && settled(h.status) {
		b.stirred = append(b.stirred, h.num)
	}
}
