// Package export writes a run's results, or its failures, as JSON Lines or CSV, for the
// command line and the dashboard. It holds a page of steps and one large result at a time.
// The fields and columns are kept for good.
package export

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
	"github.com/durable/durable/internal/fault"
)

// The formats. CSV is for a spreadsheet, and PlainCSV is the same table for a program.
const (
	JSONLines = "jsonl"
	CSV       = "csv"
	PlainCSV  = "plain-csv"
)

// Formats returns the names of the formats, the default first.
func Formats() []string { return []string{JSONLines, CSV, PlainCSV} }

// Request says what to export.
type Request struct {
	RunID string
	// Loop and Task, if set, leave out the steps outside that loop, and those of other tasks.
	Loop, Task string
	// Failed exports the failures instead of the results.
	Failed bool
	Format string
}

// Export is a request that has been checked.
type Export struct {
	Request
	engine *durable.Engine
	table  table
}

// Prepare finds what is wrong with a request before anything is written. For results as CSV,
// it reads them once to find the columns.
func Prepare(ctx context.Context, e *durable.Engine, req Request) (*Export, error) {
	if !slices.Contains(Formats(), req.Format) {
		return nil, fault.Invalid("durable: %.100q is not a format; use one of %s", req.Format, strings.Join(Formats(), ", "))
	}
	run, err := e.Get(ctx, req.RunID)
	if err != nil {
		return nil, err
	}
	x := &Export{Request: req, engine: e}
	if err := x.checkNames(ctx, run); err != nil {
		return nil, err
	}
	if x.Format == JSONLines || x.Failed {
		return x, nil
	}
	// A run that goes on may yet have a result that fits no column.
	x.table.whole = !run.Status.Finished()
	for s, err := range x.steps(ctx) {
		if err != nil {
			return nil, err
		}
		x.table.fit(s.Output)
	}
	return x, nil
}

// checkNames keeps a mistyped name from passing for a loop without failures.
func (x *Export) checkNames(ctx context.Context, run durable.Run) error {
	loops := view.Map(run.Progress, func(p durable.Progress) string { return p.Loop })
	if x.Task == "" && (x.Loop == "" || slices.Contains(loops, x.Loop)) {
		return nil
	}
	for s, err := range x.engine.Steps(ctx, x.RunID) {
		if err != nil || x.chooses(s) {
			return err
		}
	}
	what := "no step"
	if x.Task != "" {
		what += fmt.Sprintf(" of the task %.200q", x.Task)
	}
	if x.Loop != "" {
		what += fmt.Sprintf(" in a loop %.200q", x.Loop)
	}
	if x.Loop != "" && len(loops) > 0 {
		what += fmt.Sprintf("; its loops are %.200q", loops)
	}
	return fault.Describe(fmt.Sprintf("durable: run %q has %s", x.RunID, what), durable.ErrNotFound)
}

// chooses goes by the step's name, in which a loop is followed by "/key" or by "(hash)".
func (r *Request) chooses(s durable.StepRecord) bool {
	rest, inside := strings.CutPrefix(s.Name, r.Loop)
	return (r.Task == "" || s.Task == r.Task) && (r.Loop == "" || inside && strings.IndexAny(rest, "/(") == 0)
}

// bookkeeping holds the kinds of step whose results are the engine's own.
var bookkeeping = []string{"now", "uuid", "sleep", "send", "start", "race", "undo", "stop"}

// steps yields the steps to export, with their whole results.
func (x *Export) steps(ctx context.Context) iter.Seq2[durable.StepRecord, error] {
	status := durable.StepStatusCompleted
	if x.Failed {
		status = durable.StepStatusFailed
	}
	return func(yield func(durable.StepRecord, error) bool) {
		for s, err := range x.engine.FindSteps(ctx, x.RunID, durable.StepFilter{Statuses: []durable.StepStatus{status}}) {
			if err == nil && (!x.chooses(s) || !x.Failed && slices.Contains(bookkeeping, s.Kind)) {
				continue
			}
			if err == nil && !x.Failed && s.Output == nil && s.OutputSize > 0 {
				s.Output, err = x.engine.StepOutput(ctx, x.RunID, s.Seq)
			}
			if !yield(s, err) || err != nil {
				return
			}
		}
	}
}

// record is one line of an export. It has either Output or the fields after it.
type record struct {
	Step     view.ID         `json:"step"`
	Key      view.ID         `json:"key,omitempty"`
	Output   json.RawMessage `json:"output,omitempty"`
	Position int             `json:"position,omitempty"`
	Attempts int             `json:"attempts,omitempty"`
	Error    string          `json:"error,omitempty"`
}

func recordOf(s durable.StepRecord) record {
	r := record{Step: view.ID(s.Name), Key: view.ID(s.StepID)}
	if s.Status == durable.StepStatusCompleted {
		if r.Output = s.Output; len(r.Output) == 0 {
			r.Output = json.RawMessage("null")
		}
		return r
	}
	if r.Position = s.Position; s.Err != nil {
		r.Error = s.Err.Error()
	}
	if n := len(s.Attempts); n > 0 {
		r.Attempts = s.Attempts[n-1].Number
	}
	return r
}

// Summary is what was written.
type Summary struct {
	Rows int
	// LongCells counts the cells of a [CSV] that are too long for Excel.
	LongCells int
}

// Write writes the export in the order of the steps. After an error, w has a part of it.
func (x *Export) Write(ctx context.Context, w io.Writer) (sum Summary, _ error) {
	out := bufio.NewWriterSize(w, 64<<10)
	lines := json.NewEncoder(out)
	lines.SetEscapeHTML(false)
	write := func(r record) error { return lines.Encode(r) }
	rows := &csvWriter{out: out, spreadsheet: x.Format == CSV}
	switch {
	case x.Format == JSONLines:
	case x.Failed:
		rows.header(failureColumns)
		write = rows.failure
	default:
		rows.header(x.table.columns())
		write = func(r record) error { return rows.result(&x.table, r) }
	}
	for s, err := range x.steps(ctx) {
		if err == nil {
			err = write(recordOf(s))
		}
		if err != nil {
			return sum, err
		}
		sum.Rows++
	}
	sum.LongCells = rows.long
	return sum, out.Flush()
}
