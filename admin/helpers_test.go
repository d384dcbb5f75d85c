package admin_test

import (
	"context"
	"encoding/json"
	"errors"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
	"github.com/durable/durable/internal/addon/view"
	"github.com/durable/durable/store/sqlite"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errOutage = errors.New("the ledger is down")

// client calls a handler in this process, as a program on the same machine would.
type client struct {
	t       testing.TB
	handler http.Handler
}

func request(method, path, body string, headers ...string) *http.Request {
	r := httptest.NewRequest(method, path, strings.NewReader(body))
	r.Host, r.RemoteAddr = "localhost:8080", "127.0.0.1:50000"
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return r
}

func (c client) do(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	c.handler.ServeHTTP(w, r)
	return w
}

func (c client) send(method, path, body string, headers ...string) *httptest.ResponseRecorder {
	return c.do(request(method, path, body, headers...))
}

func (c client) expect(status int, method, path, body string, headers ...string) string {
	c.t.Helper()
	w := c.send(method, path, body, headers...)
	require.Equal(c.t, status, w.Code, "%s %.200s: %.600s", method, path, readable(w.Body.String()))
	return w.Body.String()
}

func (c client) page(path string) string {
	c.t.Helper()
	return c.expect(http.StatusOK, "GET", path, "")
}

func (c client) submit(path string, pairs ...string) *httptest.ResponseRecorder {
	form := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	return c.send("POST", path, form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

var tags, spaces = regexp.MustCompile(`<[^>]*>`), regexp.MustCompile(`\s+`)

// readable returns the text of a page.
func readable(page string) string {
	return spaces.ReplaceAllString(html.UnescapeString(tags.ReplaceAllString(page, "")), " ")
}

func decode[T any](t testing.TB, body string) (v T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(body), &v))
	return v
}

func runPath(id string) string { return "/api/v1/runs/" + url.PathEscape(view.ID(id).String()) }

// job says what a run of the fixture's workflow does.
type job struct {
	Do    string `json:"do"`
	Text  string `json:"text"`
	Steps int    `json:"steps"`
}

type fixture struct {
	client
	engine   *durable.Engine
	workflow *durable.Workflow[job, string]
	mended   atomic.Bool
	prepared atomic.Int32
}

func newFixture(t *testing.T, opts ...admin.Option) *fixture {
	t.Helper()
	s, err := sqlite.Open(filepath.Join(t.TempDir(), "jobs.db"), sqlite.SyncNormal())
	require.NoError(t, err)
	f := &fixture{}
	f.engine, err = durable.New(s, durable.Logger(nil), durable.TaskDefaults(durable.Retries(0)))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, f.engine.Close()) })
	f.workflow = durable.NewWorkflow("job", f.execute)
	f.client = client{t, admin.Handler(f.engine, append(opts, admin.Workflows(f.workflow))...)}
	return f
}

func (f *fixture) execute(ctx context.Context, j job) (string, error) {
	for range max(j.Steps, 1) {
		if _, err := durable.Step(ctx, "prepare", func(context.Context) (string, error) { f.prepared.Add(1); return j.Text, nil }); err != nil {
			return "", err
		}
	}
	post := func(ctx context.Context) (string, error) {
		if f.mended.Load() {
			return "posted", nil
		}
		durable.Log(ctx).Warn("no answer", "host", "ledger")
		if j.Do == "doubt" {
			<-ctx.Done()
		}
		return "", errOutage
	}
	switch j.Do {
	case "fail":
		return durable.Step(ctx, "post", post)
	case "doubt":
		return durable.Step(ctx, "post", post, durable.AtMostOnce(), durable.Timeout(f.patience()))
	case "cope":
		if out, err := durable.Step(ctx, "post", post); err == nil {
			return out, nil
		}
		return durable.Step(ctx, "fall-back", func(context.Context) (string, error) { return "fell back", nil })
	case "flake":
		return durable.Step(ctx, "post", func(context.Context) (string, error) { return "", durable.RetryAfter(errOutage, time.Hour) }, durable.Retries(1))
	case "wait":
		return durable.NewSignal[string]("go").Wait(ctx)
	case "sleep":
		return "", durable.Sleep(ctx, 5*time.Hour+time.Minute)
	case "approve":
		return durable.Ask(ctx, "boss", "Ship it?", []string{"yes", "no", "two\nlines"})
	case "child":
		return f.workflow.Call(ctx, job{Do: "fail"}, durable.RunID("the-child"))
	case "once":
		return durable.Step(ctx, "wire", func(context.Context) (string, error) { return "wired", nil }, durable.AtMostOnce())
	case "owe":
		if f.mended.Load() {
			return "", errOutage
		}
		durable.Compensate(ctx, durable.NewTask("refund", func(context.Context, int) (int, error) { return 0, nil }), 5)
		return durable.NewSignal[string]("go").Wait(ctx)
	case "report":
		_, _ = durable.NewTask("post", func(ctx context.Context, _ int) (string, error) { return post(ctx) }).Map(ctx, []int{1}, durable.KeepGoing())
		return durable.Step(ctx, "summary", func(context.Context) (string, error) { return "summed", nil })
	case "panic":
		panic("out of ideas")
	default:
		return j.Text, nil
	}
}

// patience is a timeout that passes only while the outage lasts.
func (f *fixture) patience() time.Duration {
	if f.mended.Load() {
		return time.Hour
	}
	return time.Millisecond
}

// start takes a run as far as a worker can.
func (f *fixture) start(id string, j job, opts ...durable.RunOption) {
	f.t.Helper()
	_, err := f.workflow.Start(f.t.Context(), f.engine, j, append(opts, durable.RunID(id))...)
	require.NoError(f.t, err)
	f.drain()
}

func (f *fixture) drain() {
	f.t.Helper()
	require.NoError(f.t, f.engine.Drain(f.t.Context(), f.workflow))
}

// outcome executes what is due, and returns a run's status and output.
func (f *fixture) outcome(id string) string {
	f.t.Helper()
	f.drain()
	run, err := f.engine.Get(f.t.Context(), id)
	require.NoError(f.t, err)
	return strings.TrimSpace(string(run.Status) + " " + string(run.Output))
}
