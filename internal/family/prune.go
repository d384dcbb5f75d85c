package family

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/durable/durable/internal/engine"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/store"
)

// pruneBatch keeps each of Prune's transactions short.
const pruneBatch = 100

// Pruning says which finished runs to remove.
type Pruning struct {
	OlderThan time.Duration
	Workflow  string
	Statuses  []store.Status
	DryRun    bool
}

// Check returns an error if the pruning would touch what it must not.
func (p *Pruning) Check() error {
	if p.OlderThan < 0 {
		return fault.Invalid("durable: pruning: the age %v is negative; give the time since a run finished", p.OlderThan)
	}
	for _, s := range p.Statuses {
		if !s.Finished() {
			return fault.Invalid("durable: pruning: %q is not the status of a finished run; "+
				"use completed, failed, cancelled, compensated or compensation_failed", s)
		}
	}
	return nil
}

// Prune removes finished runs, and returns how many.
func Prune(ctx context.Context, e *engine.Engine, p Pruning) (int, error) {
	if err := errors.Join(e.Usable(ctx), p.Check()); err != nil {
		return 0, err
	}
	before := e.Clock.Now().Add(-p.OlderThan)
	req := store.RunsRequest{Workflow: p.Workflow, Statuses: p.Statuses, FinishedBefore: before.Add(time.Microsecond), Limit: pruneBatch}
	count, all := 0, newNeeds(e)
	for {
		page, err := e.Store.Runs(ctx, req)
		if err != nil {
			return count, err
		}
		doomed, err := (&pruner{needs: all, match: &req, goesOn: map[string]bool{}}).unneeded(ctx, page)
		if err != nil {
			return count, err
		}
		if p.DryRun {
			count += len(doomed)
		} else if len(doomed) > 0 {
			deleted, err := e.Store.Delete(ctx, store.DeleteRequest{Runs: doomed})
			if count += len(deleted); err != nil {
				return count, err
			}
		}
		if len(page) < req.Limit {
			break
		}
		req.After = page[len(page)-1].Cursor
	}
	if c, ok := e.Store.(store.Cacher); ok && !p.DryRun {
		if _, err := c.ClearCache(ctx, store.ClearCacheRequest{ExpiredAt: e.Clock.Now()}); err != nil {
			return count, err
		}
	}
	if m, err := env.Need[store.Maintainer](e.Env, ""); err == nil && !p.DryRun && p.Workflow == "" && len(p.Statuses) == 0 && p.OlderThan > 0 {
		if err := m.Sweep(ctx, store.SweepRequest{SentBefore: before}); !errors.Is(err, errors.ErrUnsupported) {
			return count, err
		}
	}
	return count, nil
}

// pruner works out which of a page of runs another run may still ask for.
type pruner struct {
	*needs
	match *store.RunsRequest
	// goesOn holds what is known of whether a run may be executed again.
	goesOn map[string]bool
}

// unneeded returns the finished runs that no run can ask for again.
func (p *pruner) unneeded(ctx context.Context, runs []store.Run) ([]store.Claim, error) {
	if len(runs) == 0 {
		return nil, nil
	}
	ids := make([]string, len(runs))
	for i := range runs {
		ids[i] = runs[i].ID
	}
	by, err := p.of(ctx, ids)
	var claims []store.Claim
	for i := 0; err == nil && i < len(runs); i++ {
		r, needed := &runs[i], false
		if needed, err = p.needed(ctx, r, by[r.ID]); !needed && r.Status.Finished() && !r.Owned {
			claims = append(claims, r.Claim())
		}
	}
	return claims, err
}

// needed reports whether a run's parent, or one of the runs that name it, may go on.
func (p *pruner) needed(ctx context.Context, run *store.Run, by []string) (bool, error) {
	for _, id := range append(slices.Clip(by), run.Parent) {
		if id == "" || id == run.ID {
			continue
		}
		goesOn, known := p.goesOn[id]
		if !known {
			var err error
			p.goesOn[id] = false // Runs may wait for each other in a circle.
			if goesOn, err = p.mayGoOn(ctx, id); err != nil {
				return true, err
			}
			p.goesOn[id] = goesOn
		}
		if goesOn {
			return true, nil
		}
	}
	return false, nil
}

// mayGoOn reports whether a run is unfinished, or can be retried and is not pruned itself.
func (p *pruner) mayGoOn(ctx context.Context, id string) (bool, error) {
	run, err := p.e.Get(ctx, id, false)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	detail, _ := record.OfRun(&run)
	retriable := lifecycle.Resume.From(run.Status) || run.Status == store.Completed && detail.FailedItems > 0
	switch {
	case err != nil, !run.Status.Finished(), retriable && !p.match.Match(&run):
		return true, err
	case !retriable && !wasCalledOff(detail.Cancel):
		return false, nil
	}
	by, err := p.of(ctx, []string{id})
	if err != nil {
		return true, err
	}
	return p.needed(ctx, &run, by[id])
}
