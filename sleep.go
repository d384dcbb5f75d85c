package durable

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched/clock"
	"github.com/durable/durable/internal/step"
)

// A WaitOption is a setting of a wait: [StepID], [Timeout] or, for a prompt,
// [OnInputChange]. Without a StepID, waits of one kind and name are numbered in order, as for [Step].
type WaitOption interface{ applyWait(*callConfig) }

func newWait(kind, name string, opts []WaitOption) (*step.Call, error) {
	c := &callConfig{Call: step.Call{Identity: history.Identity{Kind: kind, Task: name}}}
	for _, o := range opts {
		if o != nil {
			o.applyWait(c)
		}
	}
	if c.err != nil {
		return nil, fmt.Errorf("durable: %s: %w", steppath.Step{Kind: kind, Task: name}.Label(), c.err)
	}
	return &c.Call, nil
}

// Sleep waits for d on the wall clock. The end is recorded, so a restart waits only
// the remainder. Under a worker, a long sleep suspends the run: it holds no
// goroutine and no slot. Outside a run, Sleep is a plain sleep that ctx can end.
func Sleep(ctx context.Context, d time.Duration, opts ...WaitOption) error {
	now := time.Now()
	if s := runctx.From(ctx); s != nil {
		now = s.Run.Env.Clock.Now()
	}
	return sleep(ctx, now.Add(d), int64(d), opts)
}

// SleepUntil is [Sleep] until an instant. A replay keeps the first execution's.
func SleepUntil(ctx context.Context, t time.Time, opts ...WaitOption) error {
	return sleep(ctx, t, t.UnixNano(), opts)
}

// sleep waits until an instant. given is the caller's own number, by which a retry
// tells this sleep from another.
func sleep(ctx context.Context, t time.Time, given int64, opts []WaitOption) error {
	c, err := newWait(steppath.Sleep, "", opts)
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint64(c.Sum[:], uint64(given))
	if s := runctx.From(ctx); s != nil {
		return step.Sleep(ctx, s, c, t)
	}
	return new(clock.Clock).Sleep(ctx, record.Instant(t))
}
