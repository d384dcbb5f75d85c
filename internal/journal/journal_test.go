package journal

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// The run spans several pages, and its results do not fit the budget.
func TestEveryCheckpointIsFoundWithinTheBudget(t *testing.T) {
	const steps = 14 * pageSize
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

	j := New(s, "run")
	require.NoError(t, j.Load(t.Context()))
	require.LessOrEqual(t, len(j.outputs), outputBudget)
	require.Equal(t, 1000, j.Nested("loop#1/").Len())
	require.False(t, j.Nested("loop#1/").Has("loop#1/1000/"))
	onDisk := 0
	for i, want := range req.Steps {
		g := j.Group(scope(i) + "task")
		e := g.Find(j.Hash(want.Path))
		require.NotNil(t, e, want.Path)
		j.Claim(&g, e)
		output := j.Output(e)
		if output == nil {
			onDisk++
			rec, err := j.Loaded(t.Context(), e.Seq)
			require.NoError(t, err)
			output = rec.Output
		}
		require.Equal(t, want.Output, output)
	}
	require.Equal(t, steps, j.Len())
	require.Positive(t, onDisk)
	require.Zero(t, j.Unclaimed)
}
