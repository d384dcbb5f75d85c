package durable

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/execution"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/internal/value/residue"
)

// setInput gives a request its input: the caller's own value, what is stored of it,
// and its fingerprints, unless one is given.
func (w *Workflow[I, O]) setInput(e *env.Env, req *engine.Request, in I, given *string) (err error) {
	req.Body = w.body(in)
	if req.Input, err = codec.Encode(in); err != nil {
		return err
	}
	if err := e.Fits(req.Input); err != nil {
		return err
	}
	req.Residue, req.Lost = residue.Of(in, req.Input)
	if given != nil {
		req.Fingerprint = fingerprint.Strings("given", *given)
		req.Exact, req.Decoded = req.Fingerprint, false
		return nil
	}
	if req.Fingerprint, err = fingerprint.Of(in); err != nil {
		return err
	}
	// Only an unexported field can hold a stream, and that makes the input a lost one.
	if req.Exact, err = fingerprint.Exact(in); errors.Is(err, fingerprint.ErrStream) {
		return nil
	}
	return err
}

// bind returns the workflow's function applied to a stored input.
func (w *Workflow[I, O]) bind(input []byte) execution.Body {
	return func(ctx context.Context) ([]byte, error) {
		r := runctx.Within(ctx)
		in, err := rebuild[I](r, input)
		if err != nil {
			return nil, r.Sched.Misfit(err)
		}
		return w.body(in)(ctx)
	}
}

// rebuild returns the value that a run was given, or says why it cannot.
func rebuild[I any](r *runctx.Run, input []byte) (in I, err error) {
	detail := r.Record.Detail()
	if detail.Input.Lost != "" {
		r.Record.Change(func(d *record.Run) { d.Input.Wanted = true })
		how := "call Run with the same input and the run's ID"
		if detail.Called {
			how = "resume its parent, which has the input"
		}
		return in, fmt.Errorf("its input was not stored whole, so only its caller can resume it: %s. For later runs: %s", how, detail.Input.Lost)
	}
	in, dropped, err := codec.DecodeStored[I](input)
	if err != nil {
		return in, fmt.Errorf("its recorded input does not decode as %v: %w; finish the run with the code that started it", reflect.TypeFor[I](), err)
	}
	if len(dropped) > 0 {
		r.Env.Log.Warn("durable: a run's input has fields that its type no longer has", "run", r.ID, "fields", dropped)
	}
	if err := residue.Restore(&in, detail.Input.Residue); err != nil {
		r.Record.Change(func(d *record.Run) { d.Input.Wanted = true })
		return in, fmt.Errorf("its input cannot be rebuilt here: %w; then Retry the run", err)
	}
	return in, nil
}
