package notify

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	requestTimeout = 10 * time.Second
	firstDelay     = 500 * time.Millisecond
	faultRetries   = 3
	limitRetries   = 5
	// longestWait caps what a service may ask for, as everything queued waits behind it.
	longestWait = time.Hour
)

// request is something to send to an endpoint.
type request struct {
	method string
	// path is escaped, and follows the endpoint's own.
	path string
	body any
	// step marks a request about a step, which matters less than one about a run.
	step bool
	// sequel marks a request that completes one already queued. It has twice the room.
	sequel bool
	// creates marks a request for which "it exists already" is success.
	creates bool
}

// endpoint is a service that takes JSON.
type endpoint struct {
	url    *url.URL
	header http.Header
	client http.Client
	redact *strings.Replacer
}

// newEndpoint's errors never quote the address, which for a webhook is the secret.
func newEndpoint(c *config, address string, secrets ...string) (*endpoint, error) {
	u, err := url.Parse(strings.TrimSpace(address))
	switch {
	case strings.TrimSpace(address) == "":
		return nil, errors.New("the address is empty; is its environment variable set?")
	case err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Hostname() == "":
		return nil, errors.New("the address is not a URL; give one that starts with https:// or http://")
	}
	e := &endpoint{url: u, header: c.header, client: *c.client}
	// A redirect would take the token to another host, or turn the POST into a GET.
	e.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	e.header.Set("Content-Type", "application/json")
	e.redact = redactor(u, c.header, secrets)
	return e, nil
}

// redactor hides each part of an address and of the headers that a service or a
// transport might quote.
func redactor(u *url.URL, header http.Header, secrets []string) *strings.Replacer {
	password, _ := u.User.Password()
	secrets = append(secrets, u.String(), u.Host, u.Hostname(), u.RawQuery, password)
	parts := []string{u.User.Username(), u.Path, u.EscapedPath()}
	parts = append(parts, strings.Split(u.Path+"/"+u.EscapedPath(), "/")...)
	for _, values := range u.Query() {
		parts = append(parts, values...)
	}
	for name, values := range header {
		if name != "Content-Type" {
			secrets = append(secrets, values...)
			parts = append(parts, strings.Fields(strings.Join(values, " "))...)
		}
	}
	// Shorter parts are words such as "api" and "Bearer".
	secrets = append(secrets, slices.DeleteFunc(parts, func(s string) bool { return len(s) < 8 })...)
	slices.SortFunc(secrets, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	var pairs []string
	for _, s := range secrets {
		if s != "" {
			pairs = append(pairs, s, "[redacted]")
		}
	}
	return strings.NewReplacer(pairs...)
}

// deliver sends r, with retries. Its error holds no secret.
func (e *endpoint) deliver(ctx context.Context, r request) error {
	body, err := json.Marshal(r.body)
	if err != nil {
		return err
	}
	for faults, limits := 0, 0; ; {
		a := e.send(ctx, r, body)
		wait := firstDelay << faults
		switch {
		case a.status/100 == 2, a.status == http.StatusConflict && r.creates:
			return nil
		case a.status == http.StatusTooManyRequests && limits < limitRetries:
			wait = cmp.Or(a.retryAfter, firstDelay<<limits)
			limits++
		case (a.status == 0 || a.status == http.StatusRequestTimeout || a.status >= 500) && faults < faultRetries:
			wait = max(wait, a.retryAfter)
			faults++
		case a.status/100 == 3, a.status/100 == 4 && a.status != http.StatusTooManyRequests && a.status != http.StatusRequestTimeout:
			return refusal{e.failure(r, a)}
		default:
			return e.failure(r, a)
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return fmt.Errorf("the engine closed first: %w", e.failure(r, a))
		}
	}
}

// refusal is the failure of a request that the service has read and turned down.
type refusal struct{ error }

// answer is a response or, with a status of zero, the reason that there is none.
type answer struct {
	status     int
	text       string
	retryAfter time.Duration
}

func (e *endpoint) send(ctx context.Context, r request, body []byte) answer {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	target := e.url
	if r.path != "" {
		target = target.JoinPath(r.path)
	}
	req, err := http.NewRequestWithContext(ctx, r.method, target.String(), bytes.NewReader(body))
	if err != nil {
		return unanswered(err)
	}
	req.Header = e.header.Clone()
	resp, err := e.client.Do(req)
	if err != nil {
		return unanswered(err)
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(io.LimitReader(resp.Body, 64<<10)) // The status says what happened.
	a := answer{status: resp.StatusCode, text: string(text)}
	if a.status/100 != 2 {
		a.retryAfter = retryAfter(resp.Header.Get("Retry-After"), text)
	}
	return a
}

func unanswered(err error) answer {
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	return answer{text: err.Error()}
}

func (e *endpoint) failure(r request, a answer) error {
	what := strings.TrimSpace(r.method + " " + clip(r.path, 200))
	text := clip(strings.TrimSpace(e.redact.Replace(a.text)), 300)
	if a.status == 0 {
		return fmt.Errorf("%s: %s", what, text)
	}
	return fmt.Errorf("%s: %d %s: %s", what, a.status, http.StatusText(a.status), text)
}

// retryAfter returns the longest wait that a response asks for. Slack asks in the
// header, Discord in retry_after and Telegram in parameters.retry_after, all in seconds.
func retryAfter(header string, body []byte) time.Duration {
	var asked struct {
		RetryAfter float64 `json:"retry_after"`
		Parameters struct {
			RetryAfter float64 `json:"retry_after"`
		} `json:"parameters"`
	}
	_ = json.Unmarshal(body, &asked) // Any other body asks for nothing.
	seconds := max(0, asked.RetryAfter, asked.Parameters.RetryAfter)
	if n, err := strconv.ParseFloat(header, 64); err == nil && n > seconds {
		seconds = n
	} else if t, err := http.ParseTime(header); err == nil {
		seconds = max(seconds, time.Until(t).Seconds())
	}
	return time.Duration(min(seconds, longestWait.Seconds()) * float64(time.Second))
}
