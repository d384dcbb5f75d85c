//go:build unix

package torture

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// crews are the processes that share a file.
var crews = [][]mode{
	{underRun, underServe, underServe, underRun},
	{underRun},
	{underServe},
	{underServe, underServe, underServe},
	{underRun, underRun},
	{underServe, underRun},
}

func TestRandomKills(t *testing.T) {
	t.Parallel()
	quota := scale(14, 1000)
	rounds(t, quota, func(t *testing.T, round int, sum tally) {
		rng := random(t)
		s := storm{site: newSite(t, nil, mix(rng, scale(10, 30))...), rng: rng, tally: sum, longFreeze: scale(0, 6*time.Second)}
		s.rage(crews[round%len(crews)], min(quota, sum["kills"]+scale(8, 40)))
	})
}

// Each case kills a process at one write of the store, and has another finish
// the job. The cases go on until a process gets through all its writes.
func TestKillAtEveryWrite(t *testing.T) {
	t.Parallel()
	type scenario struct {
		name string
		job  job
	}
	scenarios := []scenario{
		{"signal delivery", job{ID: "listener", Flow: "listener", Size: 2}},
		{"end of a child", job{ID: "parent", Flow: "parent", Size: 1}},
		{"rollback", job{ID: "saga", Flow: "saga", Size: 3}},
	}
	if *long {
		scenarios = append(scenarios, scenario{"end of a queued child", job{ID: "parent", Flow: "parent", Size: 1, Salt: 1}})
		for _, j := range mix(random(t), len(mixed)) {
			scenarios = append(scenarios, scenario{j.Flow, j})
		}
	}
	// The short form takes each under one mode, and dies before each write only.
	// That leaves the database in every state that dying after a write does.
	for i, sc := range scenarios {
		for _, how := range scale([]mode{modes[i%2]}, modes) {
			for _, after := range scale([]bool{false}, []bool{false, true}) {
				t.Run(fmt.Sprint(sc.name, "/", how, "/after=", after), func(t *testing.T) {
					write := int64(1)
					for killAtWrite(t, how, sc.job, write, after) {
						write++
					}
					assert.Greater(t, write, int64(4))
					t.Logf("%d kills", write-1)
				})
			}
		}
	}
}

func killAtWrite(t *testing.T, how mode, j job, write int64, after bool) (killed bool) {
	killed = write < 500 // for a case that -run passes over
	t.Run(fmt.Sprint(write), func(t *testing.T) {
		killed = false
		s := newSite(t, blank(t), j)
		killed = s.start(how, func(o *orders) { o.DieAtWrite, o.AfterWrite = write, after }).wait()
		// This process recovers the file, which saves starting another.
		a := &app{ledger: s.ledger}
		db, err := s.orders.store(nil)
		require.NoError(t, err)
		require.NoError(t, a.open(db))
		defer a.engine.Close()
		handle, err := a.engine.DB()
		require.NoError(t, err)
		uphold(t, s.ledger, inspectSQLite(t, handle, s.ledger.read()))
		a.run(t, how, j)
		uphold(t, s.ledger, a.judge(t, j))
	})
	return killed
}

func TestPoisonRunIsBlockedAlone(t *testing.T) {
	t.Parallel()
	poison := job{ID: "poison", Flow: "poison", Size: 2}
	var healthy []job
	for i := range 10 {
		healthy = append(healthy, job{ID: fmt.Sprint("healthy-", i), Flow: "plain", Size: 4, Salt: i})
	}
	s := newSite(t, blank(t), healthy...)
	a := &app{ledger: s.ledger, engine: s.engine()}
	defer a.engine.Close()
	a.define()
	for _, j := range append([]job{poison}, healthy...) {
		_, err := a.flows[j.Flow].Start(t.Context(), a.engine, j, durable.RunID(j.ID))
		require.NoError(t, err)
	}

	crashes := 0
	for {
		p := s.start(underServe, func(o *orders) {
			o.DieAt, o.Linger = "in poison-0", true
			if crashes < 2 { // Two shared crashes make suspects of them all.
				o.HoldAt, o.Held = "in step-0", len(healthy)
			}
		})
		s.await("a crash or the end", func() bool { return p.gone() || s.ledger.has(blocked, poison.ID, "") && s.finished() })
		_ = p.input.Close() // It fails if the process has died.
		if !p.wait() {
			break
		}
		crashes++
		require.LessOrEqual(t, crashes, 5)
	}
	assert.Equal(t, 5, crashes)
	assert.Len(t, s.ledger.all(blocked), 1)
	assert.GreaterOrEqual(t, len(s.ledger.all(entered)), 3*len(healthy)+crashes, "every healthy run shares two crashes")
	run, err := a.engine.Get(t.Context(), poison.ID)
	require.NoError(t, err)
	assert.Equal(t, durable.StatusBlocked, run.Status)
	assert.ErrorIs(t, run.Err, durable.ErrBlocked)

	// Once the cause is gone, Retry is all that it takes.
	require.NoError(t, a.engine.Retry(t.Context(), poison.ID))
	s.orders.Jobs = append(healthy, poison)
	s.start(underServe).wait()
	s.judge()
}

// Any error that reaches a workflow or a client, a lock error included, breaks a rule.
func TestTwoHundredWorkflowsFromTwoProcesses(t *testing.T) {
	t.Parallel()
	jobs := mix(random(t), 200)
	if !*long {
		for i := range jobs {
			jobs[i] = job{ID: fmt.Sprint("job-", i), Flow: []string{"plain", "plain", "plain", "postings"}[i%4], Size: 2, Salt: 2 * i}
		}
	}
	s := newSite(t, nil, jobs...)
	var crew []*process
	for i, half := range slices.Collect(slices.Chunk(jobs, 100)) {
		crew = append(crew, s.start(modes[i], func(o *orders) { o.Jobs, o.Width, o.Linger, o.PauseAt = half, 100, true, "opened" }))
	}
	for _, p := range crew {
		s.await("both to open the file", func() bool { return p.told(paused) || p.gone() })
	}
	for _, p := range crew {
		p.resume()
	}
	s.await("the jobs", func() bool {
		return s.finished() || len(s.ledger.all(trouble)) > 0 || slices.ContainsFunc(crew, (*process).gone)
	})
	for _, p := range crew {
		_ = p.input.Close() // It fails if the process has ended.
		p.wait()
	}
	s.judge()
}

// On SQLite a frozen owner is alive, so its run waits for it.
func TestFrozenOwnerKeepsItsRun(t *testing.T) {
	t.Parallel()
	held := job{ID: "held", Flow: "plain", Size: 3}
	slow := job{ID: "slow", Flow: "retries", Size: 2} // It sleeps for over a second.
	s := newSite(t, blank(t), held, slow)
	owner := s.start(underRun, func(o *orders) { o.Jobs, o.PauseAt = []job{held}, "in step-1" })
	s.await("the step", func() bool { return owner.told(paused) })
	owner.signal(syscall.SIGSTOP)

	rivals := []*process{s.start(underRun), s.start(underServe)}
	s.await("the rivals' other job", func() bool { return s.ledger.has(finished, slow.ID, "") })
	owner.signal(syscall.SIGCONT)
	owner.resume()
	for _, p := range append(rivals, owner) {
		p.wait()
	}
	s.judge()
	assert.Len(t, slices.DeleteFunc(s.ledger.all(entered), func(e entry) bool { return e.Run != held.ID }), 1)
}
