package relay

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/durable/durable"
)

const publishPath = "/v2/publish/"

// ServeHTTP answers POST /v2/publish/{destination URL}, as QStash does: with 200 and
// a [Receipt] once the message is stored, 202 for a repeat, and otherwise {"error"}.
//
// Do not put the relay behind an [http.ServeMux], which redirects the "//" of the
// destination away. Give it a server of its own, or use [Relay.Wrap].
func (r *Relay) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	m, refused := r.read(w, req)
	if refused != nil {
		refused.write(w)
		return
	}
	switch receipt, err := r.publish(req.Context(), m, rand.Text()); {
	case errors.Is(err, ErrNotAllowed):
		refuse(http.StatusForbidden, "%v", err).write(w)
	case errors.Is(err, durable.ErrInvalid):
		refuse(http.StatusBadRequest, "%v", err).write(w)
	case err != nil:
		unavailable(r.log, req, err).write(w)
	case receipt.Deduplicated:
		respond(w, http.StatusAccepted, receipt)
	default:
		respond(w, http.StatusOK, receipt)
	}
}

// Wrap returns a handler that gives the relay the paths under /v2/publish/, and
// next all others. It is how the relay shares a server with an [http.ServeMux].
func (r *Relay) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if next == nil || strings.HasPrefix(req.URL.Path, publishPath) {
			r.ServeHTTP(w, req)
			return
		}
		next.ServeHTTP(w, req)
	})
}

// read returns the message that a request publishes. It reads no body without the token.
func (r *Relay) read(w http.ResponseWriter, req *http.Request) (m Message, refused *refusal) {
	// RawPath is empty only if EscapedPath gives the path as it was sent.
	target, isPublish := strings.CutPrefix(cmp.Or(req.URL.RawPath, req.URL.EscapedPath()), publishPath)
	switch {
	case !r.authorized(req):
		w.Header().Set("WWW-Authenticate", "Bearer")
		return m, refuse(http.StatusUnauthorized, "the token is missing or wrong; send it as Authorization: Bearer")
	case !isPublish:
		return m, refuse(http.StatusNotFound, "the relay serves only POST %s{destination URL}", publishPath)
	case req.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		return m, refuse(http.StatusMethodNotAllowed, "publish with POST, and give the delivery's method as Upstash-Method")
	}
	if m, refused = parseOptions(req.Header); refused != nil {
		return m, refused
	}
	if m.URL, refused = parseTarget(target, req.URL); refused != nil {
		return m, refused
	}
	m.Body, refused = readBody(req, r.maxBody)
	return m, refused
}

func (r *Relay) authorized(req *http.Request) bool {
	scheme, token, _ := strings.Cut(req.Header.Get("Authorization"), " ")
	// Comparing hashes hides the token's length too.
	sum := sha256.Sum256([]byte(strings.TrimSpace(token)))
	return subtle.ConstantTimeCompare(sum[:], r.token[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}

// parseTarget returns the destination: the rest of the path, and the request's query.
func parseTarget(target string, u *url.URL) (string, *refusal) {
	scheme, rest, found := strings.Cut(target, ":")
	switch lower := strings.ToLower(target); {
	case strings.HasPrefix(lower, "http%3a"), strings.HasPrefix(lower, "https%3a"):
		target = decode(target) // A generated client escapes the whole URL.
	case !found:
		return "", refuse(http.StatusBadRequest, "the destination must be a URL that starts with http:// or https://; URL groups are not supported")
	case strings.HasPrefix(strings.ToLower(scheme), "http") && strings.HasPrefix(rest, "/") && !strings.HasPrefix(rest, "//"):
		return "", refuse(http.StatusBadRequest, `the destination has lost a slash of its "//" on the way; `+
			"mount the relay with Relay.Wrap and not on an http.ServeMux, and keep proxies from merging slashes")
	}
	if u.RawQuery != "" || u.ForceQuery {
		target += "?" + u.RawQuery
	}
	return target, nil
}
