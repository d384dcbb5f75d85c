package history

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// The run spans several pages, and its results do not fit the budget.
func TestEveryCheckpointIsFoundWithinTheBudget(t *testing.T) {
	const steps = outputBudget/2000 + pageSize
	s, err := sqlite.Open(":memory:")
	require.NoError(t, err)
	defer s.Close()
	run, _, err := s.Create(t.Context(), store.CreateRequest{ID: "run", Own: true, State: store.State{Status: store.Running}})
	require.NoError(t, err)
	scope := func(i int) string { return fmt.Sprintf("loop#1/%d/", i%1000) }
	step := func(i int) store.Step {
		return store.Step{
			Seq: int64(2*i + 1), Path: fmt.Sprintf("%stask#%d", scope(i), i), Status: store.StepCompleted,
			Output: fmt.Appendf(nil, `"%d%s"`, i, strings.Repeat("x", 2040)),
		}
	}
	req := store.CommitRequest{Claim: run.Claim()}
	for i := range steps {
		req.Steps = append(req.Steps, step(i))
	}
	require.NoError(t, s.Commit(t.Context(), req))

	h := New(s, "run", new(record.Run))
	require.NoError(t, h.Load(t.Context()))
	require.LessOrEqual(t, len(h.outputs), outputBudget)
	items := h.nested("loop#1/")
	require.Len(t, items, 1000)
	require.Nil(t, h.findNest(items, "loop#1/1000/"))
	onDisk := 0
	for i, want := range req.Steps {
		task := h.taskLocked(&Scope{path: scope(i)}, "task")
		e := h.find(task, want.Path)
		require.NotNil(t, e, want.Path)
		h.claimLocked(task, e)
		output := h.output(e)
		if output == nil {
			onDisk++
			rec, err := h.Loaded(t.Context(), e.seq)
			require.NoError(t, err)
			output = rec.Output
		}
		require.Equal(t, want.Output, output)
	}
	require.Equal(t, steps, h.Len())
	require.Positive(t, onDisk)
	require.Zero(t, h.Unclaimed())
}
