package httpcall

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// Request is what to send. Its method, URL and body are the step's input. Its
// header and the userinfo of its URL are not, so a token may change between a
// crash and the resume.
type Request struct {
	// Method is GET if it is empty.
	Method string
	URL    string
	// Header may set Host, and an Idempotency-Key to use instead of the step's.
	Header http.Header
	Body   []byte
}

// Response is a checkpointed response. The store holds all of it, in clear.
type Response struct {
	StatusCode int
	// Header has no Set-Cookie, unless the client has [KeepCookies].
	Header http.Header
	Body   []byte
}

// sessionHeaders are those through which a server hands out a credential.
var sessionHeaders = []string{"Set-Cookie", "Set-Cookie2", "Authorization", "Authentication-Info", "Proxy-Authentication-Info"}

// input is what identifies a call. Runs in flight depend on its fields.
type input struct {
	Method, URL string
	Body        []byte
}

// checkpoint is the stored form of a Response.
type checkpoint struct {
	Status int             `json:"status"`
	Header httpwire.Header `json:"header,omitempty"`
	Body   httpwire.Bytes  `json:"body,omitempty"`
}

// Do sends a request as a step with the given name, or returns its recorded
// outcome. It is [durable.Task.Call] in every other respect: it takes the same
// options, and a failure is a [*durable.StepError]. With [durable.AtMostOnce], a
// request that may have been sent and has no usable answer, or a gateway's 502 or
// 504, gives [durable.ErrUnknownOutcome].
//
// Outside a run, Do makes one attempt, without an Idempotency-Key. Inside another
// step's function it makes one attempt too, with a key made from that step's key,
// the name and the request, so that different requests never share one.
func (c *Client) Do(ctx context.Context, name string, req Request, opts ...durable.CallOption) (*Response, error) {
	if c == nil || c.http == nil {
		c = New(nil)
	}
	u, err := httpwire.ParseURL(req.URL)
	req.Method = cmp.Or(req.Method, http.MethodGet)
	if !httpwire.IsToken(req.Method) {
		err = httpwire.Invalid("the method is malformed; use one such as GET or POST")
	}
	if err = cmp.Or(c.err, err); err != nil {
		return nil, durable.Permanent(fmt.Errorf("httpcall: %q: %w", name, err))
	}
	bare := *u
	bare.User = nil
	outer := durable.Info(ctx).IdempotencyKey

	got, err := durable.NewTask(name, func(ctx context.Context, in input) (checkpoint, error) {
		key := durable.Info(ctx).IdempotencyKey
		if outer != "" {
			sum := sha256.Sum256(httpwire.Frame(outer, name, in.Method, in.URL, string(in.Body)))
			key = hex.EncodeToString(sum[:16])
		}
		return c.attempt(ctx, req, key)
	}).Call(ctx, input{req.Method, bare.String(), req.Body}, opts...)
	if err != nil {
		return nil, err
	}
	return &Response{StatusCode: got.Status, Header: got.Header.Unpack(), Body: got.Body}, nil
}

func (c *Client) attempt(ctx context.Context, r Request, key string) (checkpoint, error) {
	req, err := c.build(ctx, r, key)
	if err != nil {
		return checkpoint{}, err
	}
	follow := redirects{policy: c.http.CheckRedirect}
	resp, err := c.send(req, &follow)
	if err != nil {
		return checkpoint{}, err
	}
	defer resp.Body.Close()
	if !c.keepCookies {
		for _, name := range sessionHeaders {
			resp.Header.Del(name)
		}
	}
	switch {
	case follow.refused:
		return checkpoint{}, lossyRedirect(req, resp)
	case resp.StatusCode >= http.StatusBadRequest:
		return checkpoint{}, c.failure(req, resp)
	}

	// These two state the length of a body that they do not carry.
	bodiless := req.Method == http.MethodHead || resp.StatusCode == http.StatusNotModified
	if !bodiless && resp.ContentLength > int64(c.maxBody) {
		return checkpoint{}, c.tooLarge(req, fmt.Sprintf("of %d bytes ", resp.ContentLength))
	}
	body, more, err := httpwire.ReadAtMost(resp.Body, c.maxBody)
	switch {
	case err != nil:
		return checkpoint{}, unanswered{httpwire.Redact(err, req.Method, req.URL)}
	case more:
		return checkpoint{}, c.tooLarge(req, "")
	}
	if len(body) == 0 {
		body = nil // As a replay has it.
	}
	return checkpoint{Status: resp.StatusCode, Header: httpwire.Pack(resp.Header), Body: body}, nil
}

func (c *Client) send(req *http.Request, follow *redirects) (*http.Response, error) {
	client := *c.http
	client.CheckRedirect = follow.check
	var dialing, connected atomic.Bool
	resp, err := client.Do(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
		GetConn: func(string) { dialing.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})))
	switch {
	case err == nil:
		return resp, nil
	case dialing.Load() && !connected.Load(): // A transport that reports neither may have sent it.
		return nil, httpwire.Redact(err, req.Method, req.URL)
	default:
		return nil, unanswered{httpwire.Redact(err, req.Method, req.URL)}
	}
}

// build makes an attempt's request. Headers are checked here, inside the step,
// so that they cannot disturb a replay.
func (c *Client) build(ctx context.Context, r Request, key string) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, r.Method, r.URL, bytes.NewReader(r.Body))
	if err != nil {
		return nil, durable.Permanent(httpwire.Redact(err, r.Method, &url.URL{}))
	}
	if req.Header, err = httpwire.Canonical(r.Header); err != nil {
		return nil, durable.Permanent(err)
	}
	req.Host = cmp.Or(req.Header.Get("Host"), req.Host)
	if key != "" && req.Header.Get(httpwire.IdempotencyKey) == "" {
		req.Header.Set(httpwire.IdempotencyKey, key)
	}
	for _, prepare := range c.prepare {
		if err := prepare(req); err != nil {
			return nil, fmt.Errorf("preparing the request: %w", err)
		}
	}
	if _, err := httpwire.Canonical(req.Header); err != nil {
		return nil, durable.Permanent(err)
	}
	return req, nil
}

func (c *Client) tooLarge(req *http.Request, size string) error {
	return durable.Permanent(unanswered{httpwire.Describe(ErrTooLarge,
		"%s %s: the response's body %sis over the limit of %d bytes; raise httpcall.MaxBody, or save it to a file in a step of your own",
		req.Method, httpwire.Origin(req.URL), size, c.maxBody)})
}
