package torture

import (
	"context"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

// The tests in this file break each promise on purpose, to show that it is checked.

func TestCheckerCatchesDoctoredLedgers(t *testing.T) {
	t.Parallel()
	jobs := []job{{ID: "saga", Flow: "saga", Size: 2}, {ID: "once", Flow: "once", Size: 2}}
	var sound []entry
	virtual(t, func(t *testing.T) {
		r := newRig(t, blank(t))
		r.start(nil)
		r.run(t, underRun, jobs...)
		uphold(t, r.ledger, r.judge(t, jobs...))
		sound = r.ledger.read()
	})
	find := func(k kind, step string) int {
		i := slices.IndexFunc(sound, func(e entry) bool { return e.Kind == k && e.Step == step })
		require.GreaterOrEqual(t, i, 0, "no entry %s %s", k, step)
		return i
	}
	// insert puts a changed copy of an entry before position at.
	insert := func(at int, k kind, step string, change func(*entry)) []entry {
		e := sound[find(k, step)]
		e.Asked = at
		change(&e)
		return slices.Insert(slices.Clone(sound), at, e)
	}
	same, end := func(*entry) {}, len(sound)
	rival := entry{Kind: entered, Run: "saga", Exec: "rival"}
	at := find(began, "book-0")
	takeover := slices.Insert(slices.Clone(sound), at, rival, entry{Kind: committed, Run: "saga", Exec: "rival", Step: "other", Asked: at + 1})
	for i := at + 2; i < len(takeover); i++ {
		takeover[i].Asked += 2
	}

	for _, c := range []struct {
		want    rule
		entries []entry
	}{
		{neverAgain, insert(end, began, "book-0", same)},
		{undoneOnce, insert(end, began, "undo-0", same)},
		{ownResult, insert(end, returned, "book-0", func(e *entry) { e.Value = sound[find(returned, "book-1")].Value })},
		{ownResult, insert(end, returned, "once-0", func(e *entry) { e.Value = "unknown" })},
		{stableKey, insert(find(began, "book-1"), began, "book-1", func(e *entry) { e.Key = "another" })},
		{stableKey, insert(end, began, "book-0", func(e *entry) { e.Step = "another" })},
		{oneExecutor, takeover},
		{atMostOnce, insert(find(began, "once-1"), began, "once-1", same)},
		{exactBudget, insert(find(produced, "book-0"), began, "book-0", func(e *entry) { e.Attempt++ })},
		{exactBudget, insert(find(retrying, "undo-1")+1, began, "undo-1", same)},
		{rollsBack, insert(find(began, "undo-1"), began, "undo-0", same)},
		{rollsBack, insert(end, began, "book-0", func(e *entry) { e.Step, e.Key = "late", "late" })},
		{rollsBack, slices.DeleteFunc(slices.Clone(sound), func(e entry) bool { return e.Step == "undo-0" })},
		{rightOutcome, insert(end, finished, "", func(e *entry) { e.Value = "completed: -1" })},
		{rightOutcome, sound[:find(finished, "")]},
		{noTrouble, append(sound, entry{Kind: trouble})},
		{fairBlock, append(sound, entry{Kind: blocked})},
	} {
		for _, leases := range []bool{false, true} {
			require.Empty(t, auditEnd(sound, jobs, leases))
			assert.Contains(t, auditEnd(c.entries, jobs, leases).rules(), c.want, "with leases: %t", leases)
		}
	}
}

func TestCheckerCatchesDoctoredDatabases(t *testing.T) {
	t.Parallel()
	j := job{ID: "postings", Flow: "postings", Size: 2}
	for _, c := range []struct {
		want      rule
		statement string
	}{
		{exactRows, `INSERT INTO postings SELECT * FROM postings LIMIT 1`},
		{exactRows, `INSERT INTO postings VALUES ('#stray', '')`},
		{exactRows, `DELETE FROM postings WHERE rowid = 1`},
		{onDisk, `DELETE FROM durable_steps WHERE seq = 1`},
		{rightOutcome, `UPDATE durable_runs SET output = '-1'`},
		{intact, `PRAGMA ignore_check_constraints = ON; CREATE TABLE t (n CHECK (n > 0)); INSERT INTO t VALUES (0); PRAGMA ignore_check_constraints = OFF`},
	} {
		bubble(t, string(c.want), func(t *testing.T) {
			r := newRig(t, blank(t))
			r.start(nil)
			r.run(t, underRun, j)
			_, err := r.store.DB().ExecContext(t.Context(), c.statement)
			require.NoError(t, err)
			assert.Contains(t, r.judge(t, j).rules(), c.want)
		})
	}
}

// forgetful is a store that says it has recorded steps, and has not.
type forgetful struct{ backing }

func (s forgetful) Commit(ctx context.Context, req store.CommitRequest) error {
	req.Steps = nil
	return s.backing.Commit(ctx, req)
}

func TestCheckerCatchesBrokenStores(t *testing.T) {
	t.Parallel()
	j := job{ID: "plain", Flow: "plain", Size: 3}
	bubble(t, "one that forgets", func(t *testing.T) {
		r := newRig(t, blank(t))
		r.start(func(s backing) store.Store { return forgetful{s} })
		ctx, stop := context.WithCancel(t.Context())
		r.at = func(point string) {
			if point == "after step-1" {
				stop()
			}
		}
		r.work(ctx, underRun, []job{j}, 1)
		r.run(t, underRun, j)
		assert.Subset(t, r.judge(t, j).rules(), []rule{neverAgain, ownResult, onDisk})
	})
	bubble(t, "two that do not know of each other", func(t *testing.T) {
		first, second := newRig(t, blank(t)), newRig(t, blank(t))
		second.ledger = first.ledger
		first.start(nil)
		second.start(nil)
		first.at = func(point string) {
			if point == "in step-1" {
				second.run(t, underRun, j)
			}
		}
		first.run(t, underRun, j)
		assert.Subset(t, first.judge(t, j).rules(), []rule{oneExecutor, stableKey, neverAgain})
	})
}
