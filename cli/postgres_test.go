package cli_test

import (
	"cmp"
	"fmt"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
)

func TestCopyToPostgresAndGoOnThere(t *testing.T) {
	f := newFolder(t)
	u, err := url.Parse(server.Get(t).NewDatabase(t))
	require.NoError(t, err)
	password, _ := u.User.Password()
	password = cmp.Or(password, "s3cret-that-trust-ignores")
	u.User = url.UserPassword(u.User.Username(), password)
	run := func(code int, words string, args ...string) output {
		got := f.exits(code, words, args...)
		assert.NotContains(t, got.out+got.err, ":"+password+"@")
		return got
	}
	f.failing("docs")
	f.ok("shop start echo --id e")

	for range 2 {
		assert.Contains(t, run(5, "durable runs --schema jobs --db", u.String()).err, "no durable_* tables")
	}
	assert.Contains(t, run(0, "durable copy --schema jobs", u.String()).out, "Copied 2 runs, 3 steps, 0 signals, 1 queue and 0 schedules")
	assert.Contains(t, run(0, "durable copy --schema jobs durable.db", u.String()).err, "Skipped 2 runs")
	assert.Contains(t, run(0, "durable check --schema jobs --db", u.String()).out, "No faults")
	assert.Contains(t, run(5, "durable backup b.db --schema jobs --db", u.String()).err, "pg_dump")

	f.remove("broken")
	shown := run(0, "shop show crawl-docs --schema jobs --db", u.String()).out
	f.env = []string{"PGPASSWORD=" + password}
	assert.Equal(t, "15\n", f.ok("sh -c", f.suggested(shown, "resume")))
	assert.Equal(t, "1 2 3 4 5", f.effects())
	assert.Equal(t, "failed", f.status("crawl-docs"), "the file is as it was")

	f.env = []string{"DURABLE_DB=" + u.String()}
	assert.Equal(t, []string{"crawl-docs"}, f.ids("durable runs --schema jobs --status completed"))
	assert.Equal(t, "shop resume e --schema jobs", f.suggested(f.ok("shop show e --schema jobs"), "resume"))

	f.ok("shop start order --id e --db other.db")
	assert.Contains(t, run(1, "durable copy --schema jobs other.db", u.String()).err, "left out 1 run")
	u.Path = "/missing"
	assert.Contains(t, run(3, "durable runs --db", u.String()).err, `"missing"`)
}

func TestPasswordsAreNeverPrinted(t *testing.T) {
	f := newFolder(t)
	port, err := pgtest.FreePort()
	require.NoError(t, err)
	at := fmt.Sprint("127.0.0.1:", port)
	for address, code := range map[string]int{
		"postgres://ann:s3cret@" + at + "/jobs":                      5,
		"postgresql://" + at + "/jobs?password=s3cret":               5,
		"postgres://ann:s3cret%zz@" + at + "/jobs":                   5,
		fmt.Sprint("password='s3cret x' host=127.0.0.1 port=", port): 5,
		"postgres://" + at + "/s3cret@" + at + "/jobs":               2,
		"postgres:/ann:s3cret@" + at + "/jobs":                       2,
		"postgres//ann:s3cret@" + at + "/jobs":                       2,
		"mysql://ann:s3cret@" + at + "/jobs":                         2,
	} {
		assert.NotContains(t, f.exits(code, "shop run echo --db", address).err, "s3cret", address)
	}
	misplaced := "postgres://ann:s3cret@" + at + "/jobs"
	for _, words := range []string{"durable", "durable runs", "durable runs --limit", "shop run", "shop run echo --input"} {
		assert.NotContains(t, f.exits(2, words, misplaced).err, "s3cret", words)
	}
	assert.Empty(t, f.files())
}
