package torture

import (
	"context"

	"github.com/durable/durable/store"
)

// backing is what the mix needs of a store.
type backing interface {
	store.Store
	store.Signaler
	store.Dispatcher
	store.Scheduler
	store.Watcher
	store.Transactor
	store.Maintainer
	store.Syncer
}

// call is a kind of call of a store.
type call struct {
	name  string
	write bool
	// claims means that it may give the caller runs. A store that fails such a
	// call has to give them up itself, so a wrapper cannot lose its answer.
	claims bool
}

// faultStore passes every call through around, which may make it or not, and
// returns its error.
type faultStore struct {
	backing
	around func(c call, perform func() error) error
}

func through[T any](s faultStore, c call, perform func() (T, error)) (out T, err error) {
	err = s.around(c, func() (err error) {
		out, err = perform()
		return err
	})
	if err != nil {
		return *new(T), err
	}
	return out, nil
}

func (s faultStore) Create(ctx context.Context, req store.CreateRequest) (_ store.Run, created bool, _ error) {
	run, err := through(s, call{"Create", true, req.Own}, func() (run store.Run, err error) {
		run, created, err = s.backing.Create(ctx, req)
		return run, err
	})
	return run, created && err == nil, err
}

func (s faultStore) Acquire(ctx context.Context, req store.AcquireRequest) (store.Run, error) {
	return through(s, call{"Acquire", true, true}, func() (store.Run, error) { return s.backing.Acquire(ctx, req) })
}

func (s faultStore) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	return through(s, call{"Take", true, true}, func() (store.Taken, error) { return s.backing.Take(ctx, req) })
}

func (s faultStore) Commit(ctx context.Context, req store.CommitRequest) error {
	made := false
	err := s.around(call{name: "Commit", write: true}, func() error {
		made = true
		return s.backing.Commit(ctx, req)
	})
	if !made && req.Release {
		// A commit that fails still ends its claim, so make the store refuse one.
		_ = s.backing.Commit(ctx, store.CommitRequest{Claim: req.Claim, Steps: []store.Step{{Seq: 0}}, Release: true})
	}
	return err
}

func (s faultStore) Transact(ctx context.Context, req store.TransactRequest) error {
	return s.around(call{name: "Transact", write: true}, func() error { return s.backing.Transact(ctx, req) })
}

func (s faultStore) Sync(ctx context.Context, req store.SyncRequest) error {
	return s.around(call{name: "Sync"}, func() error { return s.backing.Sync(ctx, req) })
}

func (s faultStore) Send(ctx context.Context, req store.SendRequest) (bool, error) {
	return through(s, call{name: "Send", write: true}, func() (bool, error) { return s.backing.Send(ctx, req) })
}

func (s faultStore) Cancel(ctx context.Context, req store.CancelRequest) error {
	return s.around(call{name: "Cancel", write: true}, func() error { return s.backing.Cancel(ctx, req) })
}

func (s faultStore) SetQueue(ctx context.Context, req store.SetQueueRequest) error {
	return s.around(call{name: "SetQueue", write: true}, func() error { return s.backing.SetQueue(ctx, req) })
}

func (s faultStore) Runs(ctx context.Context, req store.RunsRequest) ([]store.Run, error) {
	return through(s, call{name: "Runs"}, func() ([]store.Run, error) { return s.backing.Runs(ctx, req) })
}

func (s faultStore) Steps(ctx context.Context, req store.StepsRequest) ([]store.Step, error) {
	return through(s, call{name: "Steps"}, func() ([]store.Step, error) { return s.backing.Steps(ctx, req) })
}

func (s faultStore) Signals(ctx context.Context, req store.SignalsRequest) ([]store.Signal, error) {
	return through(s, call{name: "Signals"}, func() ([]store.Signal, error) { return s.backing.Signals(ctx, req) })
}
