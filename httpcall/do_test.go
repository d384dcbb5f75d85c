package httpcall_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/httpcall"
)

func TestEveryKindOfBodyIsReplayedExactly(t *testing.T) {
	for name, body := range map[string]string{
		"empty": "", "json": `{"n": 9007199254740993}`, "html": "<p>é</p>", "binary": "\x00\xff\xfe\x80", "like the stored form": `{"base64":"QQ=="}`,
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t, func(w http.ResponseWriter, r *http.Request, n int) {
				w.Header()["X-Name"] = []string{"caf\xe9", "second"}
				answer(201, body)(w, r, n)
			})
			var got []*httpcall.Response
			liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
				resp, err := httpcall.New(s.Client()).Do(ctx, "put", httpcall.Request{Method: "PUT", URL: s.URL + "/a?b=c", Body: []byte(body)})
				require.NoError(t, err)
				got = append(got, resp)
			})
			assert.Equal(t, got[0], got[1])
			assert.Equal(t, 201, got[1].StatusCode)
			assert.Equal(t, body, string(got[1].Body))
			assert.Equal(t, []string{"caf\xe9", "second"}, got[1].Header["X-Name"])
			require.Len(t, s.seen(), 1)
			sent := s.seen()[0]
			assert.Equal(t, []string{"PUT", "/a?b=c", body}, []string{sent.Method, sent.RequestURI, sent.body})
		})
	}
}

func TestIdempotencyKey(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, _ *http.Request, n int) {
		if n == 1 {
			w.WriteHeader(503)
		}
	})
	var steps string
	c := httpcall.New(nil, httpcall.Prepare(func(r *http.Request) error {
		steps += durable.Info(r.Context()).IdempotencyKey + " "
		return nil
	}))
	req := httpcall.Request{Method: "POST", URL: s.URL}
	require.NoError(t, run(t.Context(), durabletest.Engine(t), func(ctx context.Context) error {
		for _, header := range []http.Header{nil, nil, {"idempotency-key": {"mine"}}} {
			req.Header = header
			if _, err := c.Do(ctx, "post", req, noDelay); err != nil {
				return err
			}
		}
		return nil
	}))
	keys := s.keys()
	assert.Equal(t, strings.Fields(steps)[:3], keys[:3], "the key is the step's")
	assert.Equal(t, keys[0], keys[1], "a retry keeps it")
	assert.NotEqual(t, keys[1], keys[2], "an identical call has its own")
	assert.Equal(t, []string{"mine"}, s.seen()[3].Header["Idempotency-Key"])
}

func TestCallsInsideAStepHaveKeysOfTheirOwn(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, _ *http.Request, n int) {
		if n == 2 {
			w.WriteHeader(503)
		}
	})
	require.NoError(t, run(t.Context(), durabletest.Engine(t), func(ctx context.Context) error {
		return durable.Do(ctx, "both", func(ctx context.Context) error {
			for _, amount := range []int{1, 2} {
				if _, err := httpcall.PostJSON[none](ctx, nil, "pay", s.URL, amount); err != nil {
					return err
				}
			}
			return nil
		}, noDelay)
	}))
	keys := s.keys()
	require.Len(t, keys, 4)
	assert.NotEqual(t, keys[0], keys[1])
	assert.Equal(t, keys[:2], keys[2:])
}

func TestOutsideARunThereIsOneAttemptAndNoKey(t *testing.T) {
	s := newService(t, answer(500, ""))
	_, err := httpcall.New(nil).Do(t.Context(), "get", httpcall.Request{URL: s.URL})
	require.ErrorAs(t, err, new(*httpcall.StatusError))
	assert.Equal(t, []string{""}, s.keys())
}

func TestAChangedRequestIsNotGivenTheOldResponse(t *testing.T) {
	s := newService(t, answer(200, ""))
	for name, changed := range map[string]httpcall.Request{
		"method": {Method: "POST", URL: s.URL}, "query": {URL: s.URL + "?page=2"}, "body": {URL: s.URL, Body: []byte("x")},
	} {
		e := durabletest.Engine(t)
		attempt := func(req httpcall.Request) error {
			return run(t.Context(), e, func(ctx context.Context) error {
				if _, err := httpcall.New(nil).Do(ctx, "call", req); err != nil {
					return err
				}
				return io.EOF
			})
		}
		require.ErrorIs(t, attempt(httpcall.Request{URL: s.URL}), io.EOF)
		assert.ErrorIs(t, attempt(changed), durable.ErrInputChanged, name)
	}
}

func TestOversizedBodies(t *testing.T) {
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, _ = z.Write(make([]byte, 10_000))
	require.NoError(t, z.Close())

	for name, handle := range map[string]func(http.ResponseWriter, *http.Request, int){
		"declared": answer(200, strings.Repeat("x", 101)),
		"endless": func(w http.ResponseWriter, _ *http.Request, _ int) {
			for err := error(nil); err == nil; {
				_, err = w.Write(make([]byte, 4096))
			}
		},
		"compressed": func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(zipped.Bytes())
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t, handle)
			liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
				_, err := httpcall.New(nil, httpcall.MaxBody(100)).Do(ctx, "get", httpcall.Request{URL: s.URL}, noDelay)
				assert.ErrorIs(t, err, httpcall.ErrTooLarge)
				assert.ErrorContains(t, err, "limit of 100 bytes")
			})
			assert.Len(t, s.seen(), 1)
		})
	}
}

func TestABodyAtTheLimitFitsTheStatedPayload(t *testing.T) {
	const limit = 64 << 10
	body, c := bytes.Repeat([]byte{'"', 0}, limit/2), httpcall.New(nil, httpcall.MaxBody(limit))
	s := newService(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		if r.Method == http.MethodHead {
			w.Header().Set("Content-Length", strconv.Itoa(1<<30))
			return
		}
		_, _ = w.Write(body)
	})
	require.NoError(t, run(t.Context(), durabletest.Engine(t, durable.MaxPayload(2*limit)), func(ctx context.Context) error {
		resp, err := c.Do(ctx, "get", httpcall.Request{URL: s.URL})
		require.NoError(t, err)
		assert.True(t, bytes.Equal(body, resp.Body))
		_, err = c.Do(ctx, "head", httpcall.Request{Method: "HEAD", URL: s.URL})
		return err
	}))
}

func TestRedirectsFollowTheUsersClient(t *testing.T) {
	s := newService(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		if r.URL.Path == "/old" {
			http.Redirect(w, r, "/new", http.StatusTemporaryRedirect)
		}
	})
	req := httpcall.Request{Method: "POST", URL: s.URL + "/old", Body: []byte("kept")}
	_, err := httpcall.New(nil).Do(t.Context(), "post", req)
	require.NoError(t, err)
	assert.Equal(t, "kept", s.seen()[1].body)

	stay := httpcall.New(&http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }})
	resp, err := stay.Do(t.Context(), "post", req)
	require.NoError(t, err)
	assert.Equal(t, "/new", resp.Header.Get("Location"))
	_, err = httpcall.DoJSON[none](t.Context(), stay, "post", req)
	assert.ErrorContains(t, err, "307 Temporary Redirect")
}

func TestBadRequestsAreRefusedUnsent(t *testing.T) {
	s := newService(t, answer(200, ""))
	inject := httpcall.Prepare(func(r *http.Request) error {
		r.Header.Set("Authorization", "hunter2\n")
		return nil
	})
	for want, c := range map[string]struct {
		req httpcall.Request
		opt httpcall.Option
	}{
		"must start with http": {req: httpcall.Request{URL: "/relative?hunter2"}},
		"URL is malformed":     {req: httpcall.Request{URL: s.URL + "/%zz?hunter2"}},
		"escape its spaces":    {req: httpcall.Request{URL: s.URL + "/?a=hunter2 b"}},
		"method is malformed":  {req: httpcall.Request{Method: "GET /x", URL: s.URL}},
		"X-Key has a line":     {req: httpcall.Request{URL: s.URL, Header: http.Header{"X-Key": {"hunter2\r\nX-Admin: 1"}}}},
		"Authorization has a":  {httpcall.Request{URL: s.URL}, inject},
		"MaxBody(-1)":          {httpcall.Request{URL: s.URL}, httpcall.MaxBody(-1)},
		"MaxRetryAfter(-1ns)":  {httpcall.Request{URL: s.URL}, httpcall.MaxRetryAfter(-1)},
		"nil function":         {httpcall.Request{URL: s.URL}, httpcall.Prepare(nil)},
	} {
		err := run(t.Context(), durabletest.Engine(t), func(ctx context.Context) error {
			_, err := httpcall.New(nil, c.opt).Do(ctx, "call", c.req)
			return err
		})
		require.ErrorIs(t, err, durable.ErrInvalid, want)
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	assert.Empty(t, s.seen())
}

func TestJSONHelpers(t *testing.T) {
	type thing struct{ N int64 }
	s := newService(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		_, _ = io.WriteString(w, map[string]string{"/thing": `{"N": 9007199254740993, "new": 1}`, "/page": "<html>"}[r.URL.Path])
	})
	header := http.Header{"content-type": {"application/merge-patch+json"}}
	liveAndReplayed(t, nil, func(ctx context.Context, _ bool) {
		got, err := httpcall.PostJSON[thing](ctx, nil, "post", s.URL+"/thing", thing{7})
		require.NoError(t, err)
		assert.Equal(t, thing{9007199254740993}, got)

		got, err = httpcall.DoJSON[thing](ctx, nil, "patch", httpcall.Request{Method: "PATCH", URL: s.URL, Header: header, Body: []byte("{}")})
		require.NoError(t, err)
		assert.Zero(t, got)

		_, err = httpcall.GetJSON[thing](ctx, nil, "get", s.URL+"/page")
		assert.ErrorContains(t, err, `6 bytes of "text/html; charset=utf-8") does not decode as httpcall_test.thing`)

		_, err = httpcall.PostJSON[thing](ctx, nil, "bad", s.URL, make(chan int))
		assert.ErrorIs(t, err, durable.ErrInvalid)
	})
	seen := s.seen()
	require.Len(t, seen, 3)
	assert.Equal(t, `{"N":7}`, seen[0].body)
	assert.Equal(t, "application/json", seen[0].Header.Get("Content-Type"))
	assert.Equal(t, []string{"application/merge-patch+json"}, seen[1].Header["Content-Type"])
	assert.Equal(t, "application/json", seen[2].Header.Get("Accept"))
	assert.Empty(t, seen[2].Header.Get("Content-Type"))
	assert.Len(t, header, 1, "the caller's header is left alone")
}
