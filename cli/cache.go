package cli

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/durable/durable"
)

type cacheShape struct {
	Task    string `json:"task"`
	Version string `json:"version"`
	Entries int    `json:"entries"`
	Expired int    `json:"expired"`
	Bytes   int64  `json:"bytes"`
}

func (p *program) cacheCommand() *cobra.Command {
	cmd := p.engineCommand(spec{
		use: "cache", short: "Count the results that are kept across runs, or clear them",
	}, func(ctx context.Context, e *durable.Engine, _ []string) error {
		return listing[durable.CacheRecord, cacheShape]{
			header: []string{"TASK", "VERSION", "ENTRIES", "EXPIRED", "BYTES"},
			row: func(c durable.CacheRecord) []string {
				return []string{c.Task, c.Version, strconv.Itoa(c.Entries), number(c.Expired), strconv.FormatInt(c.Bytes, 10)}
			},
			shape: func(c durable.CacheRecord) cacheShape { return cacheShape(c) }, none: "The cache is empty.",
		}.print(p, each(e.CacheStats(ctx)))
	})
	cmd.AddCommand(p.clearCacheCommand())
	return cmd
}

func (p *program) clearCacheCommand() *cobra.Command {
	var all bool
	cmd := p.engineCommand(spec{
		use: "clear [TASK]", short: "Remove a task's results from the cache",
		long:    "Runs keep the results that they have. To remove only what has expired, use prune.",
		example: "cache clear geocode\ncache clear --all",
		max:     1, complete: []completer{words()},
	}, func(ctx context.Context, e *durable.Engine, args []string) error {
		task := append(args, "")[0]
		if all == (task != "") {
			return usagef("name a task, or give --all to clear the results of every task")
		}
		n, err := e.ClearCache(ctx, task)
		if err == nil && n == 0 && !all {
			return exitf(exitNotFound, "the cache has no result of a task %q. To list its tasks:\n  %s", task, p.suggest("cache", nil))
		}
		return p.counted(map[string]any{"cleared": n}, "Removed "+plural(n, "result"), err)
	})
	cmd.Flags().BoolVar(&all, "all", false, "remove the results of every task")
	return cmd
}
