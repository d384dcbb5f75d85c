package cli_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheRelayKeepsOrderAndCallbacksThroughAKill(t *testing.T) {
	f := newFolder(t)
	const token = "a-token-for-the-tests"
	arrivals := make(chan string, 100)
	var killed atomic.Bool
	destination := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		hang := r.URL.Path == "/told" && !killed.Load()
		if arrivals <- r.URL.Path; hang {
			<-r.Context().Done()
		}
	}))
	t.Cleanup(destination.Close)
	next := func() string {
		select {
		case path := <-arrivals:
			return path
		case <-time.After(patience):
			return "nothing"
		}
	}

	f.env = []string{"RELAY_TOKEN=", "RELAY_SIGNING_KEY=", "RELAY_OTHER_KEYS="}
	refusal := f.exits(2, "durable relay --addr 127.0.0.1:0").err
	for _, name := range []string{"RELAY_TOKEN", "RELAY_SIGNING_KEY", "--allow"} {
		assert.Contains(t, refusal, name)
	}
	assert.Empty(t, f.files())

	f.env = append(f.env, "RELAY_TOKEN="+token, "RELAY_SIGNING_KEY=the-signing-key-of-the-tests-0001")
	p := f.start("durable relay --addr 127.0.0.1:0 --json --allow", destination.URL)
	p.await("}")
	base := decode[struct{ URL string }](f, p.out.String()).URL
	for _, target := range []string{"/a?upstash-callback=" + destination.URL + "/told", "/b"} {
		req, err := http.NewRequestWithContext(t.Context(), "POST", base+"/v2/enqueue/q/"+destination.URL+target, strings.NewReader("text"))
		require.NoError(t, err)
		req.Header.Set("Authorization", "Bearer "+token)
		resp, err := destination.Client().Do(req)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		require.Equal(t, 200, resp.StatusCode)
	}
	require.Equal(t, []string{"/a", "/told"}, []string{next(), next()})
	require.NoError(t, p.Process.Kill())
	_ = p.Wait()
	killed.Store(true)

	f.start("durable relay --addr 127.0.0.1:0 --allow", destination.URL)
	// The first message is sent again if the kill came before it was recorded.
	var after []string
	for len(after) == 0 || !slices.Contains([]string{"/b", "nothing"}, after[len(after)-1]) {
		after = append(after, next())
	}
	assert.Regexp(t, `^(/told )?(/a )?(/told )+/b$`, strings.Join(after, " "))
}
