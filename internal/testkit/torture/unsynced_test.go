package torture

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// Where commits do not wait for the disk, some things must still be on it first. A program
// makes a claim each time that it has been promised one, and each power cut is checked
// against the claims made before it.

const (
	reported  rule = "an item that a Map has reported is on disk"
	recent    rule = "only the steps of the last SyncWithin are lost"
	marked    rule = "an AtMostOnce step is marked before it starts"
	owed      rule = "an undo is owed before the next step starts"
	seeded    rule = "a key is handed out only once what it is made from is on disk"
	ended     rule = "a run that has returned has ended"
	delivered rule = "what was acknowledged to the outside is on disk"

	within = 100 * time.Millisecond
)

// claim is a row that a query must find after any power cut from an instant on.
type claim struct {
	rule  rule
	query string
	from  time.Time
}

type claimant struct {
	mu     sync.Mutex
	claims []claim
}

func (c *claimant) claim(r rule, after time.Duration, format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.claims = append(c.claims, claim{r, fmt.Sprintf(format, args...), time.Now().Add(after)})
}

func (c *claimant) due() []claim {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.claims), func(c claim) bool { return c.from.After(time.Now()) })
}

const stepRow = `durable_steps s JOIN durable_runs r ON r.num = s.run WHERE r.id = '%s' AND s.path LIKE '%s'`

func work(ctx context.Context, n int) (int, error) {
	return n, nap(ctx, time.Duration(1+n%7)*time.Millisecond)
}

// batch is a concurrent Map, run until it completes.
func (c *claimant) batch(ctx context.Context, e *durable.Engine) (err error) {
	w := durable.NewWorkflow("batch", func(ctx context.Context, n int) (int, error) {
		items := func(yield func(string, int) bool) {
			for i := 0; i < n && yield(strconv.Itoa(i), i); {
				i++
			}
		}
		return 0, durable.NewTask("item", work).MapSeq(ctx, items, func(key string, _ int) error {
			c.claim(reported, 0, stepRow, "batch", "%item:"+key)
			return nil
		}, durable.Concurrency(4))
	}, durable.ID("batch"))
	for range 3 {
		if _, err = w.Run(ctx, e, 40); !errors.Is(err, durable.ErrInterrupted) {
			break
		}
	}
	return err
}

// script makes each kind of call that must be synced, with steps between that need not be.
func (c *claimant) script(ctx context.Context, e *durable.Engine) error {
	task, key := durable.NewTask("work", work), func(id, path string) func(context.Context) error {
		return func(ctx context.Context) error {
			if durable.Info(ctx).IdempotencyKey != "" {
				c.claim(seeded, 0, `durable_runs WHERE id = '%s'`, id)
			}
			if path != "" {
				c.claim(seeded, 0, stepRow, id, path)
			}
			return nil
		}
	}
	w := durable.NewWorkflow("script", func(ctx context.Context, id string) (_ int, err error) {
		steps := func(from, to int) (err error) {
			for i := from; i < to && err == nil; i++ {
				if _, err = task.Call(ctx, i, durable.StepID(strconv.Itoa(i))); err == nil {
					c.claim(recent, within, stepRow, id, fmt.Sprint("work:", i))
				}
			}
			return err
		}
		err = errors.Join(durable.Do(ctx, "key", key(id, "")), steps(0, 2))
		_, drawn := durable.UUID(ctx, "order")
		err = errors.Join(err, drawn, durable.Do(ctx, "key", key(id, "$uuid.order#1")), steps(2, 4))
		err = errors.Join(err, durable.Do(ctx, "once", func(ctx context.Context) error {
			c.claim(marked, 0, stepRow, id, "once#1")
			return nil
		}, durable.AtMostOnce()), steps(4, 6))
		durable.Compensate(ctx, task, -1)
		err = errors.Join(err, durable.Do(ctx, "book", func(context.Context) error {
			c.claim(owed, 0, stepRow, id, "$undo.%")
			return nil
		}))
		return 0, errors.Join(err, steps(6, 70))
	}, durable.ID("{}"))

	_, err := w.Run(ctx, e, "first")
	c.claim(ended, 0, `durable_runs WHERE id = 'first' AND status = 'completed'`)
	_, unstarted := w.Start(ctx, e, "second")
	c.claim(delivered, 0, `durable_runs WHERE id = 'second'`)
	unsent := digit.Send(ctx, e, "second", 7)
	c.claim(delivered, 0, `durable_signals WHERE run_id = 'second'`)
	uncancelled := e.Cancel(ctx, "second", "enough")
	c.claim(delivered, 0, `durable_runs WHERE id = 'second' AND status = 'cancelled'`)
	// One more write, so that there is a cut after the last claim.
	_, last := w.Start(ctx, e, "third")
	return errors.Join(err, unstarted, unsent, uncancelled, last)
}

// unsyncing is a store whose Sync does nothing.
type unsyncing struct{ backing }

func (unsyncing) Sync(context.Context, store.SyncRequest) error { return nil }

// lazyCase is a program on a store whose commits do not all wait.
type lazyCase struct {
	script, normal, unsyncing bool
	// failing, if set, is the number of the sync that fails.
	failing int
}

// broken cuts the power before each write and sync, and returns the rules that any cut broke.
func (l lazyCase) broken(t *testing.T) (rules []rule, syncs int) {
	type cut struct {
		files  image
		claims []claim
	}
	var cuts []cut
	rng := random(t)
	virtual(t, func(t *testing.T) {
		d, vfs := mount(t, blank(t))
		opts, engine := []sqlite.Option{sqlite.VFS(vfs)}, []durable.Option{durable.Logger(nil)}
		if l.normal {
			opts = append(opts, sqlite.SyncNormal())
		} else if l.script {
			engine = append(engine, durable.SyncWithin(within))
		}
		opened, err := sqlite.Open("jobs.db", opts...)
		require.NoError(t, err)
		var s backing = opened
		if l.unsyncing {
			s = unsyncing{s}
		}
		e, err := durable.New(s, engine...)
		require.NoError(t, err)

		c, made := new(claimant), 0
		d.intercept(func(op diskOp, _ bool) error {
			// Only a cut with more to keep, or the last before more is kept, can find something new.
			if claims := c.due(); op == diskSync || op == diskWrite && len(claims) > made {
				cuts, made = append(cuts, cut{d.afterPowerCut(rng), claims}), len(claims)
			}
			if op != diskSync {
				return nil
			}
			if syncs++; syncs == l.failing {
				d.forget()
				return errors.New("the disk has failed")
			}
			return nil
		})
		program := c.batch
		if l.script {
			program = c.script
		}
		require.NoError(t, program(t.Context(), e))
		d.intercept(nil)
		require.NoError(t, e.Close())
	})
	found := map[rule]bool{}
	for _, c := range cuts {
		db, err := sql.Open("sqlite", c.files.write(t))
		require.NoError(t, err)
		require.Equal(t, []string{"ok"}, column(t, db, `PRAGMA integrity_check`))
		for _, claim := range c.claims {
			if !found[claim.rule] && len(column(t, db, `SELECT 1 FROM `+claim.query)) == 0 {
				found[claim.rule] = true
			}
		}
		require.NoError(t, db.Close())
	}
	return slices.Collect(maps.Keys(found)), syncs
}

// The cases that break rules show that each can fail.
func TestPowerLossWhereCommitsDoNotWait(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		lazyCase
		want []rule
	}{
		"Map":                          {lazyCase{}, nil},
		"Map without its syncs":        {lazyCase{unsyncing: true}, []rule{reported}},
		"SyncWithin":                   {lazyCase{script: true}, nil},
		"SyncWithin without its syncs": {lazyCase{script: true, unsyncing: true}, []rule{recent, seeded}},
		"SyncNormal":                   {lazyCase{script: true, normal: true}, []rule{recent, ended, delivered}},
		"SyncNormal without its syncs": {lazyCase{script: true, normal: true, unsyncing: true}, []rule{recent, ended, delivered, seeded, marked, owed}},
	} {
		t.Run(name, func(t *testing.T) {
			rules, _ := c.broken(t)
			assert.ElementsMatch(t, c.want, rules)
		})
	}
}

func TestNothingIsReportedThatAFailedSyncHasLost(t *testing.T) {
	t.Parallel()
	_, syncs := lazyCase{}.broken(t)
	// The first two are those of creating the run, and the last that of ending it.
	for _, n := range sample(random(t), syncs/2, scale(3, 20)) {
		rules, _ := lazyCase{failing: 2 + n}.broken(t)
		assert.Empty(t, rules, "sync %d", 2+n)
	}
}
