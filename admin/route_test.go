package admin_test

import (
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

var links = regexp.MustCompile(`(?:href|src)="([^"#][^"]*)"`)

// crawl follows every link from a page as a browser would resolve it, and returns the
// addresses that it reached.
func (c client) crawl(start string) map[string]bool {
	c.t.Helper()
	seen := map[string]bool{start: true}
	for queue := []string{start}; len(queue) > 0; queue = queue[1:] {
		base, err := url.Parse(queue[0])
		require.NoError(c.t, err)
		for _, m := range links.FindAllStringSubmatch(c.page(queue[0]), -1) {
			to, err := base.Parse(html.UnescapeString(m[1]))
			require.NoError(c.t, err)
			require.True(c.t, strings.HasPrefix(to.String(), start), "%s leaves the prefix", to)
			if !seen[to.RequestURI()] {
				seen[to.RequestURI()], queue = true, append(queue, to.RequestURI())
			}
		}
	}
	return seen
}

func TestItMountsUnderAnyPrefix(t *testing.T) {
	f := newFixture(t)
	f.start("a/../b", job{Do: "fail"})
	mount := func(prefix string, h http.Handler) {
		mux := http.NewServeMux()
		mux.Handle(prefix, h)
		c := client{t, mux}
		reached := c.crawl(prefix)
		for _, path := range []string{"app.css", "queues", "run?id=a%2F..%2Fb", "api/v1/runs/a%2F..%2Fb"} {
			assert.True(t, reached[prefix+path], "%s%s", prefix, path)
		}
		assert.Contains(t, c.page(prefix+"queues"), "<h1>Queues</h1>")
		assert.JSONEq(t, `{"queues": []}`, c.page(prefix+"api/v1/queues"))
		assert.Contains(t, c.page(prefix+"metrics"), "durable_runs")
		c.expect(404, "GET", prefix+"nope", "")
	}
	for _, prefix := range []string{"/", "/ops/my%20jobs/", "/run/", "/api/", "/api/v1/jobs/"} {
		mount(prefix, f.handler)
	}
	mount("/jobs/", http.StripPrefix("/jobs", f.handler))
	mount("/jobs/", http.StripPrefix("/jobs/", f.handler))
	mount("/api/v1/", http.StripPrefix("/api/v1", f.handler))
}

func TestTheFinalSlashIsAdded(t *testing.T) {
	f := newFixture(t)
	w := client{t, http.StripPrefix("/ops/jobs", f.handler)}.send("GET", "/ops/jobs?status=failed", "")
	assert.Equal(t, "./jobs/?status=failed", w.Header().Get("Location"))
}

func TestAnyBytesAreAnID(t *testing.T) {
	f := newFixture(t)
	mux := http.NewServeMux()
	mux.Handle("/", f.handler)
	f.handler = mux
	for _, id := range []string{
		"a/b", "/", "//a//", ".", "..", "../..", "a?b=c&d#e", "100%", "%2F", "a+b c", " padded ", "api", "api/v1/runs", "metrics", "x/retry",
		`<script>alert("x")</script>`, `"><img src=x>`, "{{.}}", "日本語", "\xff\xfe", "nul\x00", "two\r\nlines", "bytes:%41", "\u202Egpj.exe",
		strings.Repeat("\xff", 4096),
	} {
		f.start(id, job{Do: "fail"})
		spelled := view.ID(id).String()
		assert.Equal(t, view.ID(id), decode[listing](t, f.page("/api/v1/runs?limit=1")).Runs[0].ID)
		assert.Equal(t, view.ID(id), decode[view.Run](t, f.page(runPath(id))).ID)
		assert.Equal(t, []string{id}, f.all("/api/v1/runs?prefix="+url.QueryEscape(spelled)))

		for _, path := range []string{"/", "/failed", "/?prefix=" + url.QueryEscape(spelled), "/run?id=" + url.QueryEscape(spelled)} {
			page := f.page(path)
			assert.True(t, utf8.ValidString(page))
			assert.Contains(t, readable(page), strings.TrimSpace(spelled[:min(len(spelled), 100)]))
			assert.NotContains(t, page, "<script>")
			assert.NotContains(t, page, "<img src=x")
		}
		w := f.submit("/retry", "id", spelled)
		require.Equal(t, 303, w.Code, spelled)
		assert.Contains(t, f.page("/"+w.Header().Get("Location")), "Pending")
		f.expect(204, "DELETE", runPath(id), "")
		_, err := f.engine.Get(t.Context(), id)
		assert.ErrorIs(t, err, durable.ErrNotFound)
	}
}

func TestAssetsAreRevalidated(t *testing.T) {
	f := newFixture(t)
	w := f.send("GET", "/app.js", "")
	assert.Equal(t, "text/javascript; charset=utf-8", w.Header().Get("Content-Type"))
	f.expect(304, "GET", "/app.js", "", "If-None-Match", w.Header().Get("Etag"))
	f.expect(200, "GET", "/app.css", "", "If-None-Match", w.Header().Get("Etag"))
	f.expect(200, "HEAD", "/", "")
}
