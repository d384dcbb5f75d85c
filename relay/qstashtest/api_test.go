package qstashtest

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/relay"
)

// report is the body of a callback.
type report struct {
	Status, Retried, MaxRetries        int
	Header                             http.Header
	Body, SourceBody                   []byte
	SourceMessageID, DLQID, URL, Error string
}

func reportIn(t *testing.T, d delivery) (r report) {
	require.NoError(t, json.Unmarshal([]byte(d.body), &r))
	return r
}

func TestCallbacksTellOfEachAttemptAndAreSigned(t *testing.T) {
	s := newSite(t)
	id := do[relay.Receipt](s, call{"publish", object{
		"url": s.destination + "/flaky", "body": "hello", "callback": s.destination + "/told", "failureCallback": s.destination + "/failed",
		"headers": object{"Upstash-Callback-Forward-X-Tag": "t"},
	}}).MessageID
	s.drain()
	require.Len(t, s.arrivals, 4)
	answers := map[int]string{}
	for range 4 {
		got := s.next()
		if got.URL.Path == "/flaky" {
			continue
		}
		r := reportIn(t, got)
		answers[r.Retried] = fmt.Sprint(r.Status, " ", string(r.Body))
		assert.Equal(t, []any{id, "hello", s.destination + "/flaky", 3, "t"}, []any{r.SourceMessageID, string(r.SourceBody), r.URL, r.MaxRetries, got.Header.Get("X-Tag")})
		verified := official(t, object{"currentSigningKey": key, "nextSigningKey": key},
			call{"verify", object{"signature": got.Header.Get("Upstash-Signature"), "url": s.destination + "/told", "body": got.body}})
		assert.Equal(t, result{Value: json.RawMessage("true")}, verified[0])
	}
	assert.Equal(t, map[int]string{0: "503 not now\n", 1: "200 thanks"}, answers)
}

func TestATimeoutEndsInAFailureCallback(t *testing.T) {
	s := newSite(t)
	id := do[relay.Receipt](s, call{"publish", object{"url": s.destination + "/hang", "timeout": 1, "retries": 0, "failureCallback": s.destination}}).MessageID
	s.serve()
	assert.Equal(t, "/hang", s.next().URL.Path)
	r := reportIn(t, s.next())
	assert.Equal(t, []any{id, id, 0}, []any{r.SourceMessageID, r.DLQID, r.Status})
	assert.NotEmpty(t, r.Error)
	assert.Equal(t, object{"deleted": 1.0}, do[object](s, call{"dlq.delete", r.DLQID}))
}

func TestOneMessageOfABatchFailsAlone(t *testing.T) {
	s := newSite(t)
	type outcome struct {
		relay.Receipt
		Error string
	}
	got := do[[]outcome](s, call{"batchJSON", []object{
		{"url": s.destination, "body": 1, "deduplicationId": "d", "headers": object{"X-Tag": "t"}},
		{"url": s.base, "body": 2},
		{"url": s.destination, "body": 3, "deduplicationId": "d"},
		{"url": s.destination, "queueName": "q"},
	}})
	require.Len(t, got, 4)
	assert.Contains(t, got[1].Error, "not an allowed destination")
	assert.Equal(t, relay.Receipt{MessageID: got[0].MessageID, Deduplicated: true}, got[2].Receipt)
	assert.Equal(t, "q", do[object](s, call{"messages.get", got[3].MessageID})["queueName"])
	s.drain()
	require.Len(t, s.deliveries, 2)
	first := s.deliveries[got[0].MessageID]
	assert.Equal(t, []string{"1", "t", "application/json"}, []string{first.body, first.Header.Get("X-Tag"), first.Header.Get("Content-Type")})
}

func TestAQueueKeepsItsOrderThroughRetries(t *testing.T) {
	s := newSite(t)
	enqueue := func(path, body string, retries int) call {
		return call{"queue:q.enqueue", object{"url": s.destination + path, "body": body, "retries": retries}}
	}
	do[any](s, enqueue("/flaky", "a", 1), enqueue("/fail", "b", 0), enqueue("/", "c", 0))
	s.serve()
	assert.Equal(t, []string{"a", "a", "b", "c"}, s.bodies(4))
}

func TestManagingQueues(t *testing.T) {
	s := newSite(t)
	require.NoError(t, s.engine.SetQueue(t.Context(), durable.NewQueue("the application's")))
	type queue struct {
		Name             string
		Parallelism, Lag int
		Paused           bool
	}
	message := object{"url": s.destination}
	assert.Equal(t, []queue{{"a", 2, 1, true}, {"b", 1, 0, true}}, do[[]queue](s,
		call{"queue:a.upsert", object{"parallelism": 2}}, call{"queue:a.pause", nil}, call{"queue:a.enqueue", message},
		call{"queue:b.upsert", object{"paused": true}}, call{"queue:.list", nil}))
	s.drain()
	assert.Empty(t, s.arrivals)
	assert.Equal(t, 409, s.try(call{"queue:a.delete", nil})[0].Status)

	do[any](s, call{"queue:a.resume", nil})
	s.drain()
	assert.Len(t, s.arrivals, 1)
	do[any](s, call{"queue:a.delete", nil}, call{"queue:a.delete", nil})
	for _, got := range s.try(call{"queue:a.get", nil}, call{"queue:a.pause", nil}) {
		assert.Equal(t, 404, got.Status)
	}
	assert.Equal(t, queue{"a", 1, 1, false}, do[queue](s, call{"queue:a.enqueue", message}, call{"queue:a.get", nil}))
}

func TestReadingAndCancellingMessages(t *testing.T) {
	s := newSite(t)
	at := time.Now().Add(time.Hour).Unix()
	later := object{"url": s.destination + "/later", "body": "text", "notBefore": at, "retries": 2}
	ids := do[[]relay.Receipt](s, call{"batch", []object{later, later, later, later, {"url": s.destination}}})
	assert.Subset(t, do[object](s, call{"messages.get", ids[0].MessageID}), object{
		"messageId": ids[0].MessageID, "url": later["url"], "method": "POST", "body": "text", "maxRetries": 2.0, "notBefore": float64(at * 1000),
	})
	cancel := func(which any) int { return do[struct{ Cancelled int }](s, call{"messages.cancel", which}).Cancelled }
	assert.Equal(t, 1, cancel(ids[0].MessageID))
	assert.Equal(t, 1, cancel([]string{ids[0].MessageID, ids[1].MessageID}))
	assert.Equal(t, 2, cancel(object{"filter": object{"url": later["url"]}}))
	assert.Equal(t, 1, cancel(object{"all": true}))
	s.drain()
	assert.Empty(t, s.arrivals)

	other, err := durable.NewWorkflow("other", func(context.Context, int) (int, error) { return 0, nil }).Start(t.Context(), s.engine, 0)
	require.NoError(t, err)
	for _, got := range s.try(call{"messages.get", ids[0].MessageID}, call{"messages.cancel", ids[0].MessageID}, call{"messages.cancel", other.ID()}) {
		assert.Equal(t, 404, got.Status)
	}
}

func TestTheDeadLetterQueue(t *testing.T) {
	s := newSite(t)
	type page struct {
		Cursor   string
		Messages []struct {
			DLQID, Body, ResponseBody string
			ResponseStatus            int
			ResponseHeader            http.Header
		}
	}
	var batch []object
	for i := range 103 {
		batch = append(batch, object{"url": s.destination + "/fail", "body": fmt.Sprint(i), "retries": 0})
	}
	ids := do[[]relay.Receipt](s, call{"batch", batch})
	s.drain()
	s.bodies(103)

	first := do[page](s, call{"dlq.listMessages", object{"count": 1000}})
	rest := do[page](s, call{"dlq.listMessages", object{"cursor": first.Cursor}})
	require.Equal(t, []any{100, 3, ""}, []any{len(first.Messages), len(rest.Messages), rest.Cursor})
	for i, m := range append(first.Messages, rest.Messages...) {
		assert.Equal(t, ids[102-i].MessageID, m.DLQID)
	}
	one := do[page](s, call{"dlq.listMessages", object{"dlqIds": ids[7].MessageID}}).Messages
	require.Len(t, one, 1)
	assert.Equal(t, []any{"7", 503, "not now\n", "closed"}, []any{one[0].Body, one[0].ResponseStatus, one[0].ResponseBody, one[0].ResponseHeader.Get("X-Reason")})

	assert.Equal(t, ids[7:8], do[struct{ Responses []relay.Receipt }](s, call{"dlq.retry", ids[7].MessageID}).Responses)
	for _, got := range s.try(call{"dlq.retry", ids[7].MessageID}, call{"dlq.delete", ids[7].MessageID}) {
		assert.Equal(t, 404, got.Status, "it is no longer dead")
	}
	s.drain()
	assert.Equal(t, "7", s.next().body)

	type deletion struct {
		Deleted int
		Cursor  string
	}
	assert.Zero(t, do[deletion](s, call{"dlq.delete", object{"filter": object{"responseStatus": 500}}}).Deleted)
	assert.Equal(t, 2, do[deletion](s, call{"dlq.delete", []string{ids[0].MessageID, ids[1].MessageID}}).Deleted)
	most := do[deletion](s, call{"dlq.delete", object{"all": true}})
	assert.Equal(t, 100, most.Deleted)
	assert.Equal(t, deletion{Deleted: 1}, do[deletion](s, call{"dlq.delete", object{"all": true, "cursor": most.Cursor}}))
	assert.Empty(t, do[page](s, call{"dlq.listMessages", nil}).Messages)
}

func TestSchedules(t *testing.T) {
	s := newSite(t)
	const cron = "CRON_TZ=Europe/Paris 0 9 * * *"
	id := do[struct{ ScheduleID string }](s, call{"schedules.create", object{"destination": s.destination, "cron": cron, "retries": 1}}).ScheduleID
	assert.Subset(t, do[object](s, call{"schedules.pause", object{"schedule": id}}, call{"schedules.get", id}),
		object{"scheduleId": id, "cron": cron, "destination": s.destination, "retries": 1.0, "isPaused": true})
	all := do[[]object](s, call{"schedules.resume", object{"schedule": id}}, call{"schedules.list", nil})
	require.Len(t, all, 1)
	assert.Equal(t, false, all[0]["isPaused"])
	assert.Greater(t, all[0]["nextScheduleTime"], float64(time.Now().UnixMilli()))

	s.serve()
	do[any](s, call{"schedules.create", object{
		"scheduleId": id, "destination": s.destination + "/tick", "cron": "@every 1s", "body": "tock", "queueName": "q", "headers": object{"X-Tag": "t"},
	}})
	for range 2 {
		got := s.next()
		assert.Equal(t, []string{"/tick", "tock", id, "t"}, []string{got.URL.Path, got.body, got.Header.Get("Upstash-Schedule-Id"), got.Header.Get("X-Tag")})
	}
	assert.Empty(t, do[[]object](s, call{"queue:q.get", nil}, call{"schedules.delete", id}, call{"schedules.list", nil}))
	assert.Equal(t, 404, s.try(call{"schedules.get", id})[0].Status)
}

func TestFlowControl(t *testing.T) {
	s := newSite(t)
	narrow := object{"url": s.destination + "/hang", "flowControl": object{"key": "narrow", "parallelism": 2}}
	slow := object{"url": s.destination, "flowControl": object{"key": "slow", "rate": 1, "period": "1h"}}
	do[any](s, call{"batch", []object{narrow, narrow, narrow, slow, slow}})
	s.serve()
	s.bodies(3)
	assert.Subset(t, do[object](s, call{"flowControl.get", "narrow"}), object{"parallelismMax": 2.0, "parallelismCount": 2.0, "waitListSize": 1.0})
	assert.Subset(t, do[object](s, call{"flowControl.pause", "slow"}, call{"flowControl.get", "slow"}),
		object{"rateMax": 1.0, "ratePeriod": 3600.0, "waitListSize": 1.0, "isPaused": true})
	assert.Empty(t, s.arrivals)

	slow["flowControl"] = object{"key": "slow", "rate": 10}
	do[any](s, call{"publish", slow}, call{"flowControl.resume", "slow"})
	assert.Len(t, s.bodies(2), 2, "the latest limits hold for the messages that wait")
}

func TestStoredSecretsAreNotReturned(t *testing.T) {
	s := newSite(t)
	url := s.destination + "/fail/hunter2hunter2hunter2?key=hunter2"
	message := object{
		"url": url, "destination": url, "cron": "@yearly", "retries": 0, "failureCallback": s.destination + "?hunter2",
		"headers": object{"Authorization": "hunter2", "Upstash-Failure-Callback-Forward-X-Key": "hunter2"},
	}
	id := do[relay.Receipt](s, call{"schedules.create", message}, call{"publish", message}).MessageID
	shown := []string{string(do[json.RawMessage](s, call{"messages.get", id})), string(do[json.RawMessage](s, call{"schedules.list", nil}))}
	s.drain()
	assert.Equal(t, "hunter2", s.next().Header.Get("Authorization"))
	for _, text := range append(shown, s.next().body, string(do[json.RawMessage](s, call{"dlq.listMessages", nil}))) {
		assert.Contains(t, text, "/fail/REDACTED?key=REDACTED")
		assert.NotContains(t, text, "hunter2")
	}
}
