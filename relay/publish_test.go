package relay_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/durabletest"
	"github.com/durable/durable/relay"
)

func TestNewNamesEachFault(t *testing.T) {
	e := durabletest.Engine(t)
	for want, spoil := range map[string]func(*relay.Config){
		"Config.Token needs":       func(c *relay.Config) { c.Token = "" },
		"no space or line break":   func(c *relay.Config) { c.Token += "\n" },
		"Config.SigningKey needs":  func(c *relay.Config) { c.SigningKey = "short" },
		"the same as Config.Token": func(c *relay.Config) { c.Token = c.SigningKey },
		"Config.OtherKeys[0]":      func(c *relay.Config) { c.OtherKeys = []string{""} },
		"Config.Allow is empty":    func(c *relay.Config) { c.Allow = nil },
		"Config.Allow[1]":          func(c *relay.Config) { c.Allow = append(c.Allow, "localhost") },
		"must not be negative":     func(c *relay.Config) { c.Timeout = -1 },
		"Config.MaxBody":           func(c *relay.Config) { c.MaxBody = 1 << 30 },
		"101 retries":              func(c *relay.Config) { c.Retries = new(101) },
	} {
		c := relay.Config{Token: token, SigningKey: key, Allow: []string{"http://localhost"}}
		spoil(&c)
		_, err := relay.New(e, c)
		require.ErrorIs(t, err, durable.ErrInvalid, want)
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), key)
	}
	_, err := relay.New(nil, relay.Config{})
	assert.ErrorContains(t, err, "the engine is nil")
}

func TestBadMessagesAreRefusedUnstored(t *testing.T) {
	r := newRig(t, relay.Config{MaxBody: 10}, nil)
	for want, m := range map[string]relay.Message{
		`"CONNECT" is not supported`: {Method: "CONNECT"},
		"has 11 bytes":               {Body: make([]byte, 11)},
		"delay -1ns":                 {Delay: -1},
		"0 to 366 days":              {Delay: 367 * 24 * time.Hour},
		"more than 366 days away":    {NotBefore: time.Now().AddDate(2, 0, 0)},
		"-1 retries":                 {Retries: new(-1)},
		"deduplication ID has":       {DedupID: strings.Repeat("x", 5000)},
		"X-A has a line break":       {Header: http.Header{"X-A": {"hunter2\r\nX-Admin: 1"}}},
		"name of a header":           {Header: http.Header{"X-A: hunter2\r\nX-B": {"1"}}},
		"Host cannot":                {Header: http.Header{"hOST": {"localhost"}}},
		"Transfer-Encoding cannot":   {Header: http.Header{"Transfer-Encoding": {"chunked"}}},
		"Upstash-Signature cannot":   {Header: http.Header{"upstash-signature": {"x"}}},
		"headers have":               {Header: http.Header{"X-A": {strings.Repeat("x", 33<<10)}}},
	} {
		m.URL = r.url
		_, err := r.Publish(t.Context(), m)
		require.ErrorIs(t, err, durable.ErrInvalid, want)
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	assert.Zero(t, countRuns(t, r.engine))
}

func TestARefusedDestinationFailsAWorkflowAtOnce(t *testing.T) {
	r, elsewhere := newRig(t, relay.Config{}, nil), listen(t, http.NotFoundHandler())
	_, err := durable.NewWorkflow("w", func(ctx context.Context, _ none) (relay.Receipt, error) {
		return r.Publish(ctx, relay.Message{URL: elsewhere})
	}).Run(t.Context(), r.engine, none{})
	require.ErrorIs(t, err, relay.ErrNotAllowed)
	var failure *durable.StepError
	require.ErrorAs(t, err, &failure)
	assert.Equal(t, 1, failure.Attempts)
}

func TestADestinationTakenOffTheListGetsNothing(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	id := r.publish(relay.Message{URL: r.url + "/old"}).MessageID
	r.with(relay.Config{Allow: []string{r.url + "/new"}}).drain()
	assert.Empty(t, r.seen())
	assert.ErrorIs(t, r.record(id).Err, relay.ErrNotAllowed)
}

func TestWhatCountsAsARepeat(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	type m = relay.Message
	body, header := []byte("b"), http.Header{"X-A": {"1"}}
	for name, c := range map[string]struct {
		first, second m
		repeat        bool
	}{
		"nothing asked":           {m{}, m{}, false},
		"ID, whatever the body":   {m{DedupID: "a"}, m{DedupID: "a", Body: body, Header: header}, true},
		"ID, URL spelt otherwise": {m{DedupID: "b"}, m{DedupID: "b", URL: strings.ToUpper(r.url) + "/"}, true},
		"ID, another URL":         {m{DedupID: "c"}, m{DedupID: "c", URL: r.url + "?to=2"}, false},
		"another ID":              {m{DedupID: "d", DedupContent: true}, m{DedupID: "e", DedupContent: true}, false},
		"content":                 {m{Header: header, DedupContent: true}, m{Header: http.Header{"x-a": {"1"}}, DedupContent: true, Delay: 1}, true},
		"another body":            {m{Method: "PUT", DedupContent: true}, m{Method: "PUT", Body: body, DedupContent: true}, false},
		"another header":          {m{Body: body, DedupContent: true}, m{Body: body, Header: header, DedupContent: true}, false},
		"another method":          {m{Method: "GET", DedupContent: true}, m{Method: "DELETE", DedupContent: true}, false},
	} {
		first := r.publish(c.first)
		r.drain()
		second := r.publish(c.second)
		assert.False(t, first.Deduplicated, name)
		assert.Equal(t, c.repeat, second.Deduplicated, name)
		assert.Equal(t, c.repeat, first.MessageID == second.MessageID, name)
	}
	r.drain()
	assert.Len(t, r.seen(), 15)
	assert.False(t, r.with(relay.Config{Name: "other"}).publish(m{DedupID: "a"}).Deduplicated)
}

func TestOfConcurrentRepeatsExactlyOneIsNew(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	receipts := make([]relay.Receipt, 20)
	var wg sync.WaitGroup
	for i := range receipts {
		wg.Go(func() { receipts[i] = r.publish(relay.Message{DedupID: "same"}) })
	}
	wg.Wait()
	counts := map[relay.Receipt]int{}
	for _, receipt := range receipts {
		counts[receipt]++
	}
	id := receipts[0].MessageID
	assert.Equal(t, map[relay.Receipt]int{{MessageID: id}: 1, {MessageID: id, Deduplicated: true}: 19}, counts)
}

func TestDedupWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newVirtualRig(t, relay.Config{DedupWindow: time.Minute}, nil)
		time.Sleep(35 * time.Second)
		var repeats []bool
		for range 7 {
			repeats = append(repeats, r.publish(relay.Message{DedupContent: true}).Deduplicated)
			time.Sleep(21 * time.Second)
		}
		assert.Equal(t, []bool{false, true, true, false, true, true, false}, repeats)
	})
}

func TestRotatingTheSigningKey(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	m := relay.Message{URL: r.url + "/path", Header: http.Header{"X-Key": {"v"}}, DedupID: "a", Retries: new(0)}
	id := r.publish(m).MessageID

	careless := r.with(relay.Config{SigningKey: nextKey})
	careless.drain()
	rec := careless.record(id)
	assert.ErrorContains(t, rec.Err, "Config.OtherKeys")
	assert.True(t, rec.Sealed)
	assert.Equal(t, r.url, rec.Message.URL)
	require.Empty(t, r.seen())

	careful := r.with(relay.Config{SigningKey: nextKey, OtherKeys: []string{key}})
	assert.Equal(t, relay.Receipt{MessageID: id, Deduplicated: true}, careful.publish(m))
	require.NoError(t, careful.Replay(t.Context(), id))
	careful.drain()
	require.Len(t, r.seen(), 1)
	assert.Equal(t, "v", r.seen()[0].Header.Get("X-Key"))
	verify, err := relay.QStash(m.URL, nextKey, "")
	require.NoError(t, err)
	_, err = verify(r.seen()[0].Header, nil)
	assert.NoError(t, err, "it is signed with the new key")
}

func TestAnAlteredOrCopiedMessageIsNotSigned(t *testing.T) {
	r := newRig(t, relay.Config{Retries: new(0)}, nil)
	id := r.publish(relay.Message{Body: []byte("pay 1")}).MessageID
	run, err := r.engine.Get(t.Context(), id)
	require.NoError(t, err)
	require.NoError(t, r.engine.Delete(t.Context(), id))
	for id, input := range map[string][]byte{id: bytes.Replace(run.Input, []byte("pay 1"), []byte("pay 9"), 1), "copy": run.Input} {
		_, _, err := r.Workflow().RunJSON(t.Context(), r.engine, input, durable.RunID(id))
		assert.ErrorContains(t, err, "or it was altered")
	}
	assert.Empty(t, r.seen())
}

// Messages that wait in a database must outlive an upgrade.
func TestTheStoredFormStaysReadable(t *testing.T) {
	const id = "msg_70fce4e1319c94036c5d5fe3ed7af521"
	const stored = `{"method":"POST","origin":"http://127.0.0.1:1","body":"hi","retries":3,
		"sealed":"6h1I4W611szFp8eh5CuL4J5jN9wjL7vQlhOneUMVfkuSgSlKgbGIK8z6gFzhmAl7hQkK5P7jk4jHlYTqcS4zO+mkQ0MvJADNHTc7tlP3xJfkvzs="}`
	r := newRig(t, relay.Config{Allow: []string{"http://127.0.0.1:1"}}, nil)
	_, err := r.Workflow().StartJSON(t.Context(), r.engine, json.RawMessage(stored), durable.RunID(id))
	require.NoError(t, err)
	m := relay.Message{URL: "http://127.0.0.1:1/a?b", Method: "POST", Header: http.Header{"X-A": {"1"}}, Body: []byte("hi"), Retries: new(3)}
	assert.Equal(t, m, r.record(id).Message)
	m.DedupID = "pinned"
	assert.Equal(t, relay.Receipt{MessageID: id, Deduplicated: true}, r.publish(m))
}

func TestSecretsStayOutOfErrorsLogsAndTheStore(t *testing.T) {
	r := newRig(t, relay.Config{}, func(w http.ResponseWriter, req *http.Request, n int) {
		if n%2 == 1 {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Set-Cookie", "session=hunter2")
		http.Redirect(w, req, req.RequestURI, http.StatusPermanentRedirect)
	})
	path := filepath.Join(t.TempDir(), "test.db")
	var shown bytes.Buffer
	var err error
	r.engine, err = durable.Open(path, durable.Logger(slog.New(slog.NewTextHandler(&shown, nil))))
	require.NoError(t, err)
	r = r.with(r.config)
	id := r.publish(relay.Message{
		URL: r.url + "/hunter2?key=hunter2", Header: http.Header{"Authorization": {"hunter2"}}, Body: []byte("a plain body"), DedupID: "hunter2",
	}).MessageID
	r.drain()
	require.Len(t, r.seen(), 4)
	fmt.Fprintln(&shown, r.record(id).Err, r.record(id).Attempts)
	for _, url := range []string{strings.Replace(r.url, "//", "//me:hunter2@", 1), r.url + "/hunter2/%zz", listen(t, r.receiver) + "/hunter2?hunter2"} {
		_, err := r.Publish(t.Context(), relay.Message{URL: url})
		require.Error(t, err)
		fmt.Fprintln(&shown, err)
	}
	require.NoError(t, r.engine.Close())

	stored, err := os.ReadFile(path)
	require.NoError(t, err)
	require.True(t, bytes.Contains(stored, []byte("a plain body")), "the search can find what is stored")
	assert.Contains(t, shown.String(), "will be retried")
	for _, secret := range []string{"hunter2", key, token} {
		assert.False(t, bytes.Contains(stored, []byte(secret)), secret)
		assert.NotContains(t, shown.String(), secret)
	}
}

func TestByDefaultContentIsARepeatForTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newVirtualRig(t, relay.Config{}, nil)
		var byContent, byID []bool
		for range 3 {
			byContent = append(byContent, r.publish(relay.Message{DedupContent: true}).Deduplicated)
			byID = append(byID, r.publish(relay.Message{DedupID: "d"}).Deduplicated)
			time.Sleep(6 * time.Minute)
		}
		assert.Equal(t, []bool{false, true, false}, byContent)
		assert.Equal(t, []bool{false, true, true}, byID)
	})
}
