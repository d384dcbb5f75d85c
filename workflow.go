package durable

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/family"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
)

// Workflow is a function whose runs survive a crash. It is a plain value, safe
// for concurrent use. It is also a [ServeOption].
//
// The function runs again from its start whenever a run is resumed, and its steps
// return their recorded outcomes. So it must keep side effects, and whatever may
// differ from one execution to the next, inside steps.
type Workflow[I, O any] struct {
	name string
	fn   func(context.Context, I) (O, error)
	opts []WorkflowOption
	ids  templates[I]
}

// NewWorkflow returns a workflow. Its name is stored with its runs. I and O must
// survive encoding/json. A fault in the definition is an error from its first use.
func NewWorkflow[I, O any](name string, fn func(context.Context, I) (O, error), opts ...WorkflowOption) *Workflow[I, O] {
	return &Workflow[I, O]{name: name, fn: fn, opts: append([]WorkflowOption(nil), opts...)}
}

// Name returns the workflow's name.
func (w *Workflow[I, O]) Name() string { return w.name }

// Run executes a run on the calling goroutine and returns its output. Without
// [ID] or [RunID], the run's ID is derived from the workflow's name and the input.
// What Run does depends on the run that has the ID:
//
//	none                    starts it
//	interrupted, blocked    resumes it
//	failed                  resumes it, with fresh attempts for the steps that failed it
//	being executed          waits and returns the same result, or takes over if its process dies
//	completed               returns the recorded output; see RestartIfDone
//	cancelled, compensated  returns the recorded error
//	compensation_failed     retries the failed undo tasks, and returns the recorded error
//
// When ctx ends or the engine closes, Run returns [ErrInterrupted] and the run
// stays resumable. Run does not wait for room in a queue.
//
// The workflow gets in itself. If in has a part that cannot be stored, such as an
// unexported field that is set, only Run can resume the run: a worker blocks it.
func (w *Workflow[I, O]) Run(ctx context.Context, e *Engine, in I, opts ...RunOption) (O, error) {
	_, data, err := w.run(ctx, e, in, opts)
	if err != nil {
		var none O
		return none, err
	}
	return decodeOutput[O](w.name, data)
}

func (w *Workflow[I, O]) run(ctx context.Context, e *Engine, in I, opts []RunOption) (id string, output []byte, err error) {
	if e == nil {
		return "", nil, errNilEngine
	}
	req, _, err := w.request(e.core.Env, in, opts)
	if err != nil {
		return "", nil, err
	}
	if req.ID == "" {
		req.ID, req.Derived = w.name+"-"+fingerprint.Strings("run", w.name, string(req.Fingerprint[:])).String(), true
	}
	output, err = e.core.Run(ctx, req)
	return req.ID, output, err
}

// Start records a run for a worker ([Engine.Serve]) and returns at once. Without
// [ID] or [RunID], the run's ID is a new UUIDv7. Starting an ID again is not an
// error and starts nothing, except as [RestartIfDone] and [OnInputChange] say.
//
// An input that a worker could not rebuild is refused with [ErrInvalid]: one with an
// unexported field that is set, or with a type of your own inside an interface. Tag a
// field `json:"-"` if the workflow can do without it.
//
// Inside a run, Start is a step: a replay does not repeat it.
func (w *Workflow[I, O]) Start(ctx context.Context, e *Engine, in I, opts ...RunOption) (*Handle[O], error) {
	if e == nil {
		return nil, errNilEngine
	}
	req, call, err := w.request(e.core.Env, in, opts)
	if err != nil {
		return nil, err
	}
	req.ForWorker = true
	if s := runctx.From(ctx); s != nil {
		return w.startStep(ctx, e.core, s, call, req, false)
	}
	if err := giveID(req); err != nil {
		return nil, err
	}
	if err := e.core.Start(ctx, req); err != nil {
		return nil, err
	}
	return w.Handle(e, req.ID), nil
}

// Call runs the workflow as a child of the run that ctx belongs to, and returns its
// output. The child is started once across replays, and is cancelled if its parent
// is or if ctx ends. Its failure is a [*StepError], and if it is blocked, so is its
// parent. A child without a queue is executed by its
// parent; one on a queue waits for room there, while the parent gives up its own,
// and its input must be one that [Workflow.Start] accepts.
func (w *Workflow[I, O]) Call(ctx context.Context, in I, opts ...RunOption) (out O, err error) {
	s, err := inWorkflow(ctx, "Workflow.Call")
	if err != nil {
		return out, err
	}
	req, call, err := w.request(s.Run.Env, in, opts)
	if err != nil {
		return out, err
	}
	req.ForWorker, req.Legacy = req.Queue != nil, s.Run.Legacy
	return family.Call[O](ctx, s, call, req)
}

// Spawn starts the workflow as a child, once across replays, and does not wait for
// it. Under a worker, the child is left for a worker that serves its workflow, or
// for [Handle.Wait]. Under [Workflow.Run], it is executed in the background until
// the engine closes. It outlives its parent, unless that is cancelled while it waits.
// Under a worker or on a queue, its input must be one that [Workflow.Start] accepts.
func (w *Workflow[I, O]) Spawn(ctx context.Context, in I, opts ...RunOption) (*Handle[O], error) {
	s, err := inWorkflow(ctx, "Workflow.Spawn")
	if err != nil {
		return nil, err
	}
	req, call, err := w.request(s.Run.Env, in, opts)
	if err != nil {
		return nil, err
	}
	req.ForWorker = req.Queue != nil || s.Run.Sched.Host().Worker != nil
	if req.Lost != "" {
		req.Workflow.Spawned = req
	}
	return w.startStep(ctx, engine.Of(s), s, call, req, true)
}

func (w *Workflow[I, O]) startStep(ctx context.Context, e *engine.Engine, s *runctx.Scope, call *step.Call, req *engine.Request, child bool) (*Handle[O], error) {
	req.Legacy = s.Run.Legacy
	id, err := family.Start(ctx, e, s, call, req, child)
	if err != nil {
		return nil, err
	}
	h := &Handle[O]{core: e, id: id, workflow: req.Workflow}
	if child {
		h.spawner = s.Run.ID
	}
	return h, nil
}

// Handle returns a handle on a run of the workflow, without looking it up.
func (w *Workflow[I, O]) Handle(e *Engine, runID string) *Handle[O] {
	h := &Handle[O]{id: runID, workflow: w.untyped()}
	if e != nil {
		h.core = e.core
	}
	return h
}

// Handle refers to a run.
type Handle[O any] struct {
	core     *engine.Engine
	id       string
	workflow engine.Workflow
	// spawner is the ID of the run that got the handle from Spawn.
	spawner string
}

// ID returns the run's ID.
func (h *Handle[O]) ID() string { return h.id }

// Wait returns the run's output once it has completed, in whichever process, or
// its error once it has otherwise finished or is blocked. Ending ctx stops the
// wait and not the run. Inside a run, Wait is a step.
func (h *Handle[O]) Wait(ctx context.Context) (out O, err error) {
	if h.core == nil {
		return out, errNilEngine
	}
	if s := runctx.From(ctx); s != nil {
		return family.Await[O](ctx, h.core, s, h.id, h.workflow, h.spawner == s.Run.ID)
	}
	data, err := h.core.Wait(ctx, h.id, h.workflow.Name)
	if err != nil {
		return out, err
	}
	return decodeOutput[O](h.workflow.Name, data)
}

var errNilEngine = fault.Invalid("durable: the engine is nil; get one from Open")

func decodeOutput[O any](workflow string, data []byte) (O, error) {
	out, err := codec.Decode[O](data)
	if err != nil {
		err = fmt.Errorf("durable: workflow %q: the run's recorded output does not decode as %v: %w", workflow, reflect.TypeFor[O](), err)
	}
	return out, err
}

// check returns the faults of the workflow's name, function and types.
func (w *Workflow[I, O]) check() error {
	if err := checkText("the name of a workflow", w.name); err != nil {
		return err
	}
	if w.fn == nil {
		return noFunction("workflow", w.name)
	}
	if err := errors.Join(codec.Check[I](), codec.Check[O]()); err != nil {
		return fault.Invalid("durable: workflow %q: its input or output could not be stored: %w", w.name, err)
	}
	return nil
}

func (w *Workflow[I, O]) untyped() engine.Workflow {
	return engine.Workflow{Name: w.name, Bind: w.bind}
}

func (w *Workflow[I, O]) body(in I) execution.Body {
	return func(ctx context.Context) ([]byte, error) {
		out, err := w.fn(ctx, in)
		if err != nil {
			return nil, err
		}
		e := runctx.Within(ctx).Env
		e.WarnDropped(reflect.TypeFor[O](), codec.Dropped[O]())
		data, _, err := step.Seal(e, out)
		if err != nil {
			return nil, fmt.Errorf("durable: workflow %q: its output cannot be stored: %w", w.name, err)
		}
		return data, nil
	}
}
