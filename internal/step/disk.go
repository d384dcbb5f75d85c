package step

import (
	"cmp"
	"context"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// maxUnsynced is the largest result that is kept in memory until it is synced.
const maxUnsynced = 16 << 10

// durability says whether a record of the step, with a result of some size, waits for the disk.
func (l *Live) durability(status store.StepStatus, size int) lifecycle.Durability {
	switch c, e := l.call, l.Run.Env; {
	case status == store.StepStarted:
		return lifecycle.Vital
	case c.AtMostOnce:
		return lifecycle.Strict
	case c.Receipt != nil && status == store.StepCompleted && size <= maxUnsynced && e.Syncer != nil && e.SyncWithin == 0:
		return lifecycle.Written
	default:
		return lifecycle.Usual
	}
}

// Receipt is for a call whose result may not be on disk when it returns. Nobody may be
// told of such a result until the run has been synced.
type Receipt struct{ live *Live }

// Unsynced reports whether the call has returned that early. The receipt may be nil.
func (r *Receipt) Unsynced() bool { return r != nil && r.live != nil }

// Synced tells observers how the call has ended, given the outcome of the sync.
func (r *Receipt) Synced(err error) {
	if err != nil {
		r.live.end(env.StepStopped, err, 0)
	} else {
		r.live.end(env.StepCompleted, nil, 0)
	}
}

// Reach is [Live.Gate] for a step that has an effect on another run, which must not
// come of anything that a power cut could take back.
func (l *Live) Reach(ctx context.Context) error {
	if err := l.Gate(ctx); err != nil {
		return err
	}
	rec := l.Run.Record
	return cmp.Or(rec.FlushCarried(), rec.Sync(), rec.SyncSeed())
}
