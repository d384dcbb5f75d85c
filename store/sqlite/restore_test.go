package sqlite_test

import (
	"database/sql"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

func copyFile(t *testing.T, from, to string) {
	data, err := os.ReadFile(from)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(to, data, 0o600))
}

// runsIn opens a database, checks it, and counts its runs.
func runsIn(t *testing.T, path string) int {
	t.Helper()
	s := open(t, path, sqlite.MustExist(), sqlite.SyncNormal())
	defer s.Close()
	faults, err := s.Check(t.Context(), store.CheckRequest{})
	require.NoError(t, err)
	require.Empty(t, faults)
	return sqltest.Number(t, s, "SELECT count(*) FROM durable_runs")
}

// crashedAfterBackup returns a backup of 1 run, and a database of 101 that a kill has left with its log.
func crashedAfterBackup(t *testing.T, backUp func(t *testing.T, s *sqlite.Store, path, to string)) (backup, path string) {
	backup, path = newPath(t), newPath(t)
	s := open(t, path, sqlite.SyncNormal())
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "early"))
	child := sqltest.Spawn(t, path)
	backUp(t, s, path, backup)
	child.Do("open")
	require.NoError(t, s.Close())
	child.Do("runs late").Kill()
	return backup, path
}

func withBackup(t *testing.T, s *sqlite.Store, _, to string) {
	require.NoError(t, s.Backup(t.Context(), store.BackupRequest{Path: to}))
}

func TestABackupBesideAnOldLogIsRefusedUntouched(t *testing.T) {
	for name, backUp := range map[string]func(t *testing.T, s *sqlite.Store, path, to string){
		"Backup": withBackup,
		"Backup, opened since": func(t *testing.T, s *sqlite.Store, path, to string) {
			withBackup(t, s, path, to)
			require.Equal(t, 1, runsIn(t, to))
		},
		"VACUUM INTO": func(t *testing.T, s *sqlite.Store, _, to string) {
			_, err := s.DB().Exec("VACUUM INTO ?", to)
			require.NoError(t, err)
		},
		"a plain copy, of a file that has changed since": func(t *testing.T, s *sqlite.Store, path, to string) {
			require.NoError(t, s.Close())
			copyFile(t, path, to)
			sqltest.Spawn(t, path).Do("open", "runs between", "close")
		},
	} {
		t.Run(name, func(t *testing.T) {
			backup, path := crashedAfterBackup(t, backUp)
			copyFile(t, backup, path)
			before := contents(t, filepath.Dir(path))
			_, err := sqlite.Open(path)
			require.ErrorContains(t, err, "jobs.db-wal was written for another file")
			require.True(t, assert.ObjectsAreEqual(before, contents(t, filepath.Dir(path))), "the files have changed")

			removing("-wal", "-shm")(t, path)
			require.Equal(t, 1, runsIn(t, path))
		})
	}
}

// The files are copied as a crash would leave them, after each of many kinds of commit.
func TestALogIsNeverRefusedBesideItsOwnFile(t *testing.T) {
	unixOnly(t) // Windows lets nobody read the locked parts of the index.
	backup, path := crashedAfterBackup(t, withBackup)
	_, err := sqlite.Restore(t.Context(), backup, path)
	require.NoError(t, err)
	require.Equal(t, 1, runsIn(t, path))
	db, err := sql.Open("sqlite", path+"?_pragma=synchronous(OFF)")
	require.NoError(t, err)
	defer db.Close()
	conns := make([]*sql.Conn, 3)
	for i := range conns {
		conns[i], err = db.Conn(t.Context())
		require.NoError(t, err)
		defer conns[i].Close()
	}
	statements := []string{
		"INSERT INTO app VALUES (zeroblob(30000))", "INSERT INTO app VALUES (1)", "DELETE FROM app", "VACUUM",
		"BEGIN; INSERT INTO app VALUES (zeroblob(90000)); DELETE FROM app; COMMIT",
		"BEGIN; SAVEPOINT s; INSERT INTO app VALUES (zeroblob(90000)); ROLLBACK TO s; INSERT INTO app VALUES (2); COMMIT",
		"CREATE TABLE other (n); DROP TABLE other", "PRAGMA user_version = 7", "PRAGMA cache_size = 5",
		"PRAGMA wal_checkpoint(PASSIVE)", "PRAGMA wal_checkpoint(TRUNCATE)", "PRAGMA auto_vacuum = FULL",
	}
	random, image := rand.New(rand.NewPCG(1, 2)), newPath(t)
	for i, statement := 0, "CREATE TABLE app (n)"; i < 150; i, statement = i+1, statements[random.IntN(len(statements))] {
		_, err := conns[random.IntN(len(conns))].ExecContext(t.Context(), statement)
		require.NoError(t, err)
		copyFile(t, path, image)
		copyFile(t, path+"-wal", image+"-wal")
		s, err := sqlite.Open(image, sqlite.SyncNormal())
		require.NoError(t, err, "after %d: %s", i, statement)
		require.NoError(t, s.Close())
	}
}

func TestOpenersAtOnceAllRefuseAnOldLog(t *testing.T) {
	backup, path := crashedAfterBackup(t, withBackup)
	copyFile(t, backup, path)
	var group sync.WaitGroup
	for range 32 {
		group.Go(func() {
			_, err := sqlite.Open(path)
			assert.ErrorContains(t, err, "written for another file")
		})
	}
	group.Wait()
}

func TestALogIsNeverRefusedBesideItsWriter(t *testing.T) {
	path := newPath(t)
	s := open(t, path, sqlite.SyncNormal())
	sqltest.Exec(t, s, "CREATE TABLE app (n)")
	db, err := sql.Open("sqlite", path+"?_pragma=synchronous(OFF)&_pragma=wal_autocheckpoint(1)&_pragma=busy_timeout(60000)")
	require.NoError(t, err)
	defer db.Close()
	db.SetMaxIdleConns(0) // Each new connection raises the file's counter.
	done := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 500 && err == nil; i++ {
			_, err = db.Exec("INSERT INTO app VALUES (zeroblob(20000))")
		}
		done <- err
	}()
	for len(done) == 0 {
		other, err := sqlite.Open(path)
		require.NoError(t, err)
		require.NoError(t, other.Close())
	}
	require.NoError(t, <-done)
}

func TestRestoreKeepsWhatItReplaces(t *testing.T) {
	backup, path := crashedAfterBackup(t, withBackup)
	before := contents(t, filepath.Dir(backup))
	kept, err := sqlite.Restore(t.Context(), backup, path)
	require.NoError(t, err)
	assert.Equal(t, "jobs.db.replaced-1", filepath.Base(kept))
	assert.True(t, assert.ObjectsAreEqual(before, contents(t, filepath.Dir(backup))), "the backup has changed")
	assert.Equal(t, 1, runsIn(t, path))

	kept, err = sqlite.Restore(t.Context(), kept, path)
	require.NoError(t, err)
	assert.Equal(t, 101, runsIn(t, path), "the runs that were only in the log are back too")
	assert.Equal(t, 1, runsIn(t, kept))
	for name := range contents(t, filepath.Dir(path)) {
		assert.True(t, strings.HasPrefix(name, "jobs.db"), name)
	}
}

func TestRestoreOverWhateverIsLeft(t *testing.T) {
	for name, mishap := range map[string]func(*testing.T, string){
		"only the log": removing(""),
		"no database":  func(t *testing.T, path string) { require.NoError(t, os.WriteFile(path, []byte("damaged"), 0o600)) },
	} {
		backup, path := crashedAfterBackup(t, withBackup)
		mishap(t, path)
		_, err := sqlite.Restore(t.Context(), backup, path)
		require.NoError(t, err, name)
		assert.Equal(t, 1, runsIn(t, path), name)

		path = filepath.Join(t.TempDir(), "new", "jobs.db")
		kept, err := sqlite.Restore(t.Context(), backup, path)
		require.NoError(t, err)
		assert.Empty(t, kept)
		assert.Equal(t, 1, runsIn(t, path))
	}
}

func TestRestoreRefusesAndChangesNothing(t *testing.T) {
	backup, path := crashedAfterBackup(t, withBackup)
	whole, err := os.ReadFile(backup)
	require.NoError(t, err)
	before := contents(t, filepath.Dir(path))
	for _, data := range [][]byte{nil, []byte("a list of chores"), whole[:len(whole)/2], append(whole[:len(whole)/2:len(whole)/2], make([]byte, len(whole)/2)...)} {
		bad := newPath(t)
		require.NoError(t, os.WriteFile(bad, data, 0o600))
		_, err := sqlite.Restore(t.Context(), bad, path)
		require.ErrorContains(t, err, "the backup", "of %d bytes", len(data))
	}
	_, err = sqlite.Restore(t.Context(), backup+"x", path)
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = sqlite.Restore(t.Context(), path, path)
	require.ErrorContains(t, err, "same file")
	require.True(t, assert.ObjectsAreEqual(before, contents(t, filepath.Dir(path))), "the files have changed")

	child := sqltest.Spawn(t, path).Do("open")
	_, err = sqlite.Restore(t.Context(), backup, path)
	require.ErrorIs(t, err, store.ErrOwned, "an idle process has it open")
	child.Do("own more").Kill()
	s := open(t, path)
	_, err = sqlite.Restore(t.Context(), backup, path)
	require.ErrorIs(t, err, store.ErrOwned, "this process has it open")
	sqltest.Spawn(t, path).Do("open", "close")
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "still"), "its locks are as they were")
	require.Equal(t, 103, runsIn(t, path))
}

func TestRestoreLeavesAnOldFormatAsItIs(t *testing.T) {
	backup, path := oldFile(t), newPath(t)
	_, err := sqlite.Restore(t.Context(), backup, path)
	require.NoError(t, err)
	restored := oldAt(t, path)
	assert.Equal(t, 1, restored.Format(t))
	assert.Equal(t, oldAt(t, backup).Contents(t), restored.Contents(t))
}

func TestAProgramThatStartsDuringARestoreGetsTheNewFile(t *testing.T) {
	unixOnly(t) // On Windows it makes the restore fail.
	backup, _ := crashedAfterBackup(t, withBackup)
	for round := range 10 {
		path := newPath(t)
		copyFile(t, backup, path)
		child := sqltest.Spawn(t, path).Do("open", "close")
		var kept string
		done := make(chan error, 1)
		go func() {
			var err error
			kept, err = sqlite.Restore(t.Context(), backup, path)
			done <- err
		}()
		// The program starts as the old file gets its second name, or as it loses its first.
		old, err := os.Stat(path)
		require.NoError(t, err)
		for len(done) == 0 {
			now, err := os.Stat(path)
			if _, unlinked := os.Stat(path + ".replaced-1"); round%2 == 0 && unlinked == nil || err == nil && !os.SameFile(old, now) {
				break
			}
			runtime.Gosched()
		}
		if answer := child.Ask("open"); answer != "ok" {
			require.Contains(t, answer, "replaced while it was being opened")
			child.Do("open")
		}
		child.Do("own late", "step")
		require.NoError(t, <-done)
		child.Kill()
		require.Equal(t, 2, runsIn(t, path))
		require.Equal(t, 1, runsIn(t, kept))
	}
}
