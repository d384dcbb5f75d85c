package browsertest

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers/gorillamux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func fetch(t *testing.T, req *http.Request) (int, http.Header, []byte) {
	t.Helper()
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return resp.StatusCode, resp.Header, body
}

func newRequest(t *testing.T, method, url, body string) *http.Request {
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	require.NoError(t, err)
	if body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	return req
}

// closeSchema makes a field that is not documented a fault. The served document
// allows them, because later releases may add some.
func closeSchema(ref *openapi3.SchemaRef) {
	if ref == nil {
		return
	}
	if len(ref.Value.Properties) > 0 {
		ref.Value.AdditionalProperties.Has = new(false)
	}
	for _, property := range ref.Value.Properties {
		closeSchema(property)
	}
	closeSchema(ref.Value.Items)
}

func TestTheHandlerDoesWhatItsOpenAPIDocumentSays(t *testing.T) {
	s := newSite(t)
	base := s.url + "api/v1"
	_, _, data := fetch(t, newRequest(t, "GET", base+"/openapi.json", ""))
	doc, err := openapi3.NewLoader().LoadFromData(data)
	require.NoError(t, err)
	require.NoError(t, doc.Validate(t.Context()))

	served, err := newRequest(t, "GET", base+"/openapi.json", "").URL.Parse(doc.Servers[0].URL)
	require.NoError(t, err)
	doc.Servers[0].URL = served.String()
	router, err := gorillamux.NewRouter(doc)
	require.NoError(t, err)

	openapi3filter.RegisterBodyDecoder("application/x-ndjson", openapi3filter.PlainBodyDecoder)
	untried := map[string]bool{}
	for _, path := range doc.Paths.Map() {
		for _, op := range path.Operations() {
			untried[op.OperationID] = true
			for _, response := range op.Responses.Map() {
				for _, media := range response.Value.Content {
					closeSchema(media.Schema)
				}
			}
		}
	}
	for _, c := range []struct {
		status        int
		request, body string
	}{
		{200, "GET /openapi.json", ""},
		{200, "GET /runs?limit=1000", ""},
		{200, "GET /runs?status=failed&status=blocked&workflow=checkout&queue=payments&prefix=order&since=48h&until=0s&limit=1", ""},
		{200, "GET /runs?parent=exchange-72", ""},
		{200, "GET /runs/" + s.failed, ""},
		{200, "GET /runs/uploads%2F2291%2Fphotos", ""},
		{200, "GET /runs/" + s.failed + "/steps?reverse=true&limit=2", ""},
		{200, "GET /runs/exchange-72/steps?status=failed", ""},
		{200, "GET /runs/refund-1047/steps", ""},
		{200, "GET /runs/payout-883/steps", ""},
		{200, "GET /runs/order-1098/steps/1", ""},
		{200, "GET /runs/order-1098/steps/1/output", ""},
		{200, "GET /runs/order-1098/export?task=charge-card&format=csv", ""},
		{200, "GET /runs/uploads%2F2291%2Fphotos/export?failed=true", ""},
		{404, "GET /runs/order-1098/export?loop=none", ""},
		{200, "GET /prompts?limit=1", ""},
		{200, "GET /prompts?after=1&run=refund-1047", ""},
		{200, "GET /queues", ""},
		{200, "GET /schedules", ""},
		{200, "GET /stats?unfinished=false", ""},
		{200, "GET /workflows", ""},
		{202, "POST /runs", `{"workflow": "checkout", "input": {"number": 1}, "id": "o/1", "at": "2100-01-01T00:00:00Z", "delay_seconds": 1.5, "priority": 2, "queue_key": "k"}`},
		{200, "GET /runs/o%2F1", ""},
		{204, "POST /runs/payout-883/retry", `{"handled": true, "unknown": false, "assume_done": {"wire-transfer": "tr_1"}}`},
		{204, "POST /runs/order-1088/retry", ""},
		{204, "POST /runs/order-1098/rewind", `{"step": "charge-card"}`},
		{204, "POST /runs/refund-1052/cancel", `{"reason": "a duplicate"}`},
		{200, "GET /runs/refund-1052", ""},
		{204, "POST /runs/shipment-1098/signal", `{"name": "delivered", "payload": null, "dedup_key": "k", "keep_if_missing": false}`},
		{204, "POST /runs/refund-1047/answer", `{"step": "prompt manager", "answer": "reject"}`},
		{200, "POST /retry?workflow=checkout", `{"unknown": true}`},
		{204, "POST /queues/payments/pause", ""},
		{204, "POST /queues/emails/resume", ""},
		{204, "DELETE /schedules/hourly-digest", ""},
		{204, "DELETE /runs/order-1097", ""},
		{404, "GET /runs/order-1097", ""},
		{409, "POST /runs/order-1096/cancel", ""},
		{400, "GET /runs?since=never", ""},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		req := newRequest(t, method, base+path, c.body)
		route, params, err := router.FindRoute(req)
		require.NoError(t, err, c.request)
		input := &openapi3filter.RequestValidationInput{Request: req, PathParams: params, Route: route, Options: &openapi3filter.Options{
			AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, IncludeResponseStatus: true, SkipSettingDefaults: true,
		}}
		require.NoError(t, openapi3filter.ValidateRequest(t.Context(), input), c.request)

		status, header, body := fetch(t, newRequest(t, method, base+path, c.body))
		require.Equal(t, c.status, status, "%s: %s", c.request, body)
		answer := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Status: status, Header: header, Options: input.Options}
		assert.NoError(t, openapi3filter.ValidateResponse(t.Context(), answer.SetBodyBytes(body)), c.request)
		if status < 300 {
			assert.NotNil(t, route.Operation.Responses.Status(status), c.request)
			delete(untried, route.Operation.OperationID)
		}
	}
	assert.Empty(t, untried)
}
