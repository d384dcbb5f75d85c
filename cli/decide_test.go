package cli_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRunThatMissesAnUndo(t *testing.T) {
	f := newFolder(t)
	f.ok("shop start trip --id t")
	f.ok("shop serve --drain")
	assert.Contains(t, f.ok("durable show t"), "Undo tasks that it owes:\n  undo unbook/hotel\n  undo unbook/flight\n")
	assert.NotContains(t, f.ok("durable steps t"), "unbook")
	assert.Contains(t, f.ok("durable steps t --status owed"), "runs if the run is compensated")
	assert.Contains(t, f.ok("durable show t 2"), "undo unbook/flight")

	f.write("short", "")
	blocked := f.exits(6, "shop resume t").err
	assert.Contains(t, blocked, `"undo unbook/hotel"`)
	f.ok(f.suggested(blocked, "retry t --skip-missing-undos"))
	f.exits(1, "shop resume t")
	assert.Equal(t, "compensated", f.status("t"))
	assert.Equal(t, "flight hotel -flight", f.effects())
	assert.Contains(t, f.ok("durable steps t --status stopped"), "skipped, as was decided")
}

func TestShowNamesAStaleReport(t *testing.T) {
	f := newFolder(t)
	f.write("broken", "")
	assert.Equal(t, "1\n", f.ok("shop run census --id c"))
	f.remove("broken")
	f.ok("durable retry c")
	assert.Equal(t, "1\n", f.ok("shop resume c"))

	assert.Equal(t, []string{"report"}, decode[struct{ Stale []string }](f, f.ok("durable show c --json")).Stale)
	shown := f.ok("durable show c")
	assert.Contains(t, shown, "Stale:     report was replayed")
	f.ok(f.suggested(shown, "rewind"))
	assert.Equal(t, "3\n", f.ok("shop resume c"))
	assert.NotContains(t, f.ok("durable show c"), "Stale")
}

func TestRewindAsksBeforeItRepeatsAnAtMostOnceStep(t *testing.T) {
	f := newFolder(t)
	f.ok("shop run charge --id c")
	refusal := f.exits(4, "durable rewind c card").err
	assert.Equal(t, "completed", f.status("c"))
	f.ok(f.suggested(refusal, "rewind c card --force"))
	f.ok("shop resume c")
	assert.Equal(t, "card card", f.effects())
}

func TestToolUpgradesOnlyWhenAsked(t *testing.T) {
	f := newFolder(t)
	released, err := os.ReadFile("../internal/fixture/testdata/format1.db")
	require.NoError(t, err)
	f.write("durable.db", string(released))
	failed := f.ids("durable runs --status failed")
	require.NotEmpty(t, failed)
	f.ok("durable show", failed[0])
	assert.Contains(t, f.exits(5, "durable retry", failed[0]).err, "upgrade")
	assert.Equal(t, "failed", f.status(failed[0]))

	f.ok("durable upgrade")
	f.ok("durable retry", failed[0])
	assert.Equal(t, "pending", f.status(failed[0]))
}
