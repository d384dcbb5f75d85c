// Package httpwire is what httpcall and relay share about HTTP: checking headers,
// reading Retry-After, keeping URLs out of errors, and storing bytes as JSON.
package httpwire

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// IdempotencyKey is the header by which a service recognises a repeated request.
const IdempotencyKey = "Idempotency-Key"

// IsToken reports whether s may be a method or the name of a header.
func IsToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r >= 0x7f || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	})
}

// Canonical returns a copy of h, never nil, with its names in canonical form. The
// error, for a header that cannot be sent, holds no value, nor a malformed name,
// which is often a whole header line.
func Canonical(h http.Header) (http.Header, error) {
	out := make(http.Header, len(h))
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if !IsToken(name) {
			return nil, Invalid("the name of a header is empty, or has a space, a colon or another character that HTTP forbids")
		}
		for _, value := range h[name] {
			if strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }) {
				return nil, Invalid("the header %s has a line break or another control character in its value; trim or encode it", name)
			}
			out.Add(name, value)
		}
	}
	return out, nil
}

// RetryAfter returns the wait, from zero to limit, that a response asks for in
// seconds or as a date. A date is measured from the response's own Date, if it has
// one, so that the two machines' clocks need not agree.
func RetryAfter(h http.Header, now time.Time, limit time.Duration) (wait time.Duration, ok bool) {
	value := strings.TrimSpace(h.Get("Retry-After"))
	if value != "" && strings.Trim(value, "0123456789") == "" {
		seconds, err := strconv.ParseInt(value, 10, 64)
		if err != nil || seconds > int64(limit/time.Second) {
			return limit, true
		}
		return time.Duration(seconds) * time.Second, true
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	if sent, err := http.ParseTime(h.Get("Date")); err == nil {
		now = sent
	}
	return min(max(at.Sub(now), 0), limit), true
}

// StatusText returns a status as "404 Not Found". The server's own phrase is not
// used, since it may be any text.
func StatusText(code int) string {
	return strings.TrimSpace(fmt.Sprintf("%d %s", code, http.StatusText(code)))
}
