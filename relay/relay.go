package relay

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	minToken = 16
	// minKey is the size of the hash, which RFC 7518 asks of a key for HS256.
	minKey = 32

	defaultRetries = 3
	defaultTimeout = 15 * time.Minute
	// contentWindow is the one that QStash has for all deduplication.
	contentWindow = 10 * time.Minute
	// defaultMaxBody is also the limit on an inbound webhook.
	defaultMaxBody = 1 << 20
	maxMaxBody     = 8 << 20
)

// Config is the settings of a [Relay]. Token, SigningKey and Allow are required.
type Config struct {
	// Token is the bearer token of the HTTP API: 16 random characters or more.
	Token string
	// SigningKey signs deliveries, and encrypts the headers, path and query of
	// stored messages: 32 random characters or more. Receivers need it too.
	SigningKey string
	// Allow lists where messages may go. An entry is a scheme and a host, with an
	// optional port and path: "https://api.example.com/hooks" allows that path and
	// those below it, and "https://*.example.com" every host under example.com. It
	// is checked when a message is published, and again before each attempt.
	Allow []string

	// OtherKeys are signing keys that are on their way out, or in. They sign
	// nothing, but open the messages that were stored under them.
	OtherKeys []string
	// Name is the name of the workflow, "relay" by default. Relays that share a
	// database and differ in their settings need different names.
	Name string
	// Queue limits the rate and the concurrency of attempts. Its PerKey limit is
	// for each destination's scheme, host and port. On a queue, a retry waits for at
	// least two seconds, so that it goes back in line. A message on a named queue or
	// under flow control has the limits of that instead.
	Queue *durable.Queue
	// Retries is the default of [Message.Retries]. Nil is 3.
	Retries *int
	// Backoff gives the waits between attempts, unless a response asks for one.
	// The default is about 12 seconds, 2.5 minutes, 30 minutes, 6 hours, and then a day.
	Backoff backoff.Strategy
	// Timeout bounds one attempt. The default is 15 minutes.
	Timeout time.Duration
	// DedupWindow is how long after a message its repeats are dropped. Zero is 10
	// minutes for [Message.DedupContent], and for a [Message.DedupID] as long as the
	// store keeps the message.
	DedupWindow time.Duration
	// MaxBody is the limit on a message's body. The default is 1 MiB, and the most 8 MiB.
	MaxBody int
	// Transport sends the deliveries. Nil is [http.DefaultTransport].
	Transport http.RoundTripper
	// Logger gets the failures of the store that HTTP clients are not told the
	// details of. Nil is [slog.Default].
	Logger *slog.Logger
}

// Relay stores messages and delivers them. It is safe for concurrent use, and any
// number of processes may have the same relay on one database.
type Relay struct {
	engine   *durable.Engine
	workflow *durable.Workflow[envelope, delivered]
	token    [sha256.Size]byte
	// keys has the signing key first.
	keys      []string
	allow     allowList
	queued    bool
	retries   int
	backoff   backoff.Strategy
	timeout   time.Duration
	window    time.Duration
	maxBody   int
	transport http.RoundTripper
	log       *slog.Logger
	// making keeps a first message from undoing the parallelism that its queue is being given.
	making sync.Mutex
}

// New returns a relay on the engine. It delivers nothing until a worker serves
// [Relay.Workflow]. A fault in the settings gives [durable.ErrInvalid].
func New(e *durable.Engine, c Config) (*Relay, error) {
	allow, err := parseAllowList(c.Allow)
	if err := errors.Join(checkEngine(e), c.check(), err); err != nil {
		return nil, fmt.Errorf("relay: %w", err)
	}
	r := &Relay{
		engine: e, token: sha256.Sum256([]byte(c.Token)), keys: append([]string{c.SigningKey}, c.OtherKeys...),
		allow: allow, queued: c.Queue != nil, retries: *cmp.Or(c.Retries, new(defaultRetries)), backoff: c.Backoff,
		timeout: cmp.Or(c.Timeout, defaultTimeout), window: c.DedupWindow, maxBody: cmp.Or(c.MaxBody, defaultMaxBody),
		transport: httpwire.Once(c.Transport), log: c.Logger,
	}
	if r.backoff == nil {
		r.backoff = backoff.Jitter(backoff.Func(qstashDelay), 0.1)
	}
	r.workflow = durable.NewWorkflow(cmp.Or(c.Name, "relay"), r.deliver, durable.OnQueue(c.Queue))
	return r, nil
}

// Workflow returns the workflow whose runs are the relay's messages, for
// [durable.Engine.Serve]. A message's ID is its run's, so the engine can also
// cancel, delete and prune messages.
func (r *Relay) Workflow() durable.AnyWorkflow { return r.workflow }

func (c *Config) check() error {
	var faults []error
	fail := func(format string, args ...any) { faults = append(faults, httpwire.Invalid(format, args...)) }
	if len(c.Token) < minToken || !visible(c.Token) {
		fail("Config.Token needs %d characters or more, and no space or line break; make one with crypto/rand.Text", minToken)
	}
	if len(c.SigningKey) < minKey {
		fail("Config.SigningKey needs %d characters or more; make one with `openssl rand -hex 32`", minKey)
	} else if c.SigningKey == c.Token {
		fail("Config.SigningKey is the same as Config.Token, which would let every receiver publish; use two secrets")
	}
	for i, key := range c.OtherKeys {
		if len(key) < minKey {
			fail("Config.OtherKeys[%d] is shorter than any signing key; leave it out", i)
		}
	}
	if c.Timeout < 0 || c.DedupWindow < 0 {
		fail("Config.Timeout and Config.DedupWindow must not be negative")
	}
	if c.MaxBody < 0 || c.MaxBody > maxMaxBody {
		fail("Config.MaxBody is %d; use at most %d", c.MaxBody, maxMaxBody)
	}
	return errors.Join(append(faults, checkRetries(c.Retries))...)
}

func checkEngine(e *durable.Engine) error {
	if e == nil {
		return httpwire.Invalid("the engine is nil; get one from durable.Open")
	}
	return nil
}

// visible reports whether s is ASCII without spaces or control characters.
func visible(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r >= 0x7f })
}

// qstashDelay is the schedule that publishers who come from QStash count on.
func qstashDelay(attempt int) time.Duration {
	return time.Duration(min(math.Exp(2.5*float64(attempt)), maxRetryAfter.Seconds()) * float64(time.Second))
}
