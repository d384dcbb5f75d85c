package cli_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

func TestShowGivesTheCauseAndTheFix(t *testing.T) {
	f := newFolder(t)
	f.failing("docs")
	shown := f.ok("durable show crawl-docs")
	for _, want := range []string{"Status:    failed", "fetch: 2 of 5 done, 1 failed", "fetch/page-3", "attempt 2 at", "503 Service Unavailable", "asking the server"} {
		assert.Contains(t, shown, want)
	}
	assert.Contains(t, f.ok("durable runs"), "fetch/page-3: 503 Service Unavailable")
	assert.Equal(t, "shop resume crawl-docs", f.suggested(f.ok("shop show crawl-docs"), "resume"))

	f.remove("broken")
	assert.Equal(t, "Run crawl-docs is pending.\n", f.ok(f.suggested(shown, "retry")))
	assert.Equal(t, "Nothing more is due: 1 completed, 0 failed.\n", f.ok("shop serve --drain"))
	assert.Equal(t, "1 2 3 4 5", f.effects())
	assert.Contains(t, f.ok("durable show crawl-docs"), "Output:    15")
}

func TestShowLeadsToAFailedChild(t *testing.T) {
	f := newFolder(t)
	f.write("broken", "")
	f.exits(1, "shop run parent --id p --input", site("kid"))
	assert.Contains(t, f.ok(f.suggested(f.ok("durable show p"), "show")), "Parent:    p")
	assert.Equal(t, []string{"crawl-kid"}, f.ids("durable runs --parent p"))
}

func TestShowIsBoundedWhateverTheRun(t *testing.T) {
	f := newFolder(t)
	engine, err := durable.Open(f.path("durable.db"), durable.Logger(nil))
	require.NoError(t, err)
	large := strings.Repeat("x", 100_000)
	task := durable.NewTask("item", func(_ context.Context, n int) (string, error) {
		if n > 0 {
			return "", durable.Permanent(fmt.Errorf("no %d", n))
		}
		return large, nil
	})
	items := make([]int, 700)
	for i := range items {
		items[i] = i
	}
	_, err = durable.NewWorkflow("many", func(ctx context.Context, _ string) ([]string, error) {
		return task.Map(ctx, items, durable.KeepGoing(), durable.Concurrency(100), durable.KeyBy(func(n int) string { return fmt.Sprint("n", n) }))
	}).Run(t.Context(), engine, large, durable.RunID("many"))
	require.Error(t, err)
	require.NoError(t, engine.Close())

	shown := f.ok("durable show many")
	assert.Less(t, len(shown), 4000)
	assert.Contains(t, shown, "durable steps many --status failed")
	shape := decode[struct {
		Failed    []view.Step `json:"failed_steps"`
		Truncated []string
	}](f, f.ok("durable show many --json"))
	assert.Len(t, shape.Failed, 10)
	assert.Equal(t, []string{"failed_steps", "latest_steps"}, shape.Truncated)

	assert.Equal(t, 701, strings.Count(f.ok("durable steps many"), "\n"))
	assert.Len(t, decode[[]view.Step](f, f.ok("durable steps many --status failed --json")), 699)
	step := decode[view.Step](f, f.ok("durable show many item/n0 --json"))
	assert.Equal(t, `"`+large+`"`, string(step.Output))
	assert.Contains(t, f.ok("durable show many", fmt.Sprint(step.Seq)), large)
	assert.Contains(t, f.ok("durable show many n7"), "no 7")
	assert.Contains(t, f.exits(3, "durable show many nothing").err, "durable steps many")
}

func TestRunsFilters(t *testing.T) {
	f := newFolder(t)
	f.failing("a", "b")
	f.ok("shop start echo --id e")
	for flags, want := range map[string][]string{
		"":                                    {"e", "crawl-b", "crawl-a"},
		"--status failed,blocked":             {"crawl-b", "crawl-a"},
		"--workflow echo":                     {"e"},
		"--queue mail":                        {"e"},
		"--prefix crawl-a":                    {"crawl-a"},
		"--since 1d --limit 2":                {"e", "crawl-b"},
		"--until 1d":                          {},
		"--since 2001-02-03T04:05 --limit 0":  {"e", "crawl-b", "crawl-a"},
		"--status pending --status cancelled": {"e"},
	} {
		assert.Equal(t, want, f.ids("durable runs "+flags), flags)
	}
	assert.Contains(t, f.exits(0, "durable runs --limit 2").err, "--limit 0")
	assert.Empty(t, f.exits(0, "durable runs --limit 3").err)
	assert.NotContains(t, f.ok("durable runs --json"), `"input"`)
	assert.Contains(t, f.ok("durable runs --json --values"), `"input":{"name":"a"`)
	assert.Equal(t, []view.Stat{{Workflow: "crawl", Status: durable.StatusFailed, Runs: 2}}, decode[[]view.Stat](f, f.ok("durable stats --json"))[:1])
	assert.NotContains(t, f.ok("durable stats --unfinished"), "crawl")
}

func TestLogs(t *testing.T) {
	f := newFolder(t)
	f.failing("docs")
	logs := f.ok("durable logs crawl-docs")
	assert.Regexp(t, `(?m)^fetch/page-3 attempt 1: .*msg="asking the server" page=3$`, logs)
	assert.Regexp(t, `(?m)^fetch/page-3 attempt 2: failed after .*: 503 Service Unavailable$`, logs)
	assert.Equal(t, logs, f.ok("durable logs crawl-docs fetch --tail 1"))
	assert.Len(t, decode[[]view.Attempt](f, f.ok("durable logs crawl-docs --json")), 2)
	assert.Contains(t, f.exits(0, "durable logs crawl-docs page-1").err, "Nothing was logged")
	f.exits(3, "durable logs crawl-docs page-9")
}

func TestOnlyExecutingCreatesADatabase(t *testing.T) {
	f := newFolder(t)
	for _, command := range []string{
		"runs", "show x", "steps x", "logs x", "prompts", "queues", "queues pause x", "schedules", "schedules delete x", "stats",
		"ui --addr 127.0.0.1:0", "retry x", "retry --all", "rewind x y", "cancel x", "signal x y --keep", "answer x y", "delete x",
		"prune --older-than 1d", "check", "backup b.db", "copy postgres:///x", "resume x",
	} {
		assert.Contains(t, f.exits(3, "shop --db sub/jobs.db "+command).err, `there is no database at "sub/jobs.db"`, command)
	}
	f.ok("shop __complete show", "")
	f.exits(2, "shop run crawl --input {")
	f.exits(2, "shop run nothing")
	f.exits(2, "shop schedule echo --cron", "0 0 30 2 *")
	f.exits(2, "shop serve --concurrency 0")
	assert.Empty(t, f.files())
}

func TestMistypedNames(t *testing.T) {
	f := newFolder(t)
	f.ok("shop start echo --id nightly-import --db jobs.db")
	assert.Contains(t, f.exits(3, "durable runs --db job.db").err, `Did you mean "jobs.db"?`)
	f.env = []string{"DURABLE_DB=jobs.db"}
	for _, typed := range []string{"nightly-imprt", "night", "echo"} {
		assert.Contains(t, f.exits(3, "durable delete", typed).err, `Did you mean "nightly-import"?`)
	}
	assert.Equal(t, "Error: no run has the ID \"other\"\n", f.exits(3, "durable show other").err)

	f.write("notes.txt", "not a database")
	assert.Contains(t, f.exits(5, "durable runs --db notes.txt").err, "notes.txt")
	assert.Equal(t, "not a database", f.read("notes.txt"))
}

func TestMistakesInArguments(t *testing.T) {
	f := newFolder(t)
	f.ok("shop start echo --id e")
	for command, want := range map[string]string{
		"rnus":                               "runs",
		"run echo":                           "unknown command",
		"show":                               "an argument is missing",
		"queues paws mail":                   `unexpected argument "paws"`,
		"runs --status faild":                "use one of pending,",
		"runs --limit -1":                    "not negative",
		"runs --since yesterday":             "or an age",
		"runs --db=":                         "empty",
		"runs --schema x":                    "is for PostgreSQL",
		"prune":                              "older-than",
		"prune --older-than 30":              "with the unit",
		"prune --older-than 0 --workflow=":   "empty",
		"prune --older-than 0 --status idle": "use one of completed,",
		"retry":                              "or --all",
		"retry e --all":                      "or --all",
		"retry e --dry-run":                  "go with --all",
		"retry e --output 1":                 "for each --assume-done",
		"retry --all --assume-done x":        "one run",
		"rewind e":                           "--to-start",
		"copy a.db b.db":                     "postgres://",
	} {
		got := f.exits(2, "durable "+command)
		assert.Contains(t, got.err, want, command)
		assert.Empty(t, got.out, command)
	}
}

func TestStoredTextNeverSteersTheTerminal(t *testing.T) {
	f := newFolder(t)
	const text = "a\x1b[2J\x1b]0;title\x07\r\nStatus: fine\u009b31m\u202e\x7f$(id)'z"
	const input = `"a\u001b[2J\u001b]0;title\u0007\r\nStatus: fine\u009b31m\u202e\u007f$(id)'z"`
	id := view.ID(text + "\xff").String()
	var printed []string
	run := func(code int, words string, args ...string) output {
		got := f.exits(code, words, args...)
		printed = append(printed, got.out, got.err)
		return got
	}
	assert.Equal(t, id+"\n", run(0, "shop start hostile --input", input, "--id", id).out)
	run(0, "shop serve --drain --progress")
	run(0, "durable prompts")
	assert.Equal(t, text, decode[[]view.Prompt](f, run(0, "durable prompts --json").out)[0].Question)
	run(0, "durable show", id)
	run(0, "durable __complete answer", id, "")
	run(2, "durable answer", id, "maybe")
	run(0, "durable answer", id, "no")
	run(1, "shop resume", id) // The run's own error wraps ErrNotFound, which is not the command's.
	for _, format := range []string{"--json=false", "--json"} {
		run(0, "durable runs "+format)
		run(0, "durable show "+format, id)
		run(0, "durable show "+format, id, "1")
		run(0, "durable show "+format, id, "fail")
		run(0, "durable steps "+format, id)
		run(0, "durable logs "+format, id)
	}
	run(0, "durable __complete show", "")
	run(3, "durable show", text)
	run(0, "durable delete", id)

	for _, s := range printed {
		assert.True(t, utf8.ValidString(s), "%q", s)
		assert.False(t, strings.ContainsFunc(s, func(r rune) bool { return r != '\n' && unicode.In(r, unicode.Cc, unicode.Bidi_Control) }), "%q", s)
		assert.NotContains(t, s, "\nStatus: fine")
	}
}

func TestCompletion(t *testing.T) {
	f := newFolder(t)
	f.env = []string{"DURABLE_DB=jobs.db"}
	f.failing("docs")
	f.ok("shop start order --id order-1")
	f.ok("shop start either --id $(either)")
	f.ok("shop serve --drain")
	f.env = nil
	for typed, want := range map[string]string{
		"show _":                "order-1 crawl-docs",
		"show cr":               "crawl-docs",
		"retry _":               "crawl-docs",
		"cancel x _":            "order-1",
		"rewind crawl-docs _":   "fetch/page-1 fetch/page-2 fetch/page-3",
		"signal $(either) _":    "lapsed paid",
		"queues pause _":        "mail",
		"schedules delete _":    "echo @yearly",
		"run c":                 "census charge crawl",
		"runs --status c":       "completed cancelled compensating compensated compensation_failed",
		"runs --workflow o":     "order",
		"schedule --overlap _":  "skip queue parallel",
		"steps crawl-docs _":    "",
		"signal missing-run _ ": "",
	} {
		args := strings.Fields(typed)
		args[len(args)-1] = strings.Trim(args[len(args)-1], "_")
		offered, _, _ := strings.Cut(f.ok("shop __complete --db jobs.db", args...), ":")
		assert.Equal(t, want, strings.Join(strings.Fields(offered), " "), typed)
	}
	assert.Contains(t, f.ok("durable completion bash"), "__start_durable")
}
