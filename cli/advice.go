package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// advice is something to do about a run. It has no command if that is another program's.
type advice struct {
	Why     string `json:"why"`
	Command string `json:"command,omitempty"`
}

func adviceText(all []advice) string {
	var lines []string
	for _, a := range all {
		if a.Command == "" {
			lines = append(lines, clean(a.Why)+".")
		} else {
			lines = append(lines, clean(a.Why)+":", "  "+a.Command)
		}
	}
	return strings.Join(lines, "\n")
}

// advise returns what would move a run on.
func (p *program) advise(r *report) []advice {
	var next []advice
	if r.Status != durable.StatusCompleted {
		for _, s := range r.failed.records[:min(len(r.failed.records), shownInFull)] {
			if s.Run != "" {
				next = append(next, advice{"To see why the run that it awaited failed", p.suggestOn("show", s.Run)})
			}
		}
	}
	if !r.Status.Finished() {
		next = append(next, p.adviseOnWaits(r)...)
	}
	if len(r.Stale) > 0 && r.Status.Finished() {
		step := spell(r.Stale[0])
		next = append(next, advice{fmt.Sprintf("If step %q uses the results of the loop, to run it and the later steps again", step), p.suggest("rewind", []string{spell(r.ID), step})})
	}
	restart := p.suggestOn("rewind", r.ID, flag{"--to-start"})
	retry := p.suggestOn("retry", r.ID)
	decisions := p.adviseOnUnknown(r)
	switch r.Status {
	case durable.StatusFailed, durable.StatusCompensationFailed:
		switch {
		case len(decisions) > 0:
			return append(next, decisions...)
		case r.Status == durable.StatusCompensationFailed:
			return append(next, p.again("Once the cause is fixed, to retry the undo tasks that failed", r.Run)...)
		case len(r.failed.records) > 0:
			return append(next, p.again("Once the cause is fixed, to retry what failed and keep the finished steps", r.Run)...)
		default:
			return append(next, p.again("Once the cause is fixed, to go on from the last finished step", r.Run)...)
		}
	case durable.StatusBlocked:
		return append(next, p.adviseOnBlock(r, decisions, restart)...)
	case durable.StatusCancelled, durable.StatusCompensated:
		return append(next, advice{"To run it again from the start", restart})
	case durable.StatusCompleted:
		if r.FailedItems > 0 && len(decisions) == 0 {
			next = append(next, advice{"To retry its " + plural(r.FailedItems, "failed item"), retry})
		}
		return append(next, decisions...)
	case durable.StatusInterrupted, durable.StatusPending:
		if !r.Due.After(time.Now()) {
			next = append(next, p.execute(r.Run))
		}
	}
	return next
}

func (p *program) adviseOnBlock(r *report, decisions []advice, restart string) []advice {
	var next []advice
	switch {
	case view.OfRun(r.Run).MissesUndos():
		skip := advice{"Or, once you have undone them yourself, to go on without them", p.suggestOn("retry", r.ID, flag{"--skip-missing-undos"})}
		return append(p.again("With the code and the data that registered the undo tasks, to go on", r.Run), skip)
	case len(decisions) > 0 && errors.Is(r.Err, durable.ErrUnknownOutcome):
		next = decisions
	default:
		next = append(p.again("Once the code is fixed, to go on from the last finished step", r.Run),
			advice{"Or to drop its checkpoints, so that every step runs again", restart})
	}
	if len(r.owed.records) > 0 {
		next = append(next, advice{"Or to give it up and have its undo tasks run", p.suggestOn("cancel", r.ID)})
	}
	return next
}

// again is how to retry a run: in one command if this program has its code.
func (p *program) again(why string, r durable.Run) []advice {
	if _, err := p.workflow(r.Workflow); err == nil {
		return []advice{{why, p.suggestOn("resume", r.ID)}}
	}
	return []advice{{why, p.suggestOn("retry", r.ID)}, p.execute(r)}
}

// execute is how a run that is due gets executed.
func (p *program) execute(r durable.Run) advice {
	here, elsewhere := "A worker will take it up. To execute it here", "A worker will take it up. If there is none, run its program again"
	if p.noWorkers {
		here, elsewhere = "To execute it", "To execute it, run its program again"
	}
	if _, err := p.workflow(r.Workflow); err == nil {
		return advice{here, p.suggestOn("resume", r.ID)}
	}
	return advice{Why: elsewhere}
}

func (p *program) adviseOnUnknown(r *report) []advice {
	i := slices.IndexFunc(r.failed.records, func(s durable.StepRecord) bool {
		return s.Run == "" && errors.Is(s.Err, durable.ErrUnknownOutcome) // A child's is decided on the child.
	})
	if i < 0 {
		return nil
	}
	step := spell(r.failed.records[i].Name)
	return []advice{
		{
			fmt.Sprintf("Find out whether step %q had its effect. If it did (--output gives it a result)", step),
			p.suggestOn("retry", r.ID, flag{"--assume-done", step}),
		},
		{"If no step with an unknown outcome did, to run them again", p.suggestOn("retry", r.ID, flag{"--unknown"})},
	}
}

func (p *program) adviseOnWaits(r *report) []advice {
	var next []advice
	for _, q := range r.prompts {
		why := fmt.Sprintf("To answer %q", clip(q.Question, widestNote))
		if len(q.Choices) > 0 {
			why += " with " + clip(strings.Join(q.Choices, " or "), widestNote)
		}
		next = append(next, advice{why, p.suggest("answer", []string{spell(r.ID), spell(q.Step), "ANSWER"})})
	}
	for _, s := range r.open.records {
		switch {
		case s.Status != durable.StepStatusWaiting:
		case s.Kind == "signal":
			for _, name := range signalsOf(s) {
				next = append(next, advice{fmt.Sprintf("To send the signal %q", name), p.suggest("signal", []string{spell(r.ID), name, "JSON"})})
			}
		case s.Run != "":
			next = append(next, advice{"To see the run that it awaits", p.suggestOn("show", s.Run)})
		}
	}
	return next
}

// signalsOf returns the signals that a step waits for. A wait for several is named
// after them all.
func signalsOf(s durable.StepRecord) []string {
	if s.Kind != "signal" {
		return nil
	}
	for _, joint := range []string{" or ", " and "} {
		if names := strings.Split(s.Task, joint); len(names) > 1 && slices.IsSorted(names) {
			return names
		}
	}
	return []string{s.Task}
}
