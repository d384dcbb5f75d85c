package cli_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/durable/durable"
	"github.com/durable/durable/cli"
	"github.com/durable/durable/internal/addon/view"
)

func TestRunAgain(t *testing.T) {
	f := newFolder(t)
	f.write("broken", "")
	failed := decode[view.Run](f, f.exits(1, "shop run crawl --json --input", site("docs")).out)
	assert.Equal(t, "503 Service Unavailable", failed.Error.Cause)
	const other = `{"name":"docs","pages":1}`
	assert.Contains(t, f.exits(4, "shop run crawl --input", other).err, "--on-input-change reset")

	f.remove("broken")
	got := f.exits(0, "shop run crawl --input", site("docs"))
	assert.Equal(t, "15\n", got.out)
	assert.Contains(t, got.err, "crawl-docs: fetch: 5/5, 2 replayed")
	assert.Contains(t, f.exits(0, "shop run crawl --input", site("docs")).err, "nothing ran")
	assert.Equal(t, output{out: "15\n"}, f.exits(0, "shop run crawl --quiet --restart --input", site("docs")))
	assert.Equal(t, "1\n", f.ok("shop run crawl --on-input-change reset --input", other))
	assert.Equal(t, "1 2 3 4 5 1 2 3 4 5 1", f.effects())

	assert.Contains(t, f.exits(2, "shop run echo --id crawl-docs").err, "belongs to workflow")
	assert.Contains(t, f.exits(1, "shop run order --timeout 1ms").err, "timeout of 1ms")
}

func TestInput(t *testing.T) {
	f := newFolder(t)
	const text, want = "{\r\n  \"name\": \"Zoë 😀\",\r\n  \"n\": 9007199254740992\r\n}\r\n", `{"n":9007199254740992,"name":"Zoë 😀"}` + "\n"
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	require.NoError(t, err)
	f.write("in.json", wide)
	assert.Equal(t, want, f.ok("shop run echo --input @in.json"))
	f.stdin = strings.NewReader("\ufeff" + text)
	assert.Equal(t, want, f.ok("shop run echo --input -"))
	assert.Len(t, f.ids("durable runs"), 1, "the encoding is no part of the run's identity")

	f.stdin = nil
	f.write("empty.json", "\ufeff\r\n")
	for input, want := range map[string]string{
		`{"name":"a","pagse":1}`: `unknown field "pagse"`,
		`{"pages":"many"}`:       "pages",
		"{\n\"name\": }":         "line 2, column 9",
		"{name:a}":               "the shell may have taken them",
		"in.json":                "put @ before",
		"@missing.json":          `"missing.json"`,
		"@empty.json":            "it is empty",
		"-":                      "the standard input is not JSON: it is empty",
		"":                       "it is empty",
	} {
		assert.Contains(t, f.exits(2, "shop run crawl --input", input).err, want, input)
	}
}

func TestStart(t *testing.T) {
	f := newFolder(t)
	id := strings.TrimSpace(f.ok("shop start echo --input 1"))
	later := decode[view.Run](f, f.ok("shop start echo --delay 2d --priority 7 --queue-key ann --json"))
	assert.WithinDuration(t, time.Now().Add(48*time.Hour), later.Due, patience)
	assert.Equal(t, 7, later.Priority)
	assert.EqualValues(t, "ann", later.QueueKey)
	assert.Equal(t, 2999, decode[view.Run](f, f.ok("shop start echo --at 2999-06-01 --json")).Due.Year())

	f.ok("shop serve --drain")
	assert.Equal(t, []string{id}, f.ids("durable runs --status completed"))
	assert.Contains(t, f.exits(0, "shop start echo --input 1 --id", id).err, "already completed")
}

func TestManagedRunner(t *testing.T) {
	f := newFolder(t)
	var requests stream
	platform := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = requests.Write([]byte(r.Method + " " + r.URL.Path + " " + r.Header.Get("X-User-Token") + " " + string(body) + "\n"))
	}))
	defer platform.Close()
	f.env = []string{"WORKFLOW_ID=managed-1", "SERVER_BASE_URL=" + platform.URL, "SERVER_USER_TOKEN=s3cret"}

	assert.NotContains(t, f.exits(0, "shop run charge").err, "s3cret")
	assert.Contains(t, requests.String(), "POST /workflows/managed-1/tasks s3cret")
	assert.Contains(t, requests.String(), `PATCH /workflows/managed-1 s3cret {"status":"Completed"}`)
	assert.NotContains(t, requests.String(), "POST /workflows s3cret")
	assert.Equal(t, "mine\n", f.ok("shop start echo --id mine"))
}

func TestAppSettings(t *testing.T) {
	f := newFolder(t)
	var engine *durable.Engine
	var refusal error
	w := durable.NewWorkflow("nightly", func(ctx context.Context, _ string) (string, error) {
		run, err := engine.Get(ctx, durable.Info(ctx).RunID)
		return string(run.Status), err
	}, durable.RestartIfDone())
	started := 0
	app := cli.App{
		Name: "jobs", Version: "1.2.3", DB: f.path("default.db"), Workflows: []durable.ServeOption{w},
		Options: []durable.Option{durable.MaxPayload(20), durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.RunStarted {
				started++
			}
		})},
		Setup: func(_ context.Context, e *durable.Engine) error {
			engine = e
			return refusal
		},
	}
	run := func(code int, words string) string {
		var out stream
		require.Equal(t, code, app.Run(t.Context(), strings.Fields(words), nil, &out, &out), out.String())
		return out.String()
	}
	assert.Contains(t, run(0, "run nightly --id n"), `"running"`)
	assert.FileExists(t, f.path("default.db"))
	assert.Contains(t, run(0, "resume n"), "nothing ran")
	assert.Equal(t, 1, started, "resume restarts nothing")
	assert.Contains(t, run(2, `run nightly --input "longer-than-twenty-bytes"`), "20")
	assert.Contains(t, run(0, "--version"), "1.2.3 (durable ")
	assert.Contains(t, run(0, ""), "jobs [command]")
	assert.Equal(t, 0, app.Run(t.Context(), nil, nil, nil, nil))

	refusal = durable.ErrNotFound
	assert.Contains(t, run(5, "run nightly"), "setting up")
	run(0, "runs")

	var complaint stream
	assert.Equal(t, 5, app.Run(t.Context(), []string{"runs"}, nil, fullDisk{}, &complaint))
	assert.Equal(t, "Error: no space left\n", complaint.String())
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("no space left") }

func TestEndingTheContextEndsAReadOfTheInput(t *testing.T) {
	r, w := io.Pipe()
	defer w.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	go func() {
		_, _ = w.Write([]byte("{"))
		interrupt()
	}()
	app := cli.App{DB: ":memory:", Workflows: []durable.ServeOption{greet}}
	assert.Equal(t, 130, app.Run(ctx, []string{"run", "greet", "--input", "-"}, r, nil, nil))
}

func TestResumeAfterAnInputLostAField(t *testing.T) {
	type before struct{ Name, Colour string }
	type after struct{ Name string }
	db := filepath.Join(t.TempDir(), "jobs.db")
	run := func(w durable.AnyWorkflow, code int, words string) string {
		var out stream
		app := cli.App{Name: "jobs", DB: db, Workflows: []durable.ServeOption{w}}
		require.Equal(t, code, app.Run(t.Context(), strings.Fields(words), nil, &out, &out), out.String())
		return out.String()
	}
	old := durable.NewWorkflow("paint", func(context.Context, before) (string, error) { return "", errors.New("no paint") })
	current := durable.NewWorkflow("paint", func(_ context.Context, in after) (string, error) { return in.Name, nil })

	run(old, 1, `run paint --id p --input {"Name":"door","Colour":"red"}`)
	assert.Contains(t, run(current, 2, "resume p"), "\n  jobs retry p\n  jobs serve --drain\n")
	run(current, 0, "retry p")
	run(current, 0, "serve --drain")
	assert.Contains(t, run(current, 0, "resume p"), `"door"`)
}
