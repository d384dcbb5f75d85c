package relay

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/durable/durable/internal/addon/httpwire"
)

// ErrNotAllowed means that a message's URL is not in [Config.Allow].
var ErrNotAllowed = errors.New("relay: the destination is not allowed")

const (
	maxURL = 8 << 10
	// maxDecodings is more layers of percent-encoding than a real path has.
	maxDecodings = 4
)

var (
	hostName = regexp.MustCompile(`^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$`)
	// domainName ends in a label that no address has.
	domainName    = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z][a-z0-9_-]*$`)
	percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
	// mustEscape matches what net/url does not accept in an escaped path.
	mustEscape = regexp.MustCompile("[\"<>\\\\^`{|}]|[^\\x00-\\x7f]")
)

// destination is a URL in parts, which are compared whole and never as text.
type destination struct {
	url *url.URL
	// host is in lower case, and port is explicit.
	host string
	port int
	// segments are those of the path, decoded one by one.
	segments []string
}

// parseDestination refuses every URL that this program and a server might read differently.
func parseDestination(raw string) (*destination, error) {
	switch {
	case len(raw) > maxURL:
		return nil, httpwire.Invalid("the URL has %d bytes, and the limit is %d", len(raw), maxURL)
	case strings.ContainsAny(raw, " #"), strings.ToValidUTF8(raw, "") != raw:
		return nil, httpwire.Invalid("the URL has a space, a # or bytes that are not UTF-8; escape them")
	}
	u, err := httpwire.ParseURL(raw)
	if err != nil {
		return nil, err
	}
	d := &destination{url: u, host: strings.ToLower(u.Hostname()), port: map[string]int{"http": 80, "https": 443}[u.Scheme]}
	if u.Port() != "" {
		d.port, _ = strconv.Atoi(u.Port()) // It is all digits, and too many are out of range.
	}
	_, notIP := netip.ParseAddr(u.Hostname())
	switch {
	case u.User != nil:
		return nil, httpwire.Invalid("the URL has a user name or a password; send an Authorization header instead")
	case notIP != nil && !hostName.MatchString(u.Hostname()):
		return nil, httpwire.Invalid("the URL's host is malformed; write a name in ASCII (Punycode), without a final dot")
	case d.port < 1 || d.port > 65535:
		return nil, httpwire.Invalid("the URL's port is out of range")
	case climbs(u.Path):
		return nil, httpwire.Invalid(`the URL's path has a "." or ".." segment, perhaps encoded; give the path that it stands for`)
	}
	// Given one such character, net/url would encode the path anew and turn %2F into a slash.
	u.RawPath = mustEscape.ReplaceAllStringFunc(u.RawPath, url.PathEscape)
	for _, segment := range strings.Split(u.EscapedPath(), "/")[1:] {
		d.segments = append(d.segments, decode(segment))
	}
	return d, nil
}

// origin is the same for every spelling of a scheme, host and port.
func (d *destination) origin() string {
	u := url.URL{Scheme: d.url.Scheme, Host: d.host}
	if strings.Contains(d.host, ":") {
		u.Host = "[" + d.host + "]"
	}
	if u.Scheme == "http" && d.port != 80 || u.Scheme == "https" && d.port != 443 {
		u.Host += ":" + strconv.Itoa(d.port)
	}
	return u.String()
}

// climbs reports whether any server could find a dot segment in a decoded path:
// some decode again, take a backslash for a slash, or end a segment early.
func climbs(path string) bool {
	for range maxDecodings {
		for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
			if end := strings.IndexAny(segment, ";?#\x00"); end >= 0 {
				segment = segment[:end]
			}
			if segment = strings.TrimSpace(segment); segment == "." || segment == ".." {
				return true
			}
		}
		if !percentEscape.MatchString(path) {
			return false
		}
		path = decode(path)
	}
	return true
}

// decode undoes one layer of percent-encoding, and passes over a stray percent sign.
func decode(s string) string {
	return percentEscape.ReplaceAllStringFunc(s, func(escape string) string {
		char, _ := url.PathUnescape(escape) // The pattern matches only valid escapes.
		return char
	})
}

type allowList []allowEntry

type allowEntry struct {
	*destination
	// subdomains means the hosts under host, and not host itself.
	subdomains bool
}

func parseAllowList(entries []string) (allowList, error) {
	if len(entries) == 0 {
		return nil, httpwire.Invalid(`Config.Allow is empty; list where messages may go, such as "https://api.example.com/hooks"`)
	}
	var list allowList
	for i, entry := range entries {
		scheme, rest, _ := strings.Cut(entry, "://")
		rest, subdomains := strings.CutPrefix(rest, "*.")
		if strings.ContainsAny(rest, "*?") {
			return nil, httpwire.Invalid(`Config.Allow[%d] has a query or a misplaced *; a path already allows all below it, and only "*." may start a host`, i)
		}
		d, err := parseDestination(scheme + "://" + rest)
		if err != nil {
			return nil, fmt.Errorf("Config.Allow[%d]: %w", i, err)
		}
		if subdomains && !domainName.MatchString(d.host) {
			return nil, httpwire.Invalid(`Config.Allow[%d] has "*." before an address; it is for names alone`, i)
		}
		if n := len(d.segments); n > 0 && d.segments[n-1] == "" {
			d.segments = d.segments[:n-1]
		}
		list = append(list, allowEntry{d, subdomains})
	}
	return list, nil
}

// admit parses a URL that the list allows.
func (l allowList) admit(raw string) (*destination, error) {
	d, err := parseDestination(raw)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(l, d.matches) {
		return nil, httpwire.Describe(ErrNotAllowed, "this URL at %s is not an allowed destination; add it to the relay's Config.Allow, or --allow", d.origin())
	}
	return d, nil
}

func (d *destination) matches(e allowEntry) bool {
	host := d.host == e.host
	if e.subdomains {
		// The zone of an IPv6 address may end like a name.
		host = hostName.MatchString(d.host) && strings.HasSuffix(d.host, "."+e.host)
	}
	return host && d.url.Scheme == e.url.Scheme && d.port == e.port &&
		len(d.segments) >= len(e.segments) && slices.Equal(d.segments[:len(e.segments)], e.segments)
}
