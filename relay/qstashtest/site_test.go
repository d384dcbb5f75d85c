package qstashtest

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/relay"
)

const (
	token = "a-token-for-the-tests"
	key   = "the-signing-key-of-the-tests-0001"
	// patience bounds every wait. It is reached only when a test fails.
	patience = time.Minute
)

// site is a relay and its destination, each on a loopback server. The destination
// refuses what comes to /fail, refuses a first attempt at /flaky, and never answers at /hang.
type site struct {
	*relay.Relay
	t                 *testing.T
	engine            *durable.Engine
	base, destination string

	arrivals   chan delivery
	mu         sync.Mutex
	deliveries map[string]delivery
}

type delivery struct {
	*http.Request
	body string
}

func newSite(t *testing.T) *site {
	s := &site{t: t, engine: durabletest.Engine(t), deliveries: map[string]delivery{}, arrivals: make(chan delivery, 1000)}
	destination := httptest.NewServer(http.HandlerFunc(s.receive))
	t.Cleanup(destination.Close)
	var err error
	s.Relay, err = relay.New(s.engine, relay.Config{Token: token, SigningKey: key, Allow: []string{destination.URL}, Backoff: backoff.Constant(0)})
	require.NoError(t, err)
	base := httptest.NewServer(s.Wrap(http.NewServeMux()))
	t.Cleanup(base.Close)
	s.base, s.destination = base.URL, destination.URL
	return s
}

func (s *site) receive(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	got := delivery{r.Clone(context.Background()), string(body)}
	s.mu.Lock()
	s.deliveries[r.Header.Get("Upstash-Message-Id")] = got
	s.mu.Unlock()
	s.arrivals <- got
	switch path := r.URL.Path; {
	case path == "/hang":
		<-r.Context().Done()
	case strings.HasPrefix(path, "/fail"), path == "/flaky" && r.Header.Get("Upstash-Retried") == "0":
		w.Header().Set("X-Reason", "closed")
		http.Error(w, "not now", http.StatusServiceUnavailable)
	default:
		_, _ = io.WriteString(w, "thanks")
	}
}

func (s *site) serve() { durabletest.Serve(s.t, s.engine, s.Workflow(), durable.Grace(0)) }

func (s *site) drain() { require.NoError(s.t, s.engine.Drain(s.t.Context(), s.Workflow())) }

// next waits for a delivery.
func (s *site) next() delivery {
	s.t.Helper()
	select {
	case got := <-s.arrivals:
		return got
	case <-time.After(patience):
		require.FailNow(s.t, "nothing was delivered")
		return delivery{}
	}
}

// bodies waits for n deliveries.
func (s *site) bodies(n int) (bodies []string) {
	s.t.Helper()
	for range n {
		bodies = append(bodies, s.next().body)
	}
	return bodies
}

func (s *site) try(calls ...call) []result {
	s.t.Helper()
	return official(s.t, object{"baseUrl": s.base, "token": token}, calls...)
}

// do makes calls that must succeed, and decodes the result of the last.
func do[T any](s *site, calls ...call) (last T) {
	s.t.Helper()
	results := s.try(calls...)
	for i, got := range results {
		require.Empty(s.t, got.Error, calls[i].Method)
	}
	if value := results[len(results)-1].Value; value != nil {
		require.NoError(s.t, json.Unmarshal(value, &last), string(value))
	}
	return last
}
