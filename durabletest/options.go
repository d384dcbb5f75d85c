package durabletest

import (
	"context"
	"testing"
	"time"

	"github.com/durable/durable"
)

// An Option is a setting of [CrashEverywhere]. Those that take a function or a list
// may be given more than once, and add up.
//
// The functions get an engine on the round's database that stands for another
// process: no crash touches it, and it is closed when the round ends. A workflow
// that needs an engine, to send a signal or start a run, may keep that one.
type Option func(*config)

type config struct {
	setup     []func(*testing.T, *durable.Engine)
	meanwhile []func(context.Context, *durable.Engine, string) error
	verify    []func(*testing.T, *durable.Engine, durable.Run)
	served    []durable.AnyWorkflow
	engine    []durable.Option
	realTime  bool
	downtime  time.Duration
}

// Setup calls fn before each round, to reset fakes and create tables. Its t ends
// with the round, and so do its clean-ups and temporary folders.
func Setup(fn func(t *testing.T, e *durable.Engine)) Option {
	return func(c *config) { c.setup = append(c.setup, fn) }
}

// Meanwhile calls fn once in each round, on a goroutine of its own, as soon as the
// run exists. It plays the outside world: it sleeps, sends signals, answers prompts
// or cancels the run. Its error fails the test. ctx ends when the run has.
func Meanwhile(fn func(ctx context.Context, e *durable.Engine, runID string) error) Option {
	return func(c *config) { c.meanwhile = append(c.meanwhile, fn) }
}

// Verify calls fn after each round with the finished run, to check what the run did
// to fakes and tables. This is what finds a side effect outside a step, and a step
// that is not safe to repeat. A failure names the round's crash and ends the test.
func Verify(fn func(t *testing.T, e *durable.Engine, run durable.Run)) Option {
	return func(c *config) { c.verify = append(c.verify, fn) }
}

// Serving runs a worker for the workflows beside the run. It crashes with the run,
// and a round lasts until their runs have finished too. It is for runs that the
// workflow starts or spawns and does not wait for; other children need no worker.
func Serving(workflows ...durable.AnyWorkflow) Option {
	return func(c *config) { c.served = append(c.served, workflows...) }
}

// EngineOptions gives options to each engine that executes the workflow.
func EngineOptions(opts ...durable.Option) Option {
	return func(c *config) { c.engine = append(c.engine, opts...) }
}

// Downtime sets how long passes between a crash and the resume. The default is a
// little over a second, or a few milliseconds with [RealTime].
func Downtime(d time.Duration) Option {
	return func(c *config) { c.downtime = d }
}

// RealTime runs the rounds on the real clock. Use it when steps hold network
// connections, which keep a virtual clock from advancing. Sleeps then take their
// time, a round may take a minute at most, and retries come at once unless a task has
// a Backoff of its own.
func RealTime() Option {
	return func(c *config) { c.realTime = true }
}

func configure(opts []Option) *config {
	c := &config{downtime: -1}
	for _, opt := range opts {
		if opt != nil {
			opt(c)
		}
	}
	if c.downtime < 0 {
		c.downtime = time.Second + time.Millisecond + time.Microsecond + time.Nanosecond
		if c.realTime {
			c.downtime = 2 * time.Millisecond
		}
	}
	return c
}

// patience is how long a round waits for its runs.
func (c *config) patience() time.Duration {
	if c.realTime {
		return time.Minute
	}
	return 10 * 365 * 24 * time.Hour
}
