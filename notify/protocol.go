package notify

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/google/uuid"
)

// Protocol is a form of dotflow's protocol, for [Speak].
type Protocol string

// The protocols that [ManagedRunner] speaks.
const (
	// Dotflow0 has its paths under /workflows, and the token in X-User-Token.
	Dotflow0 Protocol = "dotflow0"
	// Dotflow1 is that of dotflow 1.0, under /cli/workflows with a bearer token. It
	// knows a run by a UUID: its ID if that is one, and otherwise one made from its ID.
	Dotflow1 Protocol = "dotflow1"
)

// Speak makes [ManagedRunner] use one protocol, whatever SERVER_PROTOCOL says. Other
// notifiers ignore it.
func Speak(p Protocol) Option { return option(func(c *config) { c.protocol = p }) }

// report is what a platform is to be told, in no protocol yet.
type report struct {
	runID, workflow string
	// given means that the platform has chosen the run's ID.
	given bool
	// status is the run's. task is set instead in a report about a step.
	status string
	task   *taskState
}

// dialect sends reports in one protocol.
type dialect struct {
	*endpoint
	// word gives a request the path and the body for its report.
	word func(request, report) request
}

// platform delivers to a platform whose protocol may not be known yet. Only the queue's
// goroutine uses it.
type platform struct{ candidates []dialect }

func newPlatform(c *config, base, token string) (*platform, error) {
	p := &platform{}
	for _, known := range []struct {
		protocol      Protocol
		header, value string
		word          func(request, report) request
	}{
		{Dotflow0, "X-User-Token", token, inDotflow0},
		{Dotflow1, "Authorization", "Bearer " + token, inDotflow1},
	} {
		if c.protocol != "" && c.protocol != known.protocol {
			continue
		}
		own := *c
		own.header = c.header.Clone()
		own.header.Set(known.header, known.value)
		e, err := newEndpoint(&own, base, token)
		if err != nil {
			return nil, fmt.Errorf("SERVER_BASE_URL: %w", err)
		}
		p.candidates = append(p.candidates, dialect{e, known.word})
	}
	if len(p.candidates) == 0 {
		return nil, fmt.Errorf("the protocol %.40q is neither %s nor %s", c.protocol, Dotflow0, Dotflow1)
	}
	return p, nil
}

// deliver keeps to the first protocol in which the platform accepts a request. Any refusal
// is a reason to try the next, since the other's paths may be there for other users.
func (p *platform) deliver(ctx context.Context, r request) (failures error) {
	for i, d := range p.candidates {
		err := d.deliver(ctx, d.word(r, r.body.(report)))
		if err == nil {
			p.candidates = p.candidates[i : i+1]
			return nil
		}
		if failures = errors.Join(failures, err); !errors.As(err, new(refusal)) {
			break
		}
	}
	return failures
}

// route sets the method and the path, which have one shape in both protocols.
func route(r request, root, runID, taskID string) request {
	segment := url.PathEscape(runID)
	if runID == "." || runID == ".." {
		segment = strings.Repeat("%2E", len(runID))
	}
	switch r.method, r.path = http.MethodPatch, root+"/"+segment; {
	case r.creates && r.step:
		r.method, r.path = http.MethodPost, r.path+"/tasks"
	case r.creates:
		r.method, r.path = http.MethodPost, root
	case r.step:
		r.path += "/tasks/" + taskID
	}
	return r
}

type task0 struct {
	ID         string      `json:"id,omitempty"`
	TaskID     string      `json:"task_id"`
	WorkflowID string      `json:"workflow_id"`
	Step       string      `json:"step"`
	Status     string      `json:"status"`
	Duration   float64     `json:"duration"`
	RetryCount int         `json:"retry_count"`
	Errors     []taskError `json:"errors"`
}

type task1 struct {
	task0
	GroupName  string     `json:"group_name"`
	CreatedAt  time.Time  `json:"created_at"`
	StartedAt  time.Time  `json:"started_at"`
	FinishedAt *time.Time `json:"finished_at"`
	Error      *taskError `json:"error"`
}

type taskError struct {
	Attempt   int    `json:"attempt"`
	Exception string `json:"exception"`
	Message   string `json:"message"`
	Traceback string `json:"traceback"`
}

func (t *taskState) body(runID, taskID string) task0 {
	return task0{
		ID: taskID, TaskID: taskID, WorkflowID: runID, Step: t.step, Status: t.status,
		Duration: t.duration.Seconds(), RetryCount: t.retries, Errors: append([]taskError{}, t.errors...),
	}
}

func inDotflow0(r request, rep report) request {
	var taskID string
	switch {
	case rep.task != nil:
		taskID = fmt.Sprintf("%x", rep.task.key[:12])
		body := rep.task.body(rep.runID, taskID)
		if !r.creates {
			body.ID = ""
		}
		r.body = body
	case r.creates:
		r.body = map[string]string{"id": rep.runID}
	default:
		r.body = map[string]string{"status": rep.status}
	}
	return route(r, "workflows", rep.runID, taskID)
}

// runNamespace is that of the UUIDs which stand for runs' IDs. Platforms have stored them.
var runNamespace = uuid.NewSHA1(uuid.NameSpaceURL, []byte("durable:run"))

func inDotflow1(r request, rep report) request {
	runID, taskID := rep.runID, ""
	if parsed, err := uuid.Parse(runID); !rep.given && (err != nil || parsed.String() != runID) {
		runID = uuid.NewSHA1(runNamespace, []byte(runID)).String()
	}
	switch t := rep.task; {
	case t != nil:
		taskID = ulid(t.key)
		body := task1{task0: t.body(runID, taskID), GroupName: cmp.Or(clip(t.task, nameLimit), "default"), CreatedAt: t.started, StartedAt: t.started}
		if t.status == completed || t.status == failed {
			body.FinishedAt = &t.changed
		}
		if len(t.errors) > 0 {
			body.Error = &t.errors[len(t.errors)-1]
		}
		r.body = body
	case r.creates:
		r.body = map[string]any{"id": runID, "workflow_id": runID, "name": rep.workflow, "workflow_name": rep.workflow, "tasks": []task1{}}
	case rep.status == retry || rep.status == paused: // Only its tasks have these.
		r.body = map[string]string{"status": inProgress}
	default:
		r.body = map[string]string{"status": rep.status}
	}
	return route(r, "cli/workflows", runID, taskID)
}

var crockford = base32.NewEncoding("0123456789ABCDEFGHJKMNPQRSTVWXYZ")

// ulid writes a hash as a ULID. The leading zeros keep the time that a ULID starts with
// in the past, where any reader can convert it.
func ulid(hash [sha256.Size]byte) string { return "00" + crockford.EncodeToString(hash[:15]) }
