package torture

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	lib "modernc.org/sqlite/lib"

	"github.com/durable/durable"
	"github.com/durable/durable/store/sqlite"
)

// specimen is a sound file with finished runs, and unfinished ones of the jobs.
type specimen struct {
	file    []byte
	entries []entry
	jobs    []job
	// answers is what each public read gives.
	answers map[string]string
}

const pageSize = 2048

func newSpecimen(t *testing.T) (s specimen) {
	s.jobs = []job{
		{ID: "plain", Flow: "plain", Size: 30},
		{ID: "saga", Flow: "saga", Size: 3},
		{ID: "postings", Flow: "postings", Size: 3},
		{ID: "listener", Flow: "listener", Size: 2},
	}
	virtual(t, func(t *testing.T) {
		r := newRig(t, blank(t))
		r.start(nil)
		r.run(t, underServe, job{ID: "parent", Flow: "parent", Size: 2, Salt: 1})
		require.NoError(t, r.send(t.Context(), s.jobs[3], 1, durable.KeepIfMissing()))
		for i, point := range []string{"after step-27", "in undo-1", "after post-1", ""} {
			ctx, stop := context.WithTimeout(t.Context(), time.Second)
			r.at = func(at string) {
				if at == point {
					stop()
				}
			}
			_, err := r.outcome(ctx, underRun, s.jobs[i])
			stop()
			require.ErrorIs(t, err, durable.ErrInterrupted)
		}
		addOddities(t, r.engine)
		var errs []error
		s.answers, errs = readAll(t, r.engine)
		require.Empty(t, errs)
		require.NoError(t, r.engine.Close())
		s.file, s.entries = r.disk.files["jobs.db"].data, r.ledger.read()
	})
	require.NotEmpty(t, s.file)
	require.Equal(t, []byte{pageSize >> 8, 0}, s.file[16:18], "the header has another page size")
	return s
}

// addOddities stores what the mix does not: a large result, a prompt and a schedule.
func addOddities(t *testing.T, engine *durable.Engine) {
	odd := durable.NewWorkflow("odd", func(ctx context.Context, _ int) (bool, error) {
		if _, err := durable.Step(ctx, "large", func(context.Context) ([]byte, error) { return make([]byte, 14<<10), nil }); err != nil {
			return false, err
		}
		return durable.Approve(ctx, "go", "Go on?")
	})
	_, err := odd.Start(t.Context(), engine, 0, durable.RunID("odd"))
	require.NoError(t, err)
	require.NoError(t, engine.Drain(t.Context(), odd.Schedule("@yearly", 0)))
}

func collect[T any](seq iter.Seq2[T, error]) (all []T, _ error) {
	for v, err := range seq {
		if err != nil {
			return nil, err
		}
		all = append(all, v)
	}
	return all, nil
}

// readAll makes every public read, and returns the answers by name, and the errors.
func readAll(t *testing.T, engine *durable.Engine) (answers map[string]string, errs []error) {
	ctx := t.Context()
	answers = map[string]string{}
	keep := func(name string) func(any, error) {
		return func(answer any, err error) {
			if err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", name, err))
			} else {
				answers[name] = fmt.Sprintf("%+v", answer)
			}
		}
	}
	keep("Runs")(collect(engine.Runs(ctx, durable.Filter{Values: true})))
	keep("Runs by status")(collect(engine.Runs(ctx, durable.Filter{Statuses: []durable.Status{durable.StatusInterrupted}})))
	keep("Runs by parent")(collect(engine.Runs(ctx, durable.Filter{Parent: "parent"})))
	keep("Prompts")(collect(engine.Prompts(ctx, "")))
	keep("Queues")(engine.Queues(ctx))
	keep("Schedules")(engine.Schedules(ctx))
	keep("Stats")(engine.Stats(ctx, durable.StatsFilter{}))
	keep("StepOutput")(engine.StepOutput(ctx, "odd", 1))
	keep("Prune")(engine.Prune(ctx, durable.PruneFilter{DryRun: true}))
	keep("Wait")(durable.NewWorkflow("parent", func(context.Context, job) (int, error) { return 0, nil }).Handle(engine, "parent").Wait(soon(t)))
	for _, id := range []string{"plain", "saga", "postings", "listener", "parent", "odd"} {
		keep("Get " + id)(engine.Get(ctx, id))
		keep("Steps " + id)(collect(engine.Steps(ctx, id)))
		keep("FindSteps " + id)(collect(engine.FindSteps(ctx, id, durable.StepFilter{Reverse: true, Statuses: []durable.StepStatus{durable.StepStatusFailed}})))
	}
	return answers, errs
}

func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// use puts a damaged file through every read and through Run, and reports
// whether anything gave an error. If the damage is evident, a call must either
// fail or be right. Otherwise it must only come back.
func (s specimen) use(t *testing.T, files image, evident bool) (noticed bool) {
	time.Sleep(time.Hour) // Each bubble's clock starts at the same instant.
	db, err := sqlite.Open(files.write(t))
	if err != nil {
		return true
	}
	a := &app{ledger: newLedger(t, s.entries...)}
	var commits atomic.Int64
	require.NoError(t, a.open(faultStore{db, func(c call, perform func() error) error {
		// Virtual time stands still during a spin, so no deadline would end it.
		if c.name == "Commit" && commits.Add(1) == 2000 {
			t.Error("the engine spins, and writes all the time")
			assert.NoError(t, db.Close())
		}
		return perform()
	}}))
	defer a.engine.Close()

	answers, errs := readAll(t, a.engine)
	faults, err := a.engine.Check(t.Context())
	found := err != nil || len(faults) > 0
	errs = append(errs, a.engine.Backup(t.Context(), filepath.Join(t.TempDir(), "copy.db")))
	for _, j := range s.jobs {
		ctx := soon(t)
		outcome, err := a.try(ctx, underRun, j)
		if errs = append(errs, err); evident {
			assert.NoError(t, ctx.Err(), "Run of %s hangs", j.ID)
			assert.True(t, err != nil || outcome == j.want(), "Run of %s gives %q", j.ID, outcome)
		}
	}
	ctx := soon(t)
	errs = append(errs, a.engine.Drain(ctx, a.flows["plain"], a.flows["saga"], a.flows["postings"]))
	if evident {
		assert.NoError(t, ctx.Err(), "Drain hangs")
		for name, answer := range answers {
			assert.True(t, answer == s.answers[name], "%s gives a wrong answer and no error", name)
		}
		assert.True(t, found || errors.Join(errs...) == nil, "Check finds nothing, and yet: %v", errors.Join(errs...))
		uphold(t, a.ledger, slices.DeleteFunc(audit(a.ledger.read(), false).findings, func(v violation) bool { return v.rule == noTrouble }))
	}
	return found || errors.Join(errs...) != nil
}

// harm is a way to damage a file at one of its pages, which count from 1.
type harm struct {
	name string
	// evident means that it breaks the file's structure. SQLite has no checksums,
	// so other damage can read as different, valid data.
	evident bool
	do      func(rng *rand.Rand, file []byte, page int) []byte
}

var harms = []harm{
	{"truncated at a page", true, func(_ *rand.Rand, file []byte, page int) []byte { return file[:max(100, (page-1)*pageSize)] }},
	{"truncated inside a page", true, func(rng *rand.Rand, file []byte, page int) []byte {
		return file[:(page-1)*pageSize+1+rng.IntN(pageSize-1)]
	}},
	{"page zeroed", true, func(_ *rand.Rand, file []byte, page int) []byte {
		clear(file[(page-1)*pageSize:][:pageSize])
		return file
	}},
	{"page garbled", true, func(rng *rand.Rand, file []byte, page int) []byte {
		copy(file[(page-1)*pageSize:], noise(rng, pageSize))
		return file
	}},
	{"page misplaced", false, func(rng *rand.Rand, file []byte, page int) []byte {
		copy(file[(page-1)*pageSize:], file[rng.IntN(len(file)/pageSize)*pageSize:][:pageSize])
		return file
	}},
	{"bits flipped", false, func(rng *rand.Rand, file []byte, page int) []byte {
		for range 20 {
			file[(page-1)*pageSize+rng.IntN(pageSize)] ^= 1 << rng.IntN(8)
		}
		return file
	}},
}

func TestDamagedFile(t *testing.T) {
	t.Parallel()
	s := newSpecimen(t)
	bubble(t, "sound", func(t *testing.T) { assert.False(t, s.use(t, image{"jobs.db": s.file}, true)) })
	bubble(t, "garbage for a WAL", func(t *testing.T) {
		assert.False(t, s.use(t, image{"jobs.db": s.file, "jobs.db-wal": noise(random(t), 9000), "jobs.db-shm": noise(random(t), 32<<10)}, true))
	})
	// The last page of a large value is one that SQLite checks nothing of.
	tail := bytes.LastIndex(s.file, []byte(`AAA="`))/pageSize + 1
	require.Greater(t, tail, 1)
	for _, h := range harms {
		t.Run(h.name, func(t *testing.T) {
			rng, cases, noticed := random(t), 0, 0
			for range scale(1, 2) {
				for _, page := range append(sample(rng, len(s.file)/pageSize, scale(2, 1000)), tail) {
					file := h.do(rng, bytes.Clone(s.file), page)
					bubble(t, fmt.Sprint(page), func(t *testing.T) {
						if cases++; s.use(t, image{"jobs.db": file}, h.evident) {
							noticed++
						}
					})
				}
			}
			t.Logf("%d files; %d gave an error", cases, noticed)
		})
	}
}

// A disk that loses one write leaves an old page among new ones. Here it is the
// index of runs that are ready, which then lists runs that have finished.
func TestStaleIndex(t *testing.T) {
	t.Parallel()
	s := newSpecimen(t)
	virtual(t, func(t *testing.T) {
		time.Sleep(time.Minute)
		r := newRig(t, image{"jobs.db": s.file}, s.entries...)
		r.start(nil)
		r.run(t, underRun, s.jobs...)
		page, err := strconv.Atoi(column(t, r.store.DB(), `SELECT rootpage FROM sqlite_schema WHERE name = 'durable_runs_ready'`)[0])
		require.NoError(t, err)
		require.NoError(t, r.engine.Close())
		file := r.disk.files["jobs.db"].data
		copy(file[(page-1)*pageSize:][:pageSize], s.file[(page-1)*pageSize:])
		assert.True(t, s.use(t, image{"jobs.db": file}, false))
	})
}

// Damage inside a row leaves SQLite content, and reaches the library's decoders.
func TestDamagedRows(t *testing.T) {
	t.Parallel()
	s := newSpecimen(t)
	var updates []string
	db, err := sql.Open("sqlite", image{"jobs.db": s.file}.write(t))
	require.NoError(t, err)
	defer db.Close()
	for _, set := range column(t, db, `SELECT 'UPDATE OR IGNORE ' || s.name || ' SET ' || c.name FROM sqlite_schema s, pragma_table_info(s.name) c
WHERE s.type = 'table' AND s.name LIKE 'durable_%' AND c.name <> 'num'`) {
		for _, value := range []string{`NULL`, `''`, `-1`, `9223372036854775807`, `x'ff00'`, `'{"'`, `'{}'`, `'[null]'`} {
			updates = append(updates, set+" = "+value)
		}
	}
	picks := sample(random(t), len(updates), scale(4, len(updates)))
	for _, i := range picks {
		bubble(t, fmt.Sprint(i), func(t *testing.T) {
			t.Log(updates[i-1])
			path := image{"jobs.db": s.file}.write(t)
			db, err := sql.Open("sqlite", path)
			require.NoError(t, err)
			_, err = db.ExecContext(t.Context(), updates[i-1])
			require.NoError(t, db.Close())
			if sqliteCode(lib.SQLITE_MISMATCH)(err) {
				return // A row's own number takes integers only.
			}
			require.NoError(t, err)
			file, err := os.ReadFile(path)
			require.NoError(t, err)
			s.use(t, image{"jobs.db": file}, false)
		})
	}
	t.Logf("%d files", len(picks))
}
