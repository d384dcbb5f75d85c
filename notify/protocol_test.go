package notify_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/notify"
)

// dotflow1 is a platform that answers all but dotflow 1.0's requests with a status.
func dotflow1(t *testing.T, refusal int) *service {
	return serve(t, func(_ int, w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, "/cli/workflows") || r.Header.Get("Authorization") != "Bearer user-token" {
			w.WriteHeader(refusal)
		}
	})
}

func runFlaky(t *testing.T, notifier durable.Option, id string, failures int) {
	t.Helper()
	e := open(t, notifier)
	if _, err := flaky.Run(t.Context(), e, failures, durable.RunID(id)); err != nil {
		require.NoError(t, e.Retry(t.Context(), id))
	}
	require.NoError(t, e.Close())
}

func TestDotflow1(t *testing.T) {
	s := dotflow1(t, http.StatusNotFound)
	runFlaky(t, notify.ManagedRunner(environment(s.URL), notify.Speak(notify.Dotflow1), patient), "a/b ?", 9)

	got := s.requests()
	id := got[0].Body["id"].(string)
	require.NoError(t, uuid.Validate(id))
	run := "/cli/workflows/" + id
	require.Equal(t, []string{
		"POST /cli/workflows",
		"PATCH " + run + " In progress",
		"POST " + run + "/tasks In progress",
		"PATCH " + run + "/tasks/T Retry",
		"PATCH " + run + "/tasks/T In progress",
		"PATCH " + run + "/tasks/T Failed",
		"PATCH " + run + " Failed",
		"PATCH " + run + " In progress",
	}, s.dialogue())
	assert.Empty(t, got[0].Header.Get("X-User-Token"))
	assert.Equal(t, map[string]any{"id": id, "workflow_id": id, "name": "flaky", "workflow_name": "flaky", "tasks": []any{}}, got[0].Body)

	created, ended := got[2].Body, got[5].Body
	task := created["id"].(string)
	assert.Regexp(t, `^0[0-9A-HJKMNP-TV-Z]{25}$`, task)
	assert.Equal(t, "PATCH "+run+"/tasks/"+task, got[5].Line)
	assert.Subset(t, created, map[string]any{"finished_at": nil, "error": nil, "errors": []any{}})
	assert.Subset(t, ended, map[string]any{
		"id": task, "task_id": task, "workflow_id": id, "group_name": "fetch", "retry_count": 1.0,
		"created_at": created["created_at"], "started_at": created["started_at"],
		"error": map[string]any{"attempt": 2.0, "exception": "*errors.errorString", "message": "no route", "traceback": ""},
	})
	for _, name := range []string{"created_at", "started_at", "finished_at"} {
		at, err := time.Parse(time.RFC3339, ended[name].(string))
		require.NoError(t, err)
		assert.WithinDuration(t, time.Now(), at, time.Hour)
	}

	// Another process goes on with the same workflow and task.
	again := dotflow1(t, http.StatusNotFound)
	runFlaky(t, notify.ManagedRunner(environment(again.URL, "SERVER_PROTOCOL", " Dotflow1\r\n"), patient), "a/b ?", 0)
	assert.Equal(t, got[5].Line, again.requests()[3].Line)
}

func TestDotflow1KeepsAnIDThatThePlatformCanUse(t *testing.T) {
	for id, given := range map[string]string{uuid.NewString(): "", "chosen": "chosen"} {
		s := dotflow1(t, http.StatusNotFound)
		runFlaky(t, notify.ManagedRunner(environment(s.URL, "WORKFLOW_ID", given), patient), id, 0)
		assert.Contains(t, s.dialogue(), "PATCH /cli/workflows/"+id+" Completed")
	}
}

func TestTheProtocolIsFoundFromTheFirstAnswer(t *testing.T) {
	for _, refusal := range []int{302, 401, 403, 404, 405, 422} {
		s := dotflow1(t, refusal)
		log, logger := logged()
		runFlaky(t, notify.ManagedRunner(environment(s.URL), logger, patient), "r", 0)

		said := s.dialogue()
		require.Len(t, said, 6)
		assert.Equal(t, []string{"POST /workflows", "POST /cli/workflows"}, said[:2])
		for _, line := range said[1:] {
			assert.Contains(t, line, " /cli/")
		}
		assert.Empty(t, log.String())
	}
}

func TestAChosenProtocolIsTheOnlyOne(t *testing.T) {
	s := dotflow1(t, http.StatusNotFound)
	log, logger := logged()
	runFlaky(t, notify.ManagedRunner(environment(s.URL, "SERVER_PROTOCOL", "dotflow1"), notify.Speak(notify.Dotflow0), logger, patient), "r", 0)
	assert.Len(t, s.requests(), 5)
	assert.NotContains(t, strings.Join(s.dialogue(), "\n"), "/cli/")
	assert.Contains(t, log.String(), "404")

	s = serve(t, nil)
	log, logger = logged()
	runFlaky(t, notify.ManagedRunner(environment(s.URL, "SERVER_PROTOCOL", "2"), logger, patient), "r", 0)
	assert.Empty(t, s.requests())
	assert.Contains(t, log.String(), "neither dotflow0 nor dotflow1")
}

func TestARefusalInBothProtocolsNamesBothAndNoToken(t *testing.T) {
	s := serve(t, func(_ int, w http.ResponseWriter, r *http.Request) {
		http.Error(w, "bad token "+r.Header.Get("Authorization")+r.Header.Get("X-User-Token"), http.StatusUnauthorized)
	})
	log, logger := logged()
	runFlaky(t, notify.ManagedRunner(environment(s.URL), logger, patient), "r", 0)
	assert.Contains(t, log.String(), "POST workflows: 401")
	assert.Contains(t, log.String(), "POST cli/workflows: 401")
	assert.NotContains(t, log.String(), "user-token")
}
