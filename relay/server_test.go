package relay_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/relay"
)

// bearer returns the token and the given names and values as a header.
func bearer(pairs ...string) http.Header {
	h := http.Header{"Authorization": {"Bearer " + token}}
	for i := 0; i < len(pairs); i += 2 {
		h.Add(pairs[i], pairs[i+1])
	}
	return h
}

func receiptOf(t *testing.T, got reply) (receipt relay.Receipt) {
	t.Helper()
	require.Equal(t, 200, got.status, got.body)
	require.NoError(t, json.Unmarshal([]byte(got.body), &receipt))
	return receipt
}

func TestPublishingOverHTTP(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	mux := http.NewServeMux()
	mux.HandleFunc("/health", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "up") })
	base := listen(t, r.Wrap(mux))
	const target = "/a%2Fb//c/?x=1&next=http://localhost//y&z=%26"
	header := bearer("Content-Type", "text/csv", "Upstash-Method", "PATCH", "Upstash-Deduplication-Id", "d", "Upstash-Telemetry-Sdk", "v1",
		"Upstash-Forward-X-Tag", "a", "Upstash-Forward-X-Tag", "b", "X-Private", "p", "Cookie", "c=1")

	first := send(t, "POST", base+"/v2/publish/"+r.url+target, header, strings.NewReader("a,\xff"))
	id := receiptOf(t, first).MessageID
	assert.JSONEq(t, `{"messageId":"`+id+`"}`, first.body)
	again := send(t, "POST", base+"/v2/publish/"+r.url+target, header, nil)
	assert.Equal(t, 202, again.status)
	assert.JSONEq(t, `{"messageId":"`+id+`","deduplicated":true}`, again.body)
	assert.Equal(t, "up", send(t, "GET", base+"/health", nil, nil).body)

	r.drain()
	require.Len(t, r.seen(), 1)
	got := r.seen()[0]
	assert.Equal(t, []string{"PATCH", target, "a,\xff", "text/csv"}, []string{got.Method, got.RequestURI, got.body, got.Header.Get("Content-Type")})
	assert.Equal(t, []string{"a", "b"}, got.Header["X-Tag"])
	for _, name := range []string{"Authorization", "X-Private", "Cookie", "Upstash-Telemetry-Sdk", "Upstash-Method"} {
		assert.NotContains(t, got.Header, name)
	}
}

func TestTheDestinationArrivesAsItWasWritten(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	for written, want := range map[string]string{
		r.url: "/", r.url + "/a?": "/a?", r.url + "/a|b%2Fc": "/a%7Cb%2Fc", r.url + "/caf%C3%A9%20x": "/caf%C3%A9%20x",
		url.QueryEscape(r.url + "/a%2Fb?c=d"): "/a%2Fb?c=d",
	} {
		req, w := httptest.NewRequest("POST", "/relay/v2/publish/"+written, nil), httptest.NewRecorder()
		req.Header = bearer()
		http.StripPrefix("/relay", r.Relay).ServeHTTP(w, req)
		require.Equal(t, 200, w.Code, w.Body)
		r.drain()
		assert.Equal(t, want, r.seen()[len(r.seen())-1].RequestURI)
	}
}

func TestOptionsOverHTTP(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	address := listen(t, r.Relay) + "/v2/publish/" + r.url
	publish := func(pairs ...string) relay.Record {
		return r.record(receiptOf(t, send(t, "POST", address, bearer(pairs...), nil)).MessageID)
	}
	for value, want := range map[string]time.Duration{"0s": 0, "90s": 90 * time.Second, "2h": 2 * time.Hour, "7d": 168 * time.Hour, "1d10h30m": 2070 * time.Minute} {
		rec := publish("Upstash-Delay", value)
		assert.WithinDuration(t, rec.Published.Add(want), rec.Due, 2*time.Millisecond, value)
	}
	at := time.Now().Add(time.Hour).Unix()
	assert.Equal(t, at, publish("Upstash-Not-Before", fmt.Sprint(at), "Upstash-Delay", "1d").Due.Unix())
	assert.Equal(t, 0, *publish("Upstash-Retries", "0").Message.Retries)
	assert.Equal(t, 3, *publish().Message.Retries)
	assert.Equal(t, http.Header{"Content-Type": {"b"}, "Authorization": {"theirs"}},
		publish("Content-Type", "a", "Upstash-Forward-Content-Type", "b", "Upstash-Forward-Authorization", "theirs").Message.Header)

	publish("Upstash-Content-Based-Deduplication", "true")
	assert.Equal(t, 202, send(t, "POST", address, bearer("Upstash-Content-Based-Deduplication", "true"), nil).status)
	publish("Upstash-Content-Based-Deduplication", "false")
}

func TestRefusalsOverHTTP(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	base := listen(t, r.Relay)
	address := base + "/v2/publish/" + r.url
	expect := func(got reply, status int, text string) {
		t.Helper()
		assert.Equal(t, status, got.status, got.body)
		var body struct{ Error string }
		require.NoError(t, json.Unmarshal([]byte(got.body), &body))
		assert.Contains(t, body.Error, text)
	}
	for _, value := range []string{"", "Bearer", "Bearer " + token[1:], "Bearer " + token + "x", "Basic " + token, token, "Bearer " + key} {
		expect(send(t, "POST", address, http.Header{"Authorization": {value}}, nil), 401, "token")
	}
	for name, values := range map[string][]string{
		"Upstash-Delay":                       {"", "10", "-1s", "1d-1h", "d", "1.5d", "367d", "65535d", "65535d2562047h", "9999999999h"},
		"Upstash-Not-Before":                  {"noon", "-1", "9223372036854775807"},
		"Upstash-Retries":                     {"many", "1.5"},
		"Upstash-Deduplication-Id":            {""},
		"Upstash-Content-Based-Deduplication": {"yes"},
		"Upstash-Callback":                    {""},
		"Upstash-Callback-Not-Before":         {"1"},
		"Upstash-Timeout":                     {"0s", "5", "-1s"},
		"Upstash-Flow-Control-Key":            {"", "a b"},
		"Upstash-Flow-Control-Value":          {"rate=1", "rate=0", "period=1s", "rate=1, period=0s", "burst=1"},
		"Upstash-Label":                       {"l"},
	} {
		for _, value := range values {
			expect(send(t, "POST", address, bearer(name, value), nil), 400, name)
		}
	}
	for text, header := range map[string]http.Header{
		"given once":       bearer("Upstash-Retries", "1", "Upstash-Retries", "2"),
		"101 retries":      bearer("Upstash-Retries", "101"),
		"not milliseconds": bearer("Upstash-Not-Before", fmt.Sprint(time.Now().UnixMilli())),
		`"TRACE"`:          bearer("Upstash-Method", "TRACE"),
		"Host cannot":      bearer("Upstash-Forward-Host", "localhost"),
		"name of a header": bearer("Upstash-Forward-", "x"),
	} {
		expect(send(t, "POST", address, header, nil), 400, text)
	}
	large := strings.Repeat("x", 1<<20+1)
	expect(send(t, "POST", address, bearer(), io.MultiReader(strings.NewReader(large))), 413, "limit")
	expect(send(t, "GET", address, bearer(), nil), 405, "POST")
	expect(send(t, "POST", base+"/v1/publish/"+r.url, bearer(), nil), 404, "/v2/publish/")
	for _, name := range []string{"Upstash-Callback", "Upstash-Failure-Callback"} {
		expect(send(t, "POST", address, bearer(name, base), nil), 403, "callback")
	}
	for _, bad := range []struct{ method, path, body, text string }{
		{"POST", "batch", `{}`, "JSON array"},
		{"POST", "batch", "[" + strings.Repeat(`{"destination":"`+r.url+`"},`, 1000) + "{}]", "1000 messages"},
		{"POST", "enqueue/a:b/" + r.url, "", "name of a queue"},
		{"POST", "queues", `{"queueName":"q","parallelism":0}`, "out of range"},
		{"POST", "queues", `{"queueName":"q","rate":1}`, `"rate"`},
		{"POST", "schedules/" + r.url, "", "Upstash-Cron"},
		{"POST", "schedules/" + r.url + "?upstash-cron=0+0+30+2+*", "", "never fire"},
		{"POST", "schedules/" + r.url + "?upstash-cron=@every+1ms", "", "once a second"},
		{"GET", "dlq?cursor=x", "", "ursor"},
		{"GET", "dlq?count=0", "", "count"},
		// Each of these would otherwise choose every message.
		{"DELETE", "dlq/", "", "is empty"},
		{"POST", "dlq/retry/", "", "is empty"},
		{"DELETE", "messages/", "", "is empty"},
		{"DELETE", "messages?queueName=", "", "is empty"},
		{"DELETE", "messages", `{"messageIds":[]}`, "an ID or more"},
		{"DELETE", "dlq?label=l", "", `"label"`},
	} {
		expect(send(t, bad.method, base+"/v2/"+bad.path, bearer(), strings.NewReader(bad.body)), 400, bad.text)
		expect(send(t, bad.method, base+"/v2/"+bad.path, nil, nil), 401, "token")
	}
	expect(send(t, "POST", base+"/v2/publish/my-group", bearer(), nil), 400, "URL groups")
	expect(send(t, "POST", address+"/a/../b", bearer(), nil), 400, "segment")
	expect(send(t, "POST", base+"/v2/publish/"+base, bearer(), nil), 403, "Config.Allow")

	mux := http.NewServeMux()
	mux.Handle("/v2/", r.Relay)
	expect(send(t, "POST", listen(t, mux)+"/v2/publish/"+r.url, bearer(), nil), 400, "Relay.Wrap")
	assert.Zero(t, countRuns(t, r.engine))

	receiptOf(t, send(t, "POST", address, bearer(), strings.NewReader(large[1:])))
	require.NoError(t, r.engine.Close())
	expect(send(t, "POST", address, bearer(), nil), 503, "send it again")
}

func TestOptionsAndTheTokenInTheQuery(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	address := listen(t, r.Relay) + "/v2/publish/" + r.url + "/a?x=%26&upstash-retries=7&qstash_token="
	assert.Equal(t, 401, send(t, "POST", address+"wrong", nil, nil).status)
	m := r.record(receiptOf(t, send(t, "POST", address+token+"&y", nil, nil)).MessageID).Message
	assert.Equal(t, []any{r.url + "/a?x=%26&y", 7}, []any{m.URL, *m.Retries})
}

func TestAnApplicationKeepsItsOwnRoutes(t *testing.T) {
	r := newRig(t, relay.Config{}, nil)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /v2/queues", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "mine") })
	base := listen(t, r.Wrap(mux))
	assert.Equal(t, "mine", send(t, "GET", base+"/v2/queues", nil, nil).body)
	assert.Equal(t, "[]", send(t, "GET", base+"/v2/queues", bearer(), nil).body)
	assert.Equal(t, 401, send(t, "GET", base+"/v2/dlq", nil, nil).status)
}

// The client for JavaScript has no call for these two routes.
func TestOneDeadLetterIsReadAndRetriedAfterItsQueueIsDeleted(t *testing.T) {
	r := newRig(t, relay.Config{}, func(w http.ResponseWriter, _ *http.Request, _ int) { w.WriteHeader(500) })
	api := listen(t, r.Relay) + "/v2/"
	id := r.publish(relay.Message{Queue: "q", Retries: new(0), Body: []byte{0xff}}).MessageID
	assert.Equal(t, 404, send(t, "GET", api+"dlq/"+id, bearer(), nil).status)
	r.drain()
	assert.Contains(t, send(t, "GET", api+"dlq/"+id, bearer(), nil).body, `"bodyBase64":"/w=="`)
	assert.Equal(t, 200, send(t, "DELETE", api+"queues/q", bearer(), nil).status)
	assert.Equal(t, 201, send(t, "POST", api+"dlq/retry/"+id, bearer(), nil).status)
	assert.Contains(t, send(t, "GET", api+"queues/q", bearer(), nil).body, `"parallelism":1,"paused":false,"lag":1`)
}
