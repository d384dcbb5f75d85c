package model

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
)

var (
	errBroken = errors.New("it is broken")
	errOwn    = errors.New("the workflow's own check failed")
)

// performance is one execution of the program, or of a child's part of it.
type performance struct {
	*trial
	// ctx is that of the workflow's function.
	ctx    context.Context
	run    string
	edited bool
	// life changes when a child starts over, so that it takes no signal that was meant for it before.
	life string
	// spoiled means that the execution has been halted or stopped. Like a careless
	// workflow it goes on, but nothing that it sees counts.
	spoiled atomic.Bool
}

// called is what a call's context tells the tracer.
type called struct {
	id   string
	node *Node
	// lane names the signal, and gate the flag that lets a Hang go on.
	lane, gate string
	fails      bool
	at         time.Time
}

type calledKey struct{}

// childInput says which part of the program a child performs.
type childInput struct {
	Node             int
	Path, Lane, Gate string
	Salt             int
}

func (t *trial) performance(ctx context.Context) *performance {
	return &performance{trial: t, ctx: ctx, run: durable.Info(ctx).RunID, edited: t.edited.Load()}
}

func (t *trial) performRoot(ctx context.Context, _ struct{}) (string, error) {
	p := t.performance(ctx)
	var all string
	for i, part := range t.program.Parts {
		if err := durable.Do(ctx, markName(i), func(context.Context) error { return nil }); err != nil {
			return "", err
		}
		out, err := p.node(ctx, part, t.partAt(i))
		if all += out; err != nil {
			return "", err
		}
	}
	return all, nil
}

func markName(part int) string { return fmt.Sprint("part ", part) }

func (t *trial) performChild(ctx context.Context, in childInput) (string, error) {
	p := t.performance(ctx)
	var err error
	if p.life, err = t.childBegins(ctx, in.Path); err != nil {
		return "", err
	}
	out, err := p.node(ctx, t.nodes[in.Node], where{in.Path, in.Lane, in.Salt, in.Gate})
	return in.Path + "=" + out, err
}

// classify returns what an error means for a call, or "" if its outcome is not known.
func (p *performance) classify(err error) outcome {
	var step *durable.StepError
	var loop *durable.LoopError
	switch {
	case err == nil:
		return succeeded
	case errors.Is(err, durable.ErrUnknownOutcome) && !errors.Is(err, durable.ErrBlocked):
		return ""
	case errors.Is(err, durable.ErrInterrupted), errors.Is(err, durable.ErrBlocked):
	case errors.As(err, &step), errors.As(err, &loop), errors.Is(err, errOwn), err == context.DeadlineExceeded: //nolint:errorlint // A run's timeout wraps it.
		return failed
	case errors.Is(err, context.Canceled):
		return cutOff
	}
	p.spoiled.Store(true)
	return ""
}

// watch makes one call, and tells the ledger what it was given.
func (p *performance) watch(ctx context.Context, n *Node, w where, call func(context.Context, string) (string, error)) (string, error) {
	id := w.id(n)
	if n.Undo == 1 {
		p.owe(ctx, n, id)
	}
	c := &called{id: id, node: n, lane: fmt.Sprint(p.life, w.lane, "/", n.ID), gate: w.gate, fails: w.fails(n, p.mends()), at: time.Now()}
	if n.Kind == Signal && n.Bad != 0 && p.history.Timeout {
		// A signal that a run did not take before its timeout would rightly go to a retried wait of its name.
		c.lane = p.life + id
	}
	value, err := call(context.WithValue(ctx, calledKey{}, c), id)
	if err == nil && n.Undo == 2 {
		p.owe(ctx, n, id)
	}
	var lasts time.Duration
	if n.Kind == Sleep {
		lasts = p.ticks(n.Ticks)
	}
	named, rest, _ := strings.Cut(value, "=")
	if o := p.classify(err); o != "" && !p.spoiled.Load() {
		p.ledger.saw(id, n, p.run, o, named, lasts)
	}
	return fmt.Sprint(n.ID, "(", rest, ")"), err
}

func (p *performance) owe(ctx context.Context, n *Node, id string) {
	durable.Compensate(ctx, durable.NewTask("undo", func(ctx context.Context, id string) (struct{}, error) {
		if n.is(UndoFlaky) && durable.Info(ctx).Attempt == 1 {
			return struct{}{}, errBroken
		}
		p.ledger.undid(id, n, p.run)
		return struct{}{}, durable.Sleep(ctx, p.ticks(n.ID%2))
	}, p.patient()), id)
}

// work is the function of a call.
func (p *performance) work(ctx context.Context, n *Node, w where) (string, error) {
	id, info := w.id(n), durable.Info(ctx)
	if n.is(Waiting) {
		defer p.ledger.enter(id)()
	}
	if n.is(Refused) && p.ledger.once("refused "+id) {
		return "", durable.Throttled(errBroken, p.ticks(1))
	}
	if n.Kind != Tx {
		if err := durable.Sleep(ctx, p.ticks(n.Ticks)+p.stall(ctx)); err != nil {
			return "", err
		}
	}
	switch {
	case w.fails(n, p.mends()) && n.is(TimingOut):
		<-ctx.Done()
		return "", ctx.Err()
	case w.fails(n, p.mends()):
		return "", durable.Permanent(errBroken)
	case n.is(Retrying) && info.Attempt == 1:
		return "", errBroken
	}
	p.ledger.worked(id, info.IdempotencyKey)
	return id, nil
}

func (p *performance) patient() durable.TaskOption {
	return durable.Backoff(backoff.Constant(p.ticks(2)))
}

func (p *performance) call(ctx context.Context, n *Node, w where) (string, error) {
	work := func(ctx context.Context) (string, error) { return p.work(ctx, n, w) }
	task := durable.NewTask(n.Name, func(ctx context.Context, _ string) (string, error) { return work(ctx) }, p.patient())
	opts := []durable.CallOption{p.patient()}
	for _, o := range limitsOf(n) {
		opts = append(opts, o)
	}
	switch {
	case n.is(Depending):
		opts = append(opts, durable.DependsOn(w.id(n)))
	case n.is(Resetting):
		opts = append(opts, durable.OnInputChange(durable.Reset))
	case n.is(TimingOut) && w.fails(n, p.mends()):
		opts = append(opts, durable.Timeout(p.ticks(n.Ticks+1)), durable.Retries(0))
	}
	return p.watch(ctx, n, w, func(ctx context.Context, id string) (string, error) {
		switch n.Kind {
		case Step:
			return durable.Step(ctx, n.Name, work, opts...)
		case Keyed:
			return task.Call(ctx, id, append(opts, durable.StepID(id))...)
		case Blank:
			return durable.NewTask(n.Name, func(ctx context.Context, _ struct{}) (string, error) { return work(ctx) }).Call(ctx, struct{}{})
		case Once:
			return task.Call(ctx, id, durable.AtMostOnce())
		case Tx:
			return durable.TxStep(ctx, n.Name, func(ctx context.Context, tx *sql.Tx) (string, error) {
				if _, err := tx.ExecContext(ctx, `INSERT INTO effects VALUES ($1)`, id); err != nil {
					return "", err
				}
				if n.is(Starting) {
					if err := p.startIn(ctx, tx, id); err != nil {
						return "", err
					}
				}
				return work(ctx)
			}, opts...)
		case Sleep:
			return id, durable.Sleep(ctx, p.ticks(n.Ticks))
		case Signal:
			// Only one that is to fail has a timeout: a crash may keep the world from sending in time.
			var limit time.Duration
			if w.fails(n, p.mends()) {
				limit = p.ticks(n.Ticks + 2)
			}
			if !n.is(AmongOthers) {
				return signalOf(ctx).Wait(ctx, durable.Timeout(limit))
			}
			var got string
			_, err := durable.WaitAny(ctx, []durable.SignalCase{signalOf(ctx).Into(&got), durable.NewSignal[int]("never").Into(nil)}, durable.Timeout(limit))
			return got, err
		case Prompt:
			return durable.Ask(ctx, n.Name, id, nil)
		case Child, Spawn:
			return p.child(ctx, n, w)
		default:
			if n.is(Cached) {
				return p.cached(ctx, n, w, opts)
			}
			return task.Call(ctx, id, opts...)
		}
	})
}

func signalOf(ctx context.Context) *durable.Signal[string] {
	c, _ := ctx.Value(calledKey{}).(*called)
	return durable.NewSignal[string](c.lane)
}

func (p *performance) child(ctx context.Context, n *Node, w where) (string, error) {
	id := w.id(n)
	in := childInput{n.Kids[0].ID, id, id, w.gate, w.salt}
	var opts []durable.RunOption
	if n.is(OwnID) {
		opts = append(opts, durable.RunID(id))
	}
	if n.is(Restarting) {
		opts = append(opts, durable.RestartIfDone())
	}
	if n.is(Queued) {
		opts = append(opts, durable.OnQueue(durable.NewQueue("children")))
	}
	if n.Kind == Child {
		return p.children[n.ID].Call(ctx, in, opts...)
	}
	h, err := p.children[n.ID].Spawn(context.WithValue(ctx, calledKey{}, nil), in, opts...)
	if err != nil {
		return "", err
	}
	return h.Wait(ctx)
}

func (p *performance) node(ctx context.Context, n *Node, w where) (string, error) {
	switch n.Kind {
	case Seq:
		var all string
		for _, kid := range n.Kids {
			out, err := p.node(ctx, kid, w)
			if all += out; err != nil {
				return "", err
			}
		}
		return all, nil
	case Shuffle:
		outs, first := make([]string, len(n.Kids)), int(p.shuffles.Add(1))
		for turn := range n.Kids {
			var err error
			i := (first + turn) % len(n.Kids)
			if outs[i], err = p.node(ctx, n.Kids[i], w); err != nil {
				return "", err
			}
		}
		return strings.Join(outs, ""), nil
	case Try:
		out, err := p.node(ctx, n.Kids[0], w)
		if err == nil || errors.Is(err, durable.ErrUnknownOutcome) {
			return out, err
		}
		out, err = p.node(ctx, n.Kids[1], w)
		return "!" + out, err
	case Check:
		if w.fails(n, p.mends()) {
			return "", errOwn
		}
		return "", nil
	case Starts:
		return "", p.starts(ctx, n, w)
	case Edit:
		if p.edited != n.is(Added) {
			return "", nil
		}
		// It fails only where a context has ended, and what comes next finds that too.
		err := durable.Do(context.WithValue(ctx, calledKey{}, &called{id: w.id(n), node: n, at: time.Now()}), n.Name, func(context.Context) error { return nil })
		if p.classify(err) == "" {
			return "", err
		}
		return "", nil
	case Plain:
		return p.plain(ctx, n, w)
	case Map, ForEach:
		return p.loop(ctx, n, w)
	case Group, Parallel:
		return p.together(ctx, n, w)
	case Race, FailFast, FailFastGroup:
		return p.contest(ctx, n, w)
	case Deadline:
		w.gate = w.id(n)
		ctx, cancel := context.WithTimeout(context.WithValue(ctx, timedKey{}, true), p.ticks(n.limit()))
		defer cancel()
		return p.node(ctx, n.Kids[0], w)
	case Hang:
		return p.hang(ctx, n, w)
	default:
		return p.call(ctx, n, w)
	}
}

// timedKey marks a context in which time decides an outcome.
type timedKey struct{}
