package sqlite_test

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// letAnotherCloseIt does what a second SQLite library in this process does: the process's
// locks are dropped, and the next to close the database takes itself for its last user.
func letAnotherCloseIt(t *testing.T, path string) {
	for _, name := range []string{path, path + "-shm"} {
		file, err := os.Open(name)
		require.NoError(t, err)
		require.NoError(t, file.Close())
	}
	sqltest.Spawn(t, path).Do("open", "own other", "step", "close").Kill()
	require.NoFileExists(t, path+"-wal")
}

func removing(suffixes ...string) func(*testing.T, string) {
	return func(t *testing.T, path string) {
		for _, suffix := range suffixes {
			require.NoError(t, os.Remove(path+suffix))
		}
	}
}

func TestNoStepIsAcknowledgedIntoAFileThatIsGone(t *testing.T) {
	unixOnly(t)
	const fileGone, logGone = "deleted, moved or replaced", "-wal file was deleted"
	mishaps := map[string]struct {
		do   func(*testing.T, string)
		want string
	}{
		"file deleted":   {removing(""), fileGone},
		"folder deleted": {func(t *testing.T, path string) { require.NoError(t, os.RemoveAll(filepath.Dir(path))) }, fileGone},
		"file moved":     {func(t *testing.T, path string) { require.NoError(t, os.Rename(path, path+".old")) }, fileGone},
		"file replaced": {func(t *testing.T, path string) {
			require.NoError(t, os.WriteFile(path+".new", nil, 0o600))
			require.NoError(t, os.Rename(path+".new", path))
		}, fileGone},
		"log deleted":           {removing("-wal"), logGone},
		"log and index deleted": {removing("-wal", "-shm"), logGone},
		"closed by another":     {letAnotherCloseIt, logGone},
	}
	for _, way := range []string{"synced", "SyncWithin", "SyncNormal", "TxStep", "Map"} {
		for name, mishap := range mishaps {
			if way == "TxStep" && name == "closed by another" {
				continue // Without its locks, an open transaction is at the other's mercy.
			}
			t.Run(way+"/"+name, func(t *testing.T) {
				// With time standing still, only the look after each commit can notice.
				synctest.Test(t, func(t *testing.T) {
					path, acknowledged := newPath(t), 0
					err := countTo(t, path, way, 20, &acknowledged, func(n int) {
						if n == 5 {
							mishap.do(t, path)
						}
					})
					require.ErrorContains(t, err, mishap.want)
					require.LessOrEqual(t, acknowledged, 5)
					if mishap.want == fileGone {
						return
					}
					first := acknowledged
					require.NoError(t, countTo(t, path, way, 20, &acknowledged, func(n int) {
						assert.GreaterOrEqual(t, n, first, "an acknowledged step runs again")
					}))
					faults, err := open(t, path).Check(t.Context(), store.CheckRequest{})
					require.NoError(t, err)
					require.Empty(t, faults)
				})
			})
		}
	}
}

// countTo runs or resumes n steps, and counts those whose call has returned.
func countTo(t *testing.T, path, way string, n int, acknowledged *int, during func(int)) error {
	var storeOption sqlite.Option
	var option durable.Option
	switch way {
	case "SyncWithin":
		option = durable.SyncWithin(time.Hour)
	case "SyncNormal":
		storeOption = sqlite.SyncNormal()
	}
	e, err := durable.New(open(t, path, storeOption), durable.Logger(nil), option)
	require.NoError(t, err)
	defer func() { require.NoError(t, e.Close()) }()
	task := durable.NewTask("count", func(_ context.Context, i int) (int, error) { during(i); return i, nil })
	_, err = durable.NewWorkflow("w", func(ctx context.Context, _ int) (_ int, err error) {
		if way == "Map" {
			// An item starts once the last is reported, after a sync from outside the write lock.
			reported := make(chan struct{}, 1)
			return 0, task.MapSeq(ctx, func(yield func(string, int) bool) {
				for i := 0; i < n && yield(string(rune('a'+i)), i); i++ {
					select {
					case <-reported:
					case <-ctx.Done():
					}
				}
			}, func(string, int) error { *acknowledged++; reported <- struct{}{}; return nil }, durable.Concurrency(2))
		}
		for i := 0; i < n && err == nil; i++ {
			if way == "TxStep" {
				_, err = durable.TxStep(ctx, "count", func(context.Context, *sql.Tx) (int, error) { during(i); return i, nil })
			} else {
				_, err = task.Call(ctx, i)
			}
			if err == nil {
				*acknowledged++
			}
		}
		return 0, err
	}).Run(t.Context(), e, 0)
	return err
}

func TestAllUsesOfAFileThatIsGoneFail(t *testing.T) {
	unixOnly(t)
	for name, use := range map[string]func(context.Context, *sqlite.Store, store.Claim) error{
		"Sync": func(ctx context.Context, s *sqlite.Store, claim store.Claim) error {
			return s.Sync(ctx, store.SyncRequest{Claim: claim})
		},
		"Watch": func(ctx context.Context, s *sqlite.Store, _ store.Claim) error {
			return s.Watch(ctx, store.WatchRequest{})
		},
		"DB": func(ctx context.Context, s *sqlite.Store, _ store.Claim) error {
			_, err := s.DB().ExecContext(ctx, "INSERT INTO app VALUES (1)")
			return err
		},
	} {
		path := newPath(t)
		s, ctx := open(t, path), t.Context()
		sqltest.Exec(t, s, "CREATE TABLE app (n)")
		claim := sqltest.Create(t, s, sqltest.Running("run"))
		for seq := 1; seq <= 2; seq++ {
			require.NoError(t, s.Sync(ctx, store.SyncRequest{Claim: claim}))
			req := sqltest.Step(claim, seq)
			req.Unsynced = true
			require.NoError(t, s.Commit(ctx, req))
		}
		require.NoError(t, os.Remove(path+"-wal"))
		require.Error(t, use(ctx, s, claim), name)
		_, err := s.Runs(ctx, store.RunsRequest{Limit: 1})
		require.ErrorContains(t, err, "-wal file was deleted", name)
		require.NoError(t, s.Close())
		require.Len(t, sqltest.Steps(t, open(t, path), "run"), 2, "%s: closing saves the log", name)
	}
}

func TestADeletedIndexStopsTheWrites(t *testing.T) {
	unixOnly(t)
	synctest.Test(t, func(t *testing.T) {
		path := newPath(t)
		s := open(t, path)
		require.NoError(t, sqltest.SmallRun(t.Context(), s, "before"))
		require.NoError(t, os.Remove(path+"-shm"))
		time.Sleep(time.Millisecond)
		require.ErrorContains(t, sqltest.SmallRun(t.Context(), s, "after"), "-shm file was deleted")
		require.NoError(t, s.Close())
		require.Len(t, sqltest.Steps(t, open(t, path), "before"), 3)
	})
}

func TestAStoreWhoseLogIsGoneLeavesItsSuccessorAlone(t *testing.T) {
	unixOnly(t)
	path := newPath(t)
	s, err := sqlite.Open(path)
	require.NoError(t, err)
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "early"))
	letAnotherCloseIt(t, path)
	sqltest.Spawn(t, path).Do("open", "own late", "step").Kill()
	require.ErrorContains(t, s.Close(), "-wal file was deleted", "no call has told of it")

	s = open(t, path)
	for id, steps := range map[string]int{"early": 3, "other": 1, "late": 1} {
		assert.Len(t, sqltest.Steps(t, s, id), steps, id)
	}
}

func TestAnIdleWatcherSavesADeletedLog(t *testing.T) {
	unixOnly(t)
	path, image := newPath(t), newPath(t)
	s := open(t, path)
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "early"))
	require.NoError(t, os.Remove(path+"-wal"))
	require.ErrorContains(t, s.Watch(t.Context(), store.WatchRequest{}), "-wal file was deleted")
	copyFile(t, path, image) // as a kill would leave it
	require.Len(t, sqltest.Steps(t, open(t, image), "early"), 3)
}

func TestADeletedLogIsSavedOnceALongReadHasEnded(t *testing.T) {
	unixOnly(t)
	path := newPath(t)
	s := open(t, path)
	sqltest.Exec(t, s, "CREATE TABLE app AS SELECT 1 UNION SELECT 2")
	rows, err := s.DB().Query("SELECT * FROM app")
	require.NoError(t, err)
	require.True(t, rows.Next())
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "early"))
	require.NoError(t, os.Remove(path+"-wal"))
	require.ErrorContains(t, sqltest.SmallRun(t.Context(), s, "late"), "-wal file was deleted")
	require.NoError(t, rows.Close())
	require.NoError(t, s.Close())
	require.Len(t, sqltest.Steps(t, open(t, path), "early"), 3)
}

func TestAWorkerStopsWhenItsFileIsGone(t *testing.T) {
	unixOnly(t)
	synctest.Test(t, func(t *testing.T) {
		path := newPath(t)
		e, err := durable.Open(path, durable.Logger(nil))
		require.NoError(t, err)
		defer e.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		time.AfterFunc(time.Second, func() { assert.NoError(t, os.Remove(path)) })
		err = e.Serve(ctx, durable.NewWorkflow("w", func(context.Context, int) (int, error) { return 0, nil }))
		require.ErrorContains(t, err, "deleted, moved or replaced")
	})
}
