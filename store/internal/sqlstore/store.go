// Package sqlstore implements the store contract once, for SQLite and
// PostgreSQL. A [Backend] supplies the connections and a [Dialect] the few words
// of SQL that differ.
//
// Writes queue up in writer.go and are applied in batches (batch.go), which lock
// and read the rows they need in one exchange, decide in Go, and write in
// another.
package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// Config describes a database's habits.
type Config struct {
	// OneWriter is set if the database has one write lock, so that every write
	// must take its turn.
	OneWriter bool
	// MaxPause is the longest wait between attempts after a transient error.
	MaxPause time.Duration
	// Log is set if OneWriter is. With Lazy, no commit waits for it.
	Log  Log
	Lazy bool
	// ReadOnly means that the tables have been left in format 1.
	ReadOnly bool
}

// Store holds the methods that the SQL stores share. They embed it, so each
// exported method is public API.
type Store struct {
	backend Backend
	config  Config
	writer  writer
	claims  claims

	mu      sync.Mutex
	closed  bool
	closing chan struct{}
	done    chan struct{}
	// busy counts the uses of the backend that Close waits for.
	busy sync.WaitGroup
}

// New returns a Store that owns the backend.
func New(backend Backend, config Config) *Store {
	return &Store{
		backend: backend,
		config:  config,
		claims:  claims{held: map[store.Claim]int64{}, unsynced: map[store.Claim]int64{}, dropped: map[store.Claim]struct{}{}},
		closing: make(chan struct{}),
		done:    make(chan struct{}),
	}
}

// closeGrace is how long Close waits for a server to answer.
const closeGrace = 2 * time.Second

// Close ends every claim and frees the connections. It lets a commit in flight
// end, and rolls back a Transact whose function is still running.
func (s *Store) Close() error {
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	if again {
		<-s.done
		return nil
	}
	defer close(s.done)
	close(s.closing)
	s.writer.close()
	abort := time.AfterFunc(closeGrace, s.backend.Abort)
	s.busy.Wait()
	abort.Stop()
	return s.describe(s.backend.Close())
}

// Closing returns a channel that is closed when s starts to close.
func Closing(s *Store) <-chan struct{} { return s.closing }

// Use calls fn until it gives no transient error, and keeps the backend open
// meanwhile.
func Use(ctx context.Context, s *Store, fn func() error) error {
	var p patience
	for {
		if err := s.check(ctx); err != nil {
			return err
		}
		err := s.attempt(fn)
		if !s.transient(err) {
			return s.describe(err)
		}
		if err := s.pause(ctx, &p, err); err != nil {
			return err
		}
	}
}

func (s *Store) attempt(fn func() error) error {
	if !s.enter() {
		return store.ErrClosed
	}
	defer s.busy.Done()
	return fn()
}

func (s *Store) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.busy.Add(1)
	}
	return !s.closed
}

func (s *Store) check(ctx context.Context) error {
	select {
	case <-s.closing:
		return store.ErrClosed
	default:
		return ctx.Err()
	}
}

// read runs statements that need not agree with each other.
func (s *Store) read(ctx context.Context, fn func(Tx) error) error {
	return Use(ctx, s, func() error { return s.backend.Read(ctx, false, fn) })
}

func (s *Store) snapshot(ctx context.Context, fn func(Tx) error) error {
	return Use(ctx, s, func() error { return s.backend.Read(ctx, true, fn) })
}

// errRaced means that another transaction changed what this one had read.
var errRaced = errors.New("lost a race with another transaction")

func (s *Store) transient(err error) bool {
	return err != nil && (errors.Is(err, errRaced) || s.backend.Transient(err))
}

// patience is how long one call has waited for a fault to pass.
type patience struct{ waited time.Duration }

func (s *Store) pause(ctx context.Context, p *patience, cause error) error {
	d := min(50*time.Microsecond+p.waited/8, s.config.MaxPause)
	d = clock.Poll(d/2+rand.N(d), p.waited)
	p.waited += d
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-s.closing:
		return store.ErrClosed
	case <-ctx.Done():
		return gaveUp(ctx, s.describe(cause))
	}
}

// gaveUp keeps the cause as text alone, so that it does not read as transient.
func gaveUp(ctx context.Context, cause error) error {
	return fmt.Errorf("%w while waiting to try again after: %s", ctx.Err(), cause.Error())
}

// describe leaves alone the errors that callers compare.
func (s *Store) describe(err error) error {
	if err == nil {
		return nil
	}
	for _, plain := range [...]error{
		store.ErrClosed, store.ErrLost, store.ErrNotFound, store.ErrOwned, store.ErrFinished,
		context.Canceled, context.DeadlineExceeded,
	} {
		if errors.Is(err, plain) {
			return err
		}
	}
	return s.backend.Describe(err)
}

func checkLimit(limit int) error {
	if limit < 1 {
		return fmt.Errorf("durable: a request's Limit must be positive, not %d", limit)
	}
	return nil
}
