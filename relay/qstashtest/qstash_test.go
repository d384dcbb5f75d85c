package qstashtest

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/relay"
)

func (s *site) publish(t *testing.T, calls ...call) (receipts []relay.Receipt) {
	t.Helper()
	for _, got := range official(t, object{"baseUrl": s.base, "token": token}, calls...) {
		require.Empty(t, got.Error)
		var receipt relay.Receipt
		require.NoError(t, json.Unmarshal(got.Value, &receipt))
		receipts = append(receipts, receipt)
	}
	require.NoError(t, s.engine.Drain(t.Context(), s.Workflow()))
	return receipts
}

func TestTheClientPublishesAndTheReceiverVerifies(t *testing.T) {
	s := newSite(t)
	const target = "/hooks/a%2Fb//c?x=1&y=a%20b"
	url := s.destination + target
	receipts := s.publish(t,
		call{"publishJSON", object{"url": url, "body": object{"name": "Zoë"}, "method": "PUT", "headers": object{"Authorization": "Bearer theirs"}}},
		call{"publish", object{"url": s.destination, "method": "GET"}})

	got, empty := s.deliveries[receipts[0].MessageID], s.deliveries[receipts[1].MessageID]
	require.Len(t, s.deliveries, 2)
	assert.Equal(t, []string{"PUT", target, `{"name":"Zoë"}`, "application/json", "Bearer theirs"},
		[]string{got.Method, got.RequestURI, got.body, got.Header.Get("Content-Type"), got.Header.Get("Authorization")})
	assert.Equal(t, "GET", empty.Method)

	verify := func(d delivery, url, body string) call {
		return call{"verify", object{"signature": d.Header.Get("Upstash-Signature"), "url": url, "body": body}}
	}
	for _, keys := range []object{{"currentSigningKey": key, "nextSigningKey": "other"}, {"currentSigningKey": "other", "nextSigningKey": key}} {
		results := official(t, keys, verify(got, url, got.body), verify(empty, s.destination, ""), verify(got, url, "{}"), verify(got, s.destination, got.body))
		assert.Equal(t, result{Value: json.RawMessage("true")}, results[0])
		assert.Equal(t, result{Value: json.RawMessage("true")}, results[1])
		assert.Contains(t, results[2].Error, "body hash does not match")
		assert.Contains(t, results[3].Error, "invalid subject")
	}
	wrong := official(t, object{"currentSigningKey": "other", "nextSigningKey": "another"}, verify(got, url, got.body))
	assert.Contains(t, wrong[0].Error, "signature verification failed")
}

func TestTheClientsOptions(t *testing.T) {
	s := newSite(t)
	with := func(option string, value any) call {
		return call{"publishJSON", object{"url": s.destination, "body": 1, option: value}}
	}
	at := time.Now().Add(time.Hour).Unix()
	receipts := s.publish(t,
		with("delay", 900), with("delay", "2d"), with("notBefore", at), with("retries", 7),
		with("deduplicationId", "d"), with("deduplicationId", "d"), with("contentBasedDeduplication", true), with("contentBasedDeduplication", true))
	record := func(i int) relay.Record {
		rec, err := s.Get(t.Context(), receipts[i].MessageID)
		require.NoError(t, err)
		return rec
	}
	assert.Equal(t, 15*time.Minute, record(0).Due.Sub(record(0).Published).Round(time.Second))
	assert.Equal(t, 48*time.Hour, record(1).Due.Sub(record(1).Published).Round(time.Second))
	assert.Equal(t, at, record(2).Due.Unix())
	assert.Equal(t, 7, *record(3).Message.Retries)
	for _, i := range []int{4, 6} {
		assert.False(t, receipts[i].Deduplicated)
		assert.Equal(t, relay.Receipt{MessageID: receipts[i].MessageID, Deduplicated: true}, receipts[i+1])
	}
	assert.Len(t, s.deliveries, 3)
}

func TestTheClientIsToldWhatIsRefused(t *testing.T) {
	s := newSite(t)
	var calls []call
	var names []string
	for name, option := range map[string]object{
		"Upstash-Retry-Delay":   {"retryDelay": "1000"},
		"Upstash-Label":         {"label": "l"},
		"Upstash-Redact-Fields": {"redact": object{"body": true}},
	} {
		option["url"] = s.destination
		calls, names = append(calls, call{"publishJSON", option}), append(names, name)
	}
	results := official(t, object{"baseUrl": s.base, "token": token}, append(calls, call{"publishJSON", object{"url": s.base}})...)
	for i, name := range names {
		assert.Equal(t, 400, results[i].Status, name)
		assert.Contains(t, results[i].Error, "not supported: "+name)
	}
	assert.Equal(t, 403, results[len(names)].Status)
	assert.Equal(t, 401, official(t, object{"baseUrl": s.base, "token": "wrong"}, call{"publishJSON", object{"url": s.destination}})[0].Status)
}

func TestMissingOperationsAreNamed(t *testing.T) {
	s := newSite(t)
	calls := []call{
		{"urlGroups.list", nil}, {"logs", nil}, {"flowControl.getGlobalParallelism", nil}, {"flowControl.resetRate", "k"}, {"messages.runNow", "m"},
		{"dlq.delete", object{"filter": object{"label": "l"}}},
		{"queue:q.enqueue", object{"url": s.destination, "flowControl": object{"key": "k", "rate": 1}}},
	}
	names := []string{"URL groups", "logs", "global parallelism", "resetting a rate", "delivering a message ahead", `the parameter \"label`, "Upstash-Flow-Control-Key on a queue"}
	for i, got := range s.try(calls...) {
		assert.Contains(t, got.Error, "not supported: "+names[i])
	}
}
