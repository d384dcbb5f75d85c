package postgres

import (
	"context"
	"errors"

	"github.com/durable/durable/store/internal/sqlstore"
	"github.com/durable/durable/store/sqlite"
)

// Copied counts what [Store.CopyFrom] did.
type Copied struct {
	// Runs, Steps, Signals, Queues and Schedules count what it added.
	Runs, Steps, Signals, Queues, Schedules int
	// Skipped counts the runs that an earlier copy had brought over.
	Skipped int
	// Conflicts counts the runs that were left out because a different run has
	// their ID.
	Conflicts int
}

// CopyFrom copies all runs of src, unfinished ones too, with their steps,
// signals and waits, and the queues and schedules. It does not copy the
// application's tables, and leaves src as it is: stop using it afterwards, or
// its unfinished runs will execute in both places.
//
// It overwrites nothing, and each run arrives whole or not at all, so after an
// error it can be called again. It refuses a source whose runs have a live owner
// with an error that wraps [store.ErrOwned], and keeps writers of src waiting
// while it works. Its use of memory does not grow with the source.
func (s *Store) CopyFrom(ctx context.Context, src *sqlite.Store) (Copied, error) {
	if src == nil {
		return Copied{}, errors.New("durable: CopyFrom needs a source, not nil")
	}
	copied, err := sqlstore.Copy(ctx, s, src)
	return Copied(copied), err
}
