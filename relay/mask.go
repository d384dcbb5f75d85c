package relay

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

const (
	masked = "REDACTED"
	// tokenLength is that of the shortest tokens that services put in a webhook's path.
	tokenLength = 20
	// maxKeptHeader is how much of a response's header is kept.
	maxKeptHeader = 8 << 10
)

// maskURL returns a URL without the values of its query, and without the segments of its
// path that may be tokens.
func maskURL(raw string) string {
	raw, query, hasQuery := strings.Cut(raw, "?")
	segments := strings.Split(raw, "/")
	for i, segment := range segments {
		// The first three are the scheme, nothing and the host.
		if i > 2 && len(segment) >= tokenLength && strings.ContainsAny(segment, "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ") {
			segments[i] = masked
		}
	}
	if raw = strings.Join(segments, "/"); !hasQuery {
		return raw
	}
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		if name, value, _ := strings.Cut(pair, "="); strings.Trim(value, "=") != "" {
			pairs[i] = name + "=" + masked
		} else if pair != "" {
			pairs[i] = masked // It is not a name with a value, so all of it may be a token.
		}
	}
	return raw + "?" + strings.Join(pairs, "&")
}

func describesBody(name string) bool { return name == "Content-Type" || name == "Content-Encoding" }

// maskHeader returns a message's header with only the values that describe its body.
func maskHeader(h http.Header) http.Header {
	out := http.Header{}
	for name, values := range h {
		if out[name] = values; !describesBody(name) {
			out[name] = slices.Repeat([]string{masked}, len(values))
		}
	}
	return out
}

// revealing are the headers of a response that hold credentials, or often repeat the
// request's path and query.
var revealing = []string{"Authorization", "Content-Location", "Link", "Location", "Refresh", "Set-Cookie", headerSignature}

// keptHeader returns what may be stored of a response's header. That leaves out the
// echoes of what was sent.
func keptHeader(got, sent http.Header) http.Header {
	out, room := http.Header{}, maxKeptHeader
	for _, name := range slices.Sorted(maps.Keys(got)) {
		_, echo := sent[name]
		size := len(name) + len(strings.Join(got[name], ", "))
		if !slices.Contains(revealing, name) && (!echo || describesBody(name)) && size <= room {
			out[name], room = got[name], room-size
		}
	}
	return out
}
