package durable

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/store"
)

// Signal is a typed message to a run. It is a plain value, safe for concurrent use.
// A run's signals of one name are kept until it waits for them, and are delivered
// in order, once each.
type Signal[T any] struct{ name string }

// NewSignal returns a signal. Its name is text that does not start with "$". T
// must survive encoding/json.
func NewSignal[T any](name string) *Signal[T] { return &Signal[T]{name} }

// Wait returns the run's next signal of this name, or [ErrTimeout] once its
// [Timeout] has passed. Either outcome is a checkpoint. A payload that does not
// decode as T is logged, kept in the step's attempts, and passed over.
func (s *Signal[T]) Wait(ctx context.Context, opts ...WaitOption) (v T, err error) {
	_, err = receive(ctx, []SignalCase{s.Into(&v)}, false, opts)
	return v, err
}

// Send gives the signal to a run, from any process. A run that does not exist
// gives [ErrNotFound], and one that has finished [ErrFinished]. Inside a run, Send
// is a step: it sends once, crash or not.
func (s *Signal[T]) Send(ctx context.Context, e *Engine, runID string, v T, opts ...SendOption) error {
	payload, err := codec.Encode(v)
	if err != nil {
		return fault.Invalid("durable: signal %q: its payload cannot be stored: %w", s.name, err)
	}
	return e.send(ctx, runID, s.name, payload, opts)
}

// SendJSON is [Signal.Send] for a caller that does not have the signal's type. An
// empty payload is null.
func (e *Engine) SendJSON(ctx context.Context, runID, signal string, payload json.RawMessage, opts ...SendOption) error {
	if len(payload) == 0 {
		payload = json.RawMessage("null")
	}
	_, err := codec.DecodeStrict[json.RawMessage](payload)
	if err == nil {
		payload, err = codec.Encode(payload)
	}
	if err != nil {
		return fault.Invalid("durable: signal %q: its payload: %w", signal, err)
	}
	return e.send(ctx, runID, signal, payload, opts)
}

func (e *Engine) send(ctx context.Context, runID, name string, payload []byte, opts []SendOption) error {
	if e == nil {
		return errNilEngine
	}
	if err := checkSignal(name); err != nil {
		return err
	}
	c := sendConfig{req: store.SendRequest{RunID: runID, Name: name, Payload: payload}}
	for _, o := range opts {
		if o != nil {
			o.applySend(&c)
		}
	}
	return e.core.Send(ctx, &c.Call, c.req)
}

func checkSignal(name string) error {
	if strings.HasPrefix(name, "$") {
		return fault.Invalid("durable: the signal's name %q starts with $, which is kept for prompts; choose another", name)
	}
	return checkText("the name of a signal", name)
}

// A SendOption is a setting of [Signal.Send]: [DedupKey], [KeepIfMissing] or [StepID].
type SendOption interface{ applySend(*sendConfig) }

type sendConfig struct {
	callConfig
	req store.SendRequest
}

type sendOption func(*sendConfig)

func (o sendOption) applySend(c *sendConfig) { o(c) }

// DedupKey makes a send do nothing, and succeed, if the run has already had a
// signal of the same name with this key, even if it has finished since.
func DedupKey(key string) SendOption {
	return sendOption(func(c *sendConfig) { c.req.Key = key })
}

// KeepIfMissing keeps the signal for a run that has not been started yet.
func KeepIfMissing() SendOption {
	return sendOption(func(c *sendConfig) { c.req.Keep = true })
}

// SignalCase is a signal and the variable for its payload, for [WaitAny] and [WaitAll].
type SignalCase struct {
	name    string
	err     error
	fits    func([]byte) error
	restore func(r *runctx.Run, path string, data []byte) error
}

// Into returns the case that stores the signal's payload in *v, or drops it if v is nil.
func (s *Signal[T]) Into(v *T) SignalCase {
	return SignalCase{
		name: s.name,
		err:  codec.Check[T](),
		fits: func(data []byte) error {
			_, err := codec.Decode[T](data)
			return err
		},
		restore: func(r *runctx.Run, path string, data []byte) error {
			got, err := step.Restore[T](r, path, data)
			if err == nil && v != nil {
				*v = got
			}
			return err
		},
	}
}

// WaitAny waits for the earliest of several signals, takes that one alone, and
// returns its name. It is otherwise as [Signal.Wait].
func WaitAny(ctx context.Context, cases []SignalCase, opts ...WaitOption) (signal string, err error) {
	return receive(ctx, cases, false, opts)
}

// WaitAll waits until each of several signals has come, and takes one of each
// together. If it times out, it takes none. It is otherwise as [Signal.Wait].
func WaitAll(ctx context.Context, cases []SignalCase, opts ...WaitOption) error {
	_, err := receive(ctx, cases, true, opts)
	return err
}

func receive(ctx context.Context, cases []SignalCase, all bool, opts []WaitOption) (name string, err error) {
	s, err := inWorkflow(ctx, "a wait for a signal")
	if err != nil {
		return "", err
	}
	byName := map[string]SignalCase{}
	for _, c := range cases {
		if c.err != nil {
			return "", fault.Invalid("durable: signal %q: its payload could not be stored: %w", c.name, c.err)
		}
		err, byName[c.name] = errors.Join(err, checkSignal(c.name)), c
	}
	if len(cases) == 0 || len(byName) < len(cases) {
		err = fault.Invalid("durable: a wait needs one signal or more, each of them once")
	}
	names, joint := slices.Sorted(maps.Keys(byName)), " or "
	if all {
		joint = " and "
	}
	call, optErr := newWait(steppath.Signal, strings.Join(names, joint), opts)
	if err := errors.Join(err, optErr); err != nil {
		return "", err
	}
	got, err := step.Receive(ctx, s, call, step.Reception{
		Names: names, All: all, Fits: func(name string, payload []byte) error { return byName[name].fits(payload) },
	})
	for key, payload := range got {
		c, ok := byName[key]
		if !ok {
			return "", s.Run.Sched.Misfit(fmt.Errorf("a wait recorded the signal %q, which it no longer waits for; finish the run with the code that recorded it", key))
		}
		name, err = key, errors.Join(err, c.restore(s.Run, steppath.Name(steppath.Signal, key), payload))
	}
	return name, err
}
