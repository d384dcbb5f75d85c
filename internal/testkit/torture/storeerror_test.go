package torture

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	lib "modernc.org/sqlite/lib"
	"modernc.org/sqlite/vfs"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

var errInjected = errors.New("an injected fault")

// trigger counts the chances for a fault, and takes the one at its turn.
type trigger struct {
	turn  int64
	count atomic.Int64
	// outage is how long the fault lasts, and until when that is over.
	outage time.Duration
	until  atomic.Pointer[time.Time]
	off    atomic.Bool
}

func (g *trigger) fires() bool {
	if g.off.Load() {
		return false
	}
	if g.count.Add(1) == g.turn {
		g.until.Store(new(time.Now().Add(g.outage)))
		return true
	}
	until := g.until.Load()
	return until != nil && time.Now().Before(*until)
}

// storeFault is a way to make a rig's store fail.
type storeFault struct {
	name   string
	outage time.Duration
	// call, or else disk, is the fault. cause recognises its error.
	call  func(g *trigger, c call, perform func() error) error
	disk  func(g *trigger, op diskOp, grows bool) error
	cause func(error) bool
}

func injected(err error) bool { return errors.Is(err, errInjected) }

func sqliteCode(want int) func(error) bool {
	return func(err error) bool {
		var coded interface{ Code() int }
		return errors.As(err, &coded) && coded.Code()&0xff == want
	}
}

func refuse(which func(call) bool) func(*trigger, call, func() error) error {
	return func(g *trigger, c call, perform func() error) error {
		if which(c) && g.fires() {
			return errInjected
		}
		return perform()
	}
}

func loseAnswer(g *trigger, c call, perform func() error) error {
	err := perform()
	if err == nil && c.write && !c.claims && g.fires() {
		return errInjected
	}
	return err
}

func failDisk(which diskOp) func(*trigger, diskOp, bool) error {
	return func(g *trigger, op diskOp, _ bool) error {
		if op == which && g.fires() {
			return errInjected
		}
		return nil
	}
}

var fullDisk = storeFault{name: "full disk", outage: 3 * time.Second, cause: sqliteCode(lib.SQLITE_FULL),
	disk: func(g *trigger, _ diskOp, grows bool) error {
		if grows && g.fires() {
			return vfs.ErrFull
		}
		return nil
	},
}

var storeFaults = []storeFault{
	{name: "write refused", call: refuse(func(c call) bool { return c.write }), cause: injected},
	{name: "read refused", call: refuse(func(c call) bool { return !c.write }), cause: injected},
	{name: "outage", outage: 3 * time.Second, call: refuse(func(call) bool { return true }), cause: injected},
	{name: "outcome unknown", call: loseAnswer, cause: injected},
	{name: "disk write fails", disk: failDisk(diskWrite), cause: sqliteCode(lib.SQLITE_IOERR)},
	{name: "disk sync fails", disk: failDisk(diskSync), cause: sqliteCode(lib.SQLITE_IOERR)},
	{name: "disk read fails", disk: failDisk(diskRead), cause: sqliteCode(lib.SQLITE_IOERR)},
	fullDisk,
}

// rig returns a started rig that has the fault whenever g fires.
func (f storeFault) rig(t *testing.T, g *trigger) *rig {
	r := newRig(t, blank(t))
	r.explains = f.cause
	if f.call != nil {
		r.start(func(s backing) store.Store {
			return faultStore{s, func(c call, perform func() error) error { return f.call(g, c, perform) }}
		})
	} else {
		r.start(nil)
		r.disk.intercept(func(op diskOp, grows bool) error { return f.disk(g, op, grows) })
	}
	return r
}

// suffer runs a job with the fault at one turn, or at none for turn 0, and checks
// every rule. It returns how many turns there were, and how many errors were seen.
func (f storeFault) suffer(t *testing.T, how mode, j job, turn int) (turns, halts int) {
	g := &trigger{turn: int64(turn), outage: f.outage}
	r := f.rig(t, g)
	r.run(t, how, j)
	g.off.Store(true)
	uphold(t, r.ledger, r.judge(t, j))
	return int(g.count.Load()), len(r.ledger.all(halted))
}

// sweep puts the fault at up to limit of a job's turns. It returns how many cases
// had the fault, and how many of those showed its error.
func (f storeFault) sweep(t *testing.T, how mode, j job, limit int) (cases, seen int) {
	var turns int
	virtual(t, func(t *testing.T) { turns, _ = f.suffer(t, how, j, 0) })
	for _, turn := range sample(random(t), turns, limit) {
		bubble(t, fmt.Sprint(turn), func(t *testing.T) {
			// Concurrent steps share commits, so the count varies a little.
			if turns, halts := f.suffer(t, how, j, turn); turns >= turn {
				cases, seen = cases+1, seen+min(halts, 1)
			}
		})
	}
	return cases, seen
}

// The short form gives each fault two of the jobs, and samples their turns. The
// long form takes every job in both modes: every call of the store, and 50 of the
// disk's operations, of which each commit has many.
func TestStoreErrorAtEachTurn(t *testing.T) {
	t.Parallel()
	jobs := mix(random(t), len(mixed))
	for i, f := range storeFaults {
		t.Run(f.name, func(t *testing.T) {
			cases, seen, limit := 0, 0, math.MaxInt
			if f.disk != nil {
				limit = 50
			}
			for k, j := range jobs {
				for m, how := range modes {
					if !*long && k != (i+m*len(jobs)/2)%len(jobs) {
						continue
					}
					t.Run(fmt.Sprint(j.Flow, "/", how), func(t *testing.T) {
						c, s := f.sweep(t, how, j, scale(2, limit))
						cases, seen = cases+c, seen+s
					})
				}
			}
			assert.True(t, cases == 0 || seen > 0, "the fault had no effect")
			t.Logf("%d cases; %d halted a run or a client with the cause", cases, seen)
		})
	}
}

// A step whose checkpoint fails must not return, and Run must say why.
func TestRunHaltsWithTheCause(t *testing.T) {
	t.Parallel()
	j := job{ID: "plain", Flow: "plain", Size: 3}
	for _, f := range storeFaults {
		if strings.Contains(f.name, "read") {
			continue // A new run reads nothing.
		}
		bubble(t, f.name, func(t *testing.T) {
			g := &trigger{turn: 1, outage: time.Hour}
			g.off.Store(true)
			r := f.rig(t, g)
			r.at = func(point string) {
				if point == "in step-1" && g.until.Load() == nil {
					g.off.Store(false)
				}
			}

			_, err := r.outcome(t.Context(), underRun, j)
			require.ErrorIs(t, err, durable.ErrInterrupted)
			assert.True(t, f.cause(err), "the error does not wrap the cause: %v", err)
			assert.False(t, r.ledger.has(returned, j.ID, "step-1"))
			assert.False(t, r.ledger.has(began, j.ID, "step-2"))

			g.off.Store(true)
			r.run(t, underRun, j)
			uphold(t, r.ledger, r.judge(t, j))
		})
	}
}

// The disk can fill up under the step's own statement, as well as under the commit.
func TestFullDiskInsideTxStep(t *testing.T) {
	t.Parallel()
	virtual(t, func(t *testing.T) {
		_, halts := fullDisk.suffer(t, underRun, job{ID: "bulk", Flow: "bulk", Size: 1}, 50)
		assert.Positive(t, halts)
	})
}

// A run that cannot record anything must not lose what a cancellation needs.
func TestCancelAfterStoreError(t *testing.T) {
	t.Parallel()
	virtual(t, func(t *testing.T) {
		j, g := job{ID: "trip", Flow: "trip", Size: 2}, &trigger{turn: 3, outage: time.Hour}
		r := storeFaults[0].rig(t, g)
		_, err := r.outcome(t.Context(), underRun, j)
		require.ErrorIs(t, err, errInjected)
		require.True(t, r.ledger.has(began, j.ID, "book-0"))

		g.off.Store(true)
		require.NoError(t, r.engine.Cancel(t.Context(), j.ID, "the client gave up"))
		r.run(t, underRun, j)
		uphold(t, r.ledger, r.judge(t, j))
	})
}
