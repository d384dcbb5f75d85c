package admin

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/durable/durable"
)

// Counting reads an index entry for every run. Few runs are counted whenever they
// are asked for. A count of many is kept for a time in proportion to it, so that
// counting takes the same small share of a processor however many pages are open.
const (
	fewRuns    = 2_000
	keepPerRun = 30 * time.Microsecond
	keepAtMost = 5 * time.Minute

	// A page takes a count up to recent old while the next is made. It waits for
	// patience before it makes do with an older one, or none.
	recent   = time.Minute
	patience = 100 * time.Millisecond
	// countTimeout frees the next count from one that hangs on a lost connection.
	countTimeout = 2 * time.Minute
)

// tally is one count of runs. Its time is zero if there has not been one yet.
type tally struct {
	stats []durable.Stat
	at    time.Time
	runs  int
}

func (t *tally) few() bool { return !t.at.IsZero() && t.runs < fewRuns }

func (t *tally) fresh() bool {
	return t.runs >= fewRuns && time.Since(t.at) < min(time.Duration(t.runs)*keepPerRun, keepAtMost)
}

type statsFunc func(context.Context, durable.StatsFilter) ([]durable.Stat, error)

// counts counts unfinished runs apart from the rest, which keeps their numbers
// current beside a long history.
type counts struct{ all, unfinished counter }

func newCounts(stats statsFunc) *counts {
	return &counts{all: counter{stats: stats}, unfinished: counter{stats: stats, filter: durable.StatsFilter{Unfinished: true}}}
}

// get returns the counts of all runs. In a hurry, it makes do with old counts or none.
func (c *counts) get(ctx context.Context, hurry bool) (tally, error) {
	all, err := c.all.get(ctx, hurry)
	if err != nil || all.runs < fewRuns {
		return all, err
	}
	live, err := c.unfinished.get(ctx, hurry)
	if err != nil || live.at.Before(all.at) {
		return all, err
	}
	all.stats = slices.DeleteFunc(slices.Clone(all.stats), func(s durable.Stat) bool { return !s.Status.Finished() })
	all.stats = append(all.stats, live.stats...)
	return all, nil
}

type counter struct {
	stats  statsFunc
	filter durable.StatsFilter

	mu     sync.Mutex
	last   tally
	flight *flight
}

// flight is a count under way. It outlives a request that stops waiting for it.
type flight struct {
	began time.Time
	done  chan struct{}
	tally tally
	err   error
}

func (c *counter) get(ctx context.Context, hurry bool) (tally, error) {
	c.mu.Lock()
	last := c.last
	if !last.few() && !last.fresh() && c.flight == nil {
		c.flight = &flight{began: time.Now(), done: make(chan struct{})}
		go c.fly(context.WithoutCancel(ctx), c.flight)
	}
	f := c.flight
	c.mu.Unlock()

	var late <-chan time.Time
	switch {
	case last.few():
		return c.count(ctx)
	case last.fresh():
		return last, nil
	case hurry && time.Since(last.at) < recent:
		return last, nil
	case hurry:
		late = time.After(patience - time.Since(f.began))
	}
	select {
	case <-f.done:
		return f.tally, f.err
	case <-late:
		return last, nil
	case <-ctx.Done():
		return tally{}, ctx.Err()
	}
}

func (c *counter) fly(ctx context.Context, f *flight) {
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	f.tally, f.err = c.count(ctx)
	c.mu.Lock()
	c.flight = nil
	c.mu.Unlock()
	close(f.done)
}

func (c *counter) count(ctx context.Context) (t tally, err error) {
	t.at = time.Now()
	if t.stats, err = c.stats(ctx, c.filter); err != nil {
		return tally{}, err
	}
	for _, s := range t.stats {
		t.runs += s.Runs
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !t.at.Before(c.last.at) {
		c.last = t
	}
	return t, nil
}

// sum adds up the runs that match. An empty argument matches all.
func (t *tally) sum(workflow, queue string, statuses ...durable.Status) (n int) {
	for _, s := range t.stats {
		if (workflow == "" || s.Workflow == workflow) && (queue == "" || s.Queue == queue) &&
			(len(statuses) == 0 || slices.Contains(statuses, s.Status)) {
			n += s.Runs
		}
	}
	return n
}
