package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

const (
	// shownOfEach bounds each section of a report, whatever the size of the run.
	shownOfEach = 10
	// shownInFull is how many failed steps have their attempts listed.
	shownInFull = 3
	shownLogs   = 5
	shownLines  = 30
	shownValue  = 400
)

func (p *program) showCommand() *cobra.Command {
	latest := shownOfEach
	cmd := p.engineCommand(spec{
		use: "show ID [STEP]", short: "Show a run: what went wrong or what it waits for, and what to do",
		long:    "With a step's name or number, show that step in full, with its attempts, logs and result.",
		example: "show crawl-docs\nshow crawl-docs 17\nshow crawl-docs --json",
		min:     1, max: 2, complete: []completer{p.runIDs(), p.latestSteps(stepName)},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		run, err := getRun(ctx, e, args[0])
		if err != nil {
			return err
		}
		if len(args) == 2 {
			return p.showStep(ctx, e, run.ID, args[1])
		}
		r, err := survey(ctx, e, run, latest)
		if err != nil {
			return err
		}
		if p.json {
			return p.printJSON(r.shape(p.advise(r)))
		}
		p.printReport(r)
		return nil
	})
	countFlag(cmd, &latest, "steps", "list this `number` of the latest steps")
	return cmd
}

// sample is the start of a list that may be of any length.
type sample[R any] struct {
	records []R
	more    bool
}

func sampleOf[R any](records iter.Seq2[R, error], limit int) (sample[R], error) {
	all, err := collect(records, limit+1)
	return sample[R]{all[:min(len(all), limit)], len(all) > limit}, err
}

// report is what there is to say about a run. Every part is read through an index
// and bounded, so it is quick for a run of any size.
type report struct {
	durable.Run
	// latest is in order, and the others are latest first.
	failed, open, owed, latest sample[durable.StepRecord]
	children                   sample[durable.Run]
	prompts                    []durable.Prompt
	causes                     sample[view.Cause]
	// uncounted means that the causes are those of only the first failures.
	uncounted bool
}

func survey(ctx context.Context, e *durable.Engine, run durable.Run, latest int) (*report, error) {
	r := &report{Run: run}
	var errs [7]error
	steps := func(limit int, statuses ...durable.StepStatus) (sample[durable.StepRecord], error) {
		return sampleOf(e.FindSteps(ctx, run.ID, durable.StepFilter{Statuses: statuses, Reverse: true}), limit)
	}
	r.failed, errs[0] = steps(shownOfEach, durable.StepStatusFailed)
	r.open, errs[1] = steps(shownOfEach, durable.StepStatusRetrying, durable.StepStatusWaiting, durable.StepStatusAsking,
		durable.StepStatusStarted, durable.StepStatusReopened)
	r.latest, errs[2] = steps(latest)
	slices.Reverse(r.latest.records)
	r.children, errs[3] = sampleOf(e.Runs(ctx, durable.Filter{Parent: run.ID, Limit: shownOfEach + 1}), shownOfEach)
	if r.prompts, errs[4] = collect(e.Prompts(ctx, run.ID), shownOfEach); errors.Is(errs[4], errors.ErrUnsupported) {
		errs[4] = nil // A store without prompts has none open.
	}
	if run.Status != durable.StatusCompleted {
		r.owed, errs[5] = steps(shownOfEach, durable.StepStatusOwed)
	}
	if len(r.failed.records) > 0 {
		var all []view.Cause
		all, r.uncounted, errs[6] = view.Causes(ctx, e, run.ID)
		r.causes = sample[view.Cause]{all[:min(len(all), shownOfEach)], len(all) > shownOfEach}
	}
	return r, cmp.Or(errs[:]...)
}

type reportShape struct {
	view.Run
	FailedSteps []view.Step   `json:"failed_steps"`
	Causes      []view.Cause  `json:"causes,omitempty"`
	OpenSteps   []view.Step   `json:"open_steps"`
	OwedUndos   []view.Step   `json:"owed_undos"`
	LatestSteps []view.Step   `json:"latest_steps"`
	Children    []view.Run    `json:"children"`
	Prompts     []view.Prompt `json:"prompts"`
	// Truncated names the lists that have more than is here.
	Truncated []string `json:"truncated,omitempty"`
	Next      []advice `json:"next"`
}

func (r *report) shape(next []advice) reportShape {
	s := reportShape{
		Run: view.OfRun(r.Run), FailedSteps: view.Map(r.failed.records, view.OfStep), OpenSteps: view.Map(r.open.records, view.OfStep),
		LatestSteps: view.Map(r.latest.records, view.OfStep), Children: view.Map(r.children.records, view.OfRun),
		OwedUndos: view.Map(r.owed.records, view.OfStep), Prompts: view.Map(r.prompts, view.OfPrompt), Next: append([]advice{}, next...),
		Causes: r.causes.records,
	}
	for name, more := range map[string]bool{
		"failed_steps": r.failed.more, "open_steps": r.open.more, "latest_steps": r.latest.more, "children": r.children.more,
		"owed_undos": r.owed.more, "causes": r.causes.more || r.uncounted,
	} {
		if more {
			s.Truncated = append(s.Truncated, name)
		}
	}
	slices.Sort(s.Truncated)
	return s
}

// printReport ends with the cause and the fix, which is what stays on the screen.
func (p *program) printReport(r *report) {
	p.printFields(r.Run)
	if len(r.children.records) > 0 {
		p.section("Children", r.children.more, p.suggest("runs", nil, flag{"--parent", spell(r.ID)}))
		printRows(p, runHeader, r.children.records, runRow)
	}
	if len(r.latest.records) > 0 {
		p.section("Steps", r.latest.more, p.suggestOn("steps", r.ID))
		printRows(p, stepHeader, r.latest.records, stepRow)
	}
	if len(r.open.records) > 0 && !r.Status.Finished() {
		p.section("Waiting for", r.open.more, p.suggestOn("steps", r.ID, flag{"--status", "retrying,waiting,asking,started,reopened"}))
		for _, s := range r.open.records {
			p.printf("  %s\n", clean(clip(spell(s.Name)+": "+stepNote(s), shownValue)))
		}
	}
	if len(r.owed.records) > 0 {
		p.section("Undo tasks that it owes", r.owed.more, p.suggestOn("steps", r.ID, flag{"--status", "owed"}))
		for _, s := range r.owed.records {
			p.printf("  %s\n", clean(clip(spell(s.Name), shownValue)))
		}
	}
	if failed := r.failed.records; len(failed) > 0 {
		p.section("Failed steps", r.failed.more || len(failed) > shownInFull, p.suggestOn("steps", r.ID, flag{"--status", "failed"}))
		for _, s := range failed[:min(len(failed), shownInFull)] {
			name := spell(s.Name)
			if s.Position > 0 && s.StepID == "" {
				name += fmt.Sprintf(", item %d", s.Position)
			}
			p.printf("  %s\n", clean(name))
			p.printAttempts(s.Attempts, "    ", false)
		}
		if len(failed) > shownInFull {
			p.printCauses(r)
		}
	}
	if r.Err != nil {
		lines := strings.Split(strings.TrimSpace(ownFrames(runError(r.ID, r.Err))), "\n")
		if len(lines) > shownLines {
			lines = append(lines[:shownLines], "... (--json has the rest)")
		}
		p.printf("\nError:\n%s\n", indented(strings.Join(lines, "\n"), "  "))
	}
	if next := p.advise(r); len(next) > 0 {
		p.printf("\n%s\n", adviceText(next))
	}
}

func (p *program) printCauses(r *report) {
	title := "Failures by cause"
	if r.uncounted {
		title += fmt.Sprintf(", among the first %d", view.CausesRead)
	}
	if r.causes.more {
		title += " (the commonest; for all: " + p.suggestOn("export", r.ID, flag{"--failed"}) + ")"
	}
	p.section(title, false, "")
	for _, c := range r.causes.records {
		p.printf("  %s  %s\n", clean(clip(c.Task, widestNote)), clean(c.String()))
	}
}

func (p *program) printFields(r durable.Run) {
	p.field("Run", spell(r.ID))
	p.field("Workflow", r.Workflow)
	p.field("Status", string(r.Status))
	p.field("Parent", spell(r.Parent))
	p.field("Queue", r.Queue)
	p.field("Queue key", spell(r.QueueKey))
	p.field("Priority", number(r.Priority))
	p.field("Schedule", r.Schedule)
	p.field("Tick", clockTime(r.Tick))
	p.field("Created", moment(r.Created))
	if r.Status.Finished() {
		p.field("Finished", moment(r.Finished)+", after "+took(r))
	} else {
		p.field("Due", moment(r.Due))
		p.field("Deadline", moment(r.Deadline))
	}
	p.field("Cancel", r.CancelReason)
	p.field("Crashes", number(r.Crashes))
	p.field("Input", brief(r.Input))
	p.field("Output", brief(r.Output))
	for _, l := range r.Progress[max(len(r.Progress)-shownOfEach, 0):] {
		p.field("Loop", loopNote(l))
	}
	for _, name := range r.Stale {
		p.field("Stale", spell(name)+" was replayed after a retry changed the results of a loop before it")
	}
}

func brief(value json.RawMessage) string {
	text := string(value[:min(len(value), 8*shownValue)])
	if short := clip(text, shownValue); short != text {
		return fmt.Sprintf("%s (%d bytes; --json has them all)", short, len(value))
	}
	return text
}

func (p *program) field(name, value string) {
	if value != "" {
		p.printf("%-11s%s\n", name+":", clean(value))
	}
}

func (p *program) section(title string, more bool, all string) {
	if more {
		title += " (the latest; for all: " + all + ")"
	}
	p.printf("\n%s:\n", title)
}

func printRows[R any](p *program, header []string, records []R, row func(R) []string) {
	t := p.table(header...)
	t.indent = "  "
	for _, r := range records {
		t.add(row(r)...)
	}
	t.flush()
}

// indented sets untrusted lines in from the margin, so none can pass for a heading.
func indented(text, indent string) string {
	return indent + strings.ReplaceAll(cleanLines(strings.TrimRight(text, "\r\n")), "\n", "\n"+indent)
}

// printAttempts lists attempts: in full, or the first and the latest with the last of its log.
func (p *program) printAttempts(attempts []durable.Attempt, indent string, full bool) {
	for i, a := range attempts {
		if left := len(attempts) - i; !full && i > 0 && left > shownInFull {
			if i == 1 {
				p.printf("%s...\n", indent)
			}
			continue
		}
		outcome, logs := cmp.Or(a.Error, "succeeded"), a.Logs
		if !full {
			outcome, logs = clip(firstLine(outcome), widestNote), logs[max(len(logs)-shownLogs, 0):]
		}
		head := fmt.Sprintf("attempt %d at %s, %s: ", a.Number, clockTime(a.Started), view.Span(a.Duration))
		p.printf("%s%s%s\n", indent, head, strings.TrimLeft(indented(outcome, indent+"  "), " "))
		if full || i == len(attempts)-1 {
			for _, line := range logs {
				p.printf("%s  | %s\n", indent, clean(line))
			}
		}
	}
}
