package sqlstore

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/store"
)

// maxBatch bounds the writes of one transaction, and so the wait of the first.
const maxBatch = 512

// op is one write. Its functions may be called again in another transaction.
type op struct {
	// commit, if set, is the whole op. The commonest write needs no closure.
	commit *store.CommitRequest

	// create holds the runs to insert before apply is called.
	create []*creation
	// lock holds the IDs of the runs that apply will ask the batch for.
	lock []string
	// exclude is a run whose creation must wait for the transaction.
	exclude *string
	// owns is set if apply may make claims.
	owns bool
	// late ops use no rows of the batch, and are applied after all others.
	late bool
	// apply returns the op's own outcome, and writes nothing if that is an
	// error. It reports a fault of the database through batch.fail.
	apply func(*batch) error

	// lazy ops need not wait for the disk.
	lazy bool
	// alone marks an op that only wants the turn to write.
	alone bool
	// stray is set once commit has failed as a lone step, whose statement may
	// still be on its way to a server.
	stray bool

	ctx  context.Context
	err  error
	next chan verdict
}

// verdict ends an op's wait in the queue.
type verdict uint8

const (
	finished verdict = iota
	promoted
)

// writer is the queue of a group commit. One caller at a time leads: it commits
// its own op and all that are waiting, on its own goroutine, and then hands the
// lead to the first op that arrived meanwhile.
type writer struct {
	mu      sync.Mutex
	queue   []*op
	leading bool
	closed  bool
	// crowd is how many callers have lately been writing at once.
	crowd int
	// syncTime is how long the last commit took that waited for the disk. It is the leader's.
	syncTime time.Duration
}

// errApart tells an op whose batch failed to try again by itself.
var errApart = errors.New("the batch failed")

// ErrInDoubt is what a [Backend] adds to the error of a transaction that may
// have committed, and so must not be repeated.
var ErrInDoubt = errors.New("the outcome of a commit is unknown")

// write applies an op, in a transaction that it may share with others.
func (s *Store) write(ctx context.Context, o *op) error {
	if err := s.check(ctx); err != nil {
		return err
	}
	if s.config.ReadOnly {
		return errOldFormat
	}
	o.ctx = ctx
	lead, err := s.writer.join(o)
	if lead {
		err = s.lead(o)
	}
	if errors.Is(err, errApart) {
		return s.writeSingly(ctx, o)
	}
	return err
}

// lead commits o with the ops that are waiting, and passes the lead on.
func (s *Store) lead(o *op) error {
	ops := []*op{o}
	defer func() { s.writer.leave(ops[1:]) }()
	var p patience
	for {
		ops = s.hurry(s.writer.gather(ops))
		switch err := s.timed(ops); {
		case err == nil:
		case s.transient(err) && s.config.OneWriter:
			// The others wait in the queue, where they can give up.
			s.writer.putBack(ops[1:])
			ops = ops[:1]
			if o.err = s.pause(o.ctx, &p, err); o.err == nil {
				continue
			}
		case len(ops) == 1 && !s.transient(err), errors.Is(err, ErrInDoubt):
			for _, each := range ops {
				each.err = s.describe(err)
			}
		default:
			// One bad write, or one locked run, must not hold up the others.
			for _, each := range ops {
				if each.err = errApart; s.config.OneWriter {
					each.err = s.writeSingly(each.ctx, each)
				}
			}
		}
		return o.err
	}
}

// writeApart is write for a slow op, which keeps out of the others' way if the
// database lets it.
func (s *Store) writeApart(ctx context.Context, o *op) error {
	if s.config.OneWriter {
		return s.write(ctx, o)
	}
	return s.writeSingly(ctx, o)
}

// writeSingly gives o a transaction of its own, without waiting for a turn.
func (s *Store) writeSingly(ctx context.Context, o *op) error {
	if s.config.ReadOnly {
		return errOldFormat
	}
	if err := Use(ctx, s, func() error { return s.transaction([]*op{o}) }); err != nil {
		return err
	}
	return o.err
}

func (s *Store) commit(ops []*op) error {
	if !s.enter() {
		return store.ErrClosed
	}
	defer s.busy.Done()
	if req := ops[0].commit; len(ops) == 1 && req != nil && isLoneStep(req) {
		if done, err := s.commitLoneStep(req, s.lazy(ops)); done || err != nil {
			ops[0].err, ops[0].stray = nil, err != nil && !s.config.OneWriter
			return err
		}
	}
	return s.transaction(ops)
}

// transaction makes one attempt at committing ops.
func (s *Store) transaction(ops []*op) error {
	b := &batch{s: s, lazy: s.lazy(ops)}
	if slices.ContainsFunc(ops, func(o *op) bool { return o.owns }) {
		var err error
		if b.owner, err = s.backend.Owner(); err != nil {
			return err
		}
	}
	err := s.backend.Write(b.lazy, func(tx Tx) error { return b.run(tx, ops) })
	switch {
	case err == nil:
		s.claims.settle(b)
		s.settleLazy(b, ops)
	case !s.transient(err) && !errors.Is(err, store.ErrClosed):
		// The commit may have happened, and nobody would release these.
		s.drop(b.gained...)
	}
	return err
}

// join waits until o leads, or else returns its outcome.
func (w *writer) join(o *op) (lead bool, err error) {
	w.mu.Lock()
	switch {
	case w.closed:
		w.mu.Unlock()
		return false, store.ErrClosed
	case !w.leading:
		w.leading = true
		w.mu.Unlock()
		return true, nil
	}
	o.next = make(chan verdict, 1)
	w.queue = append(w.queue, o)
	w.mu.Unlock()

	var v verdict
	select {
	case v = <-o.next:
	case <-o.ctx.Done():
		if w.withdraw(o) {
			return false, o.ctx.Err()
		}
		v = <-o.next
	}
	return v == promoted, o.err
}

func (w *writer) withdraw(o *op) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.queue, o)
	if i >= 0 {
		w.queue = slices.Delete(w.queue, i, i+1)
	}
	return i >= 0
}

// gather moves the waiting ops to the leader's batch.
func (w *writer) gather(ops []*op) []*op {
	w.mu.Lock()
	defer w.mu.Unlock()
	// The callers of the last batch have just been woken, and most will be back
	// in microseconds. Letting them run first saves them a whole commit.
	var start time.Time
	for idle := 0; len(w.queue)+1 < w.crowd && idle < maxIdleYields; {
		if start.IsZero() {
			start = time.Now()
		} else if time.Since(start) > maxYielding {
			break
		}
		before := len(w.queue)
		w.mu.Unlock()
		runtime.Gosched()
		w.mu.Lock()
		if len(w.queue) <= before {
			idle++
		}
	}
	ops = slices.Grow(ops, min(len(w.queue), maxBatch))
	w.queue = slices.DeleteFunc(w.queue, func(o *op) bool {
		if o.alone || len(ops) >= maxBatch {
			return false
		}
		ops = append(ops, o)
		return true
	})
	return ops
}

// A leader stops yielding when it has done so in vain this often, or for about as
// long as a commit takes.
const (
	maxIdleYields = 8
	maxYielding   = 250 * time.Microsecond
)

func (w *writer) putBack(ops []*op) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var waiting []*op
	for _, o := range ops {
		switch {
		case w.closed:
			o.finish(store.ErrClosed)
		case o.ctx.Err() != nil:
			o.finish(o.ctx.Err())
		default:
			waiting = append(waiting, o)
		}
	}
	w.queue = slices.Insert(w.queue, 0, waiting...)
}

// leave wakes the ops that the leader has committed, and passes the lead on.
func (w *writer) leave(done []*op) {
	w.mu.Lock()
	w.crowd = max(1+len(done)+len(w.queue), w.crowd-1-w.crowd/16)
	var next *op
	if w.leading = len(w.queue) > 0; w.leading {
		next = w.queue[0]
		w.queue = slices.Delete(w.queue, 0, 1)
	}
	w.mu.Unlock()
	for _, o := range done {
		o.next <- finished
	}
	if next != nil {
		next.next <- promoted
	}
}

func (w *writer) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	for _, o := range w.queue {
		o.finish(store.ErrClosed)
	}
	w.queue = nil
}

func (o *op) finish(err error) {
	o.err = err
	o.next <- finished
}
