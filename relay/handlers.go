package relay

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// StartHandler returns a handler that starts a run of w, for a worker, with each
// signed message. The body is the input, as JSON or, if I is []byte, as it is.
//
// With a nil route, a run's ID is the workflow's name, a colon and the message's
// ID. Otherwise route gives it, or returns false to have the message ignored, with
// 204. Either replaces the workflow's own [durable.ID].
//
// A repeat gets 200 and starts nothing, for as long as the run is kept. If route
// gives the ID of a run with another input, the workflow's [durable.OnInputChange]
// and [durable.RestartIfDone] apply, and by default the answer is 409.
func StartHandler[I, O any](e *durable.Engine, w *durable.Workflow[I, O], route func(I) (runID string, ok bool), in Inbound) (http.Handler, error) {
	fault := checkEngine(e)
	if w == nil {
		fault = httpwire.Invalid("StartHandler was given a nil workflow")
	}
	return newWebhook(in, fault, func(ctx context.Context, key string, input I) (id string, err error) {
		var opts []durable.RunOption
		if route == nil {
			id, opts = w.Name()+":"+key, append(opts, durable.OnInputChange(durable.Reuse))
		} else if id, err = follow(route, input); err != nil {
			return "", err
		}
		// Start alone would run a workflow with RestartIfDone again for each repeat.
		switch run, err := e.Get(ctx, id); {
		case errors.Is(err, durable.ErrNotFound):
		case err != nil:
			return "", err
		case run.Workflow == w.Name() && (route == nil || sameInput(run, input)):
			return id, nil
		}
		_, err = w.Start(ctx, e, input, append(opts, durable.RunID(id))...)
		if errors.Is(err, durable.ErrInputChanged) || errors.Is(err, durable.ErrRunning) {
			err = refuse(http.StatusConflict, "run %q was started with another input", id)
		}
		return id, err
	})
}

// sameInput compares as JSON, since that is all that the run has kept of its input.
func sameInput[I any](run durable.Run, input I) bool {
	given, err := json.Marshal(input)
	if err != nil {
		return false
	}
	a, errA := decodePayload[any](given)
	b, errB := decodePayload[any](run.Input)
	return errA == nil && errB == nil && reflect.DeepEqual(a, b)
}

// SignalHandler returns a handler that sends each signed message to a run as the
// signal s. The body is the payload, as JSON or, if T is []byte, as it is. route
// gives the run's ID, or returns false to have the message ignored, with 204.
//
// A message for a run that has not started is kept for it. A repeat gets 200 and
// sends nothing, even once the run has finished. A new message for a finished run
// cannot be stored, and gets 409: see [Inbound.DropLate].
func SignalHandler[T any](e *durable.Engine, s *durable.Signal[T], route func(T) (runID string, ok bool), in Inbound) (http.Handler, error) {
	fault := checkEngine(e)
	if s == nil || route == nil {
		fault = httpwire.Invalid("SignalHandler needs a signal, and a function that says which run a message is for")
	}
	return newWebhook(in, fault, func(ctx context.Context, key string, payload T) (string, error) {
		id, err := follow(route, payload)
		if err != nil {
			return "", err
		}
		if err := s.Send(ctx, e, id, payload, durable.DedupKey(key), durable.KeepIfMissing()); !errors.Is(err, durable.ErrFinished) {
			return id, err
		}
		if in.DropLate {
			run, err := e.Get(ctx, id)
			if err != nil {
				return "", err
			}
			if run.Status.Finished() && run.Status != durable.StatusFailed {
				in.warn(ctx, "relay: a late webhook was dropped", key, fmt.Sprintf("run %q is %s", id, run.Status))
				return "", errIgnored
			}
		}
		// Not 410, which tells a Standard Webhooks sender to disable the endpoint.
		return "", refuse(http.StatusConflict, "run %q has finished, so the message was not stored", id)
	})
}

func follow[T any](route func(T) (string, bool), payload T) (runID string, err error) {
	switch id, ok := route(payload); {
	case !ok:
		return "", errIgnored
	case id == "":
		return "", refuse(http.StatusUnprocessableEntity, "the message does not say which run it is for")
	default:
		return id, nil
	}
}
