package main

import (
	"fmt"
	"slices"

	"github.com/durable/durable/bench/internal/trial"
)

// report is what was chosen, and what has been measured.
type report struct {
	postgres  bool
	rounds    int
	shrink    int
	workloads []workload
	systems   []system

	machine  []string
	settings map[string]string
	cells    map[[2]string]*cell
	// failures are this library's.
	failures, peerFailures []error
}

// cell is one system's figures for one workload.
type cell struct {
	// rows has each row's figure of each round.
	rows   [][]float64
	failed bool
}

func newReport(c config) (_ *report, err error) {
	if c.rounds < 1 {
		return nil, fmt.Errorf("-rounds is %d; give 1 or more", c.rounds)
	}
	r := &report{
		postgres: c.postgres, rounds: c.rounds, shrink: c.shrink, systems: sqliteSystems,
		settings: map[string]string{}, cells: map[[2]string]*cell{},
	}
	workloads := plan(c.postgres, c.shrink)
	switch {
	case c.slow < 0, c.slow > 0 && c.postgres:
		return nil, fmt.Errorf("-slow is %v; give a time such as 10ms, and not with -postgres", c.slow)
	case c.postgres:
		r.systems = postgresSystems
	case c.slow > 0:
		r.systems, workloads = slowSystems, slowPlan(c.shrink)
	}
	if r.systems, err = choose(r.systems, c.systems); err != nil {
		return nil, fmt.Errorf("-systems: %w", err)
	}
	if r.workloads, err = choose(workloads, c.workloads); err != nil {
		return nil, fmt.Errorf("-workloads: %w", err)
	}
	return r, nil
}

func (r *report) cell(w workload, system string) *cell {
	key := [2]string{w.name, system}
	if r.cells[key] == nil {
		r.cells[key] = &cell{rows: make([][]float64, len(w.rows))}
	}
	return r.cells[key]
}

// add takes a measurement. One failure voids the cell.
func (r *report) add(w workload, s system, figures []float64, err error) {
	c := r.cell(w, s.name)
	if err != nil {
		c.failed, c.rows = true, make([][]float64, len(w.rows))
		if err = fmt.Errorf("%s on %s: %w", w.name, s.name, err); s.program == durableProgram {
			r.failures = append(r.failures, err)
		} else {
			r.peerFailures = append(r.peerFailures, err)
		}
		return
	}
	for i, f := range figures {
		c.rows[i] = append(c.rows[i], f)
	}
}

func (r *report) median(w workload, row int, system string) (float64, bool) {
	figures := r.cell(w, system).rows[row]
	if len(figures) == 0 {
		return 0, false
	}
	return trial.Median(figures), true
}

// spread returns the range of a cell's rounds as a fraction of their median.
func spread(figures []float64) float64 {
	if median := trial.Median(figures); median > 0 {
		return (slices.Max(figures) - slices.Min(figures)) / median
	}
	return 0
}

// verdict is how a target fared.
type verdict struct {
	// value is the ratio to the best rival or, without rivals, our figure.
	value float64
	// ratios has our figure over each rival's.
	ratios []float64
	holds  bool
}

// judge gives no verdict unless every system of the target was measured.
func (r *report) judge(w workload, row int, t target) (v verdict, ok bool) {
	if v.value, ok = r.median(w, row, t.ours); !ok {
		return v, false
	}
	for _, rival := range t.against {
		theirs, ok := r.median(w, row, rival)
		if !ok {
			return v, false
		}
		v.ratios = append(v.ratios, v.value/theirs)
	}
	higher := w.rows[row].higherIsBetter()
	switch {
	case len(v.ratios) == 0:
	case higher:
		v.value = slices.Min(v.ratios)
	default:
		v.value = slices.Max(v.ratios)
	}
	v.holds = higher && v.value >= t.bound || !higher && v.value <= t.bound
	return v, true
}
