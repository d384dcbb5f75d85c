package durabletest

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"time"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// maxCheckpoints stops a workflow that never ends, which virtual time alone would not.
const maxCheckpoints = 5000

var errCrashed = errors.New("durabletest: simulated crash")

// mishap is what happens to a process at one of its checkpoints.
type mishap int

const (
	nothing mishap = iota
	crashBefore
	crashAfter
	// stall loses as much time as a crash does, and nothing else.
	stall
)

// plan is a mishap, and the checkpoint that it is for, counted from 1.
type plan struct {
	mishap mishap
	at     int
}

// process is one process's store. Embedding the SQLite store forwards every optional
// interface. Once it has crashed it writes nothing, not even the release of a run, so
// closing it leaves the file as kill -9 would.
type process struct {
	*sqlite.Store
	news *news
	// heard closes at the first change that Watch has not reported.
	heard <-chan struct{}

	plan     plan
	downtime time.Duration
	// kill ends the contexts of all that the process executes.
	kill func()
	// created is told of each run that the process creates.
	created func(store.Run)

	mu          sync.Mutex
	checkpoints int
	// fatal is the commit at which the process crashed.
	fatal *store.CommitRequest
}

func openProcess(path string, n *news) (*process, error) {
	s, err := sqlite.Open(path, sqlite.SyncNormal())
	return &process{Store: s, news: n, heard: n.next(), kill: func() {}, created: func(store.Run) {}}, err
}

// isCheckpoint leaves out the commits that only report progress or a wait: a crash at
// one of those is the same as a crash at the next.
func isCheckpoint(req *store.CommitRequest) bool {
	return len(req.Steps) > 0 || req.State != nil && (req.State.Status.Finished() || req.State.Status == store.Compensating)
}

// admit decides the fate of a commit.
func (p *process) admit(req store.CommitRequest) mishap {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.fatal != nil {
		return crashBefore
	}
	if !isCheckpoint(&req) {
		return nothing
	}
	if p.checkpoints++; p.checkpoints > maxCheckpoints {
		p.kill()
	}
	if p.checkpoints != p.plan.at {
		return nothing
	}
	if p.plan.mishap != stall {
		p.fatal = &req
		p.kill()
	}
	return p.plan.mishap
}

// committed plays out what is left of a mishap once its commit has been made.
func (p *process) committed(m mishap, err error) error {
	p.news.announce()
	switch {
	case err == nil && m == crashAfter:
		return errCrashed
	case m == stall:
		time.Sleep(p.downtime)
	}
	return err
}

func (p *process) state() (checkpoints int, fatal *store.CommitRequest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.checkpoints, p.fatal
}

func (p *process) crashed() bool {
	_, fatal := p.state()
	return fatal != nil
}

func (p *process) Commit(ctx context.Context, req store.CommitRequest) error {
	m := p.admit(req)
	if m == crashBefore {
		return errCrashed
	}
	return p.committed(m, p.Store.Commit(ctx, req))
}

func (p *process) Transact(ctx context.Context, req store.TransactRequest) error {
	if p.crashed() {
		return errCrashed
	}
	var m mishap
	err := p.Store.Transact(ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		commit, err := req.Do(tx)
		if err != nil {
			return commit, err
		}
		if m = p.admit(commit); m == crashBefore {
			return commit, errCrashed
		}
		return commit, nil
	}})
	return p.committed(m, err)
}

func (p *process) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	if p.crashed() {
		return store.Run{}, false, errCrashed
	}
	run, created, err := p.Store.Create(ctx, req)
	if created {
		p.created(run)
		p.news.announce()
	}
	return run, created, err
}

func (p *process) CreateAll(ctx context.Context, req store.CreateAllRequest) (rivals []*store.Run, err error) {
	err = p.write(func() (err error) {
		rivals, err = p.Store.CreateAll(ctx, req)
		for i, rival := range rivals {
			if r := &req.Runs[i]; rival == nil {
				p.created(store.Run{ID: r.ID, Spec: r.Spec, State: r.State})
			}
		}
		return err
	})
	return rivals, err
}

func (p *process) Share(ctx context.Context, req store.ShareRequest) error {
	if p.crashed() {
		return errCrashed
	}
	return p.Store.Share(ctx, req)
}

func (p *process) Acquire(ctx context.Context, req store.AcquireRequest) (store.Run, error) {
	if p.crashed() {
		return store.Run{}, errCrashed
	}
	return p.Store.Acquire(ctx, req)
}

func (p *process) Take(ctx context.Context, req store.TakeRequest) (store.Taken, error) {
	if p.crashed() {
		return store.Taken{}, errCrashed
	}
	return p.Store.Take(ctx, req)
}

func (p *process) Send(ctx context.Context, req store.SendRequest) (duplicate bool, err error) {
	err = p.write(func() (err error) {
		duplicate, err = p.Store.Send(ctx, req)
		return err
	})
	return duplicate, err
}

func (p *process) Delete(ctx context.Context, req store.DeleteRequest) (ids []string, err error) {
	err = p.write(func() (err error) {
		ids, err = p.Store.Delete(ctx, req)
		return err
	})
	return ids, err
}

func (p *process) Cancel(ctx context.Context, req store.CancelRequest) error {
	return p.write(func() error { return p.Store.Cancel(ctx, req) })
}

func (p *process) SetQueue(ctx context.Context, req store.SetQueueRequest) error {
	return p.write(func() error { return p.Store.SetQueue(ctx, req) })
}

func (p *process) write(fn func() error) error {
	if p.crashed() {
		return errCrashed
	}
	defer p.news.announce()
	return fn()
}

func (p *process) Close() error {
	defer p.news.announce()
	return p.Store.Close()
}

// Watch does not poll the file as the SQLite store does, so a signal arrives at the
// same virtual instant in every round.
func (p *process) Watch(ctx context.Context, _ store.WatchRequest) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-p.heard:
		p.heard = p.news.next()
		return nil
	}
}

// news tells a round's processes of each other's writes.
type news struct {
	mu      sync.Mutex
	changed chan struct{}
}

// next returns a channel that the next write closes.
func (n *news) next() <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.changed == nil {
		n.changed = make(chan struct{})
	}
	return n.changed
}

func (n *news) announce() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.changed != nil {
		close(n.changed)
		n.changed = nil
	}
}
