package cli_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

type row struct{ N int }

// batch runs a loop over n rows, of which all but the first two fail, in the folder's database.
func (f *folder) batch(id string, n int) {
	e, err := durable.Open(f.path("durable.db"), durable.Logger(nil), durable.SyncWithin(time.Second))
	require.NoError(f, err)
	defer e.Close()
	send := durable.NewTask("send", func(_ context.Context, r row) (int, error) {
		switch r.N {
		case 1, 2:
			return r.N, nil
		case 4:
			return 0, durable.Permanent(fmt.Errorf("no such \x1b[2Jstreet"))
		default:
			return 0, durable.Permanent(fmt.Errorf("GET /rows/%d: 401 Unauthorized", r.N))
		}
	}, durable.Cache("v1", 0))
	rows := make([]row, n)
	for i := range rows {
		rows[i].N = i + 1
	}
	_, err = durable.NewWorkflow("batch", func(ctx context.Context, _ struct{}) ([]int, error) {
		return send.Map(ctx, rows, durable.KeepGoing())
	}).Run(f.Context(), e, struct{}{}, durable.RunID(id))
	require.ErrorAs(f, err, new(*durable.LoopError))
}

func TestShowGroupsFailuresAndGivesPositions(t *testing.T) {
	f := newFolder(t)
	f.batch("monday", 1203)
	shown := f.ok("durable show monday")
	assert.Contains(t, shown, "Failures by cause:\n  send  1,200: GET …: 401 Unauthorized, such as items 3, 5, 6\n  send  1: no such ")
	assert.Contains(t, shown, ", item 1203\n")
	assert.NotContains(t, shown, "\x1b")
	assert.Contains(t, f.ok("durable steps monday --status failed --limit 1"), "item 3: GET /rows/3")
	assert.Contains(t, f.ok("durable export monday --failed"), `"position":4,`)
	report := decode[struct{ Causes []view.Cause }](f, f.ok("durable show monday --json"))
	assert.Equal(t, view.Cause{Task: "send", Text: "GET …: 401 Unauthorized", Count: 1200, Positions: []int{3, 5, 6}}, report.Causes[0])

	f.batch("huge", view.CausesRead+3)
	assert.Contains(t, f.ok("durable show huge"), "Failures by cause, among the first 10000:\n  send  9,999: ")
}

func TestCacheIsCountedAndCleared(t *testing.T) {
	f := newFolder(t)
	f.batch("monday", 3)
	f.batch("tuesday", 3)
	assert.NotContains(t, f.ok("durable steps monday"), "from the cache")
	assert.Contains(t, f.ok("durable steps tuesday"), "from the cache: 2")
	assert.JSONEq(t, `[{"task":"send","version":"v1","entries":2,"expired":0,"bytes":2}]`, f.ok("durable cache --json"))

	f.exits(2, "durable cache clear")
	f.exits(2, "durable cache clear", "")
	f.exits(2, "durable cache clear send --all")
	assert.Contains(t, f.ok(f.suggested(f.exits(3, "durable cache clear sned").err, "cache")), "send")
	assert.Equal(t, "Removed 2 results.\n", f.ok("durable cache clear send"))
	assert.Equal(t, "Removed 0 results.\n", f.ok("durable cache clear --all"))
}

func TestQueuesShowThrottlingAndOrder(t *testing.T) {
	f := newFolder(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	e, err := durable.Open(f.path("durable.db"), durable.Logger(nil), durable.Observe(func(ev durable.Event) {
		if ev.Kind == durable.StepRetrying {
			interrupt()
		}
	}))
	require.NoError(t, err)
	_, err = durable.NewWorkflow("w", func(ctx context.Context, _ int) (int, error) {
		return durable.Step(ctx, "send", func(context.Context) (int, error) {
			return 0, durable.Throttled(assert.AnError, time.Hour)
		}, durable.Through(durable.NewQueue("api", durable.InOrder())))
	}).Run(ctx, e, 0)
	require.ErrorIs(t, err, durable.ErrInterrupted)
	require.NoError(t, e.Close())
	assert.Regexp(t, `api +throttled until .* 1, in order`, f.ok("durable queues"))
}
