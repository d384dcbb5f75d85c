package trial

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
)

// cheat does a job's work in memory, but for the fault that it names.
type cheat struct {
	fault string
	steps int
}

func (c *cheat) Run(_ context.Context, _ string, job Job) (int64, error) {
	c.steps = job.Steps
	return Window(job, func(n int) func() (Item, error) {
		it := Step(n, job.Pad)
		switch {
		case job.Pad == 0: // It is warming up.
		case c.fault == "cuts a result":
			it.Text = it.Text[1:]
		case c.fault == "repeats a step" && n == 0:
			Step(n, job.Pad)
		case c.fault == "stores nothing":
			c.steps = 0
		}
		return func() (Item, error) { return it, nil }
	})
}

func (c *cheat) Recorded(context.Context, string) (int, error) { return c.steps, nil }
func (*cheat) Launch(context.Context) error                    { return nil }
func (*cheat) Settings(context.Context) (string, error)        { return "", nil }
func (*cheat) Close() error                                    { return nil }

func TestATrialCatchesACheat(t *testing.T) {
	perform := func(fault string) error {
		spec := Spec{Mode: Direct, Runs: 1, Callers: 1, Job: Job{Steps: 10, Width: 4, Pad: 5}}
		_, err := Perform(t.Context(), spec, func(context.Context, Spec) (System, error) { return &cheat{fault: fault}, nil })
		return err
	}
	assert.NoError(t, perform(""))
	assert.EqualError(t, perform("cuts a result"), "a run returned 185, not 195")
	assert.EqualError(t, perform("repeats a step"), "11 steps were executed, not 10")
	assert.EqualError(t, perform("stores nothing"), "the database has 0 checkpoints of run-0, not 10")
}
