package relay

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable/internal/addon/httpwire"
)

const (
	optionPrefix = "Upstash-"
	tokenParam   = "qstash_token"
)

// option is a header of QStash that the relay honours. [Relay.admit] checks its range.
type option struct {
	want string
	set  func(m *letter, value string) (ok bool)
}

func textOption(field func(*letter) *string) option {
	return option{"some text", func(m *letter, value string) bool {
		*field(m) = value
		return value != ""
	}}
}

// callbackOptions may also follow the name of a callback, as in Upstash-Callback-Retries.
var callbackOptions = []string{"Delay", "Method", "Retries", "Timeout"}

// options are keyed by what follows "Upstash-".
var options = map[string]option{
	"Delay": {"a duration of up to 366 days, such as 30s, 5m or 1d12h", func(m *letter, value string) (ok bool) {
		m.Delay, ok = parseDelay(value)
		return ok
	}},
	"Timeout": {"a duration above zero, such as 30s or 5m", func(m *letter, value string) (ok bool) {
		m.Timeout, ok = parseDelay(value)
		return ok && m.Timeout > 0
	}},
	"Not-Before": {"a Unix time in seconds", func(m *letter, value string) bool {
		seconds, err := strconv.ParseUint(value, 10, 53)
		m.NotBefore = time.Unix(int64(seconds), 0)
		return err == nil
	}},
	"Retries": {"a whole number", func(m *letter, value string) bool {
		n, err := strconv.Atoi(value)
		m.Retries = &n
		return err == nil
	}},
	"Content-Based-Deduplication": {"true or false", func(m *letter, value string) bool {
		var err error
		m.DedupContent, err = strconv.ParseBool(value)
		return err == nil
	}},
	"Flow-Control-Value": {`"parallelism=N, rate=N, period=D", with a parallelism or a rate from 1 to 1000000`, func(m *letter, value string) bool {
		return m.flow.parse(value)
	}},
	"Flow-Control-Key": textOption(func(m *letter) *string { return &m.flow.Key }),
	"Method":           textOption(func(m *letter) *string { return &m.Method }),
	"Deduplication-Id": textOption(func(m *letter) *string { return &m.DedupID }),
	"Callback":         textOption(func(m *letter) *string { return &m.Callback }),
	"Failure-Callback": textOption(func(m *letter) *string { return &m.FailureCallback }),
}

// parseOptions returns the message that a publish request's headers describe. An
// option that would be ignored is refused, since its sender counts on it.
func parseOptions(h http.Header) (*letter, error) {
	blank := func() *letter { return &letter{Message: Message{Header: http.Header{}}} }
	m, onAttempt, onFailure := blank(), blank(), blank()
	// These describe the body, which goes on as it came. A forwarded one replaces them.
	for _, name := range []string{"Content-Type", "Content-Encoding"} {
		if values := h.Values(name); len(values) > 0 {
			m.Header[name] = values
		}
	}
	var unsupported []string
	for _, name := range slices.Sorted(maps.Keys(h)) {
		key, isOption := strings.CutPrefix(name, optionPrefix)
		if !isOption || strings.HasPrefix(key, "Telemetry-") {
			continue
		}
		of := m
		if rest, ok := strings.CutPrefix(key, "Callback-"); ok {
			of, key = onAttempt, rest
		} else if rest, ok := strings.CutPrefix(key, "Failure-Callback-"); ok {
			of, key = onFailure, rest
		}
		forwarded, isForwarded := strings.CutPrefix(key, "Forward-")
		switch o, known := options[key]; {
		case isForwarded:
			of.Header[forwarded] = h[name]
		case !known, of != m && !slices.Contains(callbackOptions, key):
			unsupported = append(unsupported, name)
		case len(h[name]) != 1 || !o.set(of, h[name][0]):
			return nil, httpwire.Invalid("%s must be given once, as %s", name, o.want)
		}
	}
	if len(unsupported) > 0 {
		return nil, httpwire.Invalid("not supported: %.500s; after %s, the relay's options are %s and Forward-*",
			strings.Join(unsupported, ", "), optionPrefix, strings.Join(slices.Sorted(maps.Keys(options)), ", "))
	}
	m.onAttempt, m.onFailure = callbackOf(&onAttempt.Message), callbackOf(&onFailure.Message)
	return m, nil
}

// splitQuery takes the token and the options out of a query, for senders that cannot
// set headers. The rest is as it was written, since it belongs to the destination.
func splitQuery(query string) (rest, token string, options http.Header) {
	options = http.Header{}
	var kept []string
	for pair := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(pair, "=")
		switch name = strings.ToLower(decode(name)); {
		case name == tokenParam:
			token = decode(value) // A token has no space, so "+" stands for itself.
		case strings.HasPrefix(name, strings.ToLower(optionPrefix)):
			options.Add(name, decode(strings.ReplaceAll(value, "+", " ")))
		default:
			kept = append(kept, pair)
		}
	}
	return strings.Join(kept, "&"), token, options
}

// parseDelay reads a Go duration, which may start with a number of days.
func parseDelay(s string) (d time.Duration, ok bool) {
	const day = 24 * time.Hour
	if days, rest, found := strings.Cut(s, "d"); found {
		n, err := strconv.ParseUint(days, 10, 16)
		if d = time.Duration(n) * day; err != nil || rest == "" {
			return d, err == nil && d <= maxDelay
		}
		s = rest
	}
	rest, err := time.ParseDuration(s)
	return d + rest, err == nil && rest >= 0 && rest <= maxDelay-d
}
