package torture

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/durable/durable/store"
	"github.com/durable/durable/store/sqlite"
)

// rig is the app in this process, on a simulated disk.
type rig struct {
	app
	t     *testing.T
	disk  *disk
	vfs   string
	store *sqlite.Store
}

// bubble runs a subtest in virtual time, where the engine's pauses after a fault
// cost nothing and a run that is stuck uses up its patience at once.
func bubble(t *testing.T, name string, fn func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { virtual(t, fn) })
}

// virtual is bubble for what subtests need done first, which -run must not pass over.
func virtual(t *testing.T, fn func(*testing.T)) {
	t.Helper()
	// Virtual time stands still while a goroutine spins or waits for a mutex.
	defer time.AfterFunc(5*patience, func() { panic(t.Name() + " hangs") }).Stop()
	synctest.Test(t, fn)
}

// newRig returns a rig that is yet to be started.
func newRig(t *testing.T, files image, entries ...entry) *rig {
	t.Helper()
	r := &rig{t: t, app: app{ledger: newLedger(t, entries...)}}
	r.disk, r.vfs = mount(t, files)
	return r
}

// start opens the engine, on the store as wrap changes it.
func (r *rig) start(wrap func(backing) store.Store, opts ...sqlite.Option) {
	r.t.Helper()
	var err error
	r.store, err = sqlite.Open("jobs.db", append(opts, sqlite.VFS(r.vfs))...)
	require.NoError(r.t, err)
	var s store.Store = r.store
	if wrap != nil {
		s = wrap(r.store)
	}
	require.NoError(r.t, r.open(s))
	engine := r.engine
	r.t.Cleanup(func() { require.NoError(r.t, engine.Close()) })
	require.NoError(r.t, r.migrate(r.t.Context()))
}

// run does the jobs in this process, for as long as patience lasts.
func (a *app) run(t *testing.T, how mode, jobs ...job) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	a.work(ctx, how, jobs, 4)
}

// judge checks every rule on SQLite, once the jobs should have finished.
func (a *app) judge(t *testing.T, jobs ...job) findings {
	t.Helper()
	db, err := a.engine.DB()
	require.NoError(t, err)
	entries := a.ledger.read()
	return slices.Concat(auditEnd(entries, jobs, false), inspectSQLite(t, db, entries), inspectEnd(t, a.engine, jobs))
}

// blank is a disk with the tables and no runs, which spares each case the set-up.
func blank(t *testing.T) image {
	t.Helper()
	blankDisk.once.Do(func() {
		r := newRig(t, nil)
		r.start(nil)
		require.NoError(t, r.engine.Close())
		blankDisk.files = image{"jobs.db": r.disk.files["jobs.db"].data}
	})
	return blankDisk.files
}

var blankDisk struct {
	once  sync.Once
	files image
}
