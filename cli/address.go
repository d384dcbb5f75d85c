package cli

import (
	"net/url"
	"regexp"
	"strings"
)

// address names a database: a SQLite file, or PostgreSQL by a URL or by key=value
// pairs. It prints without its password.
type address string

var (
	postgresURL   = regexp.MustCompile(`^postgres(ql)?://`)
	postgresPairs = regexp.MustCompile(`(^|\s)(host|user|dbname|password|service)\s*=`)
	// otherURL includes mistyped ones, which as file names would put a password on disk.
	otherURL = regexp.MustCompile(`(?i)://|^\W*[a-z][a-z0-9+]+:/|^\W*postgres.*:.*@`)

	passwordInURL = regexp.MustCompile(`(?i)(postgres(?:ql)?:?/+[^\s:/]*:)\S*@|(://[^\s:/]*:)[^\s/]*@`)
	passwordPair  = regexp.MustCompile(`(?i)\b((?:ssl)?password\s*=\s*)('(?:[^'\\]|\\.)*'|(?:[^\s\\]|\\.)+)`)
)

func (a address) isPostgres() bool {
	return postgresURL.MatchString(string(a)) || postgresPairs.MatchString(string(a))
}

// check refuses an address that could be misread. It never quotes the address.
func (a address) check() error {
	switch s := string(a); {
	case s == "":
		return usagef("the name of the database is empty; give a SQLite file or a postgres:// URL")
	case postgresURL.MatchString(s):
		// With a bare / ? or # in it, part of a password would be taken for a host or
		// a database, and named in errors.
		_, rest, _ := strings.Cut(s, "://")
		if end := strings.IndexAny(rest, "/?#"); end >= 0 && strings.Contains(rest[end:], "@") {
			return usagef("the PostgreSQL URL is ambiguous; percent-encode each @ / ? and # in its password and settings, as %%40 %%2F %%3F and %%23")
		}
	case !a.isPostgres() && otherURL.MatchString(s):
		return usagef("the database is not a file's path, and does not start with postgres://")
	}
	return nil
}

// String returns the address without its password.
func (a address) String() string {
	s := string(a)
	switch {
	case a.check() != nil:
		return "the database"
	case !a.isPostgres():
		return s
	case !postgresURL.MatchString(s):
		return strings.TrimSpace(passwordPair.ReplaceAllString(s, ""))
	}
	u, err := url.Parse(s)
	if err != nil {
		return "the database"
	}
	if _, has := u.User.Password(); has {
		u.User = url.User(u.User.Username())
	}
	if q := u.Query(); strings.Contains(u.RawQuery, "password") || q.Has("password") {
		q.Del("password")
		q.Del("sslpassword")
		u.RawQuery = strings.ReplaceAll(q.Encode(), "+", "%20")
	}
	return u.String()
}

func (a address) hasPassword() bool { return a.String() != string(a) }

// hidePasswords is for text that may quote an address that was given in the wrong place.
func hidePasswords(text string) string {
	return passwordPair.ReplaceAllString(passwordInURL.ReplaceAllString(text, "${1}${2}xxxxx@"), "${1}xxxxx")
}
