package relay

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"github.com/durable/durable"
)

const apiPrefix = "/v2/"

// route is an operation of QStash's API. In its path, * stands for a segment, and a
// final ... for a destination. The first route that fits is taken.
type route struct {
	methods, path string
	// serve returns the answer, for JSON.
	serve func(*Relay, context.Context, *request) (any, error)
}

var routes = []route{
	{"POST", "publish/...", (*Relay).servePublish},
	{"POST", "enqueue/*/...", (*Relay).servePublish},
	{"POST", "batch", (*Relay).serveBatch},

	{"GET", "messages/*", (*Relay).getMessage},
	{"DELETE", "messages/*", (*Relay).cancelMessage},
	{"DELETE", "messages", (*Relay).cancelMessages},

	{"GET", "dlq", (*Relay).listDeadLetters},
	{"DELETE", "dlq", (*Relay).deleteDeadLetters},
	{"POST", "dlq/retry", (*Relay).retryDeadLetters},
	{"POST", "dlq/retry/*", (*Relay).retryDeadLetter},
	{"GET", "dlq/*", (*Relay).getDeadLetter},
	{"DELETE", "dlq/*", (*Relay).deleteDeadLetter},

	{"POST", "queues", (*Relay).setQueue},
	{"GET", "queues", (*Relay).listQueues},
	{"GET", "queues/*", (*Relay).getQueue},
	{"DELETE", "queues/*", (*Relay).deleteQueue},
	{"POST", "queues/*/pause", pausing(queueKind, (*durable.Engine).PauseQueue)},
	{"POST", "queues/*/resume", pausing(queueKind, (*durable.Engine).ResumeQueue)},

	{"GET", "flowControl", (*Relay).listFlows},
	{"GET", "flowControl/*", (*Relay).getFlow},
	{"POST", "flowControl/*/pause", pausing(flowKind, (*durable.Engine).PauseQueue)},
	{"POST", "flowControl/*/resume", pausing(flowKind, (*durable.Engine).ResumeQueue)},

	{"GET", "schedules", (*Relay).listSchedules},
	// The specification says POST, and the clients send PATCH.
	{"POST PATCH", "schedules/*/pause", pausing(scheduleKind, (*durable.Engine).PauseSchedule)},
	{"POST PATCH", "schedules/*/resume", pausing(scheduleKind, (*durable.Engine).ResumeSchedule)},
	{"GET", "schedules/*", (*Relay).getSchedule},
	{"DELETE", "schedules/*", (*Relay).deleteSchedule},
	{"POST", "schedules/...", (*Relay).setSchedule},
}

// lacking names the parts of QStash's API that the relay does not have, by their path.
var lacking = map[string]string{
	"topics": "URL groups", "logs": "logs", "events": "logs", "keys": "reading and rotating signing keys",
	"globalParallelism": "global parallelism", "workflows": "Upstash Workflow",
	"messages/*/retry":  "delivering a message ahead of its time",
	"flowControl/*/pin": "pinning flow control", "flowControl/*/unpin": "pinning flow control", "flowControl/*/resetRate": "resetting a rate",
}

// request is an authorized request, as a route sees it.
type request struct {
	*http.Request
	// name is the segment that * stood for, and target the destination as it was sent.
	name, target string
	// query lacks the token and the options, which are in header.
	query  string
	header http.Header
}

// status gives an answer another status than 200.
type status struct {
	code int
	body any
}

type nothing struct{}

// ServeHTTP answers the part of QStash's v2 API that the manual lists: publishing, batches,
// queues, flow control, messages, dead letters and schedules. A refusal is {"error"}. No
// answer holds the value of a stored header or query.
//
// Do not put the relay behind an [http.ServeMux], which redirects the "//" of a
// destination away. Give it a server of its own, or use [Relay.Wrap].
func (r *Relay) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := r.route(w, req)
	if err != nil {
		r.refusalOf(req.Context(), err).write(w)
		return
	}
	answer, ok := body.(status)
	if !ok {
		answer = status{http.StatusOK, body}
	}
	w.Header().Set("Cache-Control", "no-store")
	respond(w, answer.code, answer.body)
}

// Wrap returns a handler that shares a server between the relay and next, which may be
// an [http.ServeMux]. The relay gets the paths under /v2/publish/. It gets the rest of
// QStash's paths if the request has its token, or if next is a ServeMux without a
// pattern for them, so an application keeps its own routes under /v2/.
func (r *Relay) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if next == nil || r.claims(req, next) {
			r.ServeHTTP(w, req)
			return
		}
		next.ServeHTTP(w, req)
	})
}

func (r *Relay) claims(req *http.Request, next http.Handler) bool {
	path, isAPI := strings.CutPrefix(req.URL.Path, apiPrefix)
	first, _, _ := strings.Cut(path, "/")
	switch {
	case !isAPI, lacking[first] == "" && !slices.ContainsFunc(routes, func(rt route) bool { return strings.Split(rt.path, "/")[0] == first }):
		return false
	case strings.HasPrefix(path, "publish/"), r.authorized(req):
		return true
	}
	mux, isMux := next.(*http.ServeMux)
	if !isMux {
		return false
	}
	// A path that has a pattern only for another method is the application's too.
	for _, method := range append([]string{req.Method}, methods...) {
		probe := *req
		probe.Method = method
		if _, pattern := mux.Handler(&probe); pattern != "" {
			return false
		}
	}
	return true
}

// route reads no body without the token.
func (r *Relay) route(w http.ResponseWriter, req *http.Request) (any, error) {
	if !r.authorized(req) {
		w.Header().Set("WWW-Authenticate", "Bearer")
		return nil, refuse(http.StatusUnauthorized, "the token is missing or wrong; send it as Authorization: Bearer")
	}
	// RawPath is empty only if EscapedPath gives the path as it was sent.
	path, isAPI := strings.CutPrefix(cmp.Or(req.URL.RawPath, req.URL.EscapedPath()), apiPrefix)
	if !isAPI {
		return nil, refuse(http.StatusNotFound, "the relay serves QStash's API under %s, as in POST %[1]spublish/{destination URL}", apiPrefix)
	}
	var allowed []string
	for _, rt := range routes {
		name, target, fits := match(rt.path, path)
		if !fits {
			continue
		}
		if allowed = append(allowed, strings.Fields(rt.methods)...); slices.Contains(strings.Fields(rt.methods), req.Method) {
			c := &request{Request: req, name: name, target: target}
			c.query, _, c.header = splitQuery(req.URL.RawQuery)
			for name, values := range req.Header {
				c.header[name] = append(c.header[name], values...)
			}
			return rt.serve(r, req.Context(), c)
		}
	}
	if allowed = slices.Compact(slices.Sorted(slices.Values(allowed))); len(allowed) > 0 {
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return nil, refuse(http.StatusMethodNotAllowed, "this path takes %s; the method of a delivery is given as Upstash-Method", strings.Join(allowed, " or "))
	}
	first, _, _ := strings.Cut(path, "/")
	for pattern, feature := range lacking {
		if _, _, fits := match(pattern, path); fits || pattern == first {
			return nil, refuse(http.StatusNotFound, "not supported: %s (%s%s)", feature, apiPrefix, pattern)
		}
	}
	return nil, refuse(http.StatusNotFound, "not supported: this path under %s%.40s", apiPrefix, first)
}

// match fits an escaped path to that of a route.
func match(pattern, path string) (name, target string, ok bool) {
	for want := range strings.SplitSeq(pattern, "/") {
		if want == "..." {
			return name, path, path != ""
		}
		var segment string
		segment, path, _ = strings.Cut(path, "/")
		switch {
		case want == "*" && segment != "":
			name = decode(segment)
		case want != segment:
			return "", "", false
		}
	}
	return name, "", path == ""
}

func (r *Relay) authorized(req *http.Request) bool {
	// Comparing hashes hides the token's length too.
	right := func(token string) bool {
		sum := sha256.Sum256([]byte(strings.TrimSpace(token)))
		return subtle.ConstantTimeCompare(sum[:], r.token[:]) == 1
	}
	scheme, token, _ := strings.Cut(req.Header.Get("Authorization"), " ")
	_, inQuery, _ := splitQuery(req.URL.RawQuery)
	return right(token) && strings.EqualFold(scheme, "Bearer") || right(inQuery)
}

// refusalOf returns what the caller is told of an error.
func (r *Relay) refusalOf(ctx context.Context, err error) *refusal {
	if refused, ok := errors.AsType[*refusal](err); ok {
		return refused
	}
	switch {
	case errors.Is(err, ErrNotAllowed):
		return refuse(http.StatusForbidden, "%v", err)
	case errors.Is(err, durable.ErrInvalid):
		return refuse(http.StatusBadRequest, "%v", err)
	case ctx.Err() == nil:
		cmp.Or(r.log, slog.Default()).ErrorContext(ctx, "relay: a request failed in the store", "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "the store failed; send it again")
}

// A kind is something that the API names and the engine keeps.
type kind struct{ infix, noun string }

var (
	queueKind    = kind{":queue:", "queue"}
	flowKind     = kind{":flow:", "flow control key"}
	scheduleKind = kind{":", "schedule"}
)

// stored returns the engine's name for one of the relay's things. The prefix keeps the API
// away from the application's own queues and schedules, and from those of other relays.
func (r *Relay) stored(k kind, name string) string { return r.workflow.Name() + k.infix + name }

// missing returns the refusal of a name that is not stored.
func (k kind) missing(name string) error {
	return refuse(http.StatusNotFound, "there is no %s %.300q", k.noun, name)
}

func pausing(k kind, set func(*durable.Engine, context.Context, string) error) func(*Relay, context.Context, *request) (any, error) {
	return func(r *Relay, ctx context.Context, c *request) (any, error) {
		if k != flowKind && !plainName.MatchString(c.name) {
			return nil, badName(k.noun)
		}
		err := set(r.engine, ctx, r.stored(k, c.name))
		if errors.Is(err, durable.ErrNotFound) {
			err = k.missing(c.name)
		}
		return nothing{}, err
	}
}
