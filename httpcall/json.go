package httpcall

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// GetJSON is [DoJSON] for a GET.
func GetJSON[O any](ctx context.Context, c *Client, name, url string, opts ...durable.CallOption) (O, error) {
	return DoJSON[O](ctx, c, name, Request{URL: url}, opts...)
}

// PostJSON is [DoJSON] for a POST of in, encoded as JSON. Only O need be named, as
// in PostJSON[Receipt](ctx, client, "charge", url, order).
func PostJSON[O, I any](ctx context.Context, c *Client, name, url string, in I, opts ...durable.CallOption) (out O, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, durable.Permanent(httpwire.Invalid("httpcall: %q: the request's body cannot be encoded as JSON: %v", name, err))
	}
	return DoJSON[O](ctx, c, name, Request{Method: http.MethodPost, URL: url, Body: body}, opts...)
}

// DoJSON is [Client.Do] for a service that speaks JSON. It sets Accept and, if the
// request has a body, Content-Type, unless they are set. An empty response gives
// the zero value, and a 3xx that was not followed a [*StatusError].
//
// The response is checkpointed before it is decoded. So one that does not fit O is
// an error that sends nothing again, and the run can go on once O is mended.
func DoJSON[O any](ctx context.Context, c *Client, name string, req Request, opts ...durable.CallOption) (out O, err error) {
	req.Header = withDefault(req.Header, "Accept", "application/json")
	if len(req.Body) > 0 {
		req.Header = withDefault(req.Header, "Content-Type", "application/json")
	}
	resp, err := c.Do(ctx, name, req, opts...)
	if err != nil {
		return out, err
	}
	if resp.StatusCode >= http.StatusMultipleChoices {
		u, _ := httpwire.ParseURL(req.URL) // Do has checked it.
		return out, durable.Permanent(&StatusError{
			Method: cmp.Or(req.Method, http.MethodGet), Origin: httpwire.Origin(u), StatusCode: resp.StatusCode,
			Header: resp.Header, Body: resp.Body[:min(len(resp.Body), maxErrorBody)], Truncated: len(resp.Body) > maxErrorBody,
		})
	}
	if len(bytes.TrimSpace(resp.Body)) == 0 {
		return out, nil
	}
	var decoded O
	if err := json.Unmarshal(resp.Body, &decoded); err != nil {
		return out, fmt.Errorf("httpcall: %q: the response (%d bytes of %.80q) does not decode as %T: %w; to read it as it is, use Client.Do",
			name, len(resp.Body), resp.Header.Get("Content-Type"), out, err)
	}
	return decoded, nil
}

// withDefault returns h with a header that it may lack, and leaves h as it is.
func withDefault(h http.Header, name, value string) http.Header {
	out := http.Header{name: {value}}
	for given, values := range h {
		if strings.EqualFold(given, name) {
			return h
		}
		out[given] = values
	}
	return out
}
