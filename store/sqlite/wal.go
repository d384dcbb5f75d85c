package sqlite

import (
	"sync"

	"github.com/durable/durable/store/internal/sqlstore"
)

// SQLite starts the WAL afresh only at a moment when nobody reads from it. Under
// reads that overlap there is none, and the WAL would grow for ever.

const (
	// walCheckEvery is the number of commits between two looks at the WAL's size.
	walCheckEvery = 128
	// walFrames is the size past which a writer waits for the readers.
	walFrames = 4000
	// walFlushEvery is the number of commits between two calls of flushWAL.
	walFlushEvery = 4 * walCheckEvery
)

type walState struct {
	commits int
	// stuckAt is the size at which waiting last failed, or zero.
	stuckAt int64
	// flushing is held while the WAL is being written out in the background.
	flushing sync.Mutex
}

// trimWAL is called before a write, by the holder of the turn. It is
// housekeeping, so a fault is left for the write to find.
func (db *database) trimWAL() {
	w, conn := &db.wal, db.writer
	if w.commits++; w.commits%walCheckEvery != 0 {
		return
	}
	if db.lazy && db.vfs == "" && w.commits%walFlushEvery == 0 {
		db.flushWAL()
	}
	var busy, frames int64
	scan := func(r sqlstore.Row) { busy, frames = r.Int(0), r.Int(1) }
	conn.Query("PRAGMA wal_checkpoint(NOOP)", scan)
	if frames < w.stuckAt {
		w.stuckAt = 0
	}
	// A reader that outlasts the wait costs it once each time the WAL grows by half.
	if frames > max(walFrames, w.stuckAt*3/2) {
		conn.Wait(100)
		conn.Query("PRAGMA wal_checkpoint(RESTART)", scan)
		conn.Wait(0)
		if busy != 0 {
			w.stuckAt = frames
		}
	}
	_ = conn.End()
}

// checkpoint moves the whole WAL into the database and empties it, unless a reader
// outlasts a short wait. The caller has the turn.
func (db *database) checkpoint() error {
	db.writer.Wait(100)
	defer db.writer.Wait(0)
	return db.writer.Checkpoint()
}

// flushWAL syncs the WAL beside the writer, so that the next checkpoint, which syncs it
// again, has little to wait for.
func (db *database) flushWAL() {
	if !db.wal.flushing.TryLock() {
		return
	}
	go func() {
		defer db.wal.flushing.Unlock()
		_ = db.log.Sync(db.log.Written()) // The log remembers a failure.
	}()
}
