package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/store"
)

// pruneBatch keeps each of Prune's transactions short.
const pruneBatch = 100

// Delete removes a run that nobody is executing.
func (e *Engine) Delete(ctx context.Context, id string) error {
	for {
		run, err := e.Get(ctx, id, false)
		if err != nil {
			return err
		}
		if run.Owned {
			return explain(store.ErrOwned, id)
		}
		deleted, err := e.Store.Delete(ctx, store.DeleteRequest{Runs: []store.Claim{run.Claim()}})
		if err != nil || len(deleted) > 0 {
			e.monitor.changed(id)
			return err
		}
	}
}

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
		return runctx.Invalid("durable: pruning: the age %v is negative; give the time since a run finished", p.OlderThan)
	}
	for _, s := range p.Statuses {
		if !s.Finished() {
			return runctx.Invalid("durable: pruning: %q is not the status of a finished run; "+
				"use completed, failed, cancelled, compensated or compensation_failed", s)
		}
	}
	return nil
}

// Prune removes finished runs, and returns how many.
func (e *Engine) Prune(ctx context.Context, p Pruning) (int, error) {
	if err := errors.Join(e.Usable(ctx), p.Check()); err != nil {
		return 0, err
	}
	before := e.Clock.Now().Add(-p.OlderThan)
	req := store.RunsRequest{Workflow: p.Workflow, Statuses: p.Statuses, FinishedBefore: before.Add(time.Microsecond), Limit: pruneBatch}
	count := 0
	for {
		page, err := e.Store.Runs(ctx, req)
		if err != nil {
			return count, err
		}
		doomed, err := e.unneeded(ctx, page, &req)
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
	if m, err := runctx.Need[store.Maintainer](e.Env, ""); err == nil && !p.DryRun && p.Workflow == "" && len(p.Statuses) == 0 && p.OlderThan > 0 {
		if err := m.Sweep(ctx, store.SweepRequest{SentBefore: before}); !errors.Is(err, errors.ErrUnsupported) {
			return count, err
		}
	}
	return count, nil
}

// unneeded returns the runs whose parent cannot ask for them again.
func (e *Engine) unneeded(ctx context.Context, runs []store.Run, pruned *store.RunsRequest) ([]store.Claim, error) {
	var ids []string
	for i := range runs {
		if p := runs[i].Parent; p != "" && !slices.Contains(ids, p) {
			ids = append(ids, p)
		}
	}
	needy := map[string]bool{}
	if len(ids) > 0 {
		parents, err := e.Store.Runs(ctx, store.RunsRequest{IDs: ids, Limit: len(ids)})
		if err != nil {
			return nil, err
		}
		for i := range parents {
			p := &parents[i]
			needy[p.ID] = !p.Status.Finished() || retriable(p.Status) && !pruned.Match(p)
		}
	}
	var claims []store.Claim
	for i := range runs {
		if r := &runs[i]; r.Status.Finished() && !r.Owned && !needy[r.Parent] {
			claims = append(claims, r.Claim())
		}
	}
	return claims, nil
}
