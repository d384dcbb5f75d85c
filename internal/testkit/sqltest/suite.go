package sqltest

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
)

// Patience bounds a wait for what must happen, on a machine that may be loaded.
const Patience = time.Minute

// rig is one test with its empty storage.
type rig struct {
	*testing.T
	ctx     context.Context
	address string
	opener  Opener
}

func (r *rig) open() Store {
	r.Helper()
	s, err := r.opener(r.address)
	require.NoError(r, err)
	r.Cleanup(func() { assert.NoError(r, s.Close()) })
	return s
}

// Run runs the shared tests. fresh returns the address of empty storage, where
// the store's tables can be named without a schema.
func Run(t *testing.T, fresh func(testing.TB) string, open Opener) {
	for name, test := range map[string]func(*rig){
		"KilledOwner":          killedOwner,
		"KilledPrune":          killedPrune,
		"ProcessesStartAtOnce": processesStartAtOnce,
		"OneBadWrite":          oneBadWrite,
		"CreateBesideDelete":   createBesideDelete,
		"FailedRelease":        failedRelease,
		"TransactIsGuarded":    transactIsGuarded,
		"CloseBesideTransact":  closeBesideTransact,
		"LargeValues":          largeValues,
		"CheckFindsFaults":     checkFindsFaults,
		"NewerFormat":          newerFormat,
		"ListingMatchesModel":  listingMatchesModel,
		"TakeMatchesModel":     takeMatchesModel,
		"NoWakeIsLost":         noWakeIsLost,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), 2*Patience)
			defer cancel()
			test(&rig{T: t, ctx: ctx, address: fresh(t), opener: open})
		})
	}
}

// Await takes a run of the workflow "w" as a worker would, waiting on Watch.
func Await(t testing.TB, s Store) store.Run {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	for {
		taken, err := s.Take(ctx, store.TakeRequest{Workflows: []string{"w"}, Limit: 1, Now: Now})
		require.NoError(t, err)
		if len(taken.Runs) > 0 {
			return taken.Runs[0]
		}
		require.NoError(t, s.Watch(ctx, store.WatchRequest{}))
	}
}

// Exec runs a statement of the application's.
func Exec(t testing.TB, s Store, statement string) {
	t.Helper()
	_, err := s.DB().Exec(statement)
	require.NoError(t, err, statement)
}

// Number returns the one number that a query gives.
func Number(t testing.TB, s Store, query string) (n int) {
	t.Helper()
	require.NoError(t, s.DB().QueryRow(query).Scan(&n), query)
	return n
}

func killedOwner(r *rig) {
	s := r.open()
	for round := range 3 {
		id := fmt.Sprint("run", round)
		child := Spawn(r.T, r.address).Do("open", "own "+id)
		child.Tell("steps")
		var lines []string
		for range 1 + 20*round {
			lines = append(lines, child.Hear())
		}
		lines = append(lines, child.Kill()...)
		acknowledged, err := strconv.Atoi(lines[len(lines)-1])
		require.NoError(r, err)

		run := Await(r, s)
		require.Equal(r, id, run.ID)
		require.Equal(r, 1, run.Crashes)
		require.Contains(r, []int{acknowledged, acknowledged + 1}, len(Steps(r, s, id)))
		require.NoError(r, s.Commit(r.ctx, Finish(run.Claim())))
	}
	Sound(r, s)
}

func killedPrune(r *rig) {
	const runs, steps = 60, 20
	s := r.open()
	for i := range runs {
		claim := Create(r, s, Running(fmt.Sprint(i)))
		_, err := s.Send(r.ctx, store.SendRequest{RunID: claim.RunID, Name: "n", Key: "k", Now: Now})
		require.NoError(r, err)
		req := Finish(claim)
		req.Steps = ManySteps(claim, 1, steps).Steps
		req.Steps[0].Output = bigJSON(5000)
		require.NoError(r, s.Commit(r.ctx, req))
	}
	child := Spawn(r.T, r.address).Do("open")
	require.Equal(r, "pruned", child.Ask("prune"))
	child.Kill()

	var gone int
	for i := range runs {
		id := fmt.Sprint(i)
		_, created, err := s.Create(r.ctx, Pending(id))
		require.NoError(r, err)
		signals, err := s.Signals(r.ctx, store.SignalsRequest{RunID: id, Names: []string{"n"}})
		require.NoError(r, err)
		if n := len(Steps(r, s, id)); created {
			gone++
			require.Zero(r, n+len(signals), "the ID starts clean")
		} else if n != 0 { // A server may finish the dead child's commit only now.
			require.Equal(r, steps, n)
		}
	}
	require.GreaterOrEqual(r, gone, 3)
	Sound(r, s)
}

func processesStartAtOnce(r *rig) {
	var children []*Child
	for range 4 {
		children = append(children, Spawn(r.T, r.address))
	}
	for i, child := range children {
		child.Tell(fmt.Sprintf("open\nruns %d-\nclose", i))
	}
	for _, child := range children {
		for range 3 {
			require.Equal(r, "ok", child.Hear())
		}
	}
	s := r.open()
	require.Equal(r, 400, Number(r, s, `SELECT count(*) FROM durable_runs WHERE status = 'completed'`))
	require.Equal(r, 1200, Number(r, s, `SELECT count(*) FROM durable_steps`))
	Sound(r, s)
}

func oneBadWrite(r *rig) {
	s := r.open()
	Exec(r, s, `CREATE UNIQUE INDEX trap ON durable_steps (path) WHERE path = 'bad'`)
	claim := Create(r, s, Running("run"))
	bad := func(seq int) store.CommitRequest {
		req := ManySteps(claim, seq, 2)
		req.Steps[1].Path = "bad"
		return req
	}
	require.NoError(r, s.Commit(r.ctx, bad(1)))
	var group sync.WaitGroup
	for i := range 32 {
		group.Go(func() {
			for round := range 5 {
				if seq := 10 + 10*i + 2*round; i%8 == 0 {
					assert.Error(r, s.Commit(r.ctx, bad(seq)))
				} else {
					assert.NoError(r, s.Commit(r.ctx, Step(claim, seq)))
				}
			}
		})
	}
	group.Wait()
	require.Len(r, Steps(r, s, "run"), 2+28*5)
}

func createBesideDelete(r *rig) {
	s := r.open()
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			for range 20 {
				run, _, err := s.Create(r.ctx, Pending("run"))
				assert.NoError(r, err)
				_, err = s.Delete(r.ctx, store.DeleteRequest{Runs: []store.Claim{run.Claim()}})
				assert.NoError(r, err)
			}
		})
	}
	group.Wait()
	require.Zero(r, Number(r, s, `SELECT count(*) FROM durable_runs`))
}

func failedRelease(r *rig) {
	s, other := r.open(), r.open()
	claim := Create(r, s, Running("run"))
	// While the trap is there, no write can make a second run interrupted or completed.
	for _, status := range []store.Status{store.Interrupted, store.Completed} {
		req := Pending(string(status))
		req.State = store.State{Status: status}
		Create(r, s, req)
	}
	Exec(r, s, `CREATE UNIQUE INDEX trap ON durable_runs (status)`)
	require.Error(r, s.Commit(r.ctx, Finish(claim)))
	require.Equal(r, store.Interrupted, Get(r, s, "run").Status, "free to this Store at once")
	require.True(r, Get(r, other, "run").Owned)
	require.ErrorIs(r, s.Commit(r.ctx, Step(claim, 1)), store.ErrLost)

	Exec(r, s, `DROP INDEX trap`)
	require.Equal(r, "run", Await(r, other).ID, "free to others once the fault is gone")
}

func transactIsGuarded(r *rig) {
	s := r.open()
	Exec(r, s, `CREATE TABLE app (n INTEGER)`)
	claim := Create(r, s, Running("run"))
	raw := func(statements ...string) func(*sql.Tx) {
		return func(tx *sql.Tx) {
			for _, statement := range statements {
				_, _ = tx.Exec(statement)
			}
		}
	}
	transact := func(meddle func(*sql.Tx)) error {
		return s.Transact(r.ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
			raw(`INSERT INTO app VALUES (1)`)(tx)
			meddle(tx)
			raw(`INSERT INTO app VALUES (2)`)(tx)
			return Step(claim, 1), nil
		}})
	}
	for name, meddle := range map[string]func(*sql.Tx){
		"Commit":          func(tx *sql.Tx) { assert.ErrorContains(r, tx.Commit(), "return from the function") },
		"Rollback":        func(tx *sql.Tx) { _ = tx.Rollback() },
		"COMMIT":          raw("COMMIT"),
		"ROLLBACK":        raw("ROLLBACK"),
		"COMMIT, BEGIN":   raw("COMMIT", "BEGIN"),
		"ROLLBACK; BEGIN": raw("ROLLBACK; BEGIN"),
	} {
		require.ErrorContains(r, transact(meddle), "return from the function", name)
		require.Zero(r, Number(r, s, `SELECT count(*) FROM app`), name)
		require.Empty(r, Steps(r, s, "run"), name)
	}

	require.NoError(r, transact(func(tx *sql.Tx) {
		raw("SAVEPOINT a", `INSERT INTO app VALUES (3)`, "ROLLBACK TO a")(tx)
		assert.Zero(r, Number(r, s, `SELECT count(*) FROM app`), "a read through DB sees what is committed")
		assert.True(r, Get(r, s, "run").Owned)
	}))
	require.Equal(r, 3, Number(r, s, `SELECT sum(n) FROM app`))
	require.Len(r, Steps(r, s, "run"), 1)
}

func closeBesideTransact(r *rig) {
	s, other := r.open(), r.open()
	Exec(r, s, `CREATE TABLE app (n INTEGER PRIMARY KEY)`)
	claim := Create(r, s, Running("run"))
	entered, unstick, result := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		result <- s.Transact(r.ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
			_, err := tx.Exec(`INSERT INTO app VALUES (1)`)
			close(entered)
			<-unstick
			return Step(claim, 1), err
		}})
	}()
	<-entered
	require.NoError(r, s.Close())
	require.Equal(r, "run", Await(r, other).ID)
	Exec(r, other, `INSERT INTO app VALUES (1)`) // Its locks are gone, and so is its row.
	close(unstick)
	require.ErrorIs(r, <-result, store.ErrClosed)
	require.Empty(r, Steps(r, other, "run"))
}

func bigJSON(size int) []byte { return []byte(`"` + strings.Repeat("x", size-2) + `"`) }

// largeValues moves values between their rows and durable_large every way there is.
func largeValues(r *rig) {
	s, big := r.open(), bigJSON(1<<20)
	req := Running("run")
	req.Spec.Input = big
	claim := Create(r, s, req)
	large := func(want int) {
		r.Helper()
		require.Equal(r, want, Number(r, s, `SELECT count(*) FROM durable_large`))
		Sound(r, s)
	}
	steps := ManySteps(claim, 1, 4)
	for i := range steps.Steps {
		steps.Steps[i].Output = big
	}
	steps.State = &store.State{Status: store.Running, Output: big}
	require.NoError(r, s.Commit(r.ctx, steps))
	large(6)

	require.NoError(r, s.Commit(r.ctx, Step(claim, 1)))
	large(5)
	require.NoError(r, s.Commit(r.ctx, store.CommitRequest{Claim: claim, Drop: []int64{2, 0, -1}, DropFrom: 4}))
	large(3)
	stored := Steps(r, s, "run")
	require.Equal(r, []int{len(output), len(big)}, []int{len(stored[0].Output), len(stored[1].Output)})
	require.NoError(r, s.Commit(r.ctx, store.CommitRequest{Claim: claim, Spec: new(Running("").Spec), State: new(Running("").State)}))
	large(1)
}

func checkFindsFaults(r *rig) {
	s := r.open()
	req := Step(Create(r, s, Running("run")), 1)
	req.Steps[0].Output = bigJSON(5000)
	require.NoError(r, s.Commit(r.ctx, req))
	Create(r, s, Pending("hidden"))
	Exec(r, s, `DELETE FROM durable_large`)
	Exec(r, s, `UPDATE durable_runs SET phase = 0`)
	faults, err := s.Check(r.ctx, store.CheckRequest{})
	require.NoError(r, err)
	require.Equal(r, []string{"1 steps have lost their output", "1 runs are hidden from workers, or offered to them wrongly"}, faults)
}

func newerFormat(r *rig) {
	s := r.open()
	Exec(r, s, `UPDATE durable_format SET version = 99`)
	_, err := r.opener(r.address)
	require.ErrorContains(r, err, "format 99")
	require.ErrorContains(r, err, "upgrade")
	require.Equal(r, 99, Number(r, s, `SELECT version FROM durable_format`))
}
