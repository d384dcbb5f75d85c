package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// absent is a cell with nothing measured.
const absent = "-"

func (r *report) print(out io.Writer) {
	title := "SQLite"
	if r.postgres {
		title = "PostgreSQL"
	}
	fmt.Fprintf(out, "## %s\n\n- %s\n", title, strings.Join(r.machine, "\n- "))
	fmt.Fprintf(out, "- Rounds: %d, interleaved. A figure is their median; after it is half their range, where that is 5%% or more.\n", r.rounds)
	if r.shrink > 1 {
		fmt.Fprintf(out, "- Sizes are 1/%d of those that the targets are set for.\n", r.shrink)
	}
	table(out, "Medians", r.medians())
	if notes := r.notes(); len(notes) > 0 {
		fmt.Fprintf(out, "\n- %s\n", strings.Join(notes, "\n- "))
	}
	table(out, "Ratios: durable's figure over the other's", r.ratios())
	table(out, "Targets", r.targets())
	table(out, "Settings", r.systemSettings())
}

func (r *report) medians() [][]string {
	lines := [][]string{{"Workload", "Unit"}}
	for _, s := range r.systems {
		lines[0] = append(lines[0], strings.TrimSuffix(s.name+" ("+s.sync+")", " ()"))
	}
	for _, w := range r.workloads {
		for i, row := range w.rows {
			line := []string{row.title, row.unit}
			for _, s := range r.systems {
				text, c := absent, r.cell(w, s.name)
				if median, ok := r.median(w, i, s.name); ok {
					text = figure(median)
					if half := 50 * spread(c.rows[i]); half >= 5 {
						text += fmt.Sprintf(" ±%.0f%%", half)
					}
				} else if c.failed {
					text = "failed"
				}
				line = append(line, text)
			}
			lines = append(lines, line)
		}
	}
	return lines
}

// notes says where a system was left out or given less to do.
func (r *report) notes() (notes []string) {
	for _, failure := range r.peerFailures {
		first, _, _ := strings.Cut(failure.Error(), "\n")
		notes = append(notes, fmt.Sprintf("A peer failed: %.300s", first))
	}
	for _, s := range r.systems {
		var smaller []string
		for _, w := range r.workloads {
			switch theirs := w.sized(s).spec; {
			case w.cannot[s.program] != "":
				notes = append(notes, fmt.Sprintf("%s is left out of %q: %s.", s.name, w.rows[0].title, w.cannot[s.program]))
			case theirs.Runs*theirs.Job.Steps != w.spec.Runs*w.spec.Job.Steps:
				smaller = append(smaller, fmt.Sprintf("%s for %q", figure(float64(theirs.Runs*theirs.Job.Steps))+" steps", w.rows[0].title))
			}
		}
		if smaller != nil {
			notes = append(notes, s.name+" does less, so as to finish in time: "+strings.Join(smaller, "; ")+".")
		}
	}
	return notes
}

func (r *report) ratios() [][]string {
	others := slices.DeleteFunc(slices.Clone(r.systems), func(s system) bool { return s.program == durableProgram })
	lines := [][]string{{"Workload", "Better is", "Ours"}}
	for _, s := range others {
		lines[0] = append(lines[0], s.name)
	}
	for _, w := range r.workloads {
		for i, row := range w.rows {
			better := "lower"
			if row.higherIsBetter() {
				better = "higher"
			}
			for _, s := range r.systems {
				ours, ok := r.median(w, i, s.name)
				if !ok || s.program != durableProgram || len(others) == 0 {
					continue
				}
				line := []string{row.title, better, s.name}
				for _, other := range others {
					text := absent
					if theirs, _ := r.median(w, i, other.name); theirs > 0 {
						text = figure(ours / theirs)
					}
					line = append(line, text)
				}
				lines = append(lines, line)
			}
		}
	}
	return lines
}

func (r *report) targets() [][]string {
	lines := [][]string{{"Workload", "Ours", "Target", "Measured", "Holds"}}
	for _, w := range r.workloads {
		for i, row := range w.rows {
			for _, t := range row.targets {
				goal, unit := "at most ", " "+row.unit
				if row.higherIsBetter() {
					goal = "at least "
				}
				if len(t.against) > 0 {
					unit = " × " + t.against[0]
				}
				measured, holds := absent, "not measured"
				if v, ok := r.judge(w, i, t); ok {
					measured, holds = v.describe(t, unit), "**no**"
					if v.holds {
						holds = "yes"
					}
				}
				lines = append(lines, []string{row.title, t.ours, fmt.Sprint(goal, t.bound, unit), measured, holds})
			}
		}
	}
	return lines
}

func (v verdict) describe(t target, unit string) string {
	if len(v.ratios) == 0 {
		return figure(v.value) + unit
	}
	parts := make([]string, len(v.ratios))
	for i, ratio := range v.ratios {
		parts[i] = figure(ratio) + " × " + t.against[i]
	}
	return strings.Join(parts, ", ")
}

func (r *report) systemSettings() [][]string {
	lines := [][]string{{"System", "The database reports", "Settings"}}
	for _, s := range r.systems {
		lines = append(lines, []string{s.name, cmp.Or(r.settings[s.name], absent), s.about})
	}
	return lines
}

// table prints lines under their first, unless there is no other.
func table(out io.Writer, title string, lines [][]string) {
	if len(lines) < 2 {
		return
	}
	fmt.Fprintf(out, "\n### %s\n\n", title)
	for i, line := range lines {
		fmt.Fprintf(out, "| %s |\n", strings.Join(line, " | "))
		if i == 0 {
			fmt.Fprintf(out, "|%s\n", strings.Repeat("---|", len(line)))
		}
	}
}

// figure has three significant digits, or every digit before the point.
func figure(f float64) string {
	if f >= 100 {
		return humanize.Comma(int64(f + 0.5))
	}
	return strconv.FormatFloat(f, 'g', 3, 64)
}
