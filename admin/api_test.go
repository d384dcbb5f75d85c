package admin_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
	"github.com/durable/durable/internal/addon/view"
)

type listing struct {
	Runs    []view.Run
	Steps   []view.Step
	Prompts []view.Prompt
	Next    string
}

// all follows a listing to its end, and returns the ID or name of each record.
func (f *fixture) all(path string) (names []string) {
	f.t.Helper()
	for after := ""; ; {
		page := decode[listing](f.t, f.page(path+"&after="+url.QueryEscape(after)))
		names = append(names, view.Map(page.Runs, func(r view.Run) string { return string(r.ID) })...)
		names = append(names, view.Map(page.Steps, func(s view.Step) string { return string(s.Name) })...)
		names = append(names, view.Map(page.Prompts, func(p view.Prompt) string { return string(p.Run) })...)
		if after = page.Next; after == "" {
			return names
		}
	}
}

type failure struct {
	Error struct{ Code, Message string }
}

func TestListingsAreFilteredAndPaged(t *testing.T) {
	f := newFixture(t)
	assert.JSONEq(t, `{"runs": []}`, f.page("/api/v1/runs"))
	f.start("a-1", job{Steps: 3, Do: "fail"})
	f.start("a-2", job{Do: "approve"}, durable.OnQueue(durable.NewQueue("q")))
	f.start("b-1", job{Do: "approve"})
	f.start("b-2", job{Do: "child"})
	f.start("b-3", job{Do: "approve"})

	for query, want := range map[string][]string{
		"runs?limit=2":                               {"b-3", "the-child", "b-2", "b-1", "a-2", "a-1"},
		"runs?limit=1&status=failed":                 {"the-child", "b-2", "a-1"},
		"runs?status=waiting,failed&prefix=a-":       {"a-2", "a-1"},
		"runs?status=pending&status=waiting&queue=q": {"a-2"},
		"runs?parent=b-2&since=24h":                  {"the-child"},
		"runs?until=24h":                             nil,
		"runs?since=2999-01-01T00:00:00+02:00":       nil,
		"runs?workflow=other":                        nil,
		"runs/a-1/steps?limit=2":                     {"prepare", "prepare#2", "prepare#3", "post"},
		"runs/a-1/steps?limit=3&reverse=true":        {"post", "prepare#3", "prepare#2", "prepare"},
		"runs/a-1/steps?status=failed":               {"post"},
		"prompts?limit=2":                            {"a-2", "b-1", "b-3"},
		"prompts?run=b-1":                            {"b-1"},
	} {
		assert.Equal(t, want, f.all("/api/v1/"+query), query)
	}
}

func TestAFailedRunNamesItsStepAndCause(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "fail"})
	run := decode[view.Run](t, f.page("/api/v1/runs/r"))
	assert.JSONEq(t, `{"do": "fail", "text": "", "steps": 0}`, string(run.Input))
	assert.Equal(t, view.ID("post"), run.Error.Step)
	assert.Equal(t, errOutage.Error(), run.Error.Cause)

	seq := decode[listing](t, f.page("/api/v1/runs/r/steps?status=failed")).Steps[0].Seq
	step := decode[view.Step](t, f.page(fmt.Sprint("/api/v1/runs/r/steps/", seq)))
	assert.Contains(t, step.Attempts[0].Logs[0], "no answer")
	f.expect(404, "GET", fmt.Sprint("/api/v1/runs/r/steps/", seq, "/output"), "")
}

func TestALargeResultIsLeftOutOfListingsAndPages(t *testing.T) {
	f := newFixture(t)
	text := strings.Repeat("é", 1<<20)
	f.start("r", job{Text: text})
	step := decode[listing](t, f.page("/api/v1/runs/r/steps")).Steps[0]
	assert.Nil(t, step.Output)
	assert.Equal(t, text, decode[string](t, f.page(fmt.Sprint("/api/v1/runs/r/steps/", step.Seq, "/output"))))
	for _, path := range []string{"/api/v1/runs", "/", "/run?id=r", fmt.Sprint("/step?id=r&seq=", step.Seq)} {
		assert.Less(t, len(f.page(path)), 100<<10, path)
	}
}

func TestStart(t *testing.T) {
	f := newFixture(t)
	body := `{"workflow": "job", "id": "a/b", "input": {"text": "hello"}}`
	w := f.send("POST", "/api/v1/runs", "\uFEFF"+body)
	require.Equal(t, 202, w.Code)
	assert.JSONEq(t, `{"id": "a/b"}`, w.Body.String())
	assert.Contains(t, f.page("/api/v1/"+w.Header().Get("Location")), `"pending"`)
	assert.Equal(t, `completed "hello"`, f.outcome("a/b"))
	f.expect(202, "POST", "/api/v1/runs", body)
	f.drain()
	assert.EqualValues(t, 1, f.prepared.Load())

	made := decode[view.Run](t, f.expect(202, "POST", "/api/v1/runs", `{"workflow": "job", "delay_seconds": 3600, "priority": 7, "queue_key": "acme"}`))
	run := decode[view.Run](t, f.page(runPath(string(made.ID))))
	assert.WithinDuration(t, run.Created.Add(time.Hour), run.Due, time.Second)
	assert.Equal(t, []any{7, view.ID("acme")}, []any{run.Priority, run.QueueKey})
	f.expect(202, "POST", "/api/v1/runs", `{"workflow": "job", "id": "later", "at": "2100-01-01T00:00:00Z"}`)
	assert.Contains(t, f.page("/api/v1/runs/later"), `"due":"2100-01-01T00:00:00Z"`)
}

func TestActions(t *testing.T) {
	for _, c := range []struct {
		do, path, body, want string
		prepared             int32
	}{
		{"fail", "retry", ``, `completed "posted"`, 1},
		{"doubt", "retry", `{}`, `failed`, 1},
		{"doubt", "retry", `{"unknown": true}`, `completed "posted"`, 1},
		{"doubt", "retry", `{"assume_done": {"post": "by hand"}}`, `completed "by hand"`, 1},
		{"cope", "retry", `{"handled": true}`, `completed "posted"`, 1},
		{"fail", "rewind", `{"step": "post"}`, `completed "posted"`, 1},
		{"fail", "rewind", `{"step": ""}`, `completed "posted"`, 2},
		{"wait", "cancel", `{"reason": "no longer needed"}`, `cancelled`, 1},
		{"wait", "signal", `{"name": "go", "payload": "now"}`, `completed "now"`, 1},
		{"approve", "answer", `{"step": "boss", "answer": "yes"}`, `completed "yes"`, 1},
	} {
		t.Run(c.path+" "+c.body, func(t *testing.T) {
			f := newFixture(t)
			f.start("r", job{Do: c.do})
			f.mended.Store(true)
			f.expect(204, "POST", "/api/v1/runs/r/"+c.path, c.body)
			assert.Equal(t, c.want, f.outcome("r"))
			assert.Equal(t, c.prepared, f.prepared.Load())
		})
	}
}

func TestASignalCanComeEarlyAndOnlyOnce(t *testing.T) {
	f := newFixture(t)
	body := `{"name": "go", "payload": "early", "dedup_key": "k", "keep_if_missing": true}`
	f.expect(204, "POST", "/api/v1/runs/r/signal", body)
	f.start("r", job{Do: "wait"})
	assert.Equal(t, `completed "early"`, f.outcome("r"))
	f.expect(204, "POST", "/api/v1/runs/r/signal", body)
	f.expect(409, "POST", "/api/v1/runs/r/signal", `{"name": "go"}`)
}

func TestRetryAllKeepsToItsFilter(t *testing.T) {
	f := newFixture(t)
	f.start("a-1", job{Do: "fail"})
	f.start("a-2", job{Do: "doubt"})
	f.start("b-1", job{Do: "fail"})
	f.mended.Store(true)
	f.expect(400, "POST", "/api/v1/retry?prefx=a-", "")
	f.expect(400, "POST", "/api/v1/retry", `{"prefix": "a-"}`)
	f.expect(400, "POST", "/retry-all", `{"prefix": "a-"}`)
	assert.JSONEq(t, `{"retried": 2}`, f.expect(200, "POST", "/api/v1/retry?prefix=a-", `{"unknown": true}`))
	assert.Equal(t, []string{`completed "posted"`, `completed "posted"`, "failed"}, []string{f.outcome("a-1"), f.outcome("a-2"), f.outcome("b-1")})
}

func TestQueuesAndSchedules(t *testing.T) {
	f := newFixture(t)
	q := durable.NewQueue("eu/mail", durable.Concurrency(2))
	require.NoError(t, f.engine.Drain(t.Context(), q, f.workflow.Schedule("@yearly", job{}, durable.ScheduleName("new/year"))))
	f.expect(204, "POST", "/api/v1/queues/eu%2Fmail/pause", "")
	f.start("r", job{}, durable.OnQueue(q))
	assert.Equal(t, "pending", f.outcome("r"))
	assert.Contains(t, f.page("/api/v1/queues"), `"name":"eu/mail","paused":true,"concurrency":2,"unfinished":1,"running":0,"due":1,"oldest_due"`)
	assert.Contains(t, readable(f.page("/run?id=r")), "Its queue is paused")
	f.expect(204, "POST", "/api/v1/queues/eu%2Fmail/resume", "")
	assert.Equal(t, `completed ""`, f.outcome("r"))
	assert.Contains(t, f.page("/api/v1/stats"), `"status":"completed","runs":1`)
	assert.Contains(t, f.page("/api/v1/stats?unfinished=true"), `"stats":[]`)

	assert.Contains(t, f.page("/api/v1/schedules"), `"spec":"@yearly"`)
	f.expect(204, "DELETE", "/api/v1/schedules/new%2Fyear", "")
	assert.JSONEq(t, `{"schedules": []}`, f.page("/api/v1/schedules"))
}

func TestErrorsNameTheirCause(t *testing.T) {
	f := newFixture(t)
	f.start("done", job{})
	f.start("asks", job{Do: "approve"})
	for _, c := range []struct {
		request, body string
		status        int
		code, says    string
	}{
		{"GET runs/nope", "", 404, "not_found", `"nope"`},
		{"GET runs/nope/steps", "", 404, "not_found", `"nope"`},
		{"GET runs/a/b", "", 404, "not_found", "percent-encode"},
		{"GET runs/", "", 404, "not_found", "no such address"},
		{"GET runs/done/steps/99", "", 404, "not_found", "no step 99"},
		{"GET runs/done/steps/x", "", 400, "invalid", `"x"`},
		{"GET runs/" + strings.Repeat("x", 5000), "", 400, "invalid", "4096"},
		{"GET runs?status=faild", "", 400, "invalid", `"faild"`},
		{"GET runs?state=failed", "", 400, "invalid", `"state" is not a parameter`},
		{"GET runs?workflow=a&workflow=b", "", 400, "invalid", "more than once"},
		{"GET runs?workflow=%ff", "", 400, "invalid", "UTF-8"},
		{"GET runs?limit=1001", "", 400, "invalid", "1 to 1000"},
		{"GET runs?since=yesterday", "", 400, "invalid", "24h"},
		{"GET runs?after=nonsense", "", 400, "invalid", "nonsense"},
		{"GET runs?prefix=%zz", "", 400, "invalid", "malformed"},
		{"GET runs/done/steps?reverse=maybe", "", 400, "invalid", "true or false"},
		{"GET runs/done/retry", "", 405, "method_not_allowed", "use POST"},
		{"POST runs", `{}`, 400, "invalid", `["job"]`},
		{"POST runs", `{"workflow": "jbo"}`, 404, "not_found", `["job"]`},
		{"POST runs", `{"workflow": "job", "input": {"txet": ""}}`, 400, "invalid", "txet"},
		{"POST runs", `{"workflow": "job", "inptu": {}}`, 400, "invalid", "inptu"},
		{"POST runs", `{"workflow": "job", "priority": "high"}`, 400, "invalid", "priority cannot be a JSON string"},
		{"POST runs", `{"workflow": "job", "delay_seconds": 1e300}`, 400, "invalid", "delay_seconds"},
		{"POST runs", `{"workflow": "job", "id": "done", "input": {"text": "other"}}`, 409, "input_changed", "another input"},
		{"POST runs", `{"workflow": "job"} {}`, 400, "invalid", "goes on after"},
		{"POST runs", `{"workflow": `, 400, "invalid", "unexpected EOF"},
		{"POST runs", "{\"workflow\": \"job\", \"id\": \"\xff\"}", 400, "invalid", "UTF-8"},
		{"POST runs/done/retry", "", 409, "finished", "nothing to retry"},
		{"POST runs/done/retry?unknown=true", "", 400, "invalid", "takes no parameters"},
		{"POST runs/done/rewind", "{}", 400, "invalid", "step is missing"},
		{"POST runs/done/rewind", `{"step": "nope"}`, 404, "not_found", `"nope"`},
		{"POST runs/done/cancel", "", 409, "finished", "has finished"},
		{"POST runs/asks/signal", "{}", 400, "invalid", "signal"},
		{"POST runs/asks/answer", `{"step": "boss"}`, 400, "invalid", "missing"},
		{"POST runs/asks/answer", `{"step": "boss", "answer": "maybe"}`, 400, "invalid", `"yes"`},
		{"POST queues/nope/pause", "", 404, "not_found", `"nope"`},
		{"DELETE schedules/nope", "", 404, "not_found", `"nope"`},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		w := f.send(method, "/api/v1/"+path, c.body)
		got := decode[failure](t, w.Body.String()).Error
		assert.Equal(t, fmt.Sprint(c.status, " ", c.code), fmt.Sprint(w.Code, " ", got.Code), "%.60s: %s", c.request, got.Message)
		assert.Contains(t, got.Message, c.says, "%.60s", c.request)
	}
	assert.Equal(t, `completed ""`, f.outcome("done"))

	require.NoError(t, f.engine.Close())
	for _, path := range []string{"/api/v1/runs", "/", "/metrics"} {
		f.expect(503, "GET", path, "")
	}
}

func TestAFaultInTheArgumentsIsReported(t *testing.T) {
	f := newFixture(t)
	var unset *durable.Workflow[job, string]
	for says, c := range map[string]client{
		"the engine is nil":   {t, admin.Handler(nil, nil)},
		"a workflow is nil":   {t, admin.Handler(f.engine, admin.Workflows(nil, unset))},
		"two workflows":       {t, admin.Handler(f.engine, admin.Workflows(f.workflow, durable.NewWorkflow("job", f.execute)))},
		"a host's name alone": {t, admin.Handler(f.engine, admin.AllowHosts("https://jobs.example.com"))},
	} {
		assert.Contains(t, readable(c.expect(500, "GET", "/", "")), says)
		assert.Contains(t, c.expect(500, "GET", "/api/v1/runs", ""), says)
	}
}
