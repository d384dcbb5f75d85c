package notify

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable"
)

const (
	// errorLimit bounds the memory of a queued message, and fills the longest chat message.
	errorLimit = 4096
	// nameLimit leaves room for the error after an ID of 4 KiB.
	nameLimit = 200
)

// message is an event that passed the filter, and the body of [Webhook].
type message struct {
	Kind     durable.EventKind `json:"kind"`
	Time     time.Time         `json:"time"`
	RunID    string            `json:"run_id"`
	Workflow string            `json:"workflow"`
	Status   string            `json:"status"`
	Step     string            `json:"step,omitempty"`
	Attempt  int               `json:"attempt,omitempty"`
	Duration float64           `json:"duration"`
	Error    string            `json:"error,omitempty"`
	Text     string            `json:"text"`
}

var stepStatuses = map[durable.EventKind]durable.StepStatus{
	durable.StepCompleted: durable.StepStatusCompleted,
	durable.StepRetrying:  durable.StepStatusRetrying,
	durable.StepFailed:    durable.StepStatusFailed,
}

// messenger returns the notifier that posts body(m) for each event that passes the filter.
func messenger(c *config, address string, body func(message) any, secrets ...string) durable.Option {
	if err := c.checkFilter(); err != nil {
		return c.refuse(err)
	}
	e, err := newEndpoint(c, address, secrets...)
	if err != nil {
		return c.refuse(err)
	}
	q := newQueue(c, e.deliver)
	return q.attach(func(ev durable.Event) {
		if status, ok := c.match(ev); ok {
			q.add(request{method: http.MethodPost, body: body(messageOf(ev, status)), step: ev.Step != ""})
		}
	})
}

// checkFilter catches a status that came from a flag or a file and would never match.
func (c *config) checkFilter() error {
	for _, s := range c.runs {
		if !slices.Contains(durable.Statuses(), s) {
			return fmt.Errorf("the status %q in On is not one of %v", s, durable.Statuses())
		}
	}
	for _, s := range c.steps {
		if s != durable.StepStatusCompleted && s != durable.StepStatusRetrying && s != durable.StepStatusFailed {
			return fmt.Errorf("the status %q in OnSteps is not completed, retrying or failed", s)
		}
	}
	return nil
}

func (c *config) match(ev durable.Event) (status string, ok bool) {
	switch ev.Kind {
	case durable.RunStarted, durable.RunRetried, durable.RunCompleted, durable.RunFailed, durable.RunStopped:
		return string(ev.Status), slices.Contains(c.runs, ev.Status)
	default:
		s, ok := stepStatuses[ev.Kind]
		return string(s), ok && slices.Contains(c.steps, s)
	}
}

func messageOf(ev durable.Event, status string) message {
	m := message{
		Kind: ev.Kind, Time: ev.Time.UTC(), RunID: ev.RunID, Workflow: ev.Workflow, Status: status,
		Step: ev.Step, Attempt: ev.Attempt, Duration: ev.Duration.Seconds(),
	}
	// Names are quoted, so that one with a line break cannot pass for another line.
	var b strings.Builder
	fmt.Fprintf(&b, "%s: ", clip(ev.Workflow, nameLimit))
	if ev.Step != "" {
		fmt.Fprintf(&b, "step %s of ", quote(ev.Step))
	}
	fmt.Fprintf(&b, "run %s: %s", quote(ev.RunID), status)
	if d := ev.Duration.Round(time.Millisecond); d > 0 {
		fmt.Fprintf(&b, " after %v", d)
	}
	if ev.Kind == durable.StepRetrying {
		fmt.Fprintf(&b, "; attempt %d in %v", ev.Attempt+1, ev.Delay.Round(time.Millisecond))
	}
	if ev.Err != nil {
		m.Error = clip(ev.Err.Error(), errorLimit)
		b.WriteString("\n" + m.Error)
	}
	m.Text = b.String()
	return m
}

func quote(name string) string { return fmt.Sprintf("%q", clip(name, nameLimit)) }
