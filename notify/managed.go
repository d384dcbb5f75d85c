package notify

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/durable/durable"
)

const (
	// rememberLimit bounds the unfinished runs, and the steps, that a managed runner is
	// known to have. Forgetting one costs a second request to create it.
	rememberLimit = 10_000
	// errorsKept is how many of a step's latest failures are reported.
	errorsKept = 10
)

// managedStatuses has the protocol's word for what each event leads to.
var managedStatuses = map[durable.EventKind]string{
	durable.RunStarted: "In progress", durable.StepStarted: "In progress",
	durable.RunRetried: "Retry", durable.StepRetrying: "Retry",
	durable.RunStopped: "Paused", durable.StepStopped: "Paused",
	durable.RunCompleted: "Completed", durable.StepCompleted: "Completed",
	durable.RunFailed: "Failed", durable.StepFailed: "Failed",
}

// ManagedRunner reports runs and steps to a platform that speaks dotflow's protocol.
// getenv is usually [os.Getenv]. The result is nil, and nothing is sent, unless both
// SERVER_BASE_URL and SERVER_USER_TOKEN are set. The token goes in the header
// X-User-Token of these requests:
//
//	POST  /workflows                       a run is first seen
//	PATCH /workflows/{id}                  its status changes
//	POST  /workflows/{id}/tasks            a step starts
//	PATCH /workflows/{id}/tasks/{task id}  it ends, or is retried
//
// WORKFLOW_ID names a run that the platform has created itself, so the first request
// is left out for that run. The caller gives the run that ID, with [durable.RunID].
// Inputs and results are never sent.
func ManagedRunner(getenv func(string) string, opts ...Option) durable.Option {
	if getenv == nil {
		return nil
	}
	base, token := getenv("SERVER_BASE_URL"), strings.TrimSpace(getenv("SERVER_USER_TOKEN"))
	if base == "" || token == "" {
		return nil
	}
	c := configure("managed runner", opts)
	if strings.ContainsFunc(token, unicode.IsControl) {
		return c.standDown(errors.New("SERVER_USER_TOKEN has a control character in it; set it to the token alone"))
	}
	c.header.Set("X-User-Token", token)
	e, err := newEndpoint(c, base)
	if err != nil {
		return c.standDown(fmt.Errorf("SERVER_BASE_URL: %w", err))
	}
	m := &managed{
		queue: newQueue(c, e.deliver), given: getenv("WORKFLOW_ID"),
		runs: map[string]bool{}, tasks: map[string]managedTask{},
	}
	return m.queue.attach(m.observe)
}

type managed struct {
	queue *queue
	given string

	// mu also keeps a request to create something ahead of those that change it.
	mu    sync.Mutex
	runs  map[string]bool
	tasks map[string]managedTask
}

type managedTask struct {
	// ID is set only to create the task.
	ID         string         `json:"id,omitempty"`
	TaskID     string         `json:"task_id"`
	WorkflowID string         `json:"workflow_id"`
	Step       string         `json:"step"`
	Status     string         `json:"status"`
	Duration   float64        `json:"duration"`
	RetryCount int            `json:"retry_count"`
	Errors     []managedError `json:"errors"`
}

type managedError struct {
	Attempt   int    `json:"attempt"`
	Exception string `json:"exception"`
	Message   string `json:"message"`
	Traceback string `json:"traceback"`
}

func (m *managed) observe(ev durable.Event) {
	if ev.Kind == durable.RunReplayed {
		// Nothing ran, but the platform still waits for an outcome.
		if ev.Kind = durable.RunFailed; ev.Status == durable.StatusCompleted {
			ev.Kind = durable.RunCompleted
		}
	}
	switch status, ok := managedStatuses[ev.Kind]; {
	case !ok:
	case ev.Step == "":
		m.run(ev, status)
	default:
		m.step(ev, status)
	}
}

func (m *managed) run(ev durable.Event, status string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.runs[ev.RunID] || ev.RunID == m.given
	if !known && !m.queue.add(request{method: http.MethodPost, path: "workflows", body: map[string]string{"id": ev.RunID}, creates: true}) {
		return
	}
	m.queue.add(request{method: http.MethodPatch, path: runPath(ev.RunID), body: map[string]string{"status": status}, sequel: true})
	if ev.Kind == durable.RunCompleted {
		delete(m.runs, ev.RunID)
	} else {
		remember(m.runs, ev.RunID, true)
	}
}

func (m *managed) step(ev durable.Event, status string) {
	id, path := taskID(ev), runPath(ev.RunID)+"/tasks"
	var failure []managedError
	if ev.Err != nil && ev.Kind != durable.StepStopped {
		failure = []managedError{{Attempt: ev.Attempt, Exception: fmt.Sprintf("%T", ev.Err), Message: clip(ev.Err.Error(), 1000)}}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	t, known := m.tasks[id]
	if !known || ev.Kind == durable.StepStarted && ev.Attempt == 1 {
		t = managedTask{TaskID: id, WorkflowID: ev.RunID, Step: ev.Step, Errors: []managedError{}}
	}
	t.Status, t.Duration, t.RetryCount = status, t.Duration+ev.Duration.Seconds(), max(ev.Attempt-1, 0)
	if failure != nil {
		// A new slice, because queued requests share the old one.
		t.Errors = slices.Concat(t.Errors[max(len(t.Errors)-errorsKept+1, 0):], failure)
	}
	if !known {
		created := t
		created.ID = id
		if !m.queue.add(request{method: http.MethodPost, path: path, body: created, step: true, creates: true}) {
			return
		}
	}
	if known || ev.Kind != durable.StepStarted {
		m.queue.add(request{method: http.MethodPatch, path: path + "/" + id, body: t, step: true, sequel: true})
	}
	if ev.Kind == durable.StepCompleted {
		delete(m.tasks, id)
	} else {
		remember(m.tasks, id, t)
	}
}

// remember stores v, and forgets some other entry if that makes too many.
func remember[V any](known map[string]V, key string, v V) {
	known[key] = v
	for other := range known {
		if len(known) <= rememberLimit {
			return
		}
		if other != key {
			delete(known, other)
		}
	}
}

// taskID is the same for a step in every process, so a resume goes on with the task
// that the crash left.
func taskID(ev durable.Event) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d:%s%s", len(ev.RunID), ev.RunID, ev.Step))
	return fmt.Sprintf("%x", sum[:12])
}

func runPath(runID string) string {
	segment := url.PathEscape(runID)
	if runID == "." || runID == ".." {
		segment = strings.Repeat("%2E", len(runID))
	}
	return "workflows/" + segment
}
