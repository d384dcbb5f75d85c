package runlog

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable/store"
)

// Delete implements [store.Store]. A run is gone with one write, and its objects
// are removed after that. If the process dies between the two, the next listing
// that passes the run's place removes them.
//
// The ID leaves one small object behind, and an empty one for each owner that
// did not release it. They hold nothing of the run, and keep a frozen process
// from writing to it when it thaws.
func (s *Store) Delete(ctx context.Context, req store.DeleteRequest) (removed []string, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		removed, err = gather(ctx, req.Runs, func(ctx context.Context, c store.Claim) (*string, error) {
			gone, err := s.delete(ctx, c)
			if !gone {
				return nil, err
			}
			return &c.RunID, err
		})
		return err
	})
	return removed, err
}

func (s *Store) delete(ctx context.Context, c store.Claim) (bool, error) {
	log := logOf(c.RunID)
	for range maxRounds {
		h, err := s.head(ctx, log)
		if err != nil || h.Run == nil || h.Run.Epoch != c.Epoch || h.live {
			return false, err
		}
		if h.needsFence() {
			if err := s.fence(ctx, log, &h); err != nil {
				return false, err
			}
			continue
		}
		floor := h.slot + 1
		won, err := s.begin(ctx, log, floor, header{Floor: floor}, new(valueArea), false)
		if err != nil {
			return false, err
		}
		if won {
			s.mu.Lock()
			delete(s.indexes, log)
			s.mu.Unlock()
			if err := s.purge(ctx, log, floor, h.Run.Cursor); err != nil {
				return true, fmt.Errorf("%w; the run is deleted, and a later listing removes its objects", err)
			}
			return true, nil
		}
	}
	return false, errContended(log)
}

// purge removes the entries below a tombstone, and then the index object that
// leads to them. Fences stay.
//
// The highest entry goes last. A listing that began before the tombstone was
// written finds that entry or none, and so never takes an older one for the head.
func (s *Store) purge(ctx context.Context, log logID, floor int64, cursor string) error {
	var highest string
	g, each := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for o, err := range s.objects.list(each, log.folder(), fullPage) {
		slot, ok := parseDescending(o.name)
		switch {
		case err != nil:
			g.Go(func() error { return err })
		case !ok || slot >= floor || o.size == 0:
		case highest == "":
			highest = log.key(slot)
		default:
			g.Go(func() error {
				s.removals <- struct{}{}
				defer func() { <-s.removals }()
				return s.objects.remove(each, log.key(slot))
			})
		}
	}
	if err := g.Wait(); err != nil {
		return err
	}
	if highest != "" {
		if err := s.objects.remove(ctx, highest); err != nil {
			return err
		}
	}
	return s.objects.remove(ctx, indexFolder+cursor)
}
