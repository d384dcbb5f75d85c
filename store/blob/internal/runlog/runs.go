package runlog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/store"
)

// Runs implements [store.Store]. It costs a listing and a read for each run that
// it looks at, and only IDs and the times of creation spare it from looking.
func (s *Store) Runs(ctx context.Context, req store.RunsRequest) (runs []store.Run, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		if _, ok := parseCursor(req.After); !ok && req.After != "" {
			return fmt.Errorf("%w: %.100q is not a cursor; pass one from an earlier page, unchanged", store.ErrInvalid, req.After)
		}
		if len(req.IDs) > 0 {
			runs, err = s.runsByID(ctx, &req)
		} else {
			runs, err = s.runsByIndex(ctx, &req)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return runs[:max(0, min(len(runs), req.Limit))], nil
}

func (s *Store) runsByID(ctx context.Context, req *store.RunsRequest) ([]store.Run, error) {
	ids := slices.Compact(slices.Sorted(slices.Values(req.IDs)))
	runs, err := gather(ctx, ids, func(ctx context.Context, id string) (run *store.Run, err error) {
		log := logOf(id)
		err = s.withHead(ctx, log, func(h head) (err error) {
			run, err = s.match(ctx, log, &h, req)
			return err
		})
		return run, err
	})
	slices.SortFunc(runs, func(a, b store.Run) int { return cmp.Compare(a.Cursor, b.Cursor) })
	return runs, err
}

func (s *Store) runsByIndex(ctx context.Context, req *store.RunsRequest) ([]store.Run, error) {
	var (
		runs  []store.Run
		batch []cursor
	)
	flush := func() error {
		got, err := gather(ctx, batch, func(ctx context.Context, c cursor) (*store.Run, error) { return s.indexed(ctx, c, req) })
		runs, batch = append(runs, got...), nil
		return err
	}
	looked := 0
	for o, err := range s.objects.list(ctx, indexFolder, fullPage) {
		if err != nil {
			return nil, err
		}
		c, ok := parseCursor(o.name)
		if !ok || o.name <= req.After || !before(c.created, req.CreatedBefore) {
			continue
		}
		if !req.CreatedFrom.IsZero() && c.created.Before(req.CreatedFrom) {
			break
		}
		// Read no more than the page needs, until the filters prove to be narrow.
		batch, looked = append(batch, c), looked+1
		if len(batch) >= min(max(req.Limit-len(runs), looked-len(batch)-len(runs)), 4*parallel) {
			if err := flush(); err != nil || len(runs) >= req.Limit {
				return runs, err
			}
		}
	}
	err := flush()
	return runs, err
}

func before(t, limit time.Time) bool { return limit.IsZero() || t.Before(limit) }

// indexed returns the run that an index object stands for, if it matches.
func (s *Store) indexed(ctx context.Context, c cursor, req *store.RunsRequest) (run *store.Run, err error) {
	err = s.withHead(ctx, c.log, func(h head) (err error) {
		switch run = nil; {
		case h.Run != nil && h.Run.Cursor == c.String():
			run, err = s.match(ctx, c.log, &h, req)
		case h.slot >= c.slot:
			// The run was deleted, or lost the race to be created, and its process
			// died before it had tidied up. If this fails, the next listing tries.
			_ = s.purge(ctx, c.log, h.Floor, c.String())
		}
		return err
	})
	return run, err
}

// match returns the run at a head, or nil if there is none or it is not wanted.
func (s *Store) match(ctx context.Context, log logID, h *head, req *store.RunsRequest) (*store.Run, error) {
	if h.Run == nil {
		return nil, nil
	}
	if run := h.run(); run.Cursor <= req.After || !req.Match(&run) {
		return nil, nil
	}
	run, err := s.load(ctx, log, h, req.Values)
	return &run, err
}

// load returns the run at a head, with Input and Output if values is set.
func (s *Store) load(ctx context.Context, log logID, h *head, values bool) (store.Run, error) {
	run := h.run()
	wants := []wanted{{h.Run.Error, &run.Error}, {h.Run.Detail, &run.Detail}}
	if values {
		wants = append(wants, wanted{h.Run.Input, &run.Input}, wanted{h.Run.Output, &run.Output})
	}
	err := s.fetch(ctx, log, wants)
	return run, err
}

// gather calls fn for each item in parallel, and returns the results that are not
// nil in the order of the items. It returns those even with an error.
func gather[T, R any](ctx context.Context, items []T, fn func(context.Context, T) (*R, error)) ([]R, error) {
	results := make([]*R, len(items))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for i, item := range items {
		g.Go(func() (err error) {
			results[i], err = fn(ctx, item)
			return err
		})
	}
	err := g.Wait()
	var found []R
	for _, r := range results {
		if r != nil {
			found = append(found, *r)
		}
	}
	return found, err
}
