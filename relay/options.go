package relay

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	optionPrefix    = "Upstash-"
	forwardPrefix   = "Upstash-Forward-"
	telemetryPrefix = "Upstash-Telemetry-"
)

// publishOptions are the headers of QStash that the relay honours, and how each is
// read. [Relay.admit] checks their ranges.
var publishOptions = map[string]struct {
	want string
	set  func(m *Message, value string) (ok bool)
}{
	"Upstash-Delay": {"a duration of up to 366 days, such as 30s, 5m or 1d12h", func(m *Message, value string) (ok bool) {
		m.Delay, ok = parseDelay(value)
		return ok
	}},
	"Upstash-Not-Before": {"a Unix time in seconds", func(m *Message, value string) bool {
		seconds, err := strconv.ParseUint(value, 10, 53)
		m.NotBefore = time.Unix(int64(seconds), 0)
		return err == nil
	}},
	"Upstash-Retries": {"a whole number", func(m *Message, value string) bool {
		n, err := strconv.Atoi(value)
		m.Retries = &n
		return err == nil
	}},
	"Upstash-Method": {"a method", func(m *Message, value string) bool {
		m.Method = value
		return value != ""
	}},
	"Upstash-Deduplication-Id": {"some text", func(m *Message, value string) bool {
		m.DedupID = value
		return value != ""
	}},
	"Upstash-Content-Based-Deduplication": {"true or false", func(m *Message, value string) bool {
		var err error
		m.DedupContent, err = strconv.ParseBool(value)
		return err == nil
	}},
}

// parseOptions returns the message that a publish request's headers describe. An
// option that would be ignored is refused, since its sender counts on it.
func parseOptions(h http.Header) (Message, *refusal) {
	m := Message{Header: http.Header{}}
	// These describe the body, which goes on as it came. A forwarded one replaces them.
	for _, name := range []string{"Content-Type", "Content-Encoding"} {
		if values := h.Values(name); len(values) > 0 {
			m.Header[name] = values
		}
	}
	var unsupported []string
	for _, name := range slices.Sorted(maps.Keys(h)) {
		values := h[name]
		switch option, known := publishOptions[name]; {
		case strings.HasPrefix(name, forwardPrefix):
			m.Header[strings.TrimPrefix(name, forwardPrefix)] = values
		case !strings.HasPrefix(name, optionPrefix), strings.HasPrefix(name, telemetryPrefix):
		case !known:
			unsupported = append(unsupported, name)
		case len(values) != 1 || !option.set(&m, values[0]):
			return m, refuse(http.StatusBadRequest, "%s must be given once, as %s", name, option.want)
		}
	}
	if len(unsupported) > 0 {
		return m, refuse(http.StatusBadRequest, "not supported: %s; the relay's options are %s and %s*",
			strings.Join(unsupported, ", "), strings.Join(slices.Sorted(maps.Keys(publishOptions)), ", "), forwardPrefix)
	}
	return m, nil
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
