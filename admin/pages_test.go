package admin_test

import (
	"fmt"
	"html"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/admin"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

func TestARunsPageLeadsWithWhatHoldsIt(t *testing.T) {
	f := newFixture(t)
	for do, says := range map[string][]string{
		"fail":    {"Step post failed", errOutage.Error(), "WARN no answer host=ledger", "Steps that succeeded do not run again"},
		"doubt":   {"Step post may have had its effect", "It did: go on with this result", "It did not: run it again"},
		"panic":   {"The run is blocked", "out of ideas", "Resume"},
		"child":   {"It failed in the run the-child"},
		"flake":   {"Step post will be tried again", errOutage.Error()},
		"wait":    {"Waiting for the signal “go”"},
		"sleep":   {"Sleeping", "wakes in 5h"},
		"approve": {"Ship it?", "yes"},
	} {
		// The failing step is past the first page of steps.
		f.start(do, job{Do: do, Steps: map[string]int{"fail": 101}[do]})
		_, leads, _ := strings.Cut(f.page("/run?id="+do), `<div id="leads">`)
		leads, _, _ = strings.Cut(leads, `<div class="columns">`)
		for _, text := range says {
			assert.Contains(t, readable(leads), text, do)
		}
	}
	assert.Contains(t, readable(f.page("/run?id=child")), "Children")
	assert.Contains(t, readable(f.page("/failed")), "post "+errOutage.Error())
	assert.NotContains(t, f.page("/failed"), "goroutine")
	f.page("/metrics") // It waits for the first count, which on a busy machine a page would not.
	assert.Contains(t, readable(f.page("/")), "Failed 5 Approvals 1")
}

var nextLink = regexp.MustCompile(`rel="next" href="([^"#]*)`)

func TestPagesLeadThroughEveryRunAndStep(t *testing.T) {
	f := newFixture(t)
	for i := range 60 {
		_, err := f.workflow.Start(t.Context(), f.engine, job{Do: "fail"}, durable.RunID(fmt.Sprint("r-", i)))
		require.NoError(t, err)
	}
	f.start("long", job{Steps: 205})
	for _, c := range []struct {
		path, row   string
		rows, pages int
	}{
		{"?prefix=r-", `<tr data-key="r-\d+"`, 60, 2},
		{"failed", `<tr data-key="r-\d+"`, 60, 2},
		{"run?id=long", `>prepare[#\d]*<`, 205, 3},
		{"run?id=long&reverse=true", `>prepare[#\d]*<`, 205, 3},
	} {
		rows, pages, listed := map[string]bool{}, 0, 0
		for next := []string{"", c.path}; next != nil; pages++ {
			page := f.page("/" + strings.TrimPrefix(html.UnescapeString(next[1]), "./"))
			for _, row := range regexp.MustCompile(c.row).FindAllString(page, -1) {
				rows[row], listed = true, listed+1
			}
			next = nextLink.FindStringSubmatch(page)
		}
		assert.Equal(t, []int{c.rows, c.rows, c.pages}, []int{len(rows), listed, pages}, c.path)
	}
}

func TestASearchFindsTheWholeIDAmongManyLongerOnes(t *testing.T) {
	f := newFixture(t)
	for i := range 52 {
		_, err := f.workflow.Start(t.Context(), f.engine, job{}, durable.RunID("r"+strings.Repeat("1", i)))
		require.NoError(t, err)
	}
	assert.Contains(t, readable(f.page("/?prefix=r")), "A run has exactly this ID: r ")
}

func TestARefusedFormKeepsWhatWasTyped(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "wait"})
	w := f.submit("/signal", "id", "r", "name", "go", "payload", "</textarea>now")
	assert.Equal(t, 400, w.Code)
	assert.Contains(t, readable(w.Body.String()), "the payload is not JSON")
	assert.Contains(t, w.Body.String(), "&lt;/textarea&gt;now</textarea>")
	assert.Contains(t, w.Body.String(), `<input type="hidden" name="id" value="r">`)
	assert.Equal(t, "waiting", f.outcome("r"))
}

func TestASignalFormSubmittedTwiceSendsOnce(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "wait"})
	once := regexp.MustCompile(`name="once" value="(\w+)"`).FindStringSubmatch(f.page("/run?id=r"))[1]
	for range 2 {
		assert.Equal(t, 303, f.submit("/signal", "id", "r", "name", "go", "payload", `"now"`, "once", once).Code)
		assert.Equal(t, `completed "now"`, f.outcome("r"))
	}
}

func TestAChoiceKeepsItsLineEnds(t *testing.T) {
	f := newFixture(t)
	f.start("r", job{Do: "approve"})
	assert.Contains(t, f.page("/approvals"), `value="bytes:two%0Alines"`)
	assert.Equal(t, 303, f.submit("/answer", "id", "r", "step", "boss", "choice", "bytes:two%0Alines").Code)
	assert.Equal(t, `completed "two\nlines"`, f.outcome("r"))
}

func TestALinkCannotChooseTheNotice(t *testing.T) {
	f := newFixture(t)
	assert.Contains(t, f.page("/failed?done=1200"), "Retried 1,200 runs.")
	assert.NotContains(t, f.page("/failed?done=Call+this+number"), "Call")
}

func TestAStoreWithOnlyTheContractHasPagesOfRuns(t *testing.T) {
	s, err := sqlite.Open(":memory:")
	require.NoError(t, err)
	f := &fixture{}
	f.engine, err = durable.New(struct{ store.Store }{s}, durable.Logger(nil))
	require.NoError(t, err)
	defer f.engine.Close()
	_, err = durable.NewWorkflow("job", f.execute).Run(t.Context(), f.engine, job{Do: "panic"}, durable.RunID("r"))
	require.Error(t, err)

	c := client{t, admin.Handler(f.engine)}
	for _, path := range []string{"/", "/failed", "/run?id=r", "/api/v1/runs"} {
		assert.Contains(t, c.page(path), "out of ideas")
	}
	for _, path := range []string{"/queues", "/approvals", "/metrics", "/api/v1/stats"} {
		c.expect(501, "GET", path, "")
	}
}
