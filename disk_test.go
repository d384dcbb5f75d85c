package durable_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

const syncTime = 10 * time.Millisecond

// slowDisk is a store whose every wait for the disk takes syncTime, and can fail.
type slowDisk struct {
	*sqlite.Store
	failing atomic.Bool
}

func (d *slowDisk) Commit(ctx context.Context, req store.CommitRequest) error {
	if !req.Unsynced {
		time.Sleep(syncTime)
	}
	return d.Store.Commit(ctx, req)
}

func (d *slowDisk) Sync(ctx context.Context, req store.SyncRequest) error {
	if time.Sleep(syncTime); d.failing.Load() {
		return errBoom
	}
	return d.Store.Sync(ctx, req)
}

func (s *site) slowDisk() *slowDisk {
	st, err := sqlite.Open(s.path, sqlite.SyncNormal())
	require.NoError(s, err)
	return &slowDisk{Store: st}
}

func mapping(n int, opts ...durable.LoopOption) func(context.Context) error {
	return func(ctx context.Context) error { return smallTask.MapSeq(ctx, numbers(n), nil, opts...) }
}

func TestWhichStepsWaitForTheDisk(t *testing.T) {
	const steps = 64
	for name, c := range map[string]struct {
		within time.Duration
		fn     func(context.Context) error
		// least and most bound the waits, beside that of the run's end.
		least, most int
	}{
		"calls":                      {0, inSequence(steps), steps, steps},
		"a Map of one at a time":     {0, mapping(steps), steps, steps},
		"a Map of four at a time":    {0, mapping(steps, durable.Concurrency(4)), 1, 2},
		"a Map with AtMostOnce":      {0, mapping(steps, durable.Concurrency(4), durable.AtMostOnce()), 2 * steps / 4, 3 * steps / 4},
		"calls with SyncWithin":      {time.Second, inSequence(steps), 0, 0},
		"AtMostOnce with SyncWithin": {time.Second, mapping(steps, durable.AtMostOnce()), 2 * steps, 3*steps + 8},
	} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e, start := s.engineOn(s.slowDisk(), durable.SyncWithin(c.within)), time.Now()
				require.NoError(s, s.run(e, c.fn))
				waits := int(time.Since(start)/syncTime) - 1
				assert.GreaterOrEqual(s, waits, c.least)
				assert.LessOrEqual(s, waits, c.most+1)
			})
		})
	}
}

func TestMapRunsABoundedWayAheadOfTheDisk(t *testing.T) {
	virtually(t, func(s *site) {
		var ahead, furthest atomic.Int64
		task := durable.NewTask("item", func(context.Context, int) (int, error) {
			furthest.Store(max(furthest.Load(), ahead.Add(1)))
			return 0, nil
		})
		require.NoError(s, s.run(s.engineOn(s.slowDisk()), func(ctx context.Context) error {
			return task.MapSeq(ctx, numbers(5000), func(string, int) error { ahead.Add(-1); return nil }, durable.Concurrency(4))
		}))
		assert.InDelta(s, 2048, furthest.Load(), 4)
	})
}

func TestMapReturnsNothingThatCouldNotBeSynced(t *testing.T) {
	virtually(t, func(s *site) {
		disk, completions := s.slowDisk(), 0
		disk.failing.Store(true)
		e := s.engineOn(disk, durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.StepCompleted {
				completions++
			}
		}))
		require.ErrorIs(s, s.run(e, func(ctx context.Context) error {
			got, err := s.upper().Map(ctx, []string{"a", "b", "c"}, durable.Concurrency(2))
			assert.Equal(s, []string{"", "", ""}, got)
			return err
		}), durable.ErrInterrupted)
		assert.Zero(s, completions)
	})
}

func TestRunWaitsForADiskThatIsSlowerThanSyncWithin(t *testing.T) {
	virtually(t, func(s *site) {
		e, start := s.engineOn(s.slowDisk(), durable.SyncWithin(syncTime/5)), time.Now()
		require.NoError(s, s.run(e, func(ctx context.Context) (err error) {
			for i := 0; i < 30 && err == nil; i++ {
				err = takes(fmt.Sprint(i), syncTime/10, nil)(ctx)
			}
			return err
		}))
		assert.Greater(s, time.Since(start), 10*syncTime)
	})
}

func TestAttemptIsStoppedIfItsSeedCannotBeSynced(t *testing.T) {
	virtually(t, func(s *site) {
		disk := s.slowDisk()
		disk.failing.Store(true)
		var keys []string
		charge := func(ctx context.Context) error {
			return durable.Do(ctx, "charge", func(ctx context.Context) error {
				keys = append(keys, durable.Info(ctx).IdempotencyKey)
				return ctx.Err()
			})
		}
		require.ErrorIs(s, s.run(s.engineOn(disk, durable.SyncWithin(time.Second)), charge), durable.ErrInterrupted)
		require.NoError(s, s.run(s.engine(), charge))
		require.Len(s, keys, 2)
		assert.Equal(s, keys[1], keys[0], "a function that went on all the same must not pay without the key")
	})
}

func TestStoreThatCannotPutOffASyncStaysStrict(t *testing.T) {
	virtually(t, func(s *site) {
		e, start := s.engineOn(struct{ store.Store }{s.slowDisk()}, durable.SyncWithin(time.Second)), time.Now()
		require.NoError(s, s.run(e, mapping(20, durable.Concurrency(2))))
		assert.GreaterOrEqual(s, time.Since(start), 10*syncTime)
	})
	_, err := durable.Open(":memory:", durable.SyncWithin(-time.Second))
	require.ErrorIs(t, err, durable.ErrInvalid)
}

func TestSlowDiskIsMentionedOnceAndOnlyWhereItMatters(t *testing.T) {
	busy := func(ctx context.Context) (err error) {
		for i := 0; i < 300 && err == nil; i++ {
			err = takes("work", 2*syncTime, nil)(ctx)
		}
		return err
	}
	for name, c := range map[string]struct {
		fn   func(context.Context) error
		want int
	}{"quick steps": {inSequence(500), 1}, "slow steps": {busy, 0}, "few steps": {inSequence(50), 0}} {
		t.Run(name, func(t *testing.T) {
			virtually(t, func(s *site) {
				e := s.engineOn(s.slowDisk())
				for range 2 {
					require.NoError(s, s.run(e, c.fn, durable.RestartIfDone()))
				}
				assert.Equal(s, c.want, strings.Count(s.logged(), "SyncWithin"))
			})
		})
	}
}
