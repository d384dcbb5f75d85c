package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/durable/durable/bench/internal/trial"
)

// The programs, each of which is a folder in systems and, but for the baseline, in minimal.
const (
	durableProgram     = "durable"
	dbosProgram        = "dbos"
	goWorkflowsProgram = "goworkflows"
	bareProgram        = "bare"
)

// system is a program with one choice of settings: a column of the results.
type system struct {
	name, program, variant string
	// sync is the level that a SQLite database must report.
	sync  string
	about string
}

const (
	dbosAbout = "a fixed ApplicationVersion, so that the binary is not hashed; SkipMigrations on an existing database; " +
		"queue and handles polled every 10 ms, not every second; 128 runs a worker, as in durable"
	bareAbout = "one prepared INSERT and commit a step through database/sql, into a table without an index"
)

var sqliteSystems = []system{
	{"durable", durableProgram, "", "FULL", "the defaults"},
	{"durable-normal", durableProgram, "normal", "NORMAL", "sqlite.SyncNormal()"},
	{"dbos", dbosProgram, "", "NORMAL", "its own pool of 8 connections, in WAL at NORMAL (from sqlite_pool.go; the pool is private); " + dbosAbout},
	{"dbos-tuned", dbosProgram, "tuned", "NORMAL", "as dbos, but given a pool of one connection, which spares it SQLite's busy waits"},
	{"go-workflows", goWorkflowsProgram, "", "NORMAL", "NORMAL in place of its default, FULL; the monoprocess backend, so no polling; " +
		"one poller of each kind; no history limit; every run cached; no migrations on an existing database; a run's end signalled, not polled for"},
	{"bare", bareProgram, "", "FULL", bareAbout},
	{"bare-normal", bareProgram, "normal", "NORMAL", "as bare"},
}

var slowSystems = []system{
	sqliteSystems[0], {"durable-within", durableProgram, "within", "FULL", "durable.SyncWithin(100ms)"}, sqliteSystems[2], sqliteSystems[3],
}

var postgresSystems = []system{
	{"durable", durableProgram, "", "", "the defaults"},
	{"dbos", dbosProgram, "", "", "its own pool of 20 connections; " + dbosAbout},
	{"dbos-tuned", dbosProgram, "tuned", "", "as dbos, with 64 connections"},
	{"bare", bareProgram, "", "", bareAbout},
}

// workload is something to measure, which fills one or more rows of the results.
type workload struct {
	name    string
	spec    trial.Spec
	workers int
	measure func(*lab, workload, system) ([]float64, error)
	rows    []row
	// once marks figures that do not vary with the round, nor with a program's settings.
	once bool
	// baseline marks a workload that the bare INSERT has a part in.
	baseline bool
	// goWorkflowsShare divides the size for go-workflows, which would take minutes.
	goWorkflowsShare int
	// strictShare does so for this library's defaults, and peerWidth replaces the peers' width.
	strictShare, peerWidth int
	// cannot says why a program is left out.
	cannot map[string]string
}

type row struct {
	title, unit string
	targets     []target
}

// higherIsBetter holds for rates. Everything else is a cost.
func (r row) higherIsBetter() bool { return strings.HasSuffix(r.unit, "/s") }

// target bounds our figure: from below for a rate, and from above for a cost.
type target struct {
	ours string
	// against lists the systems whose best figure the bound multiplies. Without any, it is absolute.
	against []string
	bound   float64
}

var eitherDBOS = []string{"dbos", "dbos-tuned"}

func overDBOS(bound float64) []target { return []target{{"durable", eitherDBOS, bound}} }

// overPlainDBOS is a target against DBOS as it comes.
func overPlainDBOS(ours string, bound float64) []target {
	return []target{{ours, []string{"dbos"}, bound}}
}

// slowPlan returns the workloads for a slow disk. A peer always has 64 steps at a time.
func slowPlan(shrink int) []workload {
	size := func(n int) int { return max(n/shrink, 2) }
	steps := func(n, width int) trial.Spec {
		return trial.Spec{Mode: trial.Direct, Runs: 1, Callers: 1, Job: trial.Job{Steps: size(n), Width: width}}
	}
	return []workload{
		{name: "narrow", spec: steps(20_000, 8), measure: stepRate, peerWidth: 64,
			rows: []row{{"Map, 8 at a time (the peers 64)", "steps/s", overPlainDBOS("durable", 6)}}},
		{name: "wide", spec: steps(20_000, 64), measure: stepRate,
			rows: []row{{"Map, 64 at a time", "steps/s", overPlainDBOS("durable", 20)}}},
		{name: "sequence", spec: steps(20_000, 1), measure: stepRate, strictShare: 50,
			rows: []row{{"steps in sequence", "steps/s", overPlainDBOS("durable-within", 4)}}},
		{name: "runs", spec: trial.Spec{Mode: trial.Direct, Runs: size(3200), Callers: 16, Job: trial.Job{Steps: 3, Width: 1}}, measure: runRate, strictShare: 4,
			rows: []row{{"three-step runs from 16 callers", "runs/s", overPlainDBOS("durable-within", 1.3)}}},
	}
}

// plan returns the workloads, with their sizes divided by shrink.
func plan(postgres bool, shrink int) []workload {
	size := func(n int) int { return max(n/shrink, 2) }
	steps := func(n, width, pad int) trial.Spec {
		return trial.Spec{Mode: trial.Direct, Runs: 1, Callers: 1, Job: trial.Job{Steps: size(n), Width: width, Pad: pad}}
	}
	runs := func(mode trial.Mode, n int) trial.Spec {
		return trial.Spec{Mode: mode, Runs: size(n), Callers: 16, Job: trial.Job{Steps: 3, Width: 1}}
	}
	titled := func(format string, n int) string { return fmt.Sprintf(format, figure(float64(size(n)))) }

	if postgres {
		all := []workload{
			{name: "sequence", spec: steps(3000, 1, 0), measure: stepRate, baseline: true,
				rows: []row{{titled("%s steps in sequence", 3000), "steps/s", overDBOS(1.5)}}},
			{name: "wide", spec: steps(6000, 64, 0), measure: stepRate,
				rows: []row{{titled("%s steps, 64 at a time", 6000), "steps/s", overDBOS(5)}}},
			{name: "runs", spec: runs(trial.Direct, 1000), measure: runRate,
				rows: []row{{titled("%s three-step runs from 16 callers", 1000), "runs/s", overDBOS(3)}}},
		}
		for _, n := range []int{1, 2, 4} {
			all = append(all, workload{name: "workers" + strconv.Itoa(n), spec: runs(trial.Produce, 1000), workers: n, measure: fleetRate,
				rows: []row{{titled("%s queued three-step runs, worker processes: ", 1000) + strconv.Itoa(n), "runs/s", nil}}})
		}
		return all
	}

	loose := steps(6400, 64, 0)
	loose.Job.Loose = true
	killed := trial.Spec{KillAt: size(20_000), Job: trial.Job{Steps: size(20_000) + 10, Width: 1}}
	return []workload{
		{name: "sequence", spec: steps(10_000, 1, 0), measure: stepCosts, baseline: true, goWorkflowsShare: 10, rows: []row{
			{titled("%s steps in sequence", 10_000), "steps/s", []target{{"durable-normal", eitherDBOS, 3.5}, {"durable", []string{"bare"}, 0.85}}},
			{"disk for a step in sequence", "bytes", nil},
			{"written to the disk for a step in sequence", "bytes", nil},
			{"allocations for a step in sequence", "allocations", nil},
		}},
		{name: "wide", spec: steps(6400, 64, 0), measure: stepRate, goWorkflowsShare: 10,
			rows: []row{{titled("%s steps, 64 at a time", 6400), "steps/s", overPlainDBOS("durable", 35)}}},
		{name: "goroutines", spec: loose, measure: stepRate, goWorkflowsShare: 10,
			rows: []row{{titled("%s steps from 64 goroutines", 6400), "steps/s", overPlainDBOS("durable", 25)}}},
		{name: "runs", spec: runs(trial.Direct, 1600), measure: runRate, goWorkflowsShare: 10,
			rows: []row{{titled("%s three-step runs from 16 callers", 1600), "runs/s", overPlainDBOS("durable", 8)}}},
		{name: "queue", spec: runs(trial.Queued, 800), measure: runRate, goWorkflowsShare: 5,
			rows: []row{{titled("%s three-step runs through Start and Serve", 800), "runs/s", nil}}},
		{name: "large", spec: steps(200, 1, 100_000), measure: stepRate, baseline: true,
			rows: []row{{titled("%s steps in sequence with 100 KB results", 200), "steps/s", []target{{"durable", []string{"bare"}, 0.75}}}}},
		{name: "resume", spec: killed, measure: resumeTime,
			rows: []row{{titled("process start to first live step, after a kill at step %s", 20_000), "ms", overPlainDBOS("durable", 0.083)}},
			cannot: map[string]string{goWorkflowsProgram: "the step waits for the killed worker's lock to lapse, " +
				"so the figure would be ActivityLockTimeout, which is 2 minutes by default"}},
		{name: "open", spec: trial.Spec{Mode: trial.Reopen, Runs: size(21), Job: trial.Job{Steps: 1, Width: 1}}, measure: openTime, baseline: true,
			rows: []row{{"open an existing file and run one step", "ms", overDBOS(1)}}},
		{name: "size", measure: binarySize, once: true, rows: []row{
			{"a minimal program (CGO_ENABLED=0 go build -trimpath)", "MB", []target{{"durable", nil, 13.5}}},
			{`the same with -ldflags="-s -w"`, "MB", nil},
		}},
	}
}

// takes reports whether the system has a part in the workload.
func (w workload) takes(s system) bool {
	return w.cannot[s.program] == "" && (w.baseline || s.program != bareProgram) && (!w.once || s.variant == "")
}

// sized returns the workload at the system's size.
func (w workload) sized(s system) workload {
	if w.peerWidth > 0 && s.program != durableProgram {
		w.spec.Job.Width = w.peerWidth
	}
	switch share := map[string]int{"go-workflows": w.goWorkflowsShare, "durable": w.strictShare}[s.name]; {
	case share == 0:
	case w.spec.Runs > 1:
		w.spec.Runs = max(w.spec.Runs/share, 2)
	default:
		w.spec.Job.Steps = max(w.spec.Job.Steps/share, 2)
	}
	return w
}
