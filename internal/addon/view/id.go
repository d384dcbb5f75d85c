package view

import (
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"
)

const bytesPrefix = "bytes:"

// ID is a run's ID or a step's name, which may be any bytes. It holds those bytes,
// and is spelled as [ID.String] says in JSON and by fmt.
type ID string

// String spells the ID so that it survives JSON, a URL's path, an HTML form and a
// command line, and [ParseID] gives the same bytes back.
//
// Nearly every ID is its own spelling. One that is not UTF-8, has a control
// character, is "." or "..", or itself starts with "bytes:" is spelled "bytes:" and
// then its text, with the awkward bytes and each % as %XX.
func (id ID) String() string {
	s := string(id)
	if utf8.ValidString(s) && !strings.ContainsFunc(s, awkward) && s != "." && s != ".." && !strings.HasPrefix(s, bytesPrefix) {
		return s
	}
	out := []byte(bytesPrefix)
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == '%' || awkward(r) || r == utf8.RuneError && size == 1 {
			for i := range size {
				out = fmt.Appendf(out, "%%%02X", s[i])
			}
		} else {
			out = append(out, s[:size]...)
		}
		s = s[size:]
	}
	return string(out)
}

// awkward includes the marks that reorder text, which make one ID look like another.
func awkward(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }

// ParseID returns the bytes that [ID.String] spelled. Any other text is taken as it is.
func ParseID(s string) string {
	if rest, ok := strings.CutPrefix(s, bytesPrefix); ok {
		if raw, err := url.PathUnescape(rest); err == nil {
			return raw
		}
	}
	return s
}

// MarshalText returns [ID.String].
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText applies [ParseID].
func (id *ID) UnmarshalText(text []byte) error {
	*id = ID(ParseID(string(text)))
	return nil
}
