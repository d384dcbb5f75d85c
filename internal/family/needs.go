package family

import (
	"context"
	"errors"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// needs finds the runs whose steps name other runs.
type needs struct {
	e *engine.Engine
	// scanned holds, for a store that is no Tracker, who names each run.
	scanned map[string][]string
}

// of returns, for each of up to 500 runs, the IDs of the runs that have started it or
// wait for it.
func (n *needs) of(ctx context.Context, ids []string) (map[string][]string, error) {
	tracker, ok := n.e.Store.(store.Tracker)
	if !ok {
		return n.scanned, n.scan(ctx)
	}
	pairs, err := tracker.Needs(ctx, store.NeedsRequest{Needed: ids})
	by := map[string][]string{}
	for _, p := range pairs {
		by[p.Needed] = append(by[p.Needed], p.RunID)
	}
	return by, err
}

// scan reads the open steps of the runs that have not completed, once.
func (n *needs) scan(ctx context.Context) error {
	const page = 200
	if len(n.scanned) > 0 {
		return nil
	}
	n.scanned[""] = nil
	req := store.RunsRequest{Limit: page, Statuses: []store.Status{
		store.Pending, store.Running, store.Waiting, store.Interrupted, store.Blocked, store.Failed,
	}}
	for {
		runs, err := n.e.Store.Runs(ctx, req)
		for i := 0; err == nil && i < len(runs); i++ {
			req.After = runs[i].Cursor
			err = history.WithStatus(ctx, n.e.Store, runs[i].ID, func(s history.Detailed) error {
				if id := string(s.Decoded.Run); id != "" {
					n.scanned[id] = append(n.scanned[id], runs[i].ID)
				}
				return nil
			}, store.StepWaiting, store.StepReopened, store.StepFailed, store.StepStopped)
		}
		if err != nil || len(runs) < page {
			return err
		}
	}
}

func newNeeds(e *engine.Engine) *needs { return &needs{e, map[string][]string{}} }

// awaited reports whether a step waits for a child and still wants it, other than the
// parent's step with a Seq, or with zero any of the parent's.
func awaited(ctx context.Context, e *engine.Engine, child *store.Run, parent string, seq int64) (bool, error) {
	// Reading every run is too much for a child whose ID only its parent has been told.
	if _, ok := e.Store.(store.Tracker); !ok {
		if detail, _ := record.OfRun(child); child.ID == engine.DerivedID(child.Workflow, detail.Origin) {
			return false, nil
		}
	}
	by, err := newNeeds(e).of(ctx, []string{child.ID})
	if err != nil {
		return false, err
	}
	found := false
	for _, id := range by[child.ID] {
		run, err := e.Get(ctx, id, false)
		if errors.Is(err, store.ErrNotFound) {
			continue
		}
		d, _ := record.OfRun(&run)
		if err == nil && (run.Status.Finished() || run.Cancel != "" || d.Cancel != "" || d.TimedOut || d.Cause != nil || id == parent && seq == 0) {
			continue
		}
		if err == nil {
			err = history.WithStatus(ctx, e.Store, id, func(s history.Detailed) error {
				found = found || string(s.Decoded.Run) == child.ID && s.Decoded.Cut == nil && (id != parent || s.Seq != seq)
				return nil
			}, store.StepWaiting)
		}
		if found || err != nil {
			return found, err
		}
	}
	return false, nil
}
