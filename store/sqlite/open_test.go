package sqlite_test

import (
	"bytes"
	"database/sql"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

func unixOnly(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs Unix file names and permissions")
	}
}

// contents returns the files of a folder by name.
func contents(t *testing.T, folder string) map[string]string {
	entries, err := os.ReadDir(folder)
	require.NoError(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		data, _ := os.ReadFile(filepath.Join(folder, entry.Name()))
		files[entry.Name()] = string(data)
	}
	return files
}

func TestAnyFileName(t *testing.T) {
	unixOnly(t)
	for _, name := range []string{"a?mode=ro&b", "a#b", "100%41", " a b ", "file:a.db", "file::memory:", "-a'\"\\;", "é\n+"} {
		t.Chdir(t.TempDir())
		s := open(t, name)
		require.NoError(t, sqltest.SmallRun(t.Context(), s, "run"), name)
		require.Equal(t, 3, sqltest.Number(t, s, "SELECT count(*) FROM durable_steps"), name)
		require.NoError(t, s.Close())
		files := contents(t, ".")
		require.Len(t, files, 1, name)
		require.NotEmpty(t, files[name], name)
	}
}

func TestEveryNameOfAFileLeadsToItsOwners(t *testing.T) {
	unixOnly(t)
	t.Chdir(t.TempDir())
	require.NoError(t, os.MkdirAll("data/deep", 0o700))
	require.NoError(t, os.Symlink("data/jobs.db", "link.db")) // dangling, at first
	require.NoError(t, os.Symlink("data/deep", "short"))
	absolute, err := filepath.Abs("data/jobs.db")
	require.NoError(t, err)
	first := open(t, "link.db")
	var others []*sqlite.Store
	for _, path := range []string{absolute, "data/jobs.db", "short/../jobs.db"} {
		others = append(others, open(t, path))
	}
	t.Chdir(t.TempDir())
	sqltest.Create(t, first, sqltest.Running("run"))
	for _, s := range others {
		_, err := s.Acquire(t.Context(), store.AcquireRequest{RunID: "run"})
		require.ErrorIs(t, err, store.ErrOwned)
	}
}

func TestNewFilesArePrivate(t *testing.T) {
	unixOnly(t)
	root := filepath.Join(t.TempDir(), "new")
	s := open(t, filepath.Join(root, "deep", "jobs.db"))
	sqltest.Create(t, s, sqltest.Running("run"))
	require.NoError(t, s.Backup(t.Context(), store.BackupRequest{Path: filepath.Join(root, "copy.db")}))
	var seen int
	require.NoError(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		seen++
		assert.Zero(t, info.Mode().Perm()&0o077, path)
		return err
	}))
	require.Equal(t, 8, seen, "two folders, the file, -wal, -shm, -owners, a lock and the copy")
}

func plain(t *testing.T, path string, statements string) {
	db, err := sql.Open("sqlite", path)
	require.NoError(t, err)
	_, err = db.Exec(statements)
	require.NoError(t, err)
	require.NoError(t, db.Close())
}

func TestRefusedUntouched(t *testing.T) {
	write := func(text string) func(string) {
		return func(path string) { require.NoError(t, os.WriteFile(path, []byte(text), 0o600)) }
	}
	mustExist := sqlite.MustExist()
	for _, c := range []struct {
		make   func(path string)
		option sqlite.Option
		want   string
	}{
		{write("x"), nil, "not a database"},
		{write("name,price\n"), nil, "not a database"},
		{write(string(bytes.Repeat([]byte("name,price\n"), 1000))), nil, "not a database"},
		{func(path string) { require.NoError(t, os.Mkdir(path, 0o700)) }, nil, "folder"},
		{func(path string) { plain(t, path, "CREATE TABLE durable_format AS SELECT 3 AS version") }, nil, "format 3"},
		{func(path string) { plain(t, path, "PRAGMA encoding = 'UTF-16'; CREATE TABLE app (n)") }, nil, "UTF-16"},
		{func(path string) { plain(t, path, "CREATE TABLE app (n)") }, mustExist, "no durable_* tables"},
		{write(""), mustExist, "no durable_* tables"},
		{func(string) {}, sqlite.VFS("none"), "no VFS"},
	} {
		path := newPath(t)
		c.make(path)
		before := contents(t, filepath.Dir(path))
		_, err := sqlite.Open(path, c.option)
		require.ErrorContains(t, err, c.want)
		require.ErrorContains(t, err, "jobs.db")
		require.Equal(t, before, contents(t, filepath.Dir(path)), c.want)
	}
	for _, path := range []string{"", "a\x00b", t.TempDir() + "/missing/"} {
		_, err := sqlite.Open(path)
		require.Error(t, err, "%q", path)
	}
}

func TestMustExist(t *testing.T) {
	folder := t.TempDir()
	path := filepath.Join(folder, "sub", "jobs.db")
	for _, path := range []string{path, ":memory:"} {
		_, err := sqlite.Open(path, sqlite.MustExist())
		require.ErrorIs(t, err, fs.ErrNotExist)
	}
	require.Empty(t, contents(t, folder))
	sqltest.Create(t, open(t, path), sqltest.Pending("run"))
	sqltest.Get(t, open(t, path, sqlite.MustExist()), "run")
}

func TestReadOnlyIsRefused(t *testing.T) {
	unixOnly(t)
	// Root may write anywhere, so a child with fewer rights does the opening.
	account, err := pgtest.Unprivileged()
	require.NoError(t, err)
	root, err := os.MkdirTemp("", "durable-")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(root)) })
	self, err := os.Executable()
	require.NoError(t, err)
	program, err := os.ReadFile(self)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(root+"/child", program, 0o755))
	folder := root + "/data"
	require.NoError(t, open(t, folder+"/jobs.db").Close())
	for _, path := range []string{root, folder, folder + "/jobs.db"} {
		require.NoError(t, account.Give(path))
	}

	before := contents(t, folder)
	for _, c := range []struct{ locked, name, want string }{
		{folder, "new.db", "permission denied"},
		{folder, "jobs.db", "must both be writable"},
		{folder + "/jobs.db", "jobs.db", "must both be writable"},
	} {
		require.NoError(t, os.Chmod(c.locked, 0o500))
		child := sqltest.Spawn(t, folder+"/"+c.name, account.Use, func(cmd *exec.Cmd) { cmd.Path, cmd.Dir = root+"/child", root })
		assert.Contains(t, child.Ask("open"), c.want)
		require.NoError(t, os.Chmod(c.locked, 0o700))
		require.Equal(t, before, contents(t, folder))
	}
}

func TestApplicationsOwnDatabase(t *testing.T) {
	path := newPath(t)
	plain(t, path, "CREATE TABLE runs AS SELECT 7 AS n; PRAGMA user_version = 12; PRAGMA application_id = 34")
	s := open(t, path)
	require.NoError(t, sqltest.SmallRun(t.Context(), s, "run"))
	for query, want := range map[string]int{
		"SELECT n FROM runs": 7, "PRAGMA user_version": 12, "PRAGMA application_id": 34, "PRAGMA synchronous": 2,
		"SELECT output ->> 'id' FROM durable_runs WHERE id = 'run' AND typeof(output) = 'text'":   12345,
		"SELECT count(*) FROM durable_steps WHERE typeof(output) = 'text' AND json_valid(output)": 3,
	} {
		assert.Equal(t, want, sqltest.Number(t, s, query), query)
	}
}

func TestDamagedFilesGiveErrors(t *testing.T) {
	path, ctx := newPath(t), t.Context()
	s := open(t, path, sqlite.SyncNormal())
	sqltest.Fill(t, s, "run", 100, func(int, *store.CreateRequest) {})
	require.NoError(t, s.Commit(ctx, sqltest.ManySteps(sqltest.Create(t, s, sqltest.Running("run")), 1, 300)))
	require.NoError(t, s.Close())
	whole, err := os.ReadFile(path)
	require.NoError(t, err)

	random := rand.New(rand.NewPCG(5, 6))
	for round := range 24 {
		// Each round breaks a page's header for certain, and other bytes by chance.
		damaged, page := bytes.Clone(whole), 2048*(1+random.IntN(len(whole)/2048-1))
		damaged[page] = 0xee
		for range 20 {
			damaged[100+random.IntN(len(damaged)-100)] ^= byte(1 + random.IntN(255))
		}
		if round%4 == 0 {
			damaged = damaged[:page+random.IntN(2048)]
		}
		path := newPath(t)
		require.NoError(t, os.WriteFile(path, damaged, 0o600))
		s, err := sqlite.Open(path, sqlite.SyncNormal())
		if err != nil {
			continue
		}
		faults, err := s.Check(ctx, store.CheckRequest{})
		require.True(t, err != nil || len(faults) > 0, "round %d", round)
		// These may succeed or fail, but must return.
		_, _ = s.Runs(ctx, store.RunsRequest{Limit: 500, Values: true})
		_, _ = s.Steps(ctx, store.StepsRequest{RunID: "run", Limit: 500, MaxOutput: 100})
		_, _ = s.Take(ctx, store.TakeRequest{Workflows: []string{"w"}, Limit: 500, Now: sqltest.Now})
		_, _ = s.Count(ctx, store.CountRequest{})
		_ = sqltest.SmallRun(ctx, s, "new")
		require.NoError(t, s.Close())
	}
}

func TestAServersAddressIsNoFileName(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, address := range []string{
		"postgres://user:secret@host/db", "postgresql://host/db?password=secret", " POSTGRES://user:secret@host", `"postgres://user:secret@host"`,
		"postgres:/user:secret@host/db", "jdbc:postgresql://host/db?password=secret", "host=db user=app password=secret",
		"mysql://user:secret@host/db", "s3://bucket/secret", "sqlite:///secret.db",
	} {
		_, err := sqlite.Open(address)
		require.ErrorContains(t, err, "store/postgres", address)
		assert.NotContains(t, err.Error(), "secret")
	}
	require.Empty(t, contents(t, "."))

	unixOnly(t)
	require.NoError(t, open(t, "./sqlite://jobs.db").Close())
	open(t, "sqlite://jobs.db", sqlite.MustExist()) // A file that has been made under such a name still opens.
	open(t, "host=a.db")
}

func TestTimesAreReadBySQLAndOldOnesStillScan(t *testing.T) {
	s, now := open(t, newPath(t), sqlite.SyncNormal()), time.Now()
	sqltest.Exec(t, s, "CREATE TABLE app (at DATETIME)")
	for _, at := range []time.Time{now, now.UTC(), now.In(time.FixedZone("", -9*3600-1800))} {
		sqltest.Exec(t, s, "DELETE FROM app")
		_, err := s.DB().Exec("INSERT INTO app VALUES (?)", at)
		require.NoError(t, err)
		claim := sqltest.Create(t, s, sqltest.Running(at.String()))
		require.NoError(t, s.Transact(t.Context(), store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
			_, err := tx.Exec("INSERT INTO app VALUES (?)", at)
			return sqltest.Step(claim, 1), err
		}}))
		// SQLite rounds to the millisecond.
		require.Equal(t, 2, sqltest.Number(t, s, fmt.Sprintf("SELECT count(*) FROM app WHERE abs(unixepoch(datetime(at)) - %d) <= 1", now.Unix())))

		_, err = s.DB().Exec("INSERT INTO app VALUES (?)", now.String())
		require.NoError(t, err)
		for row := 1; row <= 3; row++ {
			var scanned time.Time
			require.NoError(t, s.DB().QueryRow("SELECT at FROM app WHERE rowid = ?", row).Scan(&scanned))
			assert.True(t, scanned.Equal(now), "row %d: %v", row, scanned)
		}
	}
}
