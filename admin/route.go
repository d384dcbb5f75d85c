package admin

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/durable/durable/internal/addon/view"
)

// surface is who reads an answer, which decides the form of an error.
type surface int

const (
	pageSurface surface = iota
	apiSurface
	textSurface
)

type serveFunc func(*server, http.ResponseWriter, *http.Request) error

type route struct {
	method, path string
	serve        serveFunc
	// public routes show nothing of the engine's, and need no token.
	public bool
}

func get(path string, serve serveFunc) route {
	return route{method: http.MethodGet, path: path, serve: serve}
}

func post(path string, serve serveFunc) route {
	return route{method: http.MethodPost, path: path, serve: serve}
}

func del(path string, serve serveFunc) route {
	return route{method: http.MethodDelete, path: path, serve: serve}
}

func public(r route) route {
	r.public = true
	return r
}

// apiRoutes are below api/v1/.
var apiRoutes = []route{
	get("openapi.json", asset("openapi.json")),
	get("runs", reply((*server).apiRuns)),
	post("runs", (*server).apiStart),
	get("runs/{id}", reply((*server).apiRun)),
	del("runs/{id}", command((*server).deleteRun)),
	get("runs/{id}/steps", reply((*server).apiSteps)),
	get("runs/{id}/steps/{seq}", reply((*server).apiStep)),
	get("runs/{id}/steps/{seq}/output", reply((*server).apiStepOutput)),
	get("runs/{id}/export", (*server).apiExport),
	post("runs/{id}/retry", command((*server).retry)),
	post("runs/{id}/rewind", command((*server).rewind)),
	post("runs/{id}/cancel", command((*server).cancel)),
	post("runs/{id}/signal", command((*server).signal)),
	post("runs/{id}/answer", command((*server).answer)),
	post("retry", reply((*server).apiRetryAll)),
	get("prompts", reply((*server).apiPrompts)),
	get("queues", reply((*server).apiQueues)),
	post("queues/{id}/pause", command((*server).pauseQueue)),
	post("queues/{id}/resume", command((*server).resumeQueue)),
	get("schedules", reply((*server).apiSchedules)),
	del("schedules/{id}", command((*server).deleteSchedule)),
	get("stats", reply((*server).apiStats)),
	get("workflows", reply((*server).apiWorkflows)),
}

// pageRoutes are all one segment long, and take IDs in the query. So their links
// are relative without knowing the prefix, even behind a proxy that rewrites it, and
// nothing on the way can tidy the slashes and dots out of an ID.
var pageRoutes = []route{
	get("", (*server).runsPage),
	get("run", (*server).runPage),
	get("step", (*server).stepPage),
	get("export", (*server).exportPage),
	get("failed", (*server).failedPage),
	get("approvals", (*server).approvalsPage),
	get("queues", (*server).queuesPage),
	get("schedules", (*server).schedulesPage),
	get("start", (*server).startPage),
	get("metrics", (*server).metrics),

	post("start", form((*server).startForm)),
	post("retry", form((*server).retryForm)),
	post("retry-all", form((*server).retryAllForm)),
	post("rewind", form((*server).rewindForm)),
	post("cancel", form((*server).cancelForm)),
	post("signal", form((*server).signalForm)),
	post("answer", form((*server).answerForm)),
	post("delete", form(plainForm((*server).deleteRun, "./", "deleted"))),
	post("pause", form(plainForm((*server).pauseQueue, "queues", "paused"))),
	post("resume", form(plainForm((*server).resumeQueue, "queues", "resumed"))),
	post("forget", form(plainForm((*server).deleteSchedule, "schedules", "forgotten"))),

	public(post("sign-in", (*server).signIn)),
	public(post("sign-out", (*server).signOut)),
	public(get("app.css", asset("app.css"))),
	public(get("app.js", asset("app.js"))),
	public(get("icon.svg", asset("icon.svg"))),
}

// target is what a request asks for. Without a route, allow has the methods that
// the address does take.
type target struct {
	surface surface
	route   *route
	allow   string
	// page is the last segment of the path.
	page string
}

// locate reads the path from its end, because the prefix is not known. It sets the
// request's path values.
func locate(r *http.Request) target {
	segments := strings.Split(escapedPath(r.URL), "/")
	last := len(segments) - 1
	page := match(r, pageRoutes, segments[last:])
	if page.page = segments[last]; page.page == "metrics" {
		page.surface = textSurface
	}
	for i := last - 1; i >= 0; i-- {
		if segments[i] != "api" || segments[i+1] != "v1" {
			continue
		}
		rest := segments[i+2:]
		api := match(r, apiRoutes, rest)
		api.surface = apiSurface
		// Under a prefix such as /api/v1/jobs/, this is a page after all.
		if page.allow != "" && len(rest) > 1 && !slices.ContainsFunc(apiRoutes, func(a route) bool { return a.path == rest[0] }) {
			return page
		}
		return api
	}
	return page
}

// escapedPath keeps an escaped slash apart from a real one even where the client
// left other characters bare, which makes [url.URL.EscapedPath] give up.
func escapedPath(u *url.URL) string {
	if path, err := url.PathUnescape(u.RawPath); err == nil && u.RawPath != "" && path == u.Path {
		return u.RawPath
	}
	return u.EscapedPath()
}

func match(r *http.Request, routes []route, segments []string) (t target) {
	var allow []string
	for i := range routes {
		pattern := strings.Split(routes[i].path, "/")
		if !slices.EqualFunc(pattern, segments, func(p, s string) bool { return p == s || s != "" && strings.HasPrefix(p, "{") }) {
			continue
		}
		method := routes[i].method
		if allow = append(allow, method); method != r.Method && (method != http.MethodGet || r.Method != http.MethodHead) {
			continue
		}
		t.route = &routes[i]
		for j, p := range pattern {
			if value, err := url.PathUnescape(segments[j]); err == nil && strings.HasPrefix(p, "{") {
				r.SetPathValue(strings.Trim(p, "{}"), view.ParseID(value))
			}
		}
	}
	t.allow = strings.Join(allow, ", ")
	return t
}

// slashed returns where to send a browser that asked for the dashboard without its
// final slash, as [http.StripPrefix] lets it, or "". Relative links need the slash.
func slashed(r *http.Request) string {
	asked, err := url.ParseRequestURI(r.RequestURI)
	if r.URL.Path != "" || err != nil || asked.Path == "" || strings.HasSuffix(asked.Path, "/") {
		return ""
	}
	path := asked.EscapedPath()
	to := "." + path[strings.LastIndexByte(path, '/'):] + "/"
	if r.URL.RawQuery != "" {
		to += "?" + r.URL.RawQuery
	}
	return to
}

// redirect leaves the address relative. [http.Redirect] would resolve it against a
// path whose prefix may have been stripped.
func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}
