package durable

import (
	"context"
	"time"

	"github.com/durable/durable/store"
)

// Stat counts the runs of one workflow, on one queue, with one status.
type Stat struct {
	Workflow, Queue string
	Status          Status
	Runs            int
	// Due is how many of them a worker could take now, limits aside, and OldestDue
	// the earliest [Run.Due] of those.
	Due       int
	OldestDue time.Time
}

// StatsFilter chooses the runs to count.
type StatsFilter struct {
	// Unfinished leaves out finished runs, which makes the count quick however many
	// of those there are.
	Unfinished bool
}

// Stats counts runs, in the order of workflow, queue and status.
func (e *Engine) Stats(ctx context.Context, f StatsFilter) ([]Stat, error) {
	m, err := need[store.Maintainer](ctx, e, "Stats")
	if err != nil {
		return nil, err
	}
	counts, err := m.Count(ctx, store.CountRequest{Now: e.core.Clock.Now(), Unfinished: f.Unfinished})
	stats := make([]Stat, len(counts))
	for i, c := range counts {
		stats[i] = Stat{Workflow: c.Workflow, Queue: c.Queue, Status: c.Status, Runs: c.Runs, Due: c.Due, OldestDue: c.OldestDue}
	}
	return stats, err
}

// Check reads the whole database and describes each fault that it finds.
func (e *Engine) Check(ctx context.Context) (faults []string, err error) {
	m, err := need[store.Maintainer](ctx, e, "Check")
	if err != nil {
		return nil, err
	}
	return m.Check(ctx, store.CheckRequest{})
}

// Compact gives the space that deleted runs and steps have left in a SQLite file back to
// the disk, and returns how many bytes that was. Without it, that space is only reused.
// It rewrites the file, for which it needs free space of twice the data that is kept.
// Other writers wait meanwhile, and readers do not.
func (e *Engine) Compact(ctx context.Context) (freed int64, err error) {
	c, err := need[store.Compactor](ctx, e, "Compact")
	if err != nil {
		return 0, err
	}
	return c.Compact(ctx, store.CompactRequest{})
}

// Backup writes a consistent copy of a SQLite database, the application's tables
// included, to a new file while the database is in use. To put it back, see
// [github.com/durable/durable/store/sqlite.Restore].
func (e *Engine) Backup(ctx context.Context, path string) error {
	m, err := need[store.Maintainer](ctx, e, "Backup")
	if err != nil {
		return err
	}
	return m.Backup(ctx, store.BackupRequest{Path: path})
}
