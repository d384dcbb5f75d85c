package relay_test

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/relay"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type none = struct{}

const (
	token   = "a-token-for-the-tests"
	key     = "the-signing-key-of-the-tests-0001"
	nextKey = "the-signing-key-of-the-tests-0002"
)

// receiver is a destination that remembers its deliveries.
type receiver struct {
	url string
	// handle gets the number of the delivery, from 1.
	handle func(w http.ResponseWriter, r *http.Request, n int)

	mu  sync.Mutex
	got []delivery
}

type delivery struct {
	*http.Request
	body string
	at   time.Time
}

func (d *receiver) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	d.mu.Lock()
	d.got = append(d.got, delivery{r.Clone(context.Background()), string(body), time.Now()})
	n := len(d.got)
	d.mu.Unlock()
	if d.handle != nil {
		d.handle(w, r, n)
	}
}

// RoundTrip delivers without a socket, which would keep a virtual clock from advancing.
func (d *receiver) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	if d.ServeHTTP(w, r); r.Context().Err() != nil {
		return nil, r.Context().Err()
	}
	return w.Result(), nil
}

func (d *receiver) seen() []delivery {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.got)
}

// times returns when each delivery came, counted from start.
func (d *receiver) times(start time.Time) (times []time.Duration) {
	for _, got := range d.seen() {
		times = append(times, got.at.Sub(start).Round(100*time.Millisecond))
	}
	return times
}

// rig is a relay, its engine and its one destination.
type rig struct {
	*receiver
	*relay.Relay
	t      *testing.T
	engine *durable.Engine
	config relay.Config
}

// newRig delivers to a loopback server, and retries at once.
func newRig(t *testing.T, c relay.Config, handle func(http.ResponseWriter, *http.Request, int)) *rig {
	d := &receiver{handle: handle}
	d.url = listen(t, d)
	c.Backoff = backoff.Constant(0)
	return (&rig{receiver: d, t: t, engine: durabletest.Engine(t)}).with(c)
}

// newVirtualRig is for a synctest bubble, and has a worker.
func newVirtualRig(t *testing.T, c relay.Config, handle func(http.ResponseWriter, *http.Request, int)) *rig {
	d := &receiver{url: "http://127.0.0.1:1", handle: handle}
	c.Transport = d
	r := (&rig{receiver: d, t: t, engine: durabletest.Engine(t)}).with(c)
	durabletest.Serve(t, r.engine, r.Workflow())
	return r
}

// with returns the rig with another relay on its engine.
func (r rig) with(c relay.Config) *rig {
	c.Token, c.SigningKey, c.Logger = token, cmp.Or(c.SigningKey, key), cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Allow == nil {
		c.Allow = []string{r.url}
	}
	var err error
	r.config = c
	r.Relay, err = relay.New(r.engine, c)
	require.NoError(r.t, err)
	return &r
}

func (r *rig) publish(m relay.Message) relay.Receipt {
	r.t.Helper()
	m.URL = cmp.Or(m.URL, r.url)
	receipt, err := r.Publish(r.t.Context(), m)
	require.NoError(r.t, err)
	return receipt
}

func (r *rig) drain() {
	r.t.Helper()
	require.NoError(r.t, r.engine.Drain(r.t.Context(), r.Workflow()))
}

func (r *rig) record(id string) relay.Record {
	r.t.Helper()
	rec, err := r.Get(r.t.Context(), id)
	require.NoError(r.t, err)
	return rec
}

func countRuns(t *testing.T, e *durable.Engine) (n int) {
	for _, err := range e.Runs(t.Context(), durable.Filter{}) {
		require.NoError(t, err)
		n++
	}
	return n
}

func listen(t *testing.T, h http.Handler) (url string) {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

type reply struct {
	status int
	header http.Header
	body   string
}

func send(t *testing.T, method, url string, header http.Header, body io.Reader) reply {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, body)
	require.NoError(t, err)
	req.Header = header
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return reply{resp.StatusCode, resp.Header, strings.TrimSpace(string(text))}
}
