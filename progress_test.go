package durable_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

func ExampleShowProgress() {
	engine, err := durable.Open(":memory:", durable.ShowProgress(os.Stdout))
	if err != nil {
		fmt.Println(err)
		return
	}
	defer engine.Close()

	measure := durable.NewTask("measure", func(_ context.Context, word string) (int, error) { return len(word), nil })
	words := durable.NewWorkflow("words", func(ctx context.Context, words []string) ([]int, error) {
		return measure.Map(ctx, words)
	})
	fmt.Println(words.Run(context.Background(), engine, []string{"a", "long", "loop"}, durable.RunID("poem")))
	// Output:
	// poem: measure: 3/3
	// [1 4 4] <nil>
}

// progressWorkflow returns a workflow over n items that take d each. An item calls before first.
func progressWorkflow(d time.Duration, before func(item int) error, opts ...durable.LoopOption) *durable.Workflow[int, []int] {
	task := durable.NewTask("item", func(_ context.Context, item int) (int, error) {
		if err := before(item); err != nil {
			return 0, durable.Permanent(err)
		}
		time.Sleep(d)
		return item, nil
	})
	return durable.NewWorkflow("paced", func(ctx context.Context, n int) ([]int, error) {
		items := make([]int, n)
		for i := range items {
			items[i] = i
		}
		return task.Map(ctx, items, opts...)
	})
}

func TestShowProgressLeavesReplayedItemsOutOfTheRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		engine, err := durable.Open(":memory:", durable.ShowProgress(&out))
		require.NoError(t, err)
		defer engine.Close()

		first, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		w := progressWorkflow(300*time.Millisecond, func(item int) error {
			if item == 99 {
				interrupt()
			}
			if item < 20 {
				return errors.New("gone")
			}
			return nil
		}, durable.KeepGoing())
		_, err = w.Run(first, engine, 120, durable.RunID("r"))
		require.ErrorIs(t, err, durable.ErrInterrupted)
		assert.Contains(t, out.String(), "r: item: 100/120, 20 failed, stopped")

		out.Reset()
		time.Sleep(time.Minute + 10*time.Millisecond)
		assert.Empty(t, out.String(), "nothing is written between runs")
		_, err = w.Run(t.Context(), engine, 120, durable.RunID("r"))
		require.Error(t, err)
		assert.Equal(t, "r: item: 106/120, 20 failed, 3.3/s, 4s left\n"+
			"r: item: 120/120, 20 failed, 80 replayed, 3.3/s for 6s\n", out.String())
	})
}

func TestShowProgressKeepsConcurrentRunsApart(t *testing.T) {
	var out bytes.Buffer
	engine, err := durable.Open(":memory:", durable.ShowProgress(&out), durable.ShowProgress(nil))
	require.NoError(t, err)
	inner := durable.NewTask("inner", func(_ context.Context, n int) (int, error) { return n, nil })
	w := durable.NewWorkflow("nested", func(ctx context.Context, _ int) ([][]int, error) {
		return durable.ForEach(ctx, "outer", []int{1, 2, 3}, func(ctx context.Context, _ int) ([]int, error) {
			return inner.Map(ctx, []int{1, 2, 3, 4}, durable.Concurrency(4))
		}, durable.Concurrency(3))
	})
	var runs sync.WaitGroup
	for i := range 5 {
		runs.Go(func() {
			_, err := w.Run(t.Context(), engine, i, durable.RunID(fmt.Sprint("run-", i)))
			assert.NoError(t, err)
		})
	}
	runs.Wait()
	require.NoError(t, engine.Close())

	for i := range 5 {
		assert.Contains(t, out.String(), fmt.Sprintf("run-%d: outer: 3/3", i))
	}
	assert.NotContains(t, out.String(), "inner: 4/4", "an inner loop that ends leaves no line")
	assert.False(t, strings.ContainsAny(out.String(), "\x1b\r"), "a writer that is no terminal gets plain text")
}
