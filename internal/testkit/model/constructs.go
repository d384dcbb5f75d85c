package model

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

func (p *performance) plain(ctx context.Context, n *Node, w where) (all string, errs error) {
	for i := range n.Items {
		inner := ctx
		if n.is(Scoped) {
			inner = durable.Scope(ctx, fmt.Sprint(n.Name, i))
		}
		out, err := p.node(inner, n.Kids[0], w.item(n, i))
		switch {
		case err == nil:
			all += out
		case errors.Is(err, durable.ErrUnknownOutcome):
			return "", err
		case n.is(Ignoring):
			all += "!"
		case errs == nil || !n.is(FirstOnly):
			errs = errors.Join(errs, err)
		}
	}
	return all, errs
}

// decide tells the ledger what a construct came to.
func (p *performance) decide(id, what string, err error) {
	// At the end of its history, the context of a run that was stopped ends under every call.
	cause := context.Cause(p.ctx)
	if p.classify(err) != "" && !p.spoiled.Load() && !errors.Is(cause, durable.ErrCancelled) && !errors.Is(cause, durable.ErrTimeout) {
		p.ledger.decide(id, what)
	}
}

// over runs a loop over 0, 1, 2... in the form that a node asks for.
func (p *performance) over(ctx context.Context, n *Node, task bool, fn func(context.Context, int) (string, error)) (results []string, err error) {
	items := make([]int, n.Items)
	for i := range items {
		items[i] = i
	}
	opts := []durable.LoopOption{durable.Concurrency(n.Concurrency)}
	if n.is(KeepGoing) {
		opts = append(opts, durable.KeepGoing())
	}
	if n.is(KeepGoing) && n.is(GivingUp) {
		opts = append(opts, durable.StopAfter(2))
	}
	if n.Kind == Map {
		for _, o := range limitsOf(n.Kids[0]) {
			opts = append(opts, o)
		}
	}
	if n.is(ByKey) && !n.is(Streaming) {
		opts = append(opts, durable.KeyBy(strconv.Itoa))
	}
	results = make([]string, n.Items)
	emit := func(key string, out string) error {
		i, err := strconv.Atoi(key)
		results[i] = out
		return err
	}
	switch mapped := durable.NewTask(n.Name, fn, p.patient()); {
	case task && n.is(Streaming):
		return results, mapped.MapSeq(ctx, keyed(items), emit, opts...)
	case task:
		return mapped.Map(ctx, items, opts...)
	case n.is(Streaming):
		return results, durable.ForEachSeq(ctx, n.Name, keyed(items), fn, emit, opts...)
	default:
		return durable.ForEach(ctx, n.Name, items, fn, opts...)
	}
}

func keyed(items []int) iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for _, i := range items {
			if !yield(strconv.Itoa(i), i) {
				return
			}
		}
	}
}

// mapped runs a Map, and tells the ledger what it gave for each item.
func (p *performance) mapped(ctx context.Context, n, call *Node, w where, fn func(context.Context, int) (string, error)) ([]string, error) {
	results, err := p.over(ctx, n, true, func(ctx context.Context, i int) (string, error) {
		p.ledger.began(w.item(n, i).id(call), call, p.run, "", time.Now())
		return fn(ctx, i)
	})
	if p.classify(err) == "" || p.spoiled.Load() {
		return results, err
	}
	for i, value := range results {
		if value != "" {
			p.ledger.saw(w.item(n, i).id(call), call, p.run, succeeded, value, 0)
			results[i] = fmt.Sprint(call.ID, "()")
		}
	}
	if loop, ok := errors.AsType[*durable.LoopError](err); ok {
		for _, item := range loop.Failed {
			p.ledger.saw(w.item(n, item.Index).id(call), call, p.run, failed, "", 0)
		}
	}
	return results, err
}

func (p *performance) loop(ctx context.Context, n *Node, w where) (string, error) {
	var results []string
	var err error
	if kid := n.Kids[0]; n.Kind == Map {
		results, err = p.mapped(ctx, n, kid, w, func(ctx context.Context, i int) (string, error) { return p.work(ctx, kid, w.item(n, i)) })
	} else {
		results, err = p.over(ctx, n, false, func(ctx context.Context, i int) (string, error) {
			out, err := p.node(ctx, kid, w.item(n, i))
			return "<" + out + ">", err
		})
	}
	// Which items a failure kept from starting is for the engine to choose, but only once.
	marks := []byte(strings.Repeat("-", n.Items))
	for i, out := range results {
		if out != "" {
			marks[i] = '+'
		}
	}
	if loop, ok := errors.AsType[*durable.LoopError](err); ok {
		for _, item := range loop.Failed {
			marks[item.Index] = '!'
		}
	}
	p.decide(w.id(n), string(marks), err)
	return strings.Join(results, ""), err
}

// branches returns a branch for each kid, whose result goes to outs.
func branches(n *Node, outs []string, fn func(context.Context, int) (string, error)) []durable.Branch {
	all := make([]durable.Branch, len(n.Kids))
	for i := range all {
		all[i] = durable.NewBranch(strconv.Itoa(i), &outs[i], func(ctx context.Context) (string, error) { return fn(ctx, i) })
	}
	return all
}

// goEach calls fn for each kid on a goroutine of the workflow's own, and returns their errors.
func goEach(ctx context.Context, g *errgroup.Group, n *Node, w where, outs []string, fn func(context.Context, int) (string, error)) (all []error, first error) {
	all = make([]error, len(n.Kids))
	for i := range all {
		g.Go(func() error {
			outs[i], all[i] = fn(durable.Scope(ctx, w.item(n, i).path), i)
			return all[i]
		})
	}
	return all, g.Wait()
}

func (p *performance) together(ctx context.Context, n *Node, w where) (string, error) {
	outs := make([]string, len(n.Kids))
	kid := func(ctx context.Context, i int) (string, error) { return p.node(ctx, n.Kids[i], w.item(n, i)) }
	if n.Kind == Parallel {
		err := durable.Parallel(ctx, n.Name, branches(n, outs, kid), durable.KeepGoing())
		return strings.Join(outs, "|"), err
	}
	errs, _ := goEach(ctx, new(errgroup.Group), n, w, outs, kid)
	return strings.Join(outs, "|"), errors.Join(errs...)
}

// barrier is the step with which the deciding branch of a contest begins.
var barrier = &Node{Kind: Keyed, Name: "barrier"}

func (p *performance) contest(ctx context.Context, n *Node, w where) (string, error) {
	id, outs := w.id(n), make([]string, len(n.Kids))
	ctx = context.WithValue(context.WithValue(ctx, timedKey{}, true), contestKey{}, n)
	kid := func(ctx context.Context, i int) (string, error) {
		w := w.item(n, i)
		if i > 0 {
			w.gate = w.path
			return p.node(ctx, n.Kids[i], w)
		}
		_, err := p.watch(ctx, barrier, w, func(ctx context.Context, named string) (string, error) {
			return durable.Step(ctx, barrier.Name, func(ctx context.Context) (string, error) {
				var err error
				for i := 1; i < len(n.Kids) && err == nil; i++ {
					err = p.ledger.await(ctx, fmt.Sprint("reached ", id, ".", i))
				}
				return named, err
			})
		})
		if err != nil {
			return "", err
		}
		out, err := p.node(ctx, n.Kids[0], w)
		for i := 1; i < len(n.Kids) && err == nil && n.Kind != Race && !p.spoiled.Load(); i++ {
			p.ledger.raise(fmt.Sprint("released ", id, ".", i))
		}
		return out, err
	}
	var err error
	switch n.Kind {
	case Race:
		var winner string
		if winner, err = durable.Race(ctx, n.Name, branches(n, outs, kid)); err == nil && winner != "0" {
			p.ledger.wrong("%s was won by the branch %s", id, winner)
		}
	case FailFast:
		err = durable.Parallel(ctx, n.Name, branches(n, outs, kid))
	default:
		g, ctx := errgroup.WithContext(ctx)
		var all []error
		if all, err = goEach(ctx, g, n, w, outs, kid); slices.ContainsFunc(all, func(err error) bool { return p.classify(err) == "" }) {
			err = errors.Join(all...)
		}
	}
	p.decide(id, string(p.classify(err)), err)
	return strings.Join(outs, "|"), err
}

type contestKey struct{}

// quick is how many items of a Hang's Map end by themselves.
const quick = 2

func (p *performance) hang(ctx context.Context, n *Node, w where) (string, error) {
	wait := func(ctx context.Context, id string) (string, error) {
		return id, p.ledger.await(ctx, "released "+w.gate)
	}
	if n.is(InMap) {
		var waiting atomic.Int32
		results, err := p.mapped(ctx, n, n, w, func(ctx context.Context, i int) (string, error) {
			id := w.item(n, i).id(n)
			if i < quick {
				return id, nil
			}
			if int(waiting.Add(1)) == n.Concurrency {
				p.ledger.raise("reached " + w.gate)
			}
			return wait(ctx, id)
		})
		done := slices.IndexFunc(append(results, ""), func(out string) bool { return out == "" })
		if p.classify(err) != "" && !p.spoiled.Load() && done < quick {
			p.ledger.wrong("%s returned %d of its successes", w.id(n), done)
		}
		return "", err
	}
	_, err := p.watch(ctx, n, w, func(ctx context.Context, id string) (string, error) {
		switch {
		case n.is(InStep):
			return durable.Step(ctx, n.Name, func(ctx context.Context) (string, error) { return wait(ctx, id) })
		case n.is(InTimer):
			contest, _ := ctx.Value(contestKey{}).(*Node)
			return id, durable.Sleep(ctx, p.ticks(2*contest.longest()))
		default:
			return signalOf(ctx).Wait(ctx)
		}
	})
	return "", err
}
