package httpcall

import (
	"errors"
	"fmt"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// ErrTooLarge means that a response's body is over the limit: see [MaxBody]. The
// request has had its effect, and is not retried.
var ErrTooLarge = errors.New("httpcall: the response is too large")

// maxErrorBody keeps a StatusError well inside what the engine records of an error.
const maxErrorBody = 64 << 10

// StatusError is a response that reports a failure. [errors.As] finds it, with
// the same fields, on replay too. Its text leaves out the body, which may echo
// the request.
type StatusError struct {
	Method string
	// Origin is the scheme, host and port of the request's URL.
	Origin     string
	StatusCode int
	// Body is the start of the body, up to 64 KiB. Truncated means that it is not the whole.
	Body      []byte
	Truncated bool
	// Header is as in [Response], with canonical names. It is not an [net/http.Header],
	// because the engine leaves that type out of the errors that it records.
	Header map[string][]string
}

// Error returns a text such as "POST https://api.example.com: 402 Payment Required".
func (e *StatusError) Error() string {
	return fmt.Sprintf("%s %s: %s", e.Method, e.Origin, httpwire.StatusText(e.StatusCode))
}

// unanswered marks the failure of a request that may have had its effect, so that
// an AtMostOnce step is not repeated unasked. It answers through Is, which the
// engine asks only while the error is live: the recorded failure of an ordinary
// step must not match ErrUnknownOutcome, since there is nothing to decide about it.
type unanswered struct{ err error }

func (e unanswered) Error() string        { return e.err.Error() }
func (e unanswered) Unwrap() error        { return e.err }
func (e unanswered) Is(target error) bool { return target == durable.ErrUnknownOutcome }
