package notify_test

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/notify"
)

// environment has both server variables, and then the pairs.
func environment(base string, pairs ...string) func(string) string {
	env := map[string]string{"SERVER_BASE_URL": base, "SERVER_USER_TOKEN": "user-token"}
	for pair := range slices.Chunk(pairs, 2) {
		env[pair[0]] = pair[1]
	}
	return func(name string) string { return env[name] }
}

var taskPath = regexp.MustCompile(`/tasks/\w+`)

func (s *service) dialogue() (lines []string) {
	for _, r := range s.requests() {
		line := taskPath.ReplaceAllString(r.Line, "/tasks/T")
		if status, ok := r.Body["status"]; ok {
			line += fmt.Sprint(" ", status)
		}
		lines = append(lines, line)
	}
	return lines
}

func TestManagedRunnerNeedsBothVariables(t *testing.T) {
	s := serve(t, nil)
	assert.Nil(t, notify.ManagedRunner(nil))
	assert.Nil(t, notify.ManagedRunner(func(string) string { return "" }))
	assert.Nil(t, notify.ManagedRunner(environment("", "WORKFLOW_ID", "w")))
	assert.Nil(t, notify.ManagedRunner(environment(s.URL, "SERVER_USER_TOKEN", "")))
}

func TestManagedRunnerProtocol(t *testing.T) {
	s := serve(t, nil)
	e := open(t, notify.ManagedRunner(environment(s.URL+"/api/"), patient))
	_, err := flaky.Run(t.Context(), e, 1, durable.RunID("a/b ?"))
	require.NoError(t, err)
	require.NoError(t, e.Close())

	const run = "/api/workflows/a%2Fb%20%3F"
	require.Equal(t, []string{
		"POST /api/workflows",
		"PATCH " + run + " In progress",
		"POST " + run + "/tasks In progress",
		"PATCH " + run + "/tasks/T Retry",
		"PATCH " + run + "/tasks/T In progress",
		"PATCH " + run + "/tasks/T Completed",
		"PATCH " + run + " Completed",
	}, s.dialogue())
	got := s.requests()
	for _, r := range got {
		assert.Equal(t, "user-token", r.Header.Get("X-User-Token"))
	}
	assert.Equal(t, map[string]any{"id": "a/b ?"}, got[0].Body)
	created, ended := got[2].Body, got[5].Body
	assert.Equal(t, []any{}, created["errors"])
	assert.Equal(t, fmt.Sprint("PATCH ", run, "/tasks/", created["id"]), got[5].Line)
	assert.Subset(t, ended, map[string]any{"task_id": created["id"], "workflow_id": "a/b ?", "step": "fetch", "retry_count": 1.0})
	assert.IsType(t, 0.0, ended["duration"])
	assert.Equal(t, []any{map[string]any{
		"attempt": 1.0, "exception": "*errors.errorString", "message": "no route", "traceback": "",
	}}, ended["errors"])
}

func TestManagedRunnerWithWorkflowID(t *testing.T) {
	s := serve(t, nil)
	e := open(t, notify.ManagedRunner(environment(s.URL, "WORKFLOW_ID", "w"), patient))
	_, err := flaky.Run(t.Context(), e, 9, durable.RunID("w"))
	require.Error(t, err)
	require.NoError(t, e.Retry(t.Context(), "w"))
	require.NoError(t, e.Close())

	assert.Equal(t, []string{
		"PATCH /workflows/w In progress",
		"POST /workflows/w/tasks In progress",
		"PATCH /workflows/w/tasks/T Retry",
		"PATCH /workflows/w/tasks/T In progress",
		"PATCH /workflows/w/tasks/T Failed",
		"PATCH /workflows/w Failed",
		"PATCH /workflows/w Retry",
	}, s.dialogue())
	assert.Len(t, s.requests()[4].Body["errors"], 2)
}

func TestManagedRunnerFollowsAResume(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	job := durable.NewWorkflow("job", func(ctx context.Context, _ int) (int, error) {
		return 0, durable.Do(ctx, "work", func(ctx context.Context) error {
			interrupt()
			return ctx.Err()
		})
	})
	s := serve(t, nil)
	e := open(t, notify.ManagedRunner(environment(s.URL), patient))
	_, err := job.Run(ctx, e, 0, durable.RunID(".."))
	require.ErrorIs(t, err, durable.ErrInterrupted)
	for range 2 {
		_, err = job.Run(t.Context(), e, 0, durable.RunID(".."))
		require.NoError(t, err)
	}
	require.NoError(t, e.Close())

	const run = "/workflows/%2E%2E"
	assert.Equal(t, []string{
		"POST /workflows", "PATCH " + run + " In progress",
		"POST " + run + "/tasks In progress", "PATCH " + run + "/tasks/T Paused", "PATCH " + run + " Paused",
		"PATCH " + run + " In progress",
		"PATCH " + run + "/tasks/T In progress", "PATCH " + run + "/tasks/T Completed", "PATCH " + run + " Completed",
		"POST /workflows", "PATCH " + run + " Completed",
	}, s.dialogue())
}

func TestManagedRunnerGoesOnAfterARefusal(t *testing.T) {
	for status, complains := range map[int]bool{http.StatusConflict: false, http.StatusUnauthorized: true} {
		s := serve(t, func(_ int, w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				w.WriteHeader(status)
			}
		})
		log, logger := logged()
		e := open(t, notify.ManagedRunner(environment(s.URL), logger, patient))
		n, err := flaky.Run(t.Context(), e, 0, durable.RunID("w"))
		require.NoError(t, err)
		require.NoError(t, e.Close())

		assert.Equal(t, 7, n)
		said := slices.DeleteFunc(s.dialogue(), func(line string) bool { return line == "POST /cli/workflows" })
		assert.Equal(t, "PATCH /workflows/w Completed", said[4])
		assert.Equal(t, complains, log.Len() > 0, log.String())
	}
}
