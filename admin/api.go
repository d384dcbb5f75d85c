package admin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/durable/durable/internal/addon/view"
)

// writeJSON writes nothing if it returns an error.
func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	data, err := json.Marshal(body)
	if err != nil {
		return fmt.Errorf("admin: encoding the answer: %w", err)
	}
	write(w, status, "application/json", append(data, '\n'))
	return nil
}

func write(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_, _ = w.Write(body) // A client that has gone cannot be told.
}

// readJSON decodes a request's body. An empty one is an empty object.
func readJSON[R any](r *http.Request) (req R, err error) {
	data, err := io.ReadAll(r.Body)
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return req, err
	} else if err != nil {
		return req, refuse(invalid, "the request's body could not be read: %v", err)
	}
	if data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF"))); len(data) == 0 {
		return req, nil
	}
	if !utf8.Valid(data) {
		return req, refuse(invalid, "the request's body is not UTF-8; send JSON in UTF-8")
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	err = dec.Decode(&req)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := cmp.Or(strings.TrimPrefix(wrong.Field, "decisions."), "the request's body")
		return req, refuse(invalid, "%s cannot be a JSON %.100s; see api/v1/openapi.json", field, wrong.Value)
	} else if err != nil {
		return req, refuse(invalid, "the request's body is not the JSON that is needed: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	if dec.InputOffset() < int64(len(data)) {
		return req, refuse(invalid, "the request's body goes on after its JSON value; send one object")
	}
	return req, nil
}

// reply serves what a function returns as JSON.
func reply[T any](read func(*server, *http.Request) (T, error)) serveFunc {
	return func(s *server, w http.ResponseWriter, r *http.Request) error {
		body, err := read(s, r)
		if err != nil {
			return err
		}
		return writeJSON(w, http.StatusOK, body)
	}
}

// command serves an action on the ID in the path.
func command[R any](act action[R]) serveFunc {
	return func(s *server, w http.ResponseWriter, r *http.Request) error {
		req, err := readJSON[R](r)
		if err = cmp.Or(err, strictQuery(r).err); err != nil {
			return err
		}
		if err := act(s, r.Context(), r.PathValue("id"), req); err != nil {
			return err
		}
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
}

func (s *server) apiRuns(r *http.Request) (runList, error) {
	q := strictQuery(r, slices.Concat(filterParams, []string{"after", "limit"})...)
	f, limit := q.filter(), q.limit()
	if q.err != nil {
		return runList{}, q.err
	}
	return s.runs(r.Context(), f, limit)
}

func (s *server) apiStart(w http.ResponseWriter, r *http.Request) error {
	req, err := readJSON[startRequest](r)
	if err = cmp.Or(err, strictQuery(r).err); err != nil {
		return err
	}
	id, err := s.start(r.Context(), req)
	if err != nil {
		return err
	}
	w.Header().Set("Location", "runs/"+url.PathEscape(view.ID(id).String()))
	return writeJSON(w, http.StatusAccepted, map[string]view.ID{"id": view.ID(id)})
}

func (s *server) apiRun(r *http.Request) (view.Run, error) {
	run, err := s.engine.Get(r.Context(), r.PathValue("id"))
	return view.OfRun(run), err
}

func (s *server) apiSteps(r *http.Request) (stepList, error) {
	q := strictQuery(r, "status", "reverse", "after", "limit")
	f, limit := q.stepFilter(), q.limit()
	if q.err != nil {
		return stepList{}, q.err
	}
	return s.steps(r.Context(), r.PathValue("id"), f, limit)
}

func (s *server) apiStep(r *http.Request) (view.Step, error) {
	return s.step(r.Context(), r.PathValue("id"), r.PathValue("seq"))
}

func (s *server) apiStepOutput(r *http.Request) (json.RawMessage, error) {
	step, err := s.apiStep(r)
	if err != nil {
		return nil, err
	}
	if step.OutputSize == 0 {
		return nil, refuse(notFound, "step %q is %s and has no output", step.Name, step.Status)
	}
	return s.engine.StepOutput(r.Context(), r.PathValue("id"), step.Seq)
}

func (s *server) apiRetryAll(r *http.Request) (map[string]int, error) {
	req, err := readJSON[decisions](r)
	q := strictQuery(r, filterParams...)
	f := q.filter()
	if err = cmp.Or(err, q.err); err != nil {
		return nil, err
	}
	n, err := s.retryAll(r.Context(), f, req)
	return map[string]int{"retried": n}, err
}

func (s *server) apiPrompts(r *http.Request) (promptList, error) {
	q := strictQuery(r, "run", "after", "limit")
	skip, limit := q.position("after"), q.limit()
	if q.err != nil {
		return promptList{}, q.err
	}
	return s.prompts(r.Context(), q.id("run"), skip, limit)
}

func (s *server) apiQueues(r *http.Request) (map[string][]view.Queue, error) {
	queues, err := s.engine.Queues(r.Context())
	if err != nil {
		return nil, err
	}
	t, err := s.counts.unfinished.get(r.Context(), false)
	return map[string][]view.Queue{"queues": view.OfQueues(queues, t.stats)}, err
}

func (s *server) apiSchedules(r *http.Request) (map[string][]view.Schedule, error) {
	schedules, err := s.engine.Schedules(r.Context())
	return map[string][]view.Schedule{"schedules": view.Map(schedules, view.OfSchedule)}, err
}

type statList struct {
	Stats   []view.Stat `json:"stats"`
	Counted time.Time   `json:"counted"`
}

func (s *server) apiStats(r *http.Request) (statList, error) {
	q := strictQuery(r, "unfinished")
	counter := &s.counts.all
	if q.flag("unfinished") {
		counter = &s.counts.unfinished
	}
	if q.err != nil {
		return statList{}, q.err
	}
	t, err := counter.get(r.Context(), false)
	return statList{Stats: view.Map(t.stats, view.OfStat), Counted: t.at.UTC()}, err
}

func (s *server) apiWorkflows(*http.Request) (map[string][]string, error) {
	return map[string][]string{"workflows": s.workflowNames()}, nil
}
