package admin_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/admin"
)

const secret = "correct-horse-battery"

var (
	reads   = []string{"/", "/run?id=r", "/failed", "/metrics", "/api/v1/runs", "/api/v1/openapi.json"}
	changes = []string{
		"POST /api/v1/runs", "DELETE /api/v1/runs/r", "POST /api/v1/runs/r/retry", "POST /api/v1/runs/r/rewind", "POST /api/v1/runs/r/cancel",
		"POST /api/v1/runs/r/signal", "POST /api/v1/runs/r/answer", "POST /api/v1/retry", "POST /api/v1/queues/q/pause",
		"POST /api/v1/queues/q/resume", "DELETE /api/v1/schedules/s", "POST /start", "POST /retry", "POST /retry-all", "POST /rewind",
		"POST /cancel", "POST /signal", "POST /answer", "POST /delete", "POST /pause", "POST /resume", "POST /forget",
	}
)

func TestWhoIsAnswered(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{})
	const near, far = "127.0.0.1:5000", "192.0.2.7:5000"
	token, named := admin.Token(secret), admin.AllowHosts("Jobs.Example.com:443")
	bearer := []string{"Authorization", "Bearer " + secret}
	for name, c := range map[string]struct {
		opts       []admin.Option
		peer, host string
		headers    []string
		want       int
	}{
		"localhost":                  {nil, near, "LocalHost:80", nil, 200},
		"IPv6 loopback":              {nil, "[::1]:5000", "[::1]:80", nil, 200},
		"mapped loopback":            {nil, "[::ffff:127.0.0.1]:5000", "127.0.0.1", nil, 200},
		"another machine":            {nil, far, "localhost", nil, 403},
		"an unknown peer":            {nil, "", "localhost", nil, 403},
		"an empty token":             {[]admin.Option{admin.Token("")}, far, "localhost", []string{"Authorization", "Bearer "}, 403},
		"a blank token":              {[]admin.Option{admin.Token(" ")}, far, "localhost", []string{"Authorization", "Bearer "}, 401},
		"a rebound name":             {nil, near, "other.example:80", nil, 403},
		"a name like localhost":      {nil, near, "localhost.other.example", nil, 403},
		"a public address":           {nil, near, "192.0.2.1", nil, 403},
		"no host":                    {nil, near, "", nil, 403},
		"a local proxy":              {nil, near, "localhost", []string{"X-Forwarded-For", "192.0.2.7"}, 403},
		"an allowed name":            {[]admin.Option{named}, near, "jobs.example.com.:8080", nil, 200},
		"an allowed name from afar":  {[]admin.Option{named}, far, "jobs.example.com", nil, 403},
		"a token from afar":          {[]admin.Option{token}, far, "any.example", bearer, 200},
		"a token through a proxy":    {[]admin.Option{token, named}, near, "jobs.example.com", append([]string{"Via", "1.1 proxy"}, bearer...), 200},
		"a token and an address":     {[]admin.Option{token, named}, far, "192.0.2.1:80", bearer, 200},
		"a token and another name":   {[]admin.Option{token, named}, far, "any.example", bearer, 403},
		"a token read from a file":   {[]admin.Option{admin.Token(secret + "\r\n")}, far, "localhost", bearer, 200},
		"no token, even on loopback": {[]admin.Option{token}, near, "localhost", nil, 401},
		"a wrong token":              {[]admin.Option{token}, far, "localhost", []string{"Authorization", "Bearer " + secret + "x"}, 401},
	} {
		h := client{t, admin.Handler(f.engine, c.opts...)}
		for _, path := range reads {
			r := request("GET", path, "", c.headers...)
			r.RemoteAddr, r.Host = c.peer, c.host
			w := h.do(r)
			assert.Equal(t, c.want, w.Code, "%s: %s", name, path)
			assert.NotContains(t, w.Body.String(), secret)
			assert.Contains(t, w.Header().Get("Content-Security-Policy"), "default-src 'none'")
		}
	}
}

func TestChangesAreGuarded(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "fail"})
	for name, c := range map[string]struct {
		opt     admin.Option
		headers []string
		want    int
	}{
		"no token":       {admin.Token(secret), nil, 401},
		"read-only":      {admin.ReadOnly(), nil, 403},
		"another site":   {nil, []string{"Sec-Fetch-Site", "cross-site"}, 403},
		"another port":   {nil, []string{"Sec-Fetch-Site", "same-site"}, 403},
		"an old browser": {nil, []string{"Origin", "http://localhost:9999"}, 403},
		"a sandbox":      {nil, []string{"Origin", "null"}, 403},
	} {
		h := client{t, admin.Handler(f.engine, c.opt)}
		for _, change := range changes {
			method, path, _ := strings.Cut(change, " ")
			w := h.send(method, path, "id=r&step=", append(c.headers, "Content-Type", "application/x-www-form-urlencoded")...)
			assert.Equal(t, c.want, w.Code, "%s: %s", name, change)
		}
	}
	assert.Contains(t, f.page("/api/v1/runs/r"), `"status":"failed"`)
	f.expect(204, "POST", "/api/v1/runs/r/retry", "", "Origin", "http://localhost:8080")
}

func TestReadOnlyPagesHaveNoControls(t *testing.T) {
	f := newFixture(t, admin.ReadOnly())
	for _, do := range []string{"fail", "doubt", "wait", "approve"} {
		f.start(do, job{Do: do})
	}
	for _, path := range []string{"", "failed", "approvals", "start", "run?id=fail", "run?id=doubt", "run?id=wait", "run?id=approve", "step?id=fail&seq=1"} {
		page := f.page("/" + path)
		assert.NotContains(t, page, `method="post"`, path)
		assert.Contains(t, page, "Read-only", path)
	}
}

func TestABodyIsOneMebibyteAtMost(t *testing.T) {
	f := newFixture(t)
	padded := func(size int) string {
		return `{"workflow": "job"}` + strings.Repeat(" ", size-len(`{"workflow": "job"}`))
	}
	f.expect(202, "POST", "/api/v1/runs", padded(1<<20))
	assert.Contains(t, f.expect(413, "POST", "/api/v1/runs", padded(1<<20+1)), "1 MiB")

	for _, path := range []string{"/api/v1/runs", "/start", "/sign-in"} {
		r := request("POST", path, "", "Content-Type", "application/x-www-form-urlencoded")
		body := strings.NewReader(padded(8 << 20))
		r.Body, r.ContentLength = io.NopCloser(body), -1
		assert.Equal(t, 413, f.do(r).Code, path)
		assert.Greater(t, body.Len(), 6<<20, "the rest is not read")
	}
}

func TestASessionLastsAWeekAndEndsWithItsToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, admin.Token(secret))
		assert.Contains(t, f.expect(401, "GET", "/run?id=a%2Fb", ""), `name="next" value="run?id=a%2Fb"`)
		f.expect(200, "GET", "/app.css", "")
		wrong := f.submit("/sign-in", "token", "a guess")
		assert.Equal(t, 401, wrong.Code)
		assert.Empty(t, wrong.Header().Get("Set-Cookie"))
		assert.NotContains(t, wrong.Body.String(), "a guess")

		w := f.submit("/sign-in", "token", secret, "next", "run?id=a%2Fb")
		assert.Equal(t, "run?id=a%2Fb", w.Header().Get("Location"))
		cookie, err := http.ParseSetCookie(w.Header().Get("Set-Cookie"))
		require.NoError(t, err)
		assert.True(t, cookie.HttpOnly)
		assert.NotContains(t, cookie.String(), secret)
		session := cookie.Name + "=" + cookie.Value

		f.expect(200, "GET", "/api/v1/runs", "", "Cookie", session)
		f.expect(401, "GET", "/", "", "Cookie", cookie.Name+"=9"+cookie.Value)
		client{t, admin.Handler(f.engine, admin.Token(secret))}.expect(200, "GET", "/", "", "Cookie", session)
		client{t, admin.Handler(f.engine, admin.Token("changed"))}.expect(401, "GET", "/", "", "Cookie", session)
		time.Sleep(7*24*time.Hour - time.Minute)
		f.expect(200, "GET", "/", "", "Cookie", session)
		time.Sleep(time.Minute)
		f.expect(401, "GET", "/", "", "Cookie", session)
	})
}

func TestTheCookieIsSecureOverTLS(t *testing.T) {
	f := newFixture(t, admin.Token(secret))
	assert.Contains(t, f.submit("https://localhost/sign-in", "token", secret).Header().Get("Set-Cookie"), "Secure")
	assert.NotContains(t, f.submit("/sign-in", "token", secret).Header().Get("Set-Cookie"), "Secure")
}

func TestAFormLeadsOnlyToTheDashboard(t *testing.T) {
	f := newFixture(t, admin.Token(secret))
	for _, next := range []string{"https://other.example/", "//other.example", `/\other.example`, "javascript:alert(1)", "../up", "failed\r\nX: y", ""} {
		assert.Equal(t, "./", f.submit("/sign-in", "token", secret, "next", next).Header().Get("Location"), next)
	}
}
