package admin_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func TestARunsPageGroupsFailuresAndMarksHits(t *testing.T) {
	f := newFixture(t)
	send := durable.NewTask("send", func(_ context.Context, row [1]int) (int, error) {
		if row[0] < 2 {
			return 0, nil
		}
		return 0, fmt.Errorf("row %d: <b>401</b>: no key", row[0])
	}, durable.Cache("", 0))
	rows := make([][1]int, 20)
	for i := range rows {
		rows[i][0] = i + 1
	}
	batch := durable.NewWorkflow("batch", func(ctx context.Context, _ string) ([]int, error) {
		return send.Map(ctx, rows, durable.KeepGoing())
	}, durable.ID("{}"))
	for _, day := range []string{"monday", "tuesday"} {
		_, err := batch.Run(t.Context(), f.engine, day)
		require.ErrorAs(t, err, new(*durable.LoopError))
	}
	page := readable(f.page("/run?id=tuesday"))
	assert.Contains(t, page, "Failures by cause send 19: row …: <b>401</b>: no key, such as items 2, 3, 4")
	assert.Contains(t, page, " item 20 ")
	assert.Contains(t, page, " cached")
	assert.NotContains(t, readable(f.page("/run?id=monday")), "cached")
	assert.Contains(t, f.page(runPath("tuesday")+"/steps"), `"cached":true`)
}
