package admin

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

const (
	defaultLimit = 100
	maxLimit     = 1000
)

var filterParams = []string{"status", "workflow", "queue", "parent", "prefix", "since", "until"}

// query reads a request's parameters, and keeps the first fault in them.
type query struct {
	url.Values
	err error
}

// strictQuery refuses parameters that are not named: a mistyped filter would
// otherwise match every run.
func strictQuery(r *http.Request, names ...string) *query {
	values, err := url.ParseQuery(r.URL.RawQuery)
	q := &query{Values: values}
	if err != nil {
		q.fail("the query is malformed: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch {
		case len(names) == 0:
			q.fail("this address takes no parameters, and was given %.100q", name)
		case !slices.Contains(names, name):
			q.fail("%.100q is not a parameter here; use %s", name, strings.Join(names, ", "))
		case len(values[name]) > 1 && name != "status":
			q.fail("%s is given more than once; give it once", name)
		}
	}
	return q
}

func (q *query) fail(format string, args ...any) {
	if q.err == nil {
		q.err = refuse(invalid, format, args...)
	}
}

func (q *query) id(name string) string { return view.ParseID(q.Get(name)) }

func (q *query) number(name string, otherwise, least, most int64) int64 {
	if q.Get(name) == "" {
		return otherwise
	}
	n, err := strconv.ParseInt(q.Get(name), 10, 64)
	if err != nil || n < least || n > most {
		q.fail("%s is %.100q; give a whole number from %d to %d", name, q.Get(name), least, most)
		return otherwise
	}
	return n
}

func (q *query) limit() int { return int(q.number("limit", defaultLimit, 1, maxLimit)) }

// position reads a step's Seq or a count of prompts.
func (q *query) position(name string) int64 { return q.number(name, 0, 0, 1<<53) }

func (q *query) flag(name string) bool {
	set, err := strconv.ParseBool(q.Get(name))
	if err != nil && q.Get(name) != "" {
		q.fail("%s is %.100q; give true or false", name, q.Get(name))
	}
	return set
}

// instant reads a time, or an age that is counted back from now.
func (q *query) instant(name string) time.Time {
	text := q.Get(name)
	if text == "" {
		return time.Time{}
	}
	if age, err := time.ParseDuration(text); err == nil && age >= 0 {
		return time.Now().Add(-age)
	}
	// The plus of an offset that was not escaped arrives as a space.
	t, err := time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+"))
	if err != nil {
		q.fail("%s is %.100q; give a time such as 2026-03-01T00:00:00Z, or an age such as 24h", name, text)
	}
	return t
}

// statuses reads a parameter that may repeat, or hold several values with commas.
func statuses[S ~string](q *query) (list []S) {
	for s := range strings.SplitSeq(strings.Join(q.Values["status"], ","), ",") {
		if s != "" && !slices.Contains(list, S(s)) {
			if list = append(list, S(s)); len(list) > len(durable.Statuses()) {
				break // One of these is already not a status, as the engine will say.
			}
		}
	}
	return list
}

func (q *query) filter() durable.Filter {
	return durable.Filter{
		Statuses: statuses[durable.Status](q), Workflow: q.Get("workflow"), Queue: q.Get("queue"),
		Parent: q.id("parent"), IDPrefix: q.id("prefix"), Since: q.instant("since"), Until: q.instant("until"), After: q.Get("after"),
	}
}

func (q *query) stepFilter() durable.StepFilter {
	return durable.StepFilter{Statuses: statuses[durable.StepStatus](q), After: q.position("after"), Reverse: q.flag("reverse")}
}

// withQuery returns a page's address, without the parameters that are empty.
func withQuery(page string, values url.Values) string {
	values = maps.Clone(values)
	maps.DeleteFunc(values, func(_ string, v []string) bool { return strings.Join(v, "") == "" })
	if len(values) == 0 {
		return page
	}
	return page + "?" + values.Encode()
}

// link returns an address with parameters set from pairs of a name and a value.
func link(address string, pairs ...string) string {
	page, rawQuery, _ := strings.Cut(address, "?")
	values, _ := url.ParseQuery(rawQuery) // It is one of our own.
	for i := 0; i+1 < len(pairs); i += 2 {
		values.Set(pairs[i], pairs[i+1])
	}
	return withQuery(page, values)
}

func runLink(id view.ID) string { return link("run", "id", id.String()) }

func stepLink(id view.ID, seq int64) string {
	return link("step", "id", id.String(), "seq", strconv.FormatInt(seq, 10))
}
