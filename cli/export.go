package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/export"
	"github.com/durable/durable/internal/addon/view"
)

func (p *program) exportCommand() *cobra.Command {
	var req export.Request
	var path string
	cmd := p.engineCommand(spec{
		use: "export ID [LOOP]", short: "Write a run's or a loop's results, or its failures, as JSON Lines or CSV",
		long: "There is a line for each step, in the order of the steps. Give a loop KeyBy to find its items\n" +
			"by key. In CSV, each field of a result has a column. The format csv is for a spreadsheet: text\n" +
			"that would be taken for a formula, or lose digits, gets an apostrophe first. plain-csv is the\n" +
			"same table unchanged, for a program.",
		example: "export crawl-docs\nexport crawl-docs fetch --out pages.csv\nexport crawl-docs --failed --format csv",
		min:     1, max: 2, complete: []completer{p.runIDs(), words()},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		run, err := getRun(ctx, e, args[0])
		if err != nil {
			return err
		}
		if req.RunID = run.ID; len(args) == 2 {
			if req.Loop = view.ParseID(args[1]); req.Loop == "" {
				return usagef("the name of the loop is empty; leave it out to export the whole run")
			}
		}
		if req.Format == "" && strings.EqualFold(filepath.Ext(path), ".csv") {
			req.Format = export.CSV
		}
		req.Format = cmp.Or(req.Format, export.JSONLines)
		if p.json && path == "" && req.Format != export.JSONLines {
			return usagef("--json and --format %s both say what to print; leave one out", req.Format)
		}
		if err := p.export(ctx, e, req, path); err != nil {
			return err
		}
		if !run.Status.Finished() {
			p.notef("The run is %s, so this is only what it has done so far.", run.Status)
		} else if run.FailedItems > 0 && !req.Failed {
			p.notef("%s of the run failed. To export the failures:\n  %s", plural(run.FailedItems, "item"), p.suggestOn("export", run.ID, flag{"--failed"}))
		}
		return nil
	})
	cmd.Flags().BoolVar(&req.Failed, "failed", false, "export the failed steps, with their errors, instead of the results")
	textFlag(cmd, &req.Task, "task", "only the steps of the task of this `name`")
	choiceFlag(cmd, &req.Format, "format", "by default jsonl, or csv if the name of --out ends so", export.Formats()...)
	cmd.Flags().Var(parsed{set: func(s string) error {
		if path = s; s == "" {
			return errors.New("it is empty")
		} else if s == "-" {
			path = ""
		}
		return nil
	}}, "out", "write to this new `file` instead of the standard output")
	return cmd
}

func (p *program) export(ctx context.Context, e *durable.Engine, req export.Request, path string) error {
	x, err := export.Prepare(ctx, e, req)
	if err != nil {
		return err
	}
	var sum export.Summary
	switch {
	case path != "":
		if sum, err = exportToFile(ctx, x, path); err == nil {
			err = p.result(map[string]any{"path": path, "rows": sum.Rows}, "Wrote %s to %s.", plural(sum.Rows, "row"), path)
		}
	case p.columns > 0:
		sum, err = x.Write(ctx, &terminalLines{w: p.out})
	default:
		sum, err = x.Write(ctx, p.out)
	}
	if sum.LongCells > 0 {
		p.notef("Warning: the export is whole, but Excel cannot show %s of over 32,767 characters.", plural(sum.LongCells, "cell"))
	}
	return err
}

// exportToFile leaves no file behind when it fails.
func exportToFile(ctx context.Context, x *export.Export, path string) (export.Summary, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if errors.Is(err, fs.ErrExist) {
		return export.Summary{}, exitf(exitConflict, "%q exists; remove it, or give --out a new name", path)
	} else if err != nil {
		return export.Summary{}, err
	}
	sum, err := x.Write(ctx, file)
	if err = cmp.Or(err, file.Close()); err != nil {
		_ = os.Remove(path)
	}
	return sum, err
}

// terminalLines makes whole lines safe to show.
type terminalLines struct {
	w       io.Writer
	pending []byte
}

func (t *terminalLines) Write(data []byte) (n int, err error) {
	end := bytes.LastIndexByte(data, '\n') + 1
	if end > 0 {
		_, err = io.WriteString(t.w, cleanLines(string(append(t.pending, data[:end]...))))
		t.pending = t.pending[:0]
	}
	t.pending = append(t.pending, data[end:]...)
	return len(data), err
}
