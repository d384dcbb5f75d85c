// Package env is what the executions of one engine share: the store, the clock,
// the settings and the observers.
package env

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/cache"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/limit"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/store"
)

// Env is one engine's surroundings.
type Env struct {
	Store      store.Store
	Log        *slog.Logger
	Clock      clock.Clock
	MaxPayload int
	// Syncer is the store, if it can put off waiting for the disk. SyncWithin is then for how long.
	Syncer     store.Syncer
	SyncWithin time.Duration
	// Defaults is the policy that a task's options are applied to.
	Defaults  Policy
	Observers []func(Event)
	Tracers   []func(context.Context, Event) (context.Context, func(Event))

	// StepError and AsFailure convert to and from the public error type.
	StepError func(*fault.Failure) error
	AsFailure func(error) (*fault.Failure, bool)

	// Alive ends when the engine starts to close.
	Alive context.Context
	// Changed is told when an execution has changed its run's status.
	Changed func(runID string)
	// Engine is the engine itself, for the features that are built above this package.
	Engine any

	// Limits makes attempts keep to queues, whose limits Declare records.
	Limits  *limit.Limiter
	Declare func(context.Context, *store.Queue) error
	Cache   cache.Cache

	// Transactions are the TxSteps whose functions are running.
	Transactions Transactions

	warned sync.Map
}

// Policy is how a step is attempted.
type Policy struct {
	Retries int
	// RetriesChosen means that the task or the call set Retries itself.
	RetriesChosen bool
	Backoff       backoff.Strategy
	Timeout       time.Duration
	RetryIf       func(error) bool
	OnChange      history.OnChange
	AtMostOnce    bool
	Through       []Through
}

// Through is a queue that attempts keep to.
type Through struct {
	Queue *store.Queue
	// Cost, if set, returns what the attempt with an input takes of the rate.
	Cost func(input any) int
	// Join is [limit.Limiter.Join]. Only a program that uses queues this way then links it.
	Join func(*limit.Limiter, []limit.Need, bool) *limit.Ticket
}

// Need returns the store as one of the optional interfaces, or an error that
// names the feature that it lacks.
func Need[S any](e *Env, feature string) (S, error) {
	s, ok := e.Store.(S)
	if !ok {
		return s, fmt.Errorf("durable: %s: %w: the store %T does not implement %s; use the SQLite or PostgreSQL store",
			feature, errors.ErrUnsupported, e.Store, fmt.Sprintf("%T", new(S))[1:])
	}
	return s, nil
}

// Fits returns an error if a value's JSON is larger than the limit.
func (e *Env) Fits(data []byte) error {
	if len(data) > e.MaxPayload {
		return fault.Invalid("it is %d bytes as JSON and the limit is %d; keep it elsewhere and pass a reference, or raise MaxPayload",
			len(data), e.MaxPayload)
	}
	return nil
}

// Once reports whether it is the first time that it is asked about a key.
func (e *Env) Once(key string) bool {
	_, again := e.warned.LoadOrStore(key, true)
	return !again
}

// WarnDropped warns, once for each type, that fields of it are not stored.
func (e *Env) WarnDropped(t reflect.Type, fields []string) {
	if len(fields) == 0 {
		return
	}
	if _, done := e.warned.LoadOrStore(t, true); !done {
		e.Log.Warn("durable: unexported fields are not stored and come back as zero; export them, or tag them `json:\"-\"`",
			"type", t.String(), "fields", fields)
	}
}
