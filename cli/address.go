package cli

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// address names a database: a SQLite file, PostgreSQL by a URL or by key=value pairs,
// or another store by a URL. It prints without its password.
type address string

var (
	postgresURL   = regexp.MustCompile(`^postgres(ql)?://`)
	postgresPairs = regexp.MustCompile(`(^|\s)(host|user|dbname|password|service)\s*=`)
	// otherURL includes mistyped ones, which as file names would put a password on disk.
	otherURL = regexp.MustCompile(`(?i)://|^\W*[a-z][a-z0-9+]+:/|^\W*postgres.*:.*@`)

	storeURL = regexp.MustCompile(`^([a-zA-Z][a-zA-Z0-9+.-]+)://`)
	// cutPassword matches a URL whose password may have a bare / ? or # in it.
	cutPassword = regexp.MustCompile(`^[^:]*://[^/?#]*[:@][^/?#]*[/?#].*@`)
	userInfo    = regexp.MustCompile(`^[^:]*://([^/?#]+@)`)
	// secretSetting matches a setting that may be a credential, or hold a URL with one.
	secretSetting = regexp.MustCompile(`(?i)[?&;]([^?&;=]*(?:(?:pass|pwd|secret|token|key|sig|credential|auth)[^?&;=]*=|=[^&]*(?:@|%40))[^&]*)`)

	passwordInURL = regexp.MustCompile(`(?i)(postgres(?:ql)?:?/+[^\s:/]*:)\S*@|(://[^\s:/]*:)[^\s/]*@`)
	passwordPair  = regexp.MustCompile(`(?i)\b((?:ssl)?password\s*=\s*)('(?:[^'\\]|\\.)*'|(?:[^\s\\]|\\.)+)`)
)

func (a address) isPostgres() bool {
	return postgresURL.MatchString(string(a)) || postgresPairs.MatchString(string(a))
}

// scheme returns that of a URL which is not PostgreSQL's, or "".
func (a address) scheme() string {
	m := storeURL.FindStringSubmatch(string(a))
	if m == nil || a.isPostgres() {
		return ""
	}
	return strings.ToLower(m[1])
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
			return ambiguous("PostgreSQL URL")
		}
	case !a.isPostgres() && otherURL.MatchString(s):
		return usagef("the database is not a file's path, and does not start with postgres://")
	}
	return nil
}

func ambiguous(what string) error {
	return usagef("the %s is ambiguous; percent-encode each @ / ? and # in its password and settings, as %%40 %%2F %%3F and %%23", what)
}

// String returns the address without its password.
func (a address) String() string {
	s := string(a)
	switch {
	case a.scheme() != "" && !cutPassword.MatchString(s):
		return a.mask(s)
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

// secrets returns the parts of another store's URL that may be credentials. The URL is
// not parsed, since its form is the store's own.
func (a address) secrets() []string {
	var found []string
	if m := userInfo.FindStringSubmatch(string(a)); m != nil {
		found = append(found, m[1])
	}
	for _, m := range secretSetting.FindAllStringSubmatch(string(a), -1) {
		// The ID of a key is no secret, and without it a suggested command would not encrypt.
		if !strings.HasPrefix(m[1], "kmskeyid=") {
			found = append(found, m[1])
		}
	}
	// One may be the start of another.
	slices.SortFunc(found, func(a, b string) int { return len(b) - len(a) })
	return found
}

// mask hides the address's secrets in a text. Each leaves a mark, so that a suggested
// command shows where it is incomplete.
func (a address) mask(text string) string {
	var pairs []string
	for _, secret := range a.secrets() {
		if strings.HasSuffix(secret, "@") {
			pairs = append(pairs, secret, "xxxxx@")
		} else {
			pairs = append(pairs, secret, "xxxxx")
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

func (a address) hasPassword() bool { return a.String() != string(a) }

// hidePasswords is for text that may quote an address that was given in the wrong place.
func hidePasswords(text string) string {
	return passwordPair.ReplaceAllString(passwordInURL.ReplaceAllString(text, "${1}${2}xxxxx@"), "${1}xxxxx")
}
