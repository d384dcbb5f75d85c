package loop_test

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/loop"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
	"github.com/durable/durable/internal/testkit/rig"
)

// takes is a step of some seconds that ends with err.
func takes(ctx context.Context, seconds int, err error) error {
	_, err = step.Run(ctx, runctx.From(ctx), rig.Call("work"), func(ctx context.Context) (int, error) {
		select {
		case <-time.After(time.Duration(seconds) * time.Second):
			return 0, err
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	})
	return err
}

func TestReplayStartsOnlyTheItemsThatAFailureLetStart(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		var records [2][]string
		for i := range records {
			r.Partly(func(ctx context.Context) error {
				res, err := loop.Slice(ctx, loop.Options{Name: "l", Concurrency: 2}, []int{1, 2, 3, 4, 5}, strconv.Itoa,
					func(ctx context.Context, _ *runctx.Scope, item loop.Item[int]) error {
						if item.Value == 1 {
							return takes(ctx, 3, rig.ErrBroken)
						}
						return takes(ctx, 2, nil)
					})
				require.Len(r, res.Failed, 1)
				return err
			})
			records[i] = r.Records()
		}
		assert.ElementsMatch(r, []string{"l#1/1/work#1 failed", "l#1/2/work#1 completed", "l#1/3/work#1 completed", "l#1/$stop:at note"}, records[0])
		assert.Equal(r, records[0], records[1])
	})
}

func TestRepeatedKeyIsRefusedBeforeAnyItemRuns(t *testing.T) {
	_, err := loop.Slice(t.Context(), loop.Options{Name: "l", Concurrency: 1}, []int{1, 2, 1}, strconv.Itoa,
		func(context.Context, *runctx.Scope, loop.Item[int]) error { panic("an item ran") })
	require.ErrorContains(t, err, `item 2 has the duplicate key "1"`)
}

func TestFailureCallsOffTheOtherBranchesOnEveryReplay(t *testing.T) {
	rig.Test(t, func(r rig.Rig) {
		branch := func(name string, seconds int, err error) loop.Branch {
			return loop.Branch{Name: name, Run: func(ctx context.Context) (loop.Value, error) { return loop.Value{}, takes(ctx, seconds, err) }}
		}
		start := time.Now()
		for range 2 {
			r.Partly(func(ctx context.Context) error {
				res, err := loop.Parallel(ctx, "p", []loop.Branch{branch("slow", 9, nil), branch("bad", 1, rig.ErrBroken)}, false)
				require.Len(r, res.Failed, 1)
				assert.Equal(r, "bad", res.Failed[0].Key)
				return err
			})
		}
		assert.Equal(r, time.Second, time.Since(start))
		assert.Contains(r, r.Records(), "p#1/slow/work#1 stopped")
	})
}
