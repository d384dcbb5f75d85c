package sqlite_test

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

func size(t *testing.T, path string) int64 {
	info, err := os.Stat(path)
	require.NoError(t, err)
	return info.Size()
}

func text(size int) []byte { return []byte(`"` + strings.Repeat("x", size) + `"`) }

func TestLargeValuesAreNotTouchedInPassing(t *testing.T) {
	path, ctx, big := newPath(t), t.Context(), text(2<<20)
	s, req := open(t, path, sqlite.SyncNormal()), sqltest.Running("run")
	req.Spec.Input = big
	steps := sqltest.ManySteps(sqltest.Create(t, s, req), 1, 2)
	steps.Steps[0].Output, steps.Steps[1].Output = big, big
	require.NoError(t, s.Commit(ctx, steps))
	sqltest.Exec(t, s, "PRAGMA wal_checkpoint(TRUNCATE)")

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	runs, err := s.Runs(ctx, store.RunsRequest{Limit: 10})
	require.NoError(t, err)
	require.Len(t, runs, 1)
	listed, err := s.Steps(ctx, store.StepsRequest{RunID: "run", Limit: 10, MaxOutput: 4096})
	require.NoError(t, err)
	require.Equal(t, len(big), listed[1].Size)
	require.NoError(t, s.Commit(ctx, sqltest.Finish(steps.Claim)))
	runtime.ReadMemStats(&after)
	assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20))
	assert.Less(t, size(t, path+"-wal"), int64(32<<10))
}

func TestFreedSpaceIsReused(t *testing.T) {
	s, ctx := open(t, newPath(t), sqlite.SyncNormal()), t.Context()
	var pages []int
	for round := range 4 {
		claim := sqltest.Create(t, s, sqltest.Running(fmt.Sprint(round)))
		req := sqltest.Finish(claim)
		req.Steps, req.State.Output = sqltest.ManySteps(claim, 1, 500).Steps, text(100<<10)
		require.NoError(t, s.Commit(ctx, req))
		_, err := s.Delete(ctx, store.DeleteRequest{Runs: []store.Claim{claim}})
		require.NoError(t, err)
		pages = append(pages, sqltest.Number(t, s, "PRAGMA page_count"))
	}
	require.LessOrEqual(t, pages[3], pages[0]+2)
}

func TestWALLevelsOffUnderOverlappingReads(t *testing.T) {
	path := newPath(t)
	s := open(t, path, sqlite.SyncNormal())
	claim := sqltest.Create(t, s, sqltest.Running("run"))
	ctx, stop := context.WithCancel(t.Context())
	var group sync.WaitGroup
	defer group.Wait()
	defer stop()
	started := make(chan struct{})
	group.Go(func() {
		// Each read begins before the last one ends.
		end := func() error { close(started); return nil }
		for ctx.Err() == nil {
			rows, err := s.DB().Query("SELECT 1 FROM durable_runs")
			if !assert.NoError(t, err) {
				break
			}
			assert.NoError(t, end())
			end = rows.Close
			runtime.Gosched()
		}
		assert.NoError(t, end())
	})
	<-started

	// The WAL's header counts the times that it was started afresh.
	restarts := func() string {
		file, err := os.Open(path + "-wal")
		require.NoError(t, err)
		defer file.Close()
		header := make([]byte, 16)
		_, err = file.ReadAt(header, 0)
		require.NoError(t, err)
		return string(header[12:])
	}
	for seq, first := 1, restarts(); restarts() == first; seq++ {
		req := sqltest.Step(claim, seq)
		req.Steps[0].Output = text(30 << 10)
		require.NoError(t, s.Commit(ctx, req))
		require.Less(t, size(t, path+"-wal"), int64(100<<20))
	}
}

func TestHandlesLevelOff(t *testing.T) {
	handles := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		if err != nil {
			t.Skip("cannot count open files here")
		}
		return len(entries)
	}
	path := newPath(t)
	steady := open(t, path, sqlite.SyncNormal())
	sqltest.Fill(t, steady, "old", 300, func(int, *store.CreateRequest) {})
	var early int
	for round := range 30 {
		s := open(t, path, sqlite.SyncNormal())
		for i, s := range []*sqlite.Store{s, steady} {
			require.NoError(t, sqltest.SmallRun(t.Context(), s, fmt.Sprint(round, "-", i)))
			ctx, cancel := context.WithTimeout(t.Context(), 300*time.Microsecond)
			if _, err := s.Runs(ctx, store.RunsRequest{Limit: 1000}); err != nil {
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
			cancel()
			sqltest.Number(t, s, "SELECT count(*) FROM durable_runs")
		}
		require.NoError(t, s.Close())
		if round == 5 {
			early = handles()
		}
	}
	require.LessOrEqual(t, handles(), early+4)
}

func TestAllocationsOfACommit(t *testing.T) {
	s := open(t, newPath(t), sqlite.SyncNormal())
	req := sqltest.Step(sqltest.Create(t, s, sqltest.Running("run")), 1)
	require.LessOrEqual(t, testing.AllocsPerRun(100, func() {
		req.Steps[0].Seq++
		if err := s.Commit(context.Background(), req); err != nil {
			t.Fatal(err)
		}
	}), 5.0)
}
