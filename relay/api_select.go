package relay

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	maxPage = 100
	// maxPageBytes ends a page early, once its messages are this large as they are stored.
	maxPageBytes = 8 << 20
	// maxScan ends a page early, once it has passed over this many messages.
	maxScan = 10_000
	maxIDs  = 1000
)

// found is a message as the API reads it.
type found struct {
	*letter
	run durable.Run
}

// waiting are the statuses of a message that has yet to be delivered.
var waiting = slices.DeleteFunc(durable.Statuses(), durable.Status.Finished)

var dead = []durable.Status{durable.StatusFailed}

// filters are the parameters that choose messages. Each gives what a message has for it.
var filters = map[string]func(found) string{
	"messageId":      func(m found) string { return m.run.ID },
	"url":            func(m found) string { return m.URL },
	"queueName":      func(m found) string { return m.Queue },
	"scheduleId":     func(m found) string { return m.schedule },
	"flowControlKey": func(m found) string { return m.flow.Key },
	"responseStatus": func(m found) string { return strconv.Itoa(answerIn(m.run.Err).status) },
}

// selection is the messages that a request is about.
type selection struct {
	ids    []string
	filter durable.Filter
	wanted url.Values
	// count is the most to take, or zero for all.
	count int
}

// selection reads the choice of a request. It refuses what it does not know, and an empty
// value: either would widen a deletion to every message.
func (c *request) selection(idsParam string, statuses []durable.Status) (*selection, error) {
	if c.Method != http.MethodGet && strings.HasSuffix(c.URL.Path, "/") {
		return nil, httpwire.Invalid("the ID after the last slash is empty; to choose every message, leave the slash out")
	}
	query, err := url.ParseQuery(c.query)
	if err != nil {
		return nil, httpwire.Invalid("the query is malformed; escape its values")
	}
	// Older clients send the IDs in the body.
	body, err := c.body(64 << 10)
	if err != nil {
		return nil, err
	}
	if len(body) > 0 {
		var fields map[string][]string
		if decodeStrictly(body, &fields) != nil || len(fields[idsParam]) == 0 || len(fields) != 1 {
			return nil, httpwire.Invalid(`the body must be empty, or {%q: [...]} with an ID or more; filters go in the query`, idsParam)
		}
		query[idsParam] = append(query[idsParam], fields[idsParam]...)
	}
	s := &selection{filter: durable.Filter{Statuses: statuses, Values: true}, wanted: url.Values{}}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if err := s.set(name, query[name], idsParam); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *selection) set(name string, values []string, idsParam string) error {
	number, notNumber := strconv.ParseUint(values[0], 10, 53)
	switch {
	case name == "cursor" && len(values) == 1:
		s.filter.After = values[0]
	case slices.Contains(values, ""):
		return httpwire.Invalid("the parameter %.100q is empty; give it a value, or leave it out", name)
	case name == idsParam && len(values) > maxIDs:
		return httpwire.Invalid("%s has %d IDs, and the limit is %d", name, len(values), maxIDs)
	case name == idsParam:
		s.ids = values
	case filters[name] != nil:
		s.wanted[name] = values
	case name == "order" && slices.Equal(values, []string{"latestFirst"}):
	case name != "count" && name != "fromDate" && name != "toDate":
		return httpwire.Invalid("not supported: the parameter %.100q; messages come newest first, and are chosen by %s, fromDate, toDate and %s",
			name, strings.Join(slices.Sorted(maps.Keys(filters)), ", "), idsParam)
	case len(values) > 1, notNumber != nil, name == "count" && number == 0:
		return httpwire.Invalid("%s must be given once, as a whole number: a count from 1, or a Unix time in milliseconds", name)
	case name == "count":
		s.count = int(min(number, 1<<30))
	case name == "fromDate":
		s.filter.Since = time.UnixMilli(int64(min(number, 1<<46)))
	default:
		s.filter.Until = time.UnixMilli(int64(min(number, 1<<46)) + 1) // It is inclusive.
	}
	return nil
}

func (s *selection) wants(m found) bool {
	for name, values := range s.wanted {
		has := filters[name](m)
		// A URL may be given as the API showed it.
		if !slices.Contains(values, has) && (name != "url" || !slices.Contains(values, maskURL(has))) {
			return false
		}
	}
	return true
}

// find returns a message that has one of the statuses, or [durable.ErrNotFound].
func (r *Relay) find(ctx context.Context, id string, statuses []durable.Status) (found, error) {
	run, err := r.run(ctx, id)
	if err == nil && !slices.Contains(statuses, run.Status) {
		err = durable.ErrNotFound
	}
	if err != nil {
		return found{}, err
	}
	m, _, err := r.unpack(run.ID, run.Input)
	return found{m, run}, err
}

// each calls fn for the chosen messages. If paged, it stops at the limits of a page, and
// returns the cursor of the next. IDs override filters, and an unknown one is passed over.
func (r *Relay) each(ctx context.Context, s *selection, paged bool, fn func(found) error) (cursor string, err error) {
	if s.ids != nil {
		return "", r.eachID(ctx, s, fn)
	}
	s.filter.Workflow = r.workflow.Name()
	if names := s.wanted["queueName"]; len(names) == 1 {
		s.filter.Queue = r.stored(queueKind, names[0])
	} else if keys := s.wanted["flowControlKey"]; len(keys) == 1 {
		s.filter.Queue = r.stored(flowKind, keys[0])
	}
	if paged && (s.count == 0 || s.count > maxPage) {
		s.count = maxPage
	}
	var taken, scanned, size int
	for run, err := range r.engine.Runs(ctx, s.filter) {
		if err != nil {
			return "", err
		}
		if taken > 0 && taken == s.count || paged && (scanned == maxScan || size >= maxPageBytes) {
			return cursor, nil
		}
		cursor, scanned = run.Cursor, scanned+1
		m, _, err := r.unpack(run.ID, run.Input)
		if err == nil && s.wants(found{m, run}) {
			if err = fn(found{m, run}); err == nil {
				taken, size = taken+1, size+len(run.Input)
			}
		}
		if err != nil && !overtaken(err) {
			return "", err
		}
	}
	return "", nil
}

func (r *Relay) eachID(ctx context.Context, s *selection, fn func(found) error) error {
	for i, id := range s.ids {
		if slices.Contains(s.ids[:i], id) {
			continue
		}
		m, err := r.find(ctx, id, s.filter.Statuses)
		if err == nil {
			err = fn(m)
		}
		if err != nil && !overtaken(err) {
			return err
		}
	}
	return nil
}

// overtaken reports whether an error means that the message is no longer where it was.
func overtaken(err error) bool {
	return errors.Is(err, durable.ErrNotFound) || errors.Is(err, durable.ErrFinished) || errors.Is(err, durable.ErrRunning)
}
