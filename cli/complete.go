package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

const maxCompletions = 100

// A completer returns candidates for the word being typed after args. A nil
// completer leaves the shell to complete file names.
type completer func(ctx context.Context, args []string, typed string) []string

func (s spec) completion(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	i := len(args)
	if s.max < 0 {
		i = min(i, len(s.complete)-1)
	}
	if i < 0 || i >= len(s.complete) {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return s.complete[i].completion(cmd, args, typed)
}

func (c completer) completion(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if c == nil {
		return nil, cobra.ShellCompDirectiveDefault
	}
	ctx, cancel := context.WithTimeout(cmd.Root().Context(), lookAround)
	defer cancel()
	var offered []string
	for _, word := range c(ctx, args, typed) {
		// A shell's completion script may expand what it is given, so stored text with
		// anything for it to expand is not offered.
		if strings.HasPrefix(word, typed) && clean(word) == word && !strings.ContainsAny(word, "$`\\\"'<>;|&") {
			offered = append(offered, word)
		}
	}
	return offered, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
}

func completeFlag(cmd *cobra.Command, name string, c completer) {
	_ = cmd.RegisterFlagCompletionFunc(name, c.completion) // It fails only for a flag that is not defined.
}

func words(list ...string) completer {
	return func(context.Context, []string, string) []string { return list }
}

// lookUp completes from the database. With any error, there is less to offer.
func lookUp[R, W any](ctx context.Context, p *program, read func(*durable.Engine) ([]R, error), word func(R) W) []W {
	var records []R
	_ = p.withEngine(ctx, func(e *durable.Engine) (err error) {
		records, err = read(e)
		return err
	})
	return view.Map(records, word)
}

// runIDs completes the IDs of the latest runs with one of the statuses, or with any.
func (p *program) runIDs(statuses ...durable.Status) completer {
	return func(ctx context.Context, _ []string, typed string) []string {
		return lookUp(ctx, p, func(e *durable.Engine) ([]durable.Run, error) {
			return collect(e.Runs(ctx, durable.Filter{IDPrefix: typed, Statuses: statuses, Limit: maxCompletions}), maxCompletions)
		}, func(r durable.Run) string { return spell(r.ID) })
	}
}

func statusesThat(finished bool) []durable.Status {
	var statuses []durable.Status
	for _, s := range durable.Statuses() {
		if s.Finished() == finished {
			statuses = append(statuses, s)
		}
	}
	return statuses
}

// latestSteps completes from the steps of the run that the first argument names.
func (p *program) latestSteps(wordsOf func(durable.StepRecord) []string, statuses ...durable.StepStatus) completer {
	return func(ctx context.Context, args []string, _ string) []string {
		if len(args) == 0 {
			return nil
		}
		return distinct(slices.Concat(lookUp(ctx, p, func(e *durable.Engine) ([]durable.StepRecord, error) {
			return collect(e.FindSteps(ctx, view.ParseID(args[0]), durable.StepFilter{Statuses: statuses, Reverse: true}), 10*maxCompletions)
		}, wordsOf)...))
	}
}

func stepName(s durable.StepRecord) []string { return []string{spell(s.Name)} }

func (p *program) queueNames(ctx context.Context, _ []string, _ string) []string {
	return lookUp(ctx, p, func(e *durable.Engine) ([]durable.QueueRecord, error) { return e.Queues(ctx) },
		func(q durable.QueueRecord) string { return q.Name })
}

func (p *program) scheduleNames(ctx context.Context, _ []string, _ string) []string {
	return lookUp(ctx, p, func(e *durable.Engine) ([]durable.ScheduleRecord, error) { return e.Schedules(ctx) },
		func(s durable.ScheduleRecord) string { return s.Name })
}

func (p *program) storedWorkflows(ctx context.Context, _ []string, _ string) []string {
	stored := lookUp(ctx, p, func(e *durable.Engine) ([]durable.Stat, error) { return e.Stats(ctx, durable.StatsFilter{}) },
		func(s durable.Stat) string { return s.Workflow })
	return distinct(append(stored, p.workflowNames()...))
}
