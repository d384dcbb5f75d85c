package model

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/durable/durable/store"
)

// Store is what the model needs of a store.
type Store interface {
	store.Store
	store.Signaler
	store.Dispatcher
	store.Watcher
	store.Transactor
	store.Tracker
	store.Syncer
	store.Limiter
	store.Cacher
	store.TxCreator
}

var errDead = errors.New("the process is dead")

// process is the store of one process, which counts its commits and can die at one.
type process struct {
	Store
	dead atomic.Bool
	// counted is told of each commit, and says whether the process dies before it or after it.
	counted func() (before, after bool)
	// die ends the process.
	die func()
}

func (p *process) commit(write func() error) error {
	if p.dead.Load() {
		return errDead
	}
	before, after := p.counted()
	var err error
	if !before {
		err = write()
	}
	if before || after {
		p.kill()
		return errDead
	}
	return err
}

func (p *process) kill() {
	p.dead.Store(true)
	p.die()
}

func (p *process) Commit(ctx context.Context, req store.CommitRequest) error {
	return p.commit(func() error { return p.Store.Commit(ctx, req) })
}

func (p *process) Transact(ctx context.Context, req store.TransactRequest) error {
	return p.commit(func() error { return p.Store.Transact(ctx, req) })
}
