package sqlite_test

import (
	"database/sql"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"modernc.org/sqlite/vfs"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/memvfs"
	"github.com/durable/durable/store/sqlite"
)

// disk is a file system that remembers what was synced, and can be full.
type disk struct {
	memvfs.FS
	name string
	full atomic.Bool
	// room, if set, is the size that a log can reach.
	room atomic.Int64

	mu     sync.Mutex
	synced map[string][]byte
}

func newDisk(t *testing.T) *disk {
	d := &disk{synced: map[string][]byte{}}
	name, registration, err := vfs.Register(d)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, registration.Close(), "no file is left open") })
	d.name = name
	return d
}

func (d *disk) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	f, flags, err := d.FS.Open(name, flags)
	if err != nil {
		return nil, 0, err
	}
	return diskFile{f, d, name}, flags, nil
}

func (d *disk) Delete(name string, syncDir bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.synced, name)
	return d.FS.Delete(name, syncDir)
}

// afterPowerCut returns a disk with what was synced.
func (d *disk) afterPowerCut(t *testing.T) *disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	next := newDisk(t)
	for name, data := range d.synced {
		f, _, err := next.Open(name, vfs.OpenCreate)
		require.NoError(t, err)
		_, err = f.WriteAt(data, 0)
		require.NoError(t, err)
	}
	return next
}

type diskFile struct {
	vfs.File
	disk *disk
	name string
}

func (f diskFile) WriteAt(p []byte, offset int64) (int, error) {
	if room := f.disk.room.Load(); f.disk.full.Load() || room > 0 && offset > room && strings.HasSuffix(f.name, "-wal") {
		return 0, vfs.ErrFull
	}
	return f.File.WriteAt(p, offset)
}

func (f diskFile) Sync(vfs.SyncFlag) error {
	size, _ := f.Size()
	data := make([]byte, size)
	_, err := f.ReadAt(data, 0)
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	f.disk.synced[f.name] = data
	return err
}

func TestPowerCut(t *testing.T) {
	t.Chdir(t.TempDir())
	survivors := func(option sqlite.Option) int {
		d := newDisk(t)
		s := open(t, "jobs.db", sqlite.VFS(d.name), option)
		claim := sqltest.Create(t, s, sqltest.Running("run"))
		for seq := 1; seq <= 20; seq++ {
			require.NoError(t, s.Commit(t.Context(), sqltest.Step(claim, seq)))
		}
		after := open(t, "jobs.db", sqlite.VFS(d.afterPowerCut(t).name))
		sqltest.Sound(t, after)
		return len(sqltest.Steps(t, after, "run"))
	}
	require.Equal(t, 20, survivors(nil))
	require.Less(t, survivors(sqlite.SyncNormal()), 20)
	require.Empty(t, contents(t, "."))
}

func TestFullDisk(t *testing.T) {
	d, ctx := newDisk(t), t.Context()
	_, err := sqlite.Open("jobs.db", sqlite.VFS(d.name), sqlite.MustExist())
	require.ErrorIs(t, err, fs.ErrNotExist)
	s, other := open(t, "jobs.db", sqlite.VFS(d.name)), open(t, "jobs.db", sqlite.VFS(d.name))
	claim := sqltest.Create(t, s, sqltest.Running("run"))

	d.full.Store(true)
	require.ErrorContains(t, s.Commit(ctx, sqltest.Step(claim, 1)), "free some space")
	var own error
	err = s.Transact(ctx, store.TransactRequest{Do: func(tx *sql.Tx) (store.CommitRequest, error) {
		_, own = tx.Exec("CREATE TABLE app AS SELECT zeroblob(3000000)") // more than the cache holds
		return store.CommitRequest{}, own
	}})
	require.Error(t, own)
	require.ErrorContains(t, err, "the database failed under")
	require.ErrorContains(t, s.Commit(ctx, sqltest.Finish(claim)), "free some space")
	require.Equal(t, store.Interrupted, sqltest.Get(t, s, "run").Status)

	d.full.Store(false)
	require.NoError(t, other.Commit(ctx, sqltest.Finish(new(sqltest.Await(t, other)).Claim())))
	sqltest.Sound(t, s)

	path := newPath(t)
	require.NoError(t, s.Backup(ctx, store.BackupRequest{Path: path}))
	require.Equal(t, store.Completed, sqltest.Get(t, open(t, path, sqlite.MustExist()), "run").Status)
}
