package relay

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/durable/durable/internal/addon/httpwire"
)

// refusal is the answer to a request that was not accepted. Its text is for the caller.
type refusal struct {
	status int
	text   string
}

func (r *refusal) Error() string { return r.text }

func refuse(status int, format string, args ...any) *refusal {
	return &refusal{status, fmt.Sprintf(format, args...)}
}

func (r *refusal) write(w http.ResponseWriter) {
	respond(w, r.status, map[string]string{"error": r.text})
}

// unavailable logs a failure whose details are not the caller's business.
func unavailable(log *slog.Logger, req *http.Request, err error) *refusal {
	if req.Context().Err() == nil {
		cmp.Or(log, slog.Default()).ErrorContext(req.Context(), "relay: a message could not be stored", "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "the message could not be stored; send it again")
}

func respond[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // A caller that has gone cannot be told.
}

// readBody reads a request's body, and none of one that declares itself too large.
func readBody(req *http.Request, limit int) (body []byte, refused *refusal) {
	var err error
	more := req.ContentLength > int64(limit)
	if !more && req.Body != nil {
		body, more, err = httpwire.ReadAtMost(req.Body, limit)
	}
	switch {
	case more:
		return nil, refuse(http.StatusRequestEntityTooLarge, "the body is over the limit of %d bytes", limit)
	case err != nil:
		return nil, refuse(http.StatusBadRequest, "the body broke off before its end")
	}
	return body, nil
}
