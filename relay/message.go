package relay

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	maxRetries = 100
	maxDelay   = 366 * 24 * time.Hour
	maxHeader  = 32 << 10
	maxDedupID = 4 << 10
)

// Message is a request to deliver, and when and how hard to try.
type Message struct {
	// URL must be in [Config.Allow], and have no userinfo, fragment or dot segment.
	URL string
	// Method is POST, which is the default, PUT, PATCH, DELETE or GET.
	Method string
	// Header is sent with each attempt, and may take up to 32 KiB. It cannot set
	// Host, the headers that manage a connection, or those that the relay signs with.
	Header http.Header
	Body   []byte

	// Delay puts off the first attempt, by up to 366 days. NotBefore, if it is set,
	// does so instead.
	Delay     time.Duration
	NotBefore time.Time
	// Retries is how many attempts may follow the first, from 0 to 100, as in
	// new(5). Nil is [Config.Retries].
	Retries *int
	// Timeout bounds one attempt, if it is shorter than [Config.Timeout].
	Timeout time.Duration `json:",omitempty"`
	// Queue names a queue that delivers its messages in order, each once the one before
	// it is delivered or dead. The name has up to 256 letters, digits, "-", "_" and ".".
	Queue string `json:",omitempty"`

	// Callback is a URL that is told the outcome of each attempt, and FailureCallback one
	// that is told when the message is a dead letter. Each is told by a message of its
	// own, so it must be in [Config.Allow].
	Callback        string `json:",omitempty"`
	FailureCallback string `json:",omitempty"`

	// DedupID drops the message if the relay has one with this ID for the same URL,
	// whatever has become of that one: see [Config.DedupWindow].
	DedupID string
	// DedupContent does so, when there is no DedupID, if the relay has one that was
	// published with DedupContent and the same URL, method, header and body.
	DedupContent bool
}

// letter is a message with the settings that only the HTTP API gives.
type letter struct {
	Message
	flow flowControl
	// onAttempt and onFailure are the settings of Callback and FailureCallback.
	onAttempt, onFailure callback
	// schedule is the ID of the schedule that published it.
	schedule string
	// after is the ID of a message that must have finished before this one is sent.
	after   string
	created time.Time
}

// due is when the first attempt may start.
func (m *letter) due() time.Time {
	if m.NotBefore.IsZero() {
		return m.created.Add(m.Delay)
	}
	return m.NotBefore
}

var methods = []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodGet}

// reservedHeaders would change where a delivery goes, how it is framed, or what
// its receiver trusts.
var reservedHeaders = []string{
	"Connection", "Content-Length", "Expect", "Host", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection",
	"Te", "Trailer", "Transfer-Encoding", "Upgrade", headerSignature, headerMessageID, headerRetried,
}

// admit checks a message with its callbacks, and fills in its defaults.
func (r *Relay) admit(m *letter) (*destination, error) {
	m.created = time.Now()
	to, err := r.admitMessage(&m.Message, m.created)
	switch {
	case err != nil:
		return nil, err
	case m.Queue != "" && m.flow.Key != "":
		return nil, httpwire.Invalid("not supported: Upstash-Flow-Control-Key on a queue; give the queue a parallelism, or publish without it")
	case m.Queue != "" && !plainName.MatchString(m.Queue):
		return nil, badName("queue")
	}
	return to, cmp.Or(m.flow.check(), r.admitCallback("callback", m.Callback, m.onAttempt), r.admitCallback("failure callback", m.FailureCallback, m.onFailure))
}

var plainName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,256}$`)

func badName(of string) error {
	return httpwire.Invalid(`the name of a %s must have 1 to 256 letters, digits, "-", "_" and "."`, of)
}

func (r *Relay) admitMessage(m *Message, now time.Time) (*destination, error) {
	m.Method = methodOf(m.Method)
	m.Retries = cmp.Or(m.Retries, &r.retries)
	switch {
	case !slices.Contains(methods, m.Method):
		return nil, httpwire.Invalid("the method %.20q is not supported; use one of %s", m.Method, strings.Join(methods, ", "))
	case len(m.Body) > r.maxBody:
		return nil, httpwire.Invalid("the body has %d bytes, and the limit is %d; send a reference to it, or raise Config.MaxBody", len(m.Body), r.maxBody)
	case m.Delay < 0 || m.Delay > maxDelay:
		return nil, httpwire.Invalid("the delay %v is out of range; use 0 to 366 days", m.Delay)
	case m.Timeout < 0:
		return nil, httpwire.Invalid("the timeout %v is negative; use 0 for the default", m.Timeout)
	case m.NotBefore.After(now.Add(maxDelay)):
		return nil, httpwire.Invalid("the not-before time is more than 366 days away; as a number, it is in seconds and not milliseconds")
	case len(m.DedupID) > maxDedupID:
		return nil, httpwire.Invalid("the deduplication ID has %d bytes, and the limit is %d", len(m.DedupID), maxDedupID)
	}
	var err error
	if m.Header, err = admitHeader(m.Header); err != nil {
		return nil, err
	}
	if err := checkRetries(m.Retries); err != nil {
		return nil, err
	}
	return r.allow.admit(m.URL)
}

func admitHeader(given http.Header) (http.Header, error) {
	h, err := httpwire.Canonical(given)
	if err != nil {
		return nil, err
	}
	size := 0
	for name, values := range h {
		if slices.Contains(reservedHeaders, name) {
			return nil, httpwire.Invalid("the header %s cannot be forwarded, because the relay sets it; leave it out", name)
		}
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	if size > maxHeader {
		return nil, httpwire.Invalid("the headers have %d bytes, and the limit is %d", size, maxHeader)
	}
	return h, nil
}

func checkRetries(n *int) error {
	if n != nil && (*n < 0 || *n > maxRetries) {
		return httpwire.Invalid("%d retries is out of range; use 0 to %d", *n, maxRetries)
	}
	return nil
}

func methodOf(given string) string { return strings.ToUpper(cmp.Or(given, http.MethodPost)) }
