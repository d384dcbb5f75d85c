package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// lookAround bounds a search that is only a courtesy: suggestions and completions.
const lookAround = 2 * time.Second

// getRun returns the run that an argument names, or an error that suggests others.
func getRun(ctx context.Context, e *durable.Engine, arg string) (durable.Run, error) {
	id := view.ParseID(arg)
	run, err := e.Get(ctx, id)
	if !errors.Is(err, durable.ErrNotFound) {
		return run, err
	}
	ctx, cancel := context.WithTimeout(ctx, lookAround)
	defer cancel()
	ids := func(f durable.Filter) []string {
		runs, _ := collect(e.Runs(ctx, f), f.Limit) // Whatever was found in time will do.
		return view.Map(runs, func(r durable.Run) string { return spell(r.ID) })
	}
	near := nearest(arg, ids(durable.Filter{Limit: 400}))
	if len(near) == 0 {
		near = ids(durable.Filter{IDPrefix: id, Limit: 3})
	}
	if len(near) == 0 && id != "" {
		near = ids(durable.Filter{Workflow: id, Limit: 3})
	}
	return run, exitf(exitNotFound, "no run has the ID %q%s", arg, didYouMean(near))
}

func didYouMean(names []string) string {
	if len(names) == 0 {
		return ""
	}
	quoted := view.Map(names[:min(len(names), 3)], func(s string) string { return fmt.Sprintf("%q", s) })
	return "\nDid you mean " + strings.Join(quoted, " or ") + "?"
}

// nearest returns the names that are fewest slips of the finger from what was typed,
// and two at most.
func nearest(typed string, names []string) []string {
	best := min(2, len(typed)/2)
	var near []string
	for _, name := range names {
		if len(name) > 256 || len(name) > len(typed)+best || len(typed) > len(name)+best {
			continue
		}
		switch d := editDistance(strings.ToLower(typed), strings.ToLower(name)); {
		case d < best:
			best, near = d, []string{name}
		case d == best:
			near = append(near, name)
		}
	}
	return near
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		above := slices.Clone(row)
		row[0] = i + 1
		for j := range len(b) {
			swap := above[j]
			if a[i] != b[j] {
				swap++
			}
			row[j+1] = min(swap, above[j+1]+1, row[j]+1)
		}
	}
	return row[len(b)]
}
