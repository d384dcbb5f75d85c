package notify

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/durable/durable"
)

// A TelegramOption is a setting of [Telegram]: any [MessageOption], or [TelegramServer].
type TelegramOption interface{ apply(*config) }

// A MessageOption is a setting of [Telegram], [Slack], [Discord] or [Webhook]: any
// [Option], [On] or [OnSteps].
type MessageOption interface {
	TelegramOption
	fitsMessages()
}

// An Option is a setting of any notifier: [FlushTimeout], [Header], [HTTPClient] or [Logger].
// [Speak] is one too.
type Option interface {
	MessageOption
	fitsAll()
}

type option func(*config)

func (o option) apply(c *config) { o(c) }
func (option) fitsMessages()     {}
func (option) fitsAll()          {}

type config struct {
	runs     []durable.Status
	steps    []durable.StepStatus
	flush    time.Duration
	header   http.Header
	client   *http.Client
	service  string
	log      *slog.Logger // nil for the engine's
	telegram string
	protocol Protocol
}

func configure[O TelegramOption](service string, opts []O) *config {
	c := &config{
		runs: []durable.Status{
			durable.StatusFailed, durable.StatusBlocked, durable.StatusCompensated, durable.StatusCompensationFailed,
		},
		flush:    5 * time.Second,
		header:   http.Header{},
		client:   http.DefaultClient,
		service:  service,
		telegram: "https://api.telegram.org",
	}
	for _, o := range opts {
		if TelegramOption(o) != nil {
			o.apply(c)
		}
	}
	return c
}

// logger returns where the notifier logs, given where its engine does.
func (c *config) logger(engine *slog.Logger) *slog.Logger {
	return cmp.Or(c.log, engine).With("notifier", c.service)
}

// refuse returns the option of a notifier with a fault in its settings.
func (c *config) refuse(fault error) durable.Option {
	return durable.OnOpen(func(*slog.Logger) error {
		return fmt.Errorf("%w: notify: %s: %w", durable.ErrInvalid, c.service, fault)
	})
}

// standDown is refuse for settings that come from the environment, which must not
// keep a run from going on.
func (c *config) standDown(fault error) durable.Option {
	return durable.OnOpen(func(engine *slog.Logger) error {
		c.logger(engine).Error("notify: this notifier will send nothing", "error", fault)
		return nil
	})
}

// On chooses the statuses of a run that are worth a message. The default is those
// of a run that went wrong: failed, blocked, compensated and compensation_failed.
//
// A run is "running" at the start of each execution, "waiting" when a worker suspends
// it and "pending" when it is retried. Returning a finished run's recorded outcome
// sends nothing, and neither does "compensating".
func On(statuses ...durable.Status) MessageOption {
	statuses = slices.Clone(statuses)
	return option(func(c *config) { c.runs = statuses })
}

// OnSteps also sends a message for each step that reaches one of the statuses, of
// which three are announced: completed, retrying and failed. Replayed steps send nothing.
func OnSteps(statuses ...durable.StepStatus) MessageOption {
	statuses = slices.Clone(statuses)
	return option(func(c *config) { c.steps = statuses })
}

// FlushTimeout sets how long [durable.Engine.Close] waits for this notifier's queue.
// Halfway through, what is left about steps gives way to what is left about runs.
// The default is 5 seconds.
func FlushTimeout(d time.Duration) Option {
	return option(func(c *config) { c.flush = max(d, 0) })
}

// Header adds a header, such as Authorization, to every request.
func Header(name, value string) Option {
	return option(func(c *config) { c.header.Add(name, value) })
}

// HTTPClient sends with client instead of [http.DefaultClient]. Whatever the client,
// redirects are not followed and a request has 10 seconds.
func HTTPClient(client *http.Client) Option {
	return option(func(c *config) {
		if client != nil {
			c.client = client
		}
	})
}

// Logger sends the notifier's logs to l instead of the engine's logger; nil discards them.
func Logger(l *slog.Logger) Option {
	if l == nil {
		l = slog.New(slog.DiscardHandler)
	}
	return option(func(c *config) { c.log = l })
}

// TelegramServer names a Bot API server of your own, in place of https://api.telegram.org.
func TelegramServer(baseURL string) TelegramOption {
	return option(func(c *config) { c.telegram = baseURL })
}
