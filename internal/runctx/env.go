// Package runctx is one execution of a run: the record that a workflow's
// context carries.
//
// A call comes in through [Resolve], which matches it to a checkpoint
// (match.go) and either replays it or hands it on as a [Live] step (step.go).
// A task's attempts are in attempt.go, and waits in wait.go and park.go.
// [Exec.Execute] runs the workflow's function and decides the outcome.
package runctx

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/internal/sched/goroutine"
	"github.com/durable/durable/store"
)

// MaxID is the limit, in bytes, on every ID and name.
const MaxID = 4 << 10

// Env is what the executions of one engine share.
type Env struct {
	Store      store.Store
	Log        *slog.Logger
	Clock      clock.Clock
	MaxPayload int
	// Defaults is the policy that a task's options are applied to.
	Defaults  Policy
	Observers []func(Event)
	Tracers   []func(context.Context, Event) (context.Context, func(Event))

	// StepError and AsFailure convert to and from the public error type.
	StepError func(*Failure) error
	AsFailure func(error) (*Failure, bool)

	// Changed is told when an execution has changed its run's status.
	Changed func(runID string)
	// Engine is the engine itself, for the features that are built above this package.
	Engine any

	openTx atomic.Int32
	warned sync.Map
}

// Need returns the store as one of the optional interfaces, or an error that
// names the feature that it lacks.
func Need[S any](env *Env, feature string) (S, error) {
	s, ok := env.Store.(S)
	if !ok {
		return s, fmt.Errorf("durable: %s: %w: the store %T does not implement %s; use the SQLite or PostgreSQL store",
			feature, errors.ErrUnsupported, env.Store, fmt.Sprintf("%T", new(S))[1:])
	}
	return s, nil
}

// OutsideTx returns an error if the caller is inside the function of one of
// this engine's TxSteps, where waiting for the store could be waiting for itself.
func (env *Env) OutsideTx(ctx context.Context) error {
	if env.openTx.Load() == 0 {
		return nil
	}
	a, _ := ctx.Value(contextKey{}).(*attempt)
	if a != nil && a.live.x.env == env && a.inTx.Load() || goroutine.Nearest() == goroutine.Tx {
		return Permanent(errors.New("durable: the engine was used inside a TxStep, which holds the database; " +
			"use the *sql.Tx there, and the engine before or after the step"))
	}
	return nil
}

// Fits returns an error if a value's JSON is larger than the limit.
func (env *Env) Fits(data []byte) error {
	if len(data) > env.MaxPayload {
		return Invalid("it is %d bytes as JSON and the limit is %d; keep it elsewhere and pass a reference, or raise MaxPayload",
			len(data), env.MaxPayload)
	}
	return nil
}

// CheckID returns an error if an ID is longer than the limit.
func CheckID(what, id string) error {
	if len(id) > MaxID {
		return Invalid("durable: %s %.40q… is %d bytes and the limit is %d; use a hash of it", what, id, len(id), MaxID)
	}
	return nil
}

// CheckName returns an error if a name is empty or longer than the limit.
func CheckName(what, name string) error {
	if name == "" {
		return Invalid("durable: %s is empty; give it one that stays the same across restarts", what)
	}
	return CheckID(what, name)
}

// WarnDropped warns, once for each type, that fields of it are not stored.
func (env *Env) WarnDropped(t reflect.Type, fields []string) {
	if len(fields) == 0 {
		return
	}
	if _, done := env.warned.LoadOrStore(t, true); !done {
		env.Log.Warn("durable: unexported fields are not stored and come back as zero; export them, or tag them `json:\"-\"`",
			"type", t.String(), "fields", fields)
	}
}
