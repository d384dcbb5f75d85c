package runlog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/store"
)

// closeTime bounds how long Close spends on handing runs back.
const closeTime = 10 * time.Second

// Store is a [store.Store] and a [store.Leaser] in a bucket or a directory. It is
// safe for concurrent use.
type Store struct {
	objects objects
	lease   time.Duration
	serial  atomic.Int64
	// removals bounds the requests of all deletions together.
	removals chan struct{}

	// life ends with Close, which then waits for busy: every call and owner.
	life context.Context
	end  context.CancelFunc
	busy sync.WaitGroup

	mu     sync.Mutex
	closed bool
	owners map[logID]*owner
	// forsaken holds the claims that this Store gave up without being able to say
	// so in the log, by name.
	forsaken map[string]forsaken
	heads    map[logID]head
	// indexes holds the steps of a few runs that this Store does not own.
	indexes map[logID]*stepIndex
}

type forsaken struct {
	log logID
	at  time.Time
}

var (
	_ store.Store  = (*Store)(nil)
	_ store.Leaser = (*Store)(nil)
)

func newStore(o objects, cfg config) *Store {
	s := &Store{
		objects: o, lease: cfg.lease, removals: make(chan struct{}, parallel),
		owners: map[logID]*owner{}, forsaken: map[string]forsaken{}, heads: map[logID]head{}, indexes: map[logID]*stepIndex{},
	}
	s.serial.Store(mathrand.Int64N(1 << 62))
	s.life, s.end = context.WithCancel(context.Background())
	return s
}

// call runs fn with a context that also ends when the Store is closed.
func (s *Store) call(ctx context.Context, fn func(context.Context) error) error {
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return store.ErrClosed
	}
	s.busy.Add(1)
	s.mu.Unlock()
	defer s.busy.Done()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	err := fn(ctx)
	if err != nil && s.life.Err() != nil {
		return store.ErrClosed
	}
	return err
}

// Create implements [store.Store].
func (s *Store) Create(ctx context.Context, req store.CreateRequest) (run store.Run, created bool, err error) {
	log := logOf(req.ID)
	err = s.call(ctx, func(ctx context.Context) error {
		for range maxRounds {
			var h head
			err := s.withHead(ctx, log, func(got head) (err error) {
				if h = got; h.Run != nil {
					run, err = s.load(ctx, log, &h, false)
				}
				return err
			})
			if err != nil || h.Run != nil {
				return err
			}
			if run, created, err = s.create(ctx, log, &h, &req); created || err != nil {
				return err
			}
		}
		return errContended(log)
	})
	return run, created, err
}

// create tries to start a run after the head of a log that has none.
func (s *Store) create(ctx context.Context, log logID, h *head, req *store.CreateRequest) (store.Run, bool, error) {
	slot := h.slot + 1
	r := &runRecord{
		ID: []byte(req.ID), Epoch: slot, Workflow: req.Spec.Workflow, Created: req.Spec.Created.UnixMicro(),
		Cursor: cursor{req.Spec.Created, s.serial.Add(1), log, slot}.String(),
	}
	var values valueArea
	r.setSpec(&req.Spec, &values)
	r.setState(&req.State, &values)

	// The index comes first, so that no run is ever missing from it.
	if err := s.objects.create(ctx, indexFolder+r.Cursor, nil); err != nil && !errors.Is(err, errExists) {
		return store.Run{}, false, err
	}
	won, err := s.begin(ctx, log, slot, header{Floor: h.Floor, Run: r}, &values, req.Own)
	if !won {
		if err == nil {
			_ = s.objects.remove(ctx, indexFolder+r.Cursor) // If it stays, a listing removes it.
		}
		return store.Run{}, false, err
	}
	run := r.bare()
	run.Owned = req.Own
	run.Error, run.Detail = append([]byte(nil), req.State.Error...), append([]byte(nil), req.State.Detail...)
	return run, true, nil
}

// Acquire implements [store.Store].
func (s *Store) Acquire(ctx context.Context, req store.AcquireRequest) (run store.Run, err error) {
	log := logOf(req.RunID)
	err = s.call(ctx, func(ctx context.Context) error {
		for range maxRounds {
			var h head
			// Values are read first, so that nothing can fail once the run is owned.
			err := s.withHead(ctx, log, func(got head) (err error) {
				switch h = got; {
				case h.Run == nil:
					return store.ErrNotFound
				case h.live:
					return store.ErrOwned
				case h.needsFence():
					return s.fence(ctx, log, &h)
				}
				run, err = s.load(ctx, log, &h, true)
				return err
			})
			if err != nil {
				return err
			}
			if h.needsFence() {
				continue
			}
			run.Epoch, run.Owned = h.slot+1, true
			r := *h.Run
			r.Epoch = run.Epoch
			r.setProgress(&run.State)
			next := header{Floor: h.Floor, Run: &r, Changes: h.Changes}
			if won, err := s.begin(ctx, log, run.Epoch, next, new(valueArea), true); won || err != nil {
				return err
			}
		}
		return errContended(log)
	})
	if err != nil {
		return store.Run{}, err
	}
	return run, nil
}

// begin tries to write the entry that starts an epoch, and takes up the claim.
func (s *Store) begin(ctx context.Context, log logID, slot int64, h header, values *valueArea, own bool) (bool, error) {
	if own {
		h.Owner, h.Renewed, h.Lease = rand.Text(), time.Now(), s.lease
	}
	e, err := newEntry(slot, h, nil, values)
	if err != nil {
		return false, err
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	// A caller that gave up now would leave a claim that others must wait out.
	won, err := s.enterLog(s.life, log, e)
	if won && own {
		s.adopt(log, e)
	}
	return won, err
}

// forsake ends a claim in this Store's eyes. Others see its lease lapse.
func (s *Store) forsake(log logID, owner string) {
	if owner == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.forsaken, func(_ string, f forsaken) bool { return time.Since(f.at) > 2*s.lease })
	s.forsaken[owner] = forsaken{log, time.Now()}
}

// Close implements [store.Store]. It fences the runs that the Store still owns,
// so that their next owner need not wait. If it cannot, it says so, and they are
// free when their leases lapse.
func (s *Store) Close() error {
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	if again {
		return nil
	}
	s.end()
	s.busy.Wait() // Each owner forsakes its claim as it ends.

	ctx, cancel := context.WithTimeout(context.Background(), closeTime)
	defer cancel()
	var g errgroup.Group
	g.SetLimit(parallel)
	for owner, f := range s.forsaken {
		g.Go(func() error {
			// A write that was in flight may land first, so look again after each try.
			for range maxRounds {
				h, err := s.head(ctx, f.log)
				if err != nil || h.Owner != owner || h.fenced {
					return err
				}
				if err := s.fence(ctx, f.log, &h); err != nil {
					return err
				}
			}
			return errContended(f.log)
		})
	}
	err := g.Wait()
	if err != nil {
		err = fmt.Errorf("%w; a run may stay owned for up to %v", err, s.lease)
	}
	return errors.Join(err, s.objects.close())
}
