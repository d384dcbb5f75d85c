package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/durable/durable"
)

// kind is a class of error: its HTTP status, and the code that programs test for.
type kind struct {
	status int
	code   string
}

var (
	invalid          = kind{http.StatusBadRequest, "invalid"}
	unauthorized     = kind{http.StatusUnauthorized, "unauthorized"}
	forbidden        = kind{http.StatusForbidden, "forbidden"}
	readOnly         = kind{http.StatusForbidden, "read_only"}
	notFound         = kind{http.StatusNotFound, "not_found"}
	methodNotAllowed = kind{http.StatusMethodNotAllowed, "method_not_allowed"}
	tooLarge         = kind{http.StatusRequestEntityTooLarge, "too_large"}
	internal         = kind{http.StatusInternalServerError, "internal"}
	unavailable      = kind{http.StatusServiceUnavailable, "unavailable"}
)

var engineKinds = []struct {
	err error
	kind
}{
	{durable.ErrNotFound, notFound},
	{durable.ErrFinished, kind{http.StatusConflict, "finished"}},
	{durable.ErrRunning, kind{http.StatusConflict, "running"}},
	{durable.ErrInputChanged, kind{http.StatusConflict, "input_changed"}},
	{durable.ErrInvalid, invalid},
	{errors.ErrUnsupported, kind{http.StatusNotImplemented, "unsupported"}},
	{durable.ErrClosed, unavailable},
	{context.Canceled, unavailable},
	{context.DeadlineExceeded, unavailable},
}

// problem is an error as a client is told it.
type problem struct {
	kind
	message string
}

func (p *problem) Error() string { return p.message }

func refuse(k kind, format string, args ...any) error {
	return &problem{k, fmt.Sprintf(format, args...)}
}

func problemOf(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return &problem{tooLarge, "the request's body is over the limit of 1 MiB; send a reference to large data instead"}
	}
	for _, k := range engineKinds {
		if errors.Is(err, k.err) {
			return &problem{k.kind, err.Error()}
		}
	}
	return &problem{internal, err.Error()}
}

func writeProblem(w http.ResponseWriter, to surface, err error) {
	p := problemOf(err)
	body := map[string]map[string]string{"error": {"code": p.code, "message": p.message}}
	if to != apiSurface || writeJSON(w, p.status, body) != nil {
		http.Error(w, p.message, p.status)
	}
}
