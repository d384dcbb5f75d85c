package admin

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/durable/durable/internal/addon/view"
)

// A formFunc does what a form asks, and returns the page to show next.
type formFunc func(s *server, ctx context.Context, f *query) (next string, err error)

func form(submit formFunc) serveFunc {
	return func(s *server, w http.ResponseWriter, r *http.Request) error {
		if err := parseForm(r); err != nil {
			return err
		}
		next, err := submit(s, r.Context(), &query{Values: r.PostForm})
		if err == nil {
			redirect(w, next)
		}
		return err
	}
}

func parseForm(r *http.Request) error {
	// Any other body would read as an empty form, which for retry-all means every run.
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/x-www-form-urlencoded") {
		return refuse(invalid, "this address takes the dashboard's forms; programs use api/v1/")
	}
	err := r.ParseForm()
	if _, over := errors.AsType[*http.MaxBytesError](err); err != nil && !over {
		return refuse(invalid, "the form is malformed: %v", err)
	}
	return err
}

// notices are what a page says after a form. The address holds only the key, so a
// link cannot make the dashboard say anything else.
var notices = map[string]string{
	"started":   "The run is recorded.",
	"retried":   "The run is set to go on, in a worker or at its next Run.",
	"rewound":   "The run is rewound and set to go on, in a worker or at its next Run.",
	"cancelled": "The run has been asked to stop.",
	"signalled": "The signal is sent.",
	"answered":  "The answer is recorded.",
	"deleted":   "The run is deleted.",
	"paused":    "The queue is paused. Runs that are being executed go on.",
	"resumed":   "The queue is resumed.",
	"forgotten": "The schedule is forgotten. Its runs stay.",
}

func notice(q *query) string {
	if n, err := strconv.Atoi(q.Get("done")); err == nil && n >= 0 {
		return "Retried " + plural(n, "run") + "."
	}
	return notices[q.Get("done")]
}

// back returns the page that the form was on, or else its run's, with a notice.
func (q *query) back(done string) string {
	return link(ownPage(q.Get("back"), runLink(view.ID(q.id("id")))), "done", done)
}

// json reads a field that a person typed JSON into.
func (q *query) json(name string) json.RawMessage {
	text := strings.TrimSpace(q.Get(name))
	if text == "" {
		return nil
	}
	var value json.RawMessage
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		q.fail("the %s is not JSON: %v; text needs double quotes around it", name, err)
	}
	return value
}

func (q *query) decisions() decisions {
	return decisions{Handled: q.flag("handled"), Unknown: q.flag("unknown"), SkipUndos: q.flag("skip_missing_undos")}
}

func plainForm(act action[noRequest], page, done string) formFunc {
	return func(s *server, ctx context.Context, f *query) (string, error) {
		return link(page, "done", done), act(s, ctx, f.id("id"), noRequest{})
	}
}

func (s *server) startForm(ctx context.Context, f *query) (string, error) {
	req := startRequest{Workflow: f.id("workflow"), Input: f.json("input"), ID: view.ID(f.id("run"))}
	if f.err != nil {
		return "", f.err
	}
	id, err := s.start(ctx, req)
	return link(runLink(view.ID(id)), "done", "started"), err
}

func (s *server) retryForm(ctx context.Context, f *query) (string, error) {
	req := retryRequest{decisions: f.decisions()}
	if f.Has("step") {
		req.AssumeDone = map[view.ID]json.RawMessage{view.ID(f.id("step")): f.json("output")}
	}
	if f.err != nil {
		return "", f.err
	}
	return f.back("retried"), s.retry(ctx, f.id("id"), req)
}

func (s *server) retryAllForm(ctx context.Context, f *query) (string, error) {
	filter, decided := f.filter(), f.decisions()
	if f.err != nil {
		return "", f.err
	}
	n, err := s.retryAll(ctx, filter, decided)
	return link(ownPage(f.Get("back"), "failed"), "after", "", "done", strconv.Itoa(n)), err
}

func (s *server) rewindForm(ctx context.Context, f *query) (string, error) {
	req := rewindRequest{Force: f.flag("force")}
	if f.Has("step") {
		req.Step = new(view.ID(f.id("step")))
	}
	if f.err != nil {
		return "", f.err
	}
	return f.back("rewound"), s.rewind(ctx, f.id("id"), req)
}

func (s *server) cancelForm(ctx context.Context, f *query) (string, error) {
	return f.back("cancelled"), s.cancel(ctx, f.id("id"), cancelRequest{Reason: f.Get("reason")})
}

func (s *server) signalForm(ctx context.Context, f *query) (string, error) {
	req := signalRequest{Name: f.id("name"), Payload: f.json("payload"), DedupKey: f.Get("once")}
	if f.err != nil {
		return "", f.err
	}
	return f.back("signalled"), s.signal(ctx, f.id("id"), req)
}

func (s *server) answerForm(ctx context.Context, f *query) (string, error) {
	req := answerRequest{Step: view.ID(f.id("step"))}
	if f.Has("choice") {
		// A choice is spelled as an ID is, because a browser rewrites line ends.
		req.Answer = new(f.id("choice"))
	} else if f.Has("answer") {
		req.Answer = new(f.Get("answer"))
	}
	return f.back("answered"), s.answer(ctx, f.id("id"), req)
}
