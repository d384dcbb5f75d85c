package httpwire

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/durable/durable"
)

// Describe returns an error that matches sentinel, on replay too, without
// repeating its text.
func Describe(sentinel error, format string, args ...any) error {
	return &described{fmt.Sprintf(format, args...), sentinel}
}

// Invalid returns an error that matches [durable.ErrInvalid].
func Invalid(format string, args ...any) error {
	return Describe(durable.ErrInvalid, format, args...)
}

type described struct {
	text     string
	sentinel error
}

func (e *described) Error() string { return e.text }
func (e *described) Unwrap() error { return e.sentinel }

// ParseURL parses an absolute http or https URL. Its error does not quote the URL.
func ParseURL(raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	switch {
	case err != nil, strings.Contains(u.RawQuery, " "):
		return nil, Invalid("the URL is malformed; escape its spaces, control characters and percent signs, and check its port")
	case u.Scheme != "http" && u.Scheme != "https", u.Hostname() == "":
		return nil, Invalid("the URL must start with http:// or https:// and a host")
	}
	return u, nil
}

// Origin returns the part of a URL that is safe to show: its scheme, host and
// port. Services put secrets in the path as well as in the userinfo and the query.
func Origin(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host}).String()
}

// Redact returns the failure of a request to u as a [*url.Error] that names only
// the origin. The engine logs an error's text and stores its fields, so a cause
// that quotes the URL is replaced rather than wrapped.
func Redact(err error, method string, u *url.URL) error {
	for inner := (*url.Error)(nil); errors.As(err, &inner) && inner.Err != nil; {
		err = inner.Err
	}
	text := err.Error()
	// This error of net/http has no type, and quotes where the redirect led.
	if before, _, found := strings.Cut(text, "Location header"); found {
		text = before + "Location header"
	}
	password, _ := u.User.Password()
	for _, secret := range []string{u.String(), u.RequestURI(), u.EscapedPath(), u.Path, u.RawQuery, u.User.String(), password} {
		// Anything shorter is no secret, and would match ordinary words.
		if len(secret) >= 6 && secret != Origin(u) {
			text = strings.ReplaceAll(text, secret, "[redacted]")
		}
	}
	if text != err.Error() {
		err = errors.New(text)
	}
	return &url.Error{Op: method, URL: Origin(u), Err: err}
}
