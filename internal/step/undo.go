package step

import (
	"context"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// Owe registers a call of fn for the case that the run is compensated. That it is
// owed is on disk before the next step starts.
func Owe[O any](s *runctx.Scope, c *Call, fn func(context.Context) (O, error)) {
	r := s.Run
	// After a halt the workflow may be on a path that no replay takes. A replay must
	// find out, so the run cannot be cancelled without one.
	if r.Sched.Admit(s.Branch) != nil {
		r.Record.Change(func(d *record.Run) { d.Saga = true })
		return
	}
	if err := c.check(); err != nil {
		_ = r.Sched.Misfit(err) // Every later call returns it.
		return
	}
	r.Undos.Add(func() (runctx.Undo, bool) {
		m := r.History.Owe(s, &c.Identity, c.OnChange)
		if m.Last {
			r.Sched.Replayed()
		}
		if m.Repeat {
			return runctx.Undo{}, false
		}
		if !m.Stored {
			rec := newLive(s, c, &m).record(store.StepOwed, nil)
			rec.Detail = nil
			r.Record.Change(func(d *record.Run) { d.Saga = true })
			r.Record.Defer(rec)
		}
		ordered := s.Item.Parent == nil && s.OnBranch()
		return runctx.Undo{Seq: m.Seq, Started: !m.Owed, Ordered: ordered, Call: func(ctx context.Context, s *runctx.Scope) error {
			l := newLive(s, c, &m)
			if !m.Stored {
				l.startOver()
			}
			_, err := resolve(ctx, l, func(ctx context.Context, l *Live) (O, error) { return run(ctx, l, fn) })
			return err
		}}, true
	})
}
