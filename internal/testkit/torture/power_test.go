package torture

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store/sqlite"
)

// powerCut is the world as a cut at one moment leaves it.
type powerCut struct {
	op      int
	files   image
	entries []entry
}

// cutPower runs the jobs from the first open to Close, and returns what up to
// limit power cuts, each just before a write or a sync, would have left. Every
// moment has the same chance, apart from the set-up, which is always cut once.
func cutPower(t *testing.T, rng *rand.Rand, how mode, jobs []job, limit int, opts ...sqlite.Option) (cuts []powerCut) {
	virtual(t, func(t *testing.T) {
		r, ops, early := newRig(t, nil), 0, 1+rng.IntN(40)
		var first []powerCut
		r.disk.intercept(func(op diskOp, _ bool) error {
			if op == diskRead {
				return nil
			}
			ops++
			cut := func() powerCut { return powerCut{ops, r.disk.afterPowerCut(rng), r.ledger.read()} }
			if ops == early {
				first = append(first, cut())
			} else if len(cuts) < limit {
				cuts = append(cuts, cut())
			} else if i := rng.IntN(ops); i < limit {
				cuts[i] = cut()
			}
			return nil
		})
		r.start(nil, opts...)
		// Folding the WAL into the file early puts cuts inside that, and after the WAL is reused.
		ctx := t.Context()
		r.at = func(point string) {
			if point == "after flaky-1" || point == "after each-1" {
				_, err := r.store.DB().ExecContext(ctx, `PRAGMA wal_checkpoint(PASSIVE)`)
				assert.NoError(t, err)
			}
		}
		r.run(t, how, jobs...)
		uphold(t, r.ledger, r.judge(t, jobs...))
		require.NoError(t, r.engine.Close())
		cuts = append(cuts, first...)
	})
	slices.SortFunc(cuts, func(a, b powerCut) int { return a.op - b.op })
	return cuts
}

// reboot returns a rig on what the cut left, and the faults that its files have
// before the library touches them.
func (c powerCut) reboot(t *testing.T) (*rig, findings) {
	time.Sleep(time.Hour) // Each bubble's clock starts at the same instant.
	db, err := sql.Open("sqlite", c.files.write(t))
	require.NoError(t, err)
	defer db.Close()
	r := newRig(t, c.files, c.entries...)
	r.ledger.note(entry{Kind: fault, Value: "power cut"})
	return r, inspectSQLite(t, db, c.entries)
}

func TestPowerLoss(t *testing.T) {
	t.Parallel()
	total := 0
	all := mix(random(t), len(mixed))
	for i, how := range modes {
		t.Run(string(how), func(t *testing.T) {
			rng := random(t)
			jobs := scale(all[i*len(all)/2:(i+1)*len(all)/2], all)
			for _, c := range cutPower(t, rng, how, jobs, scale(2, 250)) {
				bubble(t, fmt.Sprint(c.op), func(t *testing.T) {
					r, f := c.reboot(t)
					uphold(t, r.ledger, f)
					r.start(nil)
					r.run(t, how, jobs...)
					uphold(t, r.ledger, r.judge(t, jobs...))
					total++
				})
			}
		})
	}
	t.Logf("%d power cuts", total)
}

// That SyncNormal loses steps shows that the cuts are real and the checks can fail.
func TestPowerLossUnderSyncNormal(t *testing.T) {
	t.Parallel()
	rng := random(t)
	jobs := []job{{ID: "plain", Flow: "plain", Size: 30}, {ID: "postings", Flow: "postings", Size: 10}}
	var lossy, lost, repeats int
	cuts := cutPower(t, rng, underRun, jobs, scale(10, 500), sqlite.SyncNormal())
	for _, c := range cuts {
		bubble(t, fmt.Sprint(c.op), func(t *testing.T) {
			r, f := c.reboot(t)
			// Losing the last commits is all that it may do.
			uphold(t, r.ledger, slices.DeleteFunc(slices.Clone(f), func(v violation) bool { return v.rule == onDisk }))
			lossy, lost = lossy+min(len(f), 1), lost+len(f)
			if len(f) == 0 || repeats > 0 && !*long {
				return
			}
			// The clients forget what they were told, and ask again.
			r = newRig(t, c.files, slices.DeleteFunc(slices.Clone(c.entries), func(e entry) bool { return e.Kind == finished })...)
			r.start(nil, sqlite.SyncNormal())
			r.run(t, underRun, jobs...)
			rules := r.judge(t, jobs...).rules()
			assert.NotContains(t, rules, rightOutcome)
			assert.NotContains(t, rules, exactRows)
			assert.NotContains(t, rules, intact)
			if slices.Contains(rules, neverAgain) {
				repeats++
			}
		})
	}
	assert.Positive(t, lossy, "no cut lost an acknowledged step")
	assert.Positive(t, repeats, "no acknowledged step was seen to run again")
	t.Logf("%d power cuts; %d lost acknowledged steps, %d in all; after %d, the ledger showed steps run again", len(cuts), lossy, lost, repeats)
}
