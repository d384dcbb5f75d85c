package notify

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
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

// The statuses of dotflow's tasks.
const (
	inProgress = "In progress"
	retry      = "Retry"
	paused     = "Paused"
	completed  = "Completed"
	failed     = "Failed"
)

// managedStatuses has the protocol's word for what each event leads to.
var managedStatuses = map[durable.EventKind]string{
	durable.RunStarted: inProgress, durable.StepStarted: inProgress,
	durable.RunRetried: retry, durable.StepRetrying: retry,
	durable.RunStopped: paused, durable.StepStopped: paused,
	durable.RunCompleted: completed, durable.StepCompleted: completed,
	durable.RunFailed: failed, durable.StepFailed: failed,
}

// ManagedRunner reports runs and steps to a platform that speaks dotflow's protocol.
// getenv is usually [os.Getenv]. The result is nil, and nothing is sent, unless both
// SERVER_BASE_URL and SERVER_USER_TOKEN are set. The requests are:
//
//	POST  /workflows                       a run is first seen
//	PATCH /workflows/{id}                  its status changes
//	POST  /workflows/{id}/tasks            a step starts
//	PATCH /workflows/{id}/tasks/{task id}  it ends, or is retried
//
// A request that is refused in [Dotflow0] is sent again in [Dotflow1], and the first
// protocol that the platform accepts is kept. [Speak], or SERVER_PROTOCOL, chooses one.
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
	c.protocol = cmp.Or(c.protocol, Protocol(strings.ToLower(strings.TrimSpace(getenv("SERVER_PROTOCOL")))))
	p, err := newPlatform(c, base, token)
	if err != nil {
		return c.standDown(err)
	}
	m := &managed{
		queue: newQueue(c, p.deliver), given: getenv("WORKFLOW_ID"),
		runs: map[string]bool{}, tasks: map[taskKey]taskState{},
	}
	return m.queue.attach(m.observe)
}

type managed struct {
	queue *queue
	given string

	// mu also keeps a request to create something ahead of those that change it.
	mu    sync.Mutex
	runs  map[string]bool
	tasks map[taskKey]taskState
}

// taskKey is the same for a step in every process, so a resume goes on with the task
// that the crash left.
type taskKey = [sha256.Size]byte

// taskState is what this process has seen of a step.
type taskState struct {
	key                taskKey
	step, task, status string
	started, changed   time.Time
	duration           time.Duration
	retries            int
	errors             []taskError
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

func (m *managed) reportOf(ev durable.Event, status string, t *taskState) report {
	return report{runID: ev.RunID, workflow: ev.Workflow, given: ev.RunID == m.given, status: status, task: t}
}

func (m *managed) run(ev durable.Event, status string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	rep := m.reportOf(ev, status, nil)
	if !m.runs[ev.RunID] && !rep.given && !m.queue.add(request{body: rep, creates: true}) {
		return
	}
	m.queue.add(request{body: rep, sequel: true})
	if ev.Kind == durable.RunCompleted {
		delete(m.runs, ev.RunID)
	} else {
		remember(m.runs, ev.RunID, true)
	}
}

func (m *managed) step(ev durable.Event, status string) {
	key := sha256.Sum256(fmt.Appendf(nil, "%d:%s%s", len(ev.RunID), ev.RunID, ev.Step))
	var failure []taskError
	if ev.Err != nil && ev.Kind != durable.StepStopped {
		failure = []taskError{{Attempt: ev.Attempt, Exception: fmt.Sprintf("%T", ev.Err), Message: clip(ev.Err.Error(), 1000)}}
	}
	now := ev.Time.UTC().Truncate(time.Microsecond) // Python's times go no finer.

	m.mu.Lock()
	defer m.mu.Unlock()
	t, known := m.tasks[key]
	if !known || ev.Kind == durable.StepStarted && ev.Attempt == 1 {
		t = taskState{key: key, step: ev.Step, task: ev.Task, started: now.Add(-ev.Duration.Truncate(time.Microsecond))}
	}
	t.status, t.changed, t.duration, t.retries = status, now, t.duration+ev.Duration, max(ev.Attempt-1, 0)
	if failure != nil {
		// A new slice, because queued requests share the old one.
		t.errors = slices.Concat(t.errors[max(len(t.errors)-errorsKept+1, 0):], failure)
	}
	rep := m.reportOf(ev, "", &t)
	if !known && !m.queue.add(request{body: rep, step: true, creates: true}) {
		return
	}
	if known || ev.Kind != durable.StepStarted {
		m.queue.add(request{body: rep, step: true, sequel: true})
	}
	if ev.Kind == durable.StepCompleted {
		delete(m.tasks, key)
	} else {
		remember(m.tasks, key, t)
	}
}

// remember stores v, and forgets some other entry if that makes too many.
func remember[K comparable, V any](known map[K]V, key K, v V) {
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
