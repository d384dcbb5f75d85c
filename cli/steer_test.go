package cli_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func TestRetryMany(t *testing.T) {
	f := newFolder(t)
	f.failing("a", "b", "c")
	f.exits(6, "shop run buggy --id bug")

	got := f.exits(3, "durable retry missing crawl-a --json")
	assert.JSONEq(t, `[{"id":"crawl-a","status":"pending"}]`, got.out)
	assert.Contains(t, got.err, `no run has the ID "missing"`)

	assert.Equal(t, []string{"bug", "crawl-c", "crawl-b"}, f.ids("durable retry --all --dry-run"))
	assert.Equal(t, "Retried 2 runs.\n", f.ok("durable retry --all --workflow crawl"))
	assert.Equal(t, "blocked", f.status("bug"))
	assert.JSONEq(t, `{"retried":1}`, f.ok("durable retry --all --json"))
	f.remove("broken")
	assert.JSONEq(t, `{"completed":4,"failed":0}`, f.ok("shop serve --drain --json"))

	f.ok(f.suggested(f.exits(4, "durable retry bug").err, "rewind"))
	assert.Equal(t, "pending", f.status("bug"))
}

func TestRetryDecisions(t *testing.T) {
	f := newFolder(t)
	f.write("broken", "")
	failure := f.exits(1, "shop run charge --id done").err
	assert.Contains(t, failure, "shop/main.go", "the trace has the application's calls")
	assert.NotContains(t, failure, "runctx", "and not the library's")
	f.exits(1, "shop run charge --id lost")
	assert.Equal(t, "\"second\"\n", f.ok("shop run fallback --id handled"))
	f.exits(0, "shop run crawl --input", `{"name":"items","pages":3,"lenient":true}`)
	f.remove("broken")

	f.ok(f.suggested(failure, "retry done --assume-done"), "--output", `"by phone"`)
	assert.Equal(t, "\"by phone\"\n", f.ok("shop resume done"))

	undecided := f.exits(0, "durable retry lost").err
	f.ok(f.suggested(undecided, "retry lost --unknown"))
	assert.Equal(t, "\"charged\"\n", f.ok("shop resume lost"))

	f.ok("durable retry handled --handled")
	assert.Equal(t, "\"first\"\n", f.ok("shop resume handled"))

	f.ok(f.suggested(f.ok("durable show crawl-items"), "retry"))
	assert.Equal(t, "6\n", f.ok("shop resume crawl-items"))
	assert.Equal(t, "1 2 card 3", f.effects())
}

func TestRewind(t *testing.T) {
	f := newFolder(t)
	f.ok("shop run crawl --input", site("docs"))
	f.exits(3, "durable rewind crawl-docs nothing")
	f.ok("durable rewind crawl-docs fetch/page-4")
	f.ok("shop resume crawl-docs")
	f.ok("durable rewind crawl-docs --to-start")
	f.ok("shop resume crawl-docs")
	assert.Equal(t, "1 2 3 4 5 4 5 1 2 3 4 5", f.effects())
}

func TestCommandsOnARunThatIsBeingExecuted(t *testing.T) {
	f := newFolder(t)
	f.write("hold", "")
	run := f.start("shop run crawl --input", site("docs"))
	run.await("holding")

	for _, command := range []string{"delete crawl-docs", "retry crawl-docs", "rewind crawl-docs --to-start"} {
		assert.Contains(t, f.exits(4, "durable "+command).err, "being executed")
	}
	f.ok("durable backup copy.db")
	assert.Contains(t, f.exits(4, "durable backup copy.db").err, "copy.db")
	assert.Equal(t, "No faults in copy.db.\n", f.ok("durable check --db copy.db"))
	assert.Len(t, decode[[]view.Step](f, f.ok("durable steps crawl-docs --db copy.db --json")), 2)

	f.ok("durable cancel crawl-docs --reason", "wrong site")
	assert.Contains(t, run.ends(1).err, "wrong site")
	assert.Equal(t, "cancelled", f.status("crawl-docs"))
	assert.Equal(t, "Run crawl-docs is deleted.\n", f.ok("durable delete crawl-docs"))
	assert.Empty(t, f.ids("durable runs"))
}

func TestSignalAndAnswer(t *testing.T) {
	f := newFolder(t)
	run := f.start("shop run order --id o")
	run.await("  shop signal o paid JSON\n")
	f.exits(3, "durable answer o approve")
	f.exits(2, "durable signal o paid {")
	f.write("cents.json", "\ufeff1250\r\n")
	f.ok("durable signal o paid @cents.json --dedup-key once")

	run.await("  shop answer o 'prompt ship' ANSWER\n")
	assert.Regexp(t, `o +prompt ship .* approve, reject +Ship it\?`, f.ok("durable prompts"))
	assert.True(t, strings.HasPrefix(f.ok("durable __complete answer o", ""), "approve\nreject\n"))
	assert.Contains(t, f.exits(2, "durable answer o ship").err, "the prompt's name")
	assert.Contains(t, f.exits(2, "durable answer o maybe").err, "approve")
	f.ok("durable answer o ship approve")
	assert.Equal(t, "\"1250 true\"\n", run.ends(0).out)

	f.ok("durable signal o paid 1 --dedup-key once")
	f.exits(4, "durable signal o paid 1")
	f.exits(3, "durable signal later lapsed 1")
	f.ok("durable signal later lapsed 1 --keep")
	assert.Equal(t, "\"lapsed\"\n", f.ok("shop run either --id later"))
}

func TestQueuesAndSchedules(t *testing.T) {
	f := newFolder(t)
	f.ok("shop start echo --id e")
	f.exits(3, "durable queues pause male")
	f.ok("durable queues pause mail")
	f.ok("shop serve --drain")
	assert.Regexp(t, `mail +paused +1 +0 .* 2 +- +100 per 1s`, f.ok("durable queues"))
	f.ok("durable queues resume mail")
	f.ok("shop serve --drain")
	assert.Equal(t, "completed", f.status("e"))

	assert.Equal(t, "@yearly", decode[[]view.Schedule](f, f.ok("durable schedules --json"))[0].Spec)
	f.ok("durable schedules delete", "echo @yearly")
	f.exits(3, "durable schedules delete", "echo @yearly")
	assert.Equal(t, "[]\n", f.ok("durable schedules --json"))
}

func TestPrune(t *testing.T) {
	f := newFolder(t)
	f.failing("docs")
	f.ok("shop run echo --id done")
	f.ok("shop start echo --id pending")
	assert.Equal(t, "Deleted 0 runs.\n", f.ok("durable prune --older-than 30d"))
	assert.Equal(t, "Would delete 2 runs.\n", f.ok("durable prune --older-than 0 --dry-run"))
	assert.JSONEq(t, `{"pruned":1,"dry_run":false}`, f.ok("durable prune --older-than 0 --status completed --json"))
	assert.Equal(t, []string{"pending", "crawl-docs"}, f.ids("durable runs"))
}

func TestCheckFindsAFault(t *testing.T) {
	f := newFolder(t)
	f.failing("docs")
	engine, err := durable.Open(f.path("durable.db"))
	require.NoError(t, err)
	db, err := engine.DB()
	require.NoError(t, err)
	_, err = db.Exec("DELETE FROM durable_runs")
	require.NoError(t, err)
	require.NoError(t, engine.Close())

	got := decode[struct {
		OK     bool
		Faults []string
	}](f, f.exits(1, "durable check --json").out)
	assert.False(t, got.OK)
	require.NotEmpty(t, got.Faults)
	assert.Contains(t, f.exits(1, "durable check").out, got.Faults[0])
}
