package httpcall_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/httpcall"
)

func TestRotatedCredentialsDoNotDisturbAResume(t *testing.T) {
	s := newService(t, answer(200, ""))
	liveAndReplayed(t, nil, func(ctx context.Context, replay bool) {
		token := map[bool]string{false: "old", true: "new"}[replay]
		c := httpcall.New(nil, httpcall.Prepare(func(r *http.Request) error {
			r.URL.RawQuery = "key=" + token
			return nil
		}))
		_, err := c.Do(ctx, "get", httpcall.Request{
			URL: strings.Replace(s.URL, "//", "//me:"+token+"@", 1), Header: http.Header{"X-Token": {token}, "Host": {"localhost"}},
		})
		require.NoError(t, err)
	})
	require.Len(t, s.seen(), 1)
	sent := s.seen()[0]
	_, password, _ := sent.BasicAuth()
	assert.Equal(t, []string{"old", "old", "key=old", "localhost"}, []string{password, sent.Header.Get("X-Token"), sent.URL.RawQuery, sent.Host})
}

func TestSecretsStayOutOfErrorsLogsAndTheStore(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		w.Header().Set("Set-Cookie", "session=hunter2")
		w.Header().Set("X-Kept", "a-plain-header")
		switch r.URL.Query().Get("do") {
		case "fail":
			w.WriteHeader(500)
		case "drop":
			panic(http.ErrAbortHandler)
		case "mislead":
			w.Header().Set("Location", "/%zz?other=hunter2")
			w.WriteHeader(302)
		case "flood":
			_, _ = w.Write(make([]byte, 11))
		}
	})
	path := filepath.Join(t.TempDir(), "test.db")
	var shown bytes.Buffer
	e, err := durable.Open(path, durable.Logger(slog.New(slog.NewTextHandler(&shown, nil))))
	require.NoError(t, err)
	liveAndReplayed(t, e, func(ctx context.Context, _ bool) {
		for _, do := range []string{"succeed", "fail", "drop", "mislead", "flood"} {
			resp, err := httpcall.New(nil, httpcall.MaxBody(10)).Do(ctx, do, httpcall.Request{
				Method: "POST", URL: strings.Replace(s.URL, "//", "//hunter2:hunter2@", 1) + "/hunter2?key=hunter2&do=" + do,
				Header: http.Header{"X-Key": {"hunter2"}}, Body: []byte("hunter2"),
			}, durable.Retries(1), noDelay)
			assert.Equal(t, do == "succeed", err == nil, do)
			fmt.Fprintln(&shown, resp, err)
		}
	})
	require.NoError(t, e.Close())
	stored, err := os.ReadFile(path)
	require.NoError(t, err)
	require.True(t, bytes.Contains(stored, []byte("a-plain-header")), "the search can find what is stored")
	assert.False(t, bytes.Contains(stored, []byte("hunter2")))
	assert.Contains(t, shown.String(), "will be retried")
	assert.NotContains(t, shown.String(), "hunter2")
}

func TestCookies(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, _ *http.Request, _ int) { w.Header().Set("Set-Cookie", "session=abc") })
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
		resp, err := httpcall.New(&http.Client{Jar: jar}).Do(ctx, "dropped", httpcall.Request{URL: s.URL})
		require.NoError(t, err)
		assert.Empty(t, resp.Header.Get("Set-Cookie"))
		resp, err = httpcall.New(&http.Client{Jar: jar}, httpcall.KeepCookies()).Do(ctx, "kept", httpcall.Request{URL: s.URL})
		require.NoError(t, err)
		assert.Equal(t, "session=abc", resp.Header.Get("Set-Cookie"))
	})
	assert.Equal(t, "session=abc", s.seen()[1].Header.Get("Cookie"))
}
