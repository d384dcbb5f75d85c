package admin

import (
	"cmp"
	"mime"
	"net/http"
	"strings"
	"unicode"

	"github.com/durable/durable/internal/addon/export"
	"github.com/durable/durable/internal/addon/view"
)

var exportParams = []string{"loop", "task", "failed", "format"}

func (s *server) apiExport(w http.ResponseWriter, r *http.Request) error {
	return s.export(w, r, r.PathValue("id"), strictQuery(r, exportParams...))
}

// exportPage is the download of the run's page, whose faults are shown as a page.
func (s *server) exportPage(w http.ResponseWriter, r *http.Request) error {
	q := pageQuery(r)
	return s.export(w, r, q.id("id"), q)
}

func (s *server) export(w http.ResponseWriter, r *http.Request, id string, q *query) error {
	req := export.Request{RunID: id, Loop: q.id("loop"), Task: q.id("task"), Failed: q.flag("failed"), Format: cmp.Or(q.Get("format"), export.JSONLines)}
	if q.err != nil {
		return q.err
	}
	x, err := export.Prepare(r.Context(), s.engine, req)
	if err != nil {
		return err
	}
	contentType, extension := "text/csv; charset=utf-8; header=present", ".csv"
	if req.Format == export.JSONLines {
		contentType, extension = "application/x-ndjson", ".jsonl"
	}
	body := &download{w: w, contentType: contentType, name: fileName(req) + extension}
	if r.Method != http.MethodHead {
		_, err = x.Write(r.Context(), body)
	}
	switch {
	case err == nil:
		body.begin()
	case body.begun:
		// Only a broken connection tells the client that it does not have the whole.
		panic(http.ErrAbortHandler)
	}
	return err
}

// download sends its headers with its first bytes. Until then, an error can take its place.
type download struct {
	w                 http.ResponseWriter
	contentType, name string
	begun             bool
}

func (d *download) begin() {
	if !d.begun {
		d.begun = true
		d.w.Header().Set("Content-Type", d.contentType)
		d.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": d.name}))
	}
}

func (d *download) Write(data []byte) (int, error) {
	d.begin()
	return d.w.Write(data)
}

// fileName keeps only letters and digits, which every file system takes.
func fileName(req export.Request) string {
	words := strings.FieldsFunc(clip(120, view.ID(req.RunID+" "+req.Loop+" "+req.Task).String()), func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r)
	})
	if req.Failed {
		return strings.Join(append(words, "failures"), "-")
	}
	return strings.Join(append(words, "results"), "-")
}
