package sqlite

import (
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/store/internal/filewatch"
	"github.com/durable/durable/store/internal/sqliteconn"
)

// presence notices that the database, its log or the log's index has been deleted or
// replaced. SQLite would go on committing to files that nobody will read. Its zero value
// watches nothing.
type presence struct {
	mu               sync.Mutex
	file, log, index *filewatch.File
	// modified is the database's time at the last look that found all in place, and looked
	// when the last thorough one was.
	modified int64
	looked   time.Time
	// lost, once set, stays.
	lost error
	// saved means that a lost log has been moved into the database. It belongs to the holder of the turn.
	saved bool
}

// lookEvery is how long commits make do with a glance.
const lookEvery = time.Millisecond

var errFileGone = fault.Describe("the file was deleted, moved or replaced while it was open, so nothing more can be recorded; "+
	"put it back or restore a backup, and start the program again", fault.ErrStoreLost)

func errLogGone(suffix string) error {
	return fault.Describe("its "+suffix+" file was deleted while it was open, so nothing more can be recorded; start the program again, "+
		"and keep it from opening the database with another SQLite library or with os.Open, which lets others delete that file", fault.ErrStoreLost)
}

// watch begins once a connection has all three files open.
func (p *presence) watch(path string) (err error) {
	if runtime.GOOS == "windows" {
		return nil // It refuses to delete them.
	}
	if p.file, err = filewatch.Watch(path); err != nil {
		return err
	}
	if p.log, err = filewatch.Hold(path + "-wal"); err != nil {
		return err
	}
	if p.index, err = filewatch.Watch(path + "-shm"); err != nil {
		return err
	}
	return p.look()
}

// known returns the loss that has been noticed, if any.
func (p *presence) known() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lost
}

// look checks that the path leads to all three files, as it must for a new connection.
func (p *presence) look() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lost != nil || p.index == nil {
		return p.lost
	}
	state, modified := p.file.Look()
	p.looked = time.Now()
	// A glance at these is enough, since the file has shown the folder to be in place.
	index, _ := p.index.Glance(false)
	return p.judge(state, modified, index)
}

// lookIfDue comes before a write. A checkpoint from a log that is gone could overwrite
// what others have committed since.
func (p *presence) lookIfDue() error {
	p.mu.Lock()
	due, lost := p.index != nil && time.Since(p.looked) >= lookEvery, p.lost
	p.mu.Unlock()
	if due {
		return p.look()
	}
	return lost
}

// glance comes after a commit or a sync, and checks that others will find what it wrote.
func (p *presence) glance() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lost != nil || p.index == nil {
		return p.lost
	}
	state, modified := p.file.Glance(true)
	return p.judge(state, modified, filewatch.Same)
}

func (p *presence) judge(file filewatch.State, modified int64, index filewatch.State) error {
	switch log, _ := p.log.Glance(false); {
	case file != filewatch.Same:
		p.lost = errFileGone
	case log != filewatch.Same:
		p.lost = errLogGone("-wal")
	case index != filewatch.Same:
		p.lost = errLogGone("-shm")
	default:
		p.modified = modified
	}
	return p.lost
}

// untouched reports whether nobody has written to the database, or begun a new log or
// index, since all was last in place.
func (p *presence) untouched() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	file, modified := p.file.Look()
	log, _ := p.log.Look()
	index, _ := p.index.Look()
	return file == filewatch.Same && modified == p.modified && log != filewatch.Replaced && index != filewatch.Replaced
}

func (p *presence) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, f := range [...]*filewatch.File{p.file, p.log, p.index} {
		if f != nil {
			f.Close()
		}
	}
	p.index = nil
}

// noteOwnWrite keeps this process's write to the database from counting as another's.
func (p *presence) noteOwnWrite() {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, p.modified = p.file.Look()
}

// settle passes on the outcome of a look by the holder of the turn. After a loss, it saves
// what it can.
func (db *database) settle(lost error) error {
	if lost != nil {
		db.rescue()
	}
	return lost
}

// rescue moves a deleted log, which this process can still read, into the database if that
// is safe, and reports whether it is there. After a read has prevented it, it can be tried again.
func (db *database) rescue() bool {
	p := &db.presence
	// The names may be another process's by the time that the writer closes.
	db.writer.LeaveLog()
	if !p.saved && p.untouched() {
		p.saved = db.checkpoint() == nil
		p.noteOwnWrite()
	}
	return p.saved
}

// lastLook comes before the writer closes. It returns a loss of the log that no call has
// reported, unless its commits were saved.
func (db *database) lastLook() error {
	known := db.presence.known() != nil
	lost := db.presence.look()
	if lost == nil || db.rescue() || known || errors.Is(lost, errFileGone) {
		return nil
	}
	return lost
}

// connect opens one more connection, which finds its files by their names.
func (db *database) connect() (*sqliteconn.Conn, error) {
	if err := db.presence.look(); err != nil {
		return nil, err
	}
	return sqliteconn.Open(db.path, db.vfs, false, dialect)
}
