package cli_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestBackUpCompactAndRestore(t *testing.T) {
	f := newFolder(t)
	f.ok("shop run crawl --input", site("early"))
	f.ok("durable backup monday.db")
	f.ok("shop run crawl --input", site("late"))
	assert.Contains(t, f.ok("durable compact --json"), `{"freed_bytes":`)

	worker := f.start("durable ui --addr 127.0.0.1:0")
	worker.await("The dashboard is at")
	assert.Contains(t, f.exits(4, "durable restore monday.db").err, "stop every program")
	assert.NoError(t, worker.Process.Kill())
	_ = worker.Wait()

	assert.Contains(t, f.exits(3, "durable restore mondy.db").err, "monday.db")
	assert.NotContains(t, f.exits(2, "durable restore monday.db --db postgres://app:secret@localhost/jobs").err, "secret")
	assert.Contains(t, f.exits(0, "durable restore monday.db").err, "kept as")
	assert.Equal(t, []string{"crawl-early"}, f.ids("durable runs"))
	assert.Len(t, f.ids("durable runs --db durable.db.replaced-1"), 2)
}
