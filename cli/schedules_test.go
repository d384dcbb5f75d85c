package cli_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestSteeringASchedule(t *testing.T) {
	const name = "echo @yearly"
	f := newFolder(t)
	f.ok("shop serve --drain")
	assert.Contains(t, f.exits(3, "durable schedules pause", "echo @yearli").err, name)

	f.ok("durable schedules pause", name)
	assert.Regexp(t, `echo @yearly .* paused`, f.ok("durable schedules"))
	triggered := decode[struct {
		ID      string
		Started bool
	}](f, f.ok("durable schedules trigger --json", name))
	assert.False(t, triggered.Started, "no worker has the schedule")
	f.ok("shop serve --drain")
	assert.Equal(t, "completed", f.status(triggered.ID))

	paused := func() bool { return decode[[]struct{ Paused bool }](f, f.ok("durable schedules --json"))[0].Paused }
	assert.True(t, paused())
	f.ok("durable schedules resume", name)
	assert.False(t, paused())
}
