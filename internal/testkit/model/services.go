package model

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"time"

	"github.com/durable/durable"
)

// This file performs what a batch uses against a service: limits, throttling, the cache
// and starts in bulk.

var (
	// narrow makes calls wait, so it is only for those that no timer or race decides on.
	narrow = durable.NewQueue("narrow", durable.Concurrency(1))
	roomy  = durable.NewQueue("roomy", durable.Concurrency(1000), durable.Rate(1_000_000, time.Second))

	noted = durable.NewWorkflow("noted", func(context.Context, string) (struct{}, error) { return struct{}{}, nil })
)

// limitsOf returns the options for a call's queues.
func limitsOf(n *Node) (opts []durable.TaskOption) {
	// A refusal holds back the whole queue.
	if n.is(Limited) && !n.is(Refused) {
		opts = append(opts, durable.Through(roomy))
	}
	if n.is(Waiting) {
		opts = append(opts, durable.Through(narrow))
	}
	return opts
}

// enter notes that a call has the one place of the narrow queue.
func (l *ledger) enter(id string) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inside != "" {
		l.wrongLocked("%s runs beside %s, in a queue of one", id, l.inside)
	}
	l.inside = id
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.inside = ""
	}
}

// once reports whether it is the first time that it is asked about something.
func (l *ledger) once(what string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	again := l.had[what]
	l.had[what] = true
	return !again
}

// cached makes a call whose input is the same after a rewind, so that it may then be a hit.
func (p *performance) cached(ctx context.Context, n *Node, w where, opts []durable.CallOption) (string, error) {
	id, l := w.id(n), p.ledger
	part, rest, _ := strings.Cut(id, "r")
	key := part + strings.TrimLeft(rest, "0123456789")
	got, err := durable.NewTask(n.Name, func(ctx context.Context, _ string) (string, error) {
		l.mu.Lock()
		if l.had["kept "+key] {
			l.wrongLocked("%s runs, and its result is in the cache", id)
		}
		l.mu.Unlock()
		_, err := p.work(ctx, n, w)
		if err == nil {
			l.once("made " + key)
		}
		return key, err
	}, durable.Cache("", 0)).Call(ctx, key, opts...)
	if err != nil || got != key {
		return got, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.entryLocked(id, n, p.run); l.had["made "+key] && e.first.IsZero() {
		l.noteLocked("%s is a hit", id)
		e.first, e.phase = time.Now(), l.phase
		p.hits.Add(1)
	}
	l.had["kept "+key] = true
	return id, nil
}

// starts starts two runs, which must be the same two on every replay.
func (p *performance) starts(ctx context.Context, n *Node, w where) error {
	id := w.id(n)
	handles, err := noted.StartAll(context.WithValue(ctx, calledKey{}, nil), p.outside, []string{id, id})
	if p.classify(err) == succeeded {
		p.decide(p.life+id, fmt.Sprint(handles[0].ID(), " ", handles[1].ID()), nil)
		if handles[0].ID() == handles[1].ID() {
			p.ledger.wrong("%s has started one run for two inputs", id)
		}
	}
	return err
}

// startIn starts a run in a step's transaction.
func (p *performance) startIn(ctx context.Context, tx *sql.Tx, id string) error {
	_, err := noted.StartTx(ctx, p.outside, tx, id, durable.QueueKey(id))
	return err
}

// startedIn counts the runs that a step's transactions have started.
func (t *trial) startedIn(id string) (n int, _ error) {
	for run, err := range t.outside.Runs(t.ctx, durable.Filter{Workflow: noted.Name()}) {
		if err != nil {
			return 0, err
		}
		if run.QueueKey == id {
			n++
		}
	}
	return n, nil
}
