package admin

import (
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"reflect"
	"sync"

	"github.com/durable/durable"
)

const (
	maxBody = 1 << 20

	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

type server struct {
	engine    *durable.Engine
	guard     *guard
	readOnly  bool
	workflows map[string]durable.AnyWorkflow
	counts    *counts
	templates func() (*template.Template, error)
	// fault is what was wrong with the arguments of Handler.
	fault error
}

func newServer(engine *durable.Engine, c config) *server {
	s := &server{engine: engine, readOnly: c.readOnly, workflows: map[string]durable.AnyWorkflow{}, counts: newCounts(engine.Stats)}
	s.templates = sync.OnceValues(s.parseTemplates)
	s.guard, s.fault = newGuard(c.token, c.hosts)
	if engine == nil {
		s.fault = errors.New("admin: the engine is nil; give Handler one from durable.Open")
	}
	for _, w := range c.workflows {
		if w == nil || reflect.ValueOf(w).IsZero() {
			s.fault = errors.New("admin: a workflow is nil; give Workflows values from durable.NewWorkflow")
			continue
		}
		if other, ok := s.workflows[w.Name()]; ok && other != w {
			s.fault = fmt.Errorf("admin: two workflows are named %q; rename one, or give Workflows only one", w.Name())
		}
		s.workflows[w.Name()] = w
	}
	return s
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	// With no-referrer, a browser would post our own forms with the origin "null".
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")

	// Path values and a limited body are set on a copy: the request is the caller's.
	r = r.Clone(r.Context())
	t := locate(r)
	if err := s.guard.admit(r); err != nil {
		// The pages' styles are refused too, so there is no use in a page.
		writeProblem(w, t.surface, err)
		return
	}
	if to := slashed(r); to != "" {
		redirect(w, to)
		return
	}
	err := s.serve(w, r, t)
	switch {
	case err == nil:
	case t.surface == pageSurface:
		s.problemPage(w, r, t, err)
	default:
		writeProblem(w, t.surface, err)
	}
}

func (s *server) serve(w http.ResponseWriter, r *http.Request, t target) error {
	if t.route == nil || !t.route.public {
		if err := s.guard.authorize(r); err != nil {
			w.Header().Set("WWW-Authenticate", `Bearer realm="durable"`)
			return err
		}
		if s.fault != nil {
			return s.fault
		}
	}
	switch {
	case t.route == nil && t.allow != "":
		w.Header().Set("Allow", t.allow)
		return refuse(methodNotAllowed, "this address does not take %.20s; use %s", r.Method, t.allow)
	case t.route == nil && t.surface == apiSurface:
		return refuse(notFound, "the API has no such address; see api/v1/openapi.json, and percent-encode a run's ID")
	case t.route == nil:
		return refuse(notFound, "there is no such page; the dashboard's own address ends with a slash")
	case s.readOnly && t.route.method != http.MethodGet && !t.route.public:
		return refuse(readOnly, "this dashboard and its API are read-only")
	case r.ContentLength > maxBody:
		return &http.MaxBytesError{Limit: maxBody}
	}
	if r.Body == nil {
		r.Body = http.NoBody
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	return t.route.serve(s, w, r)
}
