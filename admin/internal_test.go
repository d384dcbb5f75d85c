package admin

import (
	"context"
	"encoding/json"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func TestOpenAPIHasEveryRouteAndField(t *testing.T) {
	type object struct{ Properties map[string]json.RawMessage }
	var doc struct {
		Paths map[string]map[string]struct {
			RequestBody struct {
				Content map[string]struct{ Schema object }
			}
		}
		Components struct{ Schemas map[string]object }
	}
	data, err := files.ReadFile("assets/openapi.json")
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &doc))

	var served, documented []string
	for _, r := range apiRoutes {
		served = append(served, strings.ToLower(r.method)+" /"+r.path)
	}
	for path, operations := range doc.Paths {
		for method := range operations {
			documented = append(documented, method+" "+strings.ReplaceAll(path, "{name}", "{id}"))
		}
	}
	assert.ElementsMatch(t, served, documented)

	same := func(shape any, o object) {
		var has, says []string
		for _, f := range reflect.VisibleFields(reflect.TypeOf(shape)) {
			if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" {
				has = append(has, name)
			}
		}
		for name := range o.Properties {
			says = append(says, name)
		}
		assert.ElementsMatch(t, has, says, "%T", shape)
	}
	for name, shape := range map[string]any{
		"Run": view.Run{}, "Progress": view.Progress{}, "Failure": view.Error{}, "Step": view.Step{}, "Attempt": view.Attempt{},
		"Prompt": view.Prompt{}, "Queue": view.Queue{}, "Schedule": view.Schedule{}, "Stat": view.Stat{},
	} {
		same(shape, doc.Components.Schemas[name])
	}
	for path, shape := range map[string]any{
		"/runs": startRequest{}, "/retry": decisions{}, "/runs/{id}/retry": retryRequest{}, "/runs/{id}/rewind": rewindRequest{},
		"/runs/{id}/cancel": cancelRequest{}, "/runs/{id}/signal": signalRequest{}, "/runs/{id}/answer": answerRequest{},
	} {
		same(shape, doc.Paths[path]["post"].RequestBody.Content["application/json"].Schema)
	}
	for _, status := range durable.Statuses() {
		assert.Regexp(t, regexp.MustCompile(`"enum": \[[^]]*"`+string(status)+`"`), string(data))
	}
	assert.ElementsMatch(t, durable.Statuses(), tabOrder)
}

// census stands for a database whose finished runs take a second a million to count.
type census struct {
	finished, pending, fullCounts atomic.Int64
	broken                        atomic.Bool
}

func (c *census) stats(_ context.Context, f durable.StatsFilter) ([]durable.Stat, error) {
	if c.broken.Load() {
		return nil, errors.New("the disk is gone")
	}
	stats := []durable.Stat{{Status: durable.StatusPending, Runs: int(c.pending.Load())}}
	if !f.Unfinished {
		c.fullCounts.Add(1)
		stats = append(stats, durable.Stat{Status: durable.StatusCompleted, Runs: int(c.finished.Load())})
		time.Sleep(time.Duration(c.finished.Load()) * time.Microsecond)
	}
	return stats, nil
}

func TestPagesDoNotWaitForAMillionRunsToBeCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var db census
		db.finished.Store(1_000_000)
		c := newCounts(db.stats)
		page := func() (tally, time.Duration) {
			began := time.Now()
			got, err := c.get(t.Context(), true)
			require.NoError(t, err)
			return got, time.Since(began)
		}
		got, waited := page()
		assert.Zero(t, got)
		assert.Equal(t, patience, waited)

		time.Sleep(time.Second)
		for i := range 100 {
			db.pending.Store(int64(i))
			got, waited = page()
			assert.Zero(t, waited)
			assert.Equal(t, 1_000_000, got.sum("", "", durable.StatusCompleted))
			assert.Equal(t, i, got.sum("", "", durable.StatusPending), "unfinished runs stay current")
			time.Sleep(time.Second)
		}
		assert.EqualValues(t, 4, db.fullCounts.Load())

		db.finished.Add(5)
		time.Sleep(time.Minute)
		got, err := c.get(t.Context(), false)
		require.NoError(t, err)
		assert.Equal(t, 1_000_005, got.sum("", "", durable.StatusCompleted), "a scrape waits for a count that is due")

		db.broken.Store(true)
		time.Sleep(time.Minute)
		_, err = c.get(t.Context(), false)
		assert.ErrorContains(t, err, "the disk is gone")
	})
}

func TestFewRunsAreCountedEveryTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var db census
		c := newCounts(db.stats)
		for i := range 3 {
			db.finished.Store(int64(i))
			got, err := c.get(t.Context(), true)
			require.NoError(t, err)
			assert.Equal(t, i, got.sum("", ""))
		}
	})
}

func TestTimelinePlacesAttemptsOnOneAxis(t *testing.T) {
	at := func(s int) time.Time { return time.Unix(int64(1000+s), 0) }
	got := timelineOf(view.Run{Status: durable.StatusWaiting}, []view.Step{
		{Status: durable.StepStatusCompleted, Started: at(0), Seconds: 20},
		{Status: durable.StepStatusRetrying, Started: at(20), Seconds: 10, Attempts: []view.Attempt{{Number: 1, Started: at(20), Seconds: 10, Error: "no"}}},
		{Status: durable.StepStatusCompleted, Started: at(100)},
	}, at(100))
	assert.Equal(t, "1m40s", got.Length)
	assert.Equal(t, bar{"0.00%", "20.00%", "ok"}, got.Rows[0].Whole)
	assert.Equal(t, bar{"20.00%", "80.00%", "warn"}, got.Rows[1].Whole)
	assert.Equal(t, []bar{{"20.00%", "10.00%", "bad"}}, got.Rows[1].Bars)
	assert.Equal(t, bar{"98.80%", "1.20%", "ok"}, got.Rows[2].Whole)
}

func TestFormats(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	deep := strings.Repeat("[", 9000) + strings.Repeat("]", 9000)
	for _, c := range [][2]string{
		{"999", number(999)}, {"1,000,000", number(1e6)}, {"-100", number(-100)},
		{"<1ms", view.Span(-time.Second)}, {"59.9s", view.Span(time.Minute - 1)}, {"2h", view.Span(2 * time.Hour)}, {"1d1h", view.Span(25 * time.Hour)},
		{"3m ago", relative(now.Add(-3*time.Minute), now)}, {"in 3d", relative(now.Add(3*day), now)}, {"2530-01-01", relative(now.AddDate(500, 0, 0), now)},
		{"4.1s", view.Span(duration(4.1))}, {"a…", clip(2, "aéb")},
		{"{\n  \"n\": 9007199254740993\n}", pretty([]byte(`{"n":9007199254740993}`))}, {deep, pretty([]byte(deep))},
		{"panic: no", gist("durable: run \"a\\\"b\": panic: no\n\ngoroutine 1")},
		{"plain", logLineOf("plain").Message},
		{`"a\nb"`, logLineOf(`time=2030-01-01T00:00:00.000Z level=INFO msg="a\nb" n=1`).Message},
	} {
		assert.Equal(t, c[0], c[1])
	}
}
