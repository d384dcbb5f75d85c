package runlog_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	cdk "gocloud.dev/blob"

	"github.com/durable/durable/store"
)

func TestMain(m *testing.M) {
	if url := os.Getenv(childVariable); url != "" {
		if err := childMain(url); err != nil {
			log.Fatal(err)
		}
		return
	}
	goleak.VerifyTestMain(m, goleak.IgnoreCurrent()) // A dependency of the fakes starts one in init.
}

func own(t testing.TB, s store.Store, id string) store.Claim {
	t.Helper()
	run, created, err := s.Create(t.Context(), store.CreateRequest{
		ID: id, Own: true, Spec: store.Spec{Workflow: "job"}, State: store.State{Status: store.Running},
	})
	require.NoError(t, err)
	require.True(t, created)
	return run.Claim()
}

func acquire(t testing.TB, s store.Store, id string) store.Run {
	t.Helper()
	run, err := s.Acquire(t.Context(), store.AcquireRequest{RunID: id})
	require.NoError(t, err)
	return run
}

func get(t testing.TB, s store.Store, id string) store.Run {
	t.Helper()
	runs, err := s.Runs(t.Context(), store.RunsRequest{IDs: []string{id}, Limit: 1})
	require.NoError(t, err)
	require.Len(t, runs, 1)
	return runs[0]
}

func checkpoint(claim store.Claim, seq int) store.CommitRequest {
	return store.CommitRequest{Claim: claim, Steps: []store.Step{
		{Seq: int64(seq), Path: "step", Status: store.StepCompleted, Output: fmt.Append(nil, seq)},
	}}
}

func write(t testing.TB, s store.Store, claim store.Claim, seqs ...int) {
	t.Helper()
	for _, seq := range seqs {
		require.NoError(t, s.Commit(t.Context(), checkpoint(claim, seq)))
	}
}

func release(t testing.TB, s store.Store, claim store.Claim) {
	t.Helper()
	require.NoError(t, s.Commit(t.Context(), store.CommitRequest{Claim: claim, State: &store.State{Status: store.Completed}, Release: true}))
}

func recorded(t testing.TB, s store.Store, id string) (seqs []int) {
	t.Helper()
	steps, err := s.Steps(t.Context(), store.StepsRequest{RunID: id, Limit: 10000, MaxOutput: 100})
	require.NoError(t, err)
	for _, step := range steps {
		require.Equal(t, fmt.Sprint(step.Seq), string(step.Output))
		seqs = append(seqs, int(step.Seq))
	}
	return seqs
}

func upTo(n int) []int {
	seqs := make([]int, n)
	for i := range seqs {
		seqs[i] = i + 1
	}
	return seqs
}

// contents returns the objects under a prefix.
func contents(t testing.TB, b *cdk.Bucket, prefix string) map[string]string {
	t.Helper()
	all := map[string]string{}
	for list := b.List(&cdk.ListOptions{Prefix: prefix}); ; {
		o, err := list.Next(t.Context())
		if errors.Is(err, io.EOF) {
			return all
		}
		require.NoError(t, err)
		data, err := b.ReadAll(t.Context(), o.Key)
		require.NoError(t, err)
		all[o.Key] = string(data)
	}
}
