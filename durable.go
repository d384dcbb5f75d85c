package durable

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// Engine runs workflows and keeps their checkpoints in one store. It is safe for
// concurrent use, and any number of engines, in any number of processes, may
// share a database.
type Engine struct {
	core  *engine.Engine
	grace time.Duration
	close func() error
}

// Open returns an engine on the SQLite file at path, creating the file and its
// folders if they are missing. The path ":memory:" gives a database that lasts
// until Close. For other settings, pass a store from [sqlite.Open] to [New].
func Open(path string, opts ...Option) (*Engine, error) {
	cfg, err := configure(opts)
	if err != nil {
		return nil, err
	}
	s, err := sqlite.Open(path)
	if err != nil {
		return nil, err
	}
	return cfg.start(s), nil
}

// New returns an engine on a store. Closing the engine closes the store.
func New(s store.Store, opts ...Option) (*Engine, error) {
	cfg, err := configure(opts)
	if err != nil {
		return nil, err
	}
	if s == nil {
		return nil, fault.Invalid("durable: the store is nil; open one first, or use Open")
	}
	return cfg.start(s), nil
}

// Close interrupts the engine's runs, which stay resumable, and closes the store.
// It waits for steps in flight for the [Grace] period, and then returns an error
// that names those that ignored their context. Later calls return the same.
func (e *Engine) Close() error {
	if err := e.core.OutsideTx(context.Background()); err != nil {
		return err
	}
	return e.close()
}

// DB returns a handle on the engine's database, for creating, migrating and
// reading the application's own tables: see [TxStep]. The engine closes it.
// Tables named durable_* are the engine's.
func (e *Engine) DB() (*sql.DB, error) {
	t, err := need[store.Transactor](context.Background(), e, "DB")
	if err != nil {
		return nil, err
	}
	return t.DB(), nil
}

// need returns the store as an optional interface, if it is one and the engine can be used.
func need[S any](ctx context.Context, e *Engine, feature string) (s S, err error) {
	if err := e.core.Usable(ctx); err != nil {
		return s, err
	}
	return env.Need[S](e.core.Env, feature)
}

// An Option is a setting of an engine, for [Open] and [New].
type Option interface{ applyEngine(*engineConfig) }

type engineConfig struct {
	env     *env.Env
	grace   time.Duration
	openers []func(*slog.Logger) error
	closers []func() error
	err     error
}

type engineOption func(*engineConfig)

func (o engineOption) applyEngine(c *engineConfig) { o(c) }

func configure(opts []Option) (*engineConfig, error) {
	cfg := &engineConfig{grace: 5 * time.Second, env: &env.Env{
		Log:        slog.Default(),
		MaxPayload: 16 << 20,
		Defaults:   env.Policy{Retries: 3, Backoff: backoff.Exponential(time.Second, time.Minute)},
		StepError:  func(f *fault.Failure) error { return (*StepError)(f) },
		AsFailure: func(err error) (*fault.Failure, bool) {
			f, ok := err.(*StepError) //nolint:errorlint // The caller unwraps.
			return (*fault.Failure)(f), ok && f != nil
		},
	}}
	Options(opts...).applyEngine(cfg)
	for _, opener := range cfg.openers {
		cfg.err = errors.Join(cfg.err, opener(cfg.env.Log))
	}
	return cfg, cfg.err
}

func (c *engineConfig) start(s store.Store) *Engine {
	c.env.Store = s
	e := &Engine{core: engine.New(c.env), grace: c.grace}
	e.close = sync.OnceValue(func() error {
		err := e.core.Close(c.grace)
		for _, closer := range c.closers {
			err = errors.Join(err, closer())
		}
		return err
	})
	return e
}

// Options makes one option of several.
func Options(opts ...Option) Option {
	return engineOption(func(c *engineConfig) {
		for _, o := range opts {
			if o != nil {
				o.applyEngine(c)
			}
		}
	})
}

// Logger sends the engine's logs to l instead of [slog.Default]; nil discards
// them. A healthy run logs nothing, and a retry is a warning.
func Logger(l *slog.Logger) Option {
	if l == nil {
		l = slog.New(slog.DiscardHandler)
	}
	return engineOption(func(c *engineConfig) { c.env.Log = l })
}

// TaskDefaults sets options for every step. A task's or a call's own override them.
func TaskDefaults(opts ...TaskOption) Option {
	return engineOption(func(c *engineConfig) {
		call := callConfig{Call: step.Call{Policy: c.env.Defaults}}
		applyCall(&call, opts)
		if call.RetriesChosen = false; call.Cache != nil || call.costs != nil {
			call.refuse("durable: Cache and ThroughBy depend on a task's input, so they cannot be TaskDefaults; give them to the task")
		}
		c.env.Defaults, c.err = call.Policy, errors.Join(c.err, call.err)
	})
}

// MaxPayload sets the limit on the JSON of one input, result or signal. The
// default is 16 MiB, and the most is 512 MiB.
func MaxPayload(bytes int) Option {
	return engineOption(func(c *engineConfig) {
		if c.env.MaxPayload = bytes; bytes <= 0 || bytes > 512<<20 {
			c.err = errors.Join(c.err, fault.Invalid("durable: MaxPayload(%d): give a number of bytes from 1 to %d", bytes, 512<<20))
		}
	})
}

// SyncWithin lets a step return once its checkpoint is written, without waiting for the
// disk, which is hundreds of times quicker on a slow one. A killed process still loses
// nothing. A power cut loses the steps of the last d at most, which then run again.
//
// These are still on disk first: all that an [AtMostOnce] step and a [TxStep] record, an
// undo that is owed, what an idempotency key is made from, the end of a run, and whatever
// reaches another run, as by Start, Send, Answer or Cancel. Zero, the default, waits for
// every step. So does a store that is not a [store.Syncer].
func SyncWithin(d time.Duration) Option {
	return engineOption(func(c *engineConfig) {
		if c.env.SyncWithin = d; d < 0 {
			c.err = errors.Join(c.err, fault.Invalid("durable: SyncWithin(%v) is negative; give how much a power cut may lose, or 0 for nothing", d))
		}
	})
}

// OnOpen makes [Open] and [New] call fn with the engine's logger, before they touch
// the store, and fail with its error. It lets an add-on's option refuse its settings.
func OnOpen(fn func(*slog.Logger) error) Option {
	return engineOption(func(c *engineConfig) {
		if fn != nil {
			c.openers = append(c.openers, fn)
		}
	})
}

// OnClose makes [Engine.Close] call fn last and return its error too. It lets an
// observer flush what it has queued.
func OnClose(fn func() error) Option {
	return engineOption(func(c *engineConfig) {
		if fn != nil {
			c.closers = append(c.closers, fn)
		}
	})
}

// GraceOption is the type of [Grace].
type GraceOption interface {
	Option
	ServeOption
}

// Grace sets how long steps in flight are waited for. [Engine.Close] ends their
// contexts and then waits; [Engine.Serve] waits and then ends them. The default
// is 5 seconds, and a worker's default is its engine's.
func Grace(d time.Duration) GraceOption { return graceOption(max(d, 0)) }

type graceOption time.Duration

func (o graceOption) applyEngine(c *engineConfig) { c.grace = time.Duration(o) }
func (o graceOption) applyServe(c *serveConfig)   { c.Grace = time.Duration(o) }
