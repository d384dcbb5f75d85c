package sqlite

import (
	"slices"
	"strings"

	"github.com/durable/durable/internal/fault"
)

// refuseURL keeps the address of a server from becoming a file, whose name would hold the
// password. Its error does not quote the address.
func refuseURL(path string) error {
	text := strings.ToLower(strings.TrimLeft(path, " \t\r\n\"'"))
	scheme, rest, found := strings.Cut(text, "://")
	// A single letter is a drive.
	isURL := found && len(scheme) > 1 && strings.Trim(scheme, "abcdefghijklmnopqrstuvwxyz0123456789+.:-") == "" && scheme[0] != '.'
	host, _, _ := strings.Cut(rest, "/")
	hasPassword := strings.Contains(host, ":") && strings.Contains(rest, "@")
	if isPostgres(text) || isURL && (hasPassword || !exists(path)) {
		return fault.Invalid("durable: a URL or a connection string was given where the path of a SQLite file is needed; for PostgreSQL, " +
			"pass it to Open of package store/postgres, and that store to durable.New; for a file of that name, put ./ before it")
	}
	return nil
}

// isPostgres knows both forms of address, and a URL that has been cleaned like a path.
func isPostgres(text string) bool {
	if scheme, _, found := strings.Cut(strings.TrimPrefix(text, "jdbc:"), ":/"); found && (scheme == "postgres" || scheme == "postgresql") {
		return true
	}
	key, rest, _ := strings.Cut(text, "=")
	_, others, _ := strings.Cut(rest, " ")
	return strings.Contains(others, "=") && slices.Contains([]string{"host", "user", "dbname", "password", "port", "sslmode"}, key)
}
