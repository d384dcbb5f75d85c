package main

import (
	"encoding/csv"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/examples/internal/program"
)

func TestMain(m *testing.M) { program.Main(m, main) }

// site is a folder, and a service that outlives the processes which use it.
type site struct {
	testing.TB
	*service
	dir, url string
	// before, if set, may answer a request in the service's place.
	before atomic.Pointer[func(http.ResponseWriter) (answered bool)]
}

func newSite(tb testing.TB) *site {
	s := &site{TB: tb, service: newService(), dir: tb.TempDir()}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if before := s.before.Load(); before == nil || !(*before)(w) {
			s.ServeHTTP(w, r)
		}
	}))
	tb.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// input writes the file to enrich, and returns the arguments that do it.
func (s *site) input(text string) []string {
	require.NoError(s, os.WriteFile(filepath.Join(s.dir, "in.csv"), []byte(text), 0o600))
	return []string{"-url", s.url, "in.csv", "out.csv"}
}

func (s *site) output() [][]string {
	data, err := os.ReadFile(filepath.Join(s.dir, "out.csv"))
	require.NoError(s, err)
	rows, err := csv.NewReader(strings.NewReader(strings.TrimPrefix(string(data), "\uFEFF"))).ReadAll()
	require.NoError(s, err)
	return rows
}

func (s *site) counts() (requests int, answered map[int]int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests, maps.Clone(s.answered)
}

// day returns a file of n rows. One in ten is new each day, and one in a hundred has no words.
func day(number, n int) string {
	text := []byte("id,text\n")
	for i := range n {
		switch {
		case i%100 == 0:
			text = fmt.Appendf(text, "%d,%d-%d\n", i, number, i)
		case i%10 == 0:
			text = fmt.Appendf(text, "%d,a refund for order %d of day %d\n", i, i, number)
		default:
			text = fmt.Appendf(text, "%d,a refund for order %d\n", i, i)
		}
	}
	return string(text)
}

// enriched checks the output for a file from day.
func (s *site) enriched(n int) {
	rows := s.output()[1:]
	require.Len(s, rows, n)
	for i, row := range rows {
		want := []string{"refund", ""}
		if i%100 == 0 {
			want = []string{"", "the text has no words"}
		}
		require.Equal(s, want, row[2:], row)
	}
}

// twoDays enriches a file with a kill halfway through, calls between, and enriches the next
// day's. It returns how many requests that one made.
func (s *site) twoDays(n int, between func()) int {
	halfway, seen := make(chan struct{}), new(atomic.Int64)
	s.before.Store(new(func(http.ResponseWriter) bool {
		if seen.Add(1) == int64(n/2) {
			close(halfway)
		}
		return false
	}))
	args := s.input(day(1, n))
	doomed := program.Start(s, s.dir, args...)
	select {
	case <-halfway:
	case <-time.After(time.Minute):
		s.Fatal("it never got halfway:", doomed.Kill())
	}
	doomed.Kill()
	program.Run(s, s.dir, args...)
	s.enriched(n)
	between()

	before, _ := s.counts()
	program.Run(s, s.dir, s.input(day(2, n))...)
	s.enriched(n)
	after, _ := s.counts()
	return after - before
}

func TestAKillAndTheNextDay(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	var refusedBefore int
	second := s.twoDays(600, func() {
		_, answered := s.counts()
		assert.Positive(t, answered[http.StatusServiceUnavailable])
		refusedBefore = answered[http.StatusTooManyRequests]
	})
	_, answered := s.counts()
	assert.Equal(t, 60, second-(answered[http.StatusTooManyRequests]-refusedBefore))
}

func TestTheSample(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	path, err := filepath.Abs("testdata/tickets.csv")
	require.NoError(t, err)
	assert.Equal(t, "out.csv has 6 rows, of which 1 were rejected\n", program.Run(t, s.dir, path, "out.csv"))
	rows := s.output()
	assert.Equal(t, []string{"id", "customer", "text", "topic", "rejected"}, rows[0])
	assert.Equal(t, []string{"001", "Zoë Brandt", "I was charged twice, please refund one", "refund", ""}, rows[1])
	assert.Equal(t, []string{"003", "Li Wen", "???", "", "the text has no words"}, rows[3])
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	program.Run(t, s.dir, s.input("\uFEFFID; Text ;\r\n1;refund, please;\r\n;;\r\n2;"+strings.Repeat("word ", tokenLimit+1)+"\r\n")...)
	rows := s.output()
	assert.Equal(t, [][]string{{"ID", "Text", "topic", "rejected"}, {"1", "refund, please", "refund", ""}}, rows[:2])
	assert.Equal(t, "the text has too many words", rows[2][3])

	for text, want := range map[string]string{
		"id,note\n1,a\n":         "name one with -column",
		"text,Topic\na,b\n":      "rename that one",
		"id,text\n1,a\n2,b,c\n":  "line 3 has 3 values",
		"id,text\n1,caf\xe9\r\n": "line 2 is not UTF-8",
	} {
		assert.Contains(t, program.Fail(t, s.dir, s.input(text)...), want)
	}
	requests, _ := s.counts()
	assert.Equal(t, 1, requests)
}

func TestAnExpiredKeyStopsTheBatch(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	var turnedAway atomic.Int32
	s.before.Store(new(func(w http.ResponseWriter) bool {
		turnedAway.Add(1)
		w.WriteHeader(http.StatusUnauthorized)
		return true
	}))
	args := s.input(day(1, 450))
	out := program.Fail(t, s.dir, args...)
	assert.Contains(t, out, "gave up")
	assert.Contains(t, out, "401 Unauthorized, such as items 1")
	assert.Less(t, turnedAway.Load(), int32(450))
	assert.NoFileExists(t, filepath.Join(s.dir, "out.csv"))

	s.before.Store(nil)
	program.Run(t, s.dir, args...)
	s.enriched(450)
}

// BenchmarkTwoDays is 3,000 rows with a kill and an outage, and then a file that is 90% the same.
func BenchmarkTwoDays(b *testing.B) {
	for b.Loop() {
		s := newSite(b)
		second := s.twoDays(3000, func() {
			requests, answered := s.counts()
			refused, took := answered[http.StatusTooManyRequests], s.last.Sub(s.first)
			b.ReportMetric(took.Seconds(), "first-day-s")
			b.ReportMetric(float64(requests), "first-day-requests")
			b.ReportMetric(float64(answered[http.StatusServiceUnavailable]), "met-the-outage")
			b.ReportMetric(100*float64(refused)/float64(requests), "%-refused")
			// A second's worth may be used at once, at the start.
			b.ReportMetric(100*float64(requests-refused)/(requestLimit*(took.Seconds()+1)), "%-of-the-rate")
		})
		b.ReportMetric(float64(second), "second-day-requests")
		b.ReportMetric(0, "ns/op")
	}
}
