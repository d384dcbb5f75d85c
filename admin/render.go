package admin

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable/internal/addon/view"
)

//go:embed assets templates
var files embed.FS

// The system's own table of types is not used: on Windows it may call scripts text.
var assetTypes = map[string]string{
	".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml", ".json": "application/json",
}

func asset(name string) serveFunc {
	etag := sync.OnceValue(func() string {
		data, _ := files.ReadFile("assets/" + name) // Serving it reports the error.
		return fmt.Sprintf(`"%.8x"`, sha256.Sum256(data))
	})
	return func(_ *server, w http.ResponseWriter, r *http.Request) error {
		data, err := files.ReadFile("assets/" + name)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", assetTypes[path.Ext(name)])
		w.Header().Set("Cache-Control", "no-cache")
		w.Header().Set("Etag", etag())
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
		return nil
	}
}

// page is what the layout needs. The page's own template gets Data.
type page struct {
	Template, Title string
	// Section is the entry of the navigation that the page belongs to.
	Section string
	// Bare leaves the navigation out.
	Bare bool
	// Live is the seconds between updates, or zero for none.
	Live int
	Data any
	// Counts spares the navigation a second count, if the page has had one.
	Counts *tally

	Notice            string
	Failed, Approvals string
	SignedIn          bool
	Main              template.HTML
}

func (s *server) parseTemplates() (*template.Template, error) {
	return template.New("").Funcs(formats).Funcs(template.FuncMap{
		"writable": func() bool { return !s.readOnly },
		"canStart": func() bool { return !s.readOnly && len(s.workflows) > 0 },
	}).ParseFS(files, "templates/*.html")
}

// render writes nothing if it returns an error.
func (s *server) render(w http.ResponseWriter, status int, p page) error {
	t, err := s.templates()
	if err != nil {
		return err
	}
	var main, whole bytes.Buffer
	if err := t.ExecuteTemplate(&main, p.Template, p.Data); err != nil {
		return err
	}
	p.Main = template.HTML(main.String()) // It was escaped as it was executed.
	if err := t.ExecuteTemplate(&whole, "layout", p); err != nil {
		return err
	}
	write(w, status, "text/html; charset=utf-8", bytes.ToValidUTF8(whole.Bytes(), []byte("\uFFFD")))
	return nil
}

// approvalsCounted bounds the badge, since each prompt costs a read.
const approvalsCounted = 9

// show renders a page with the badges of its navigation. Those are a nicety, so a
// fault in reading them leaves them out.
func (s *server) show(w http.ResponseWriter, r *http.Request, p page) error {
	if p.Counts == nil {
		t, _ := s.counts.get(r.Context(), true)
		p.Counts = &t
	}
	if n := p.Counts.sum("", "", stuckStatuses...); n > 0 {
		p.Failed = number(n)
	}
	if prompts, more, _ := take(s.engine.Prompts(r.Context(), ""), approvalsCounted); more {
		p.Approvals = number(approvalsCounted) + "+"
	} else if len(prompts) > 0 {
		p.Approvals = number(len(prompts))
	}
	p.Notice, p.SignedIn = notice(pageQuery(r)), s.guard.token != "" && s.guard.hasSession(r)
	return s.render(w, http.StatusOK, p)
}

// pageQuery passes over unknown parameters, which chat programs add to links.
func pageQuery(r *http.Request) *query { return &query{Values: r.URL.Query()} }

// self returns the address of the page that q was given to, without its notice.
func (q *query) self(page string) string { return link(withQuery(page, q.Values), "done", "") }

type problemData struct {
	Title, Message, Back string
	// Action is set if a form was refused for something that was typed in it. The
	// form is offered again, so that nothing typed is lost.
	Action       string
	Typed, Fixed []field
}

type field struct{ Name, Label, Value string }

var typedFields = map[string]string{
	"input": "Input (JSON)", "payload": "Payload (JSON)", "output": "Result (JSON)", "name": "Signal", "run": "Run ID",
	"answer": "Answer", "reason": "Reason",
}

func (s *server) problemPage(w http.ResponseWriter, r *http.Request, t target, err error) {
	p := problemOf(err)
	if p.kind == unauthorized {
		next := "./"
		if r.Method == http.MethodGet {
			next = ownPage(withQuery(cmp.Or(t.page, "./"), r.URL.Query()), next)
		}
		err = s.signInPage(w, signInData{Next: next})
	} else {
		data := problemData{Title: http.StatusText(p.status), Message: p.message, Back: "./"}
		if len(r.PostForm) > 0 && t.route != nil && !t.route.public {
			data.refused(t.page, r.PostForm, p.kind)
		}
		err = s.render(w, p.status, page{Template: "problem", Title: data.Title, Data: data})
	}
	if err != nil {
		writeProblem(w, textSurface, errors.Join(p, err))
	}
}

func (d *problemData) refused(action string, form url.Values, k kind) {
	d.Title = "That was not done"
	if id := form.Get("id"); id != "" && k != notFound {
		d.Back = runLink(view.ID(view.ParseID(id)))
	}
	d.Back = ownPage(form.Get("back"), d.Back)
	for _, name := range slices.Sorted(maps.Keys(form)) {
		if f := (field{name, typedFields[name], form.Get(name)}); f.Label != "" {
			d.Action, d.Typed = action, append(d.Typed, f)
		} else {
			d.Fixed = append(d.Fixed, f)
		}
	}
}
