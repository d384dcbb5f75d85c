package httpcall

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// gatewayStatuses come from a proxy that got no usable answer from the service behind
// it. The last two are Cloudflare's forms of the first two.
var gatewayStatuses = []int{http.StatusBadGateway, http.StatusGatewayTimeout, 520, 524}

// failure returns the error for a status of 400 or more, marked for the retry loop.
func (c *Client) failure(req *http.Request, resp *http.Response) error {
	err := statusError(req, resp)
	// After a 303 it is the fetching of the result that has failed, and not the request.
	fetching := resp.Request != nil && resp.Request.Method != req.Method
	if fetching || slices.Contains(gatewayStatuses, resp.StatusCode) {
		err = unanswered{err}
	}
	wait, named := httpwire.RetryAfter(resp.Header, time.Now(), c.maxRetryAfter)
	switch {
	case c.throttle > 0 && resp.StatusCode == http.StatusTooManyRequests && !fetching:
		return durable.Throttled(err, cmp.Or(wait, c.throttle))
	case !c.retries(req, resp.StatusCode):
		return durable.Permanent(err)
	case named:
		return durable.RetryAfter(err, wait)
	default:
		return err
	}
}

func (c *Client) retries(req *http.Request, status int) bool {
	switch {
	case c.retryStatuses != nil:
		return slices.Contains(c.retryStatuses, status)
	case status == http.StatusConflict:
		// So answers a service that is still working on an earlier request with this key.
		return req.Header.Get(httpwire.IdempotencyKey) != ""
	default:
		return status >= http.StatusInternalServerError || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests
	}
}

func statusError(req *http.Request, resp *http.Response) error {
	// The status stands even if its body breaks off.
	body, more, readErr := httpwire.ReadAtMost(resp.Body, maxErrorBody)
	return &StatusError{
		Method: req.Method, Origin: httpwire.Origin(req.URL), StatusCode: resp.StatusCode,
		Header: resp.Header, Body: body, Truncated: more || readErr != nil,
	}
}

// maxRedirects is the limit of net/http's own policy.
const maxRedirects = 10

// redirects is the client's policy for one attempt, less the redirects that would lose
// what the request has to say.
type redirects struct {
	policy  func(next *http.Request, via []*http.Request) error
	refused bool
}

func (r *redirects) check(next *http.Request, via []*http.Request) error {
	if r.policy != nil {
		if err := r.policy(next, via); err != nil {
			return err
		}
	} else if len(via) >= maxRedirects {
		return errors.New("too many redirects")
	}
	last := via[len(via)-1]
	loses := next.Method != last.Method || last.ContentLength != 0 && next.Body == nil
	if r.refused = loses && next.Response.StatusCode != http.StatusSeeOther; r.refused {
		return http.ErrUseLastResponse
	}
	return nil
}

// lossyRedirect returns the error for a response that check has refused to follow.
func lossyRedirect(req *http.Request, resp *http.Response) error {
	err := fmt.Errorf("%w: to follow it would send a GET without the body; use the URL in its Location header, "+
		"or if it means success, use Client.Do with a CheckRedirect that returns http.ErrUseLastResponse", statusError(req, resp))
	if resp.StatusCode == http.StatusFound {
		err = unanswered{err} // Older services answer 302 where they mean 303.
	}
	return durable.Permanent(err)
}
