package httpwire

import (
	"net/http"
	"strings"
)

// Once returns a transport that keeps net/http from sending a request again by
// itself. [http.Transport] does that when a reused connection breaks and the request
// has an Idempotency-Key, which would repeat a POST behind the back of the engine's
// count of attempts, of a queue's rate and of AtMostOnce. A nil next stands for
// [http.DefaultTransport].
func Once(next http.RoundTripper) http.RoundTripper { return once{next} }

type once struct{ next http.RoundTripper }

func (t once) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.GetBody = nil
	// A request without a body needs no GetBody to be sent again. net/http looks
	// for the header under its canonical name alone, and servers ignore the case.
	if key, ok := req.Header[IdempotencyKey]; ok && req.ContentLength == 0 && req.Method != http.MethodGet && req.Method != http.MethodHead {
		delete(req.Header, IdempotencyKey)
		req.Header[strings.ToLower(IdempotencyKey)] = key
	}
	if t.next == nil {
		return http.DefaultTransport.RoundTrip(req)
	}
	return t.next.RoundTrip(req)
}
