package sqlite

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/durable/durable/store/internal/sqliteconn"
)

// SQLite applies whatever log it finds beside a database. If a backup has been copied over the
// file after a crash, the old log then damages it. Nothing ties a log to its file, but a true
// pair agrees in the ways that [logSummary.fits] checks, and a backup is marked to disagree.
// The layouts are those of https://www.sqlite.org/fileformat.html.

// Offsets in a database's header, which starts its first page.
const (
	atPageSize = 16
	// atJournal has two bytes, which are 1 for a rollback journal and 2 for WAL.
	atJournal = 18
	// A commit that writes the first page raises the counter by one at most. The size in
	// the header holds only while atCounterCopy has the same.
	atCounter, atCounterCopy = 24, 92
)

// markAsBackup makes a finished copy fit no log. Opening it turns WAL mode on again, and
// its counter then still sets it apart.
func markAsBackup(file *os.File) error {
	counter := binary.BigEndian.AppendUint32(nil, 1<<30+rand.Uint32N(1<<30))
	for offset, data := range map[int64][]byte{atJournal: {1, 1}, atCounter: counter, atCounterCopy: counter} {
		if _, err := file.WriteAt(data, offset); err != nil {
			return err
		}
	}
	return nil
}

// logSummary describes the commits in a log.
type logSummary struct {
	pageSize int64
	// pages is the size of the database after the last commit, or 0 if there is none.
	pages int64
	// added counts the pages in the log that lie beyond the end of the file.
	added int64
	// first and last are the counters of the first page, if the log has that.
	first, last uint32
	hasCounter  bool
}

// fits reports whether the log can have been written for a file with this header and size.
func (l logSummary) fits(header []byte, size int64) bool {
	pageSize := int64(binary.BigEndian.Uint16(header[atPageSize:]))
	if pageSize == 1 {
		pageSize = 1 << 16
	}
	// The file has the state before the log, or one that a checkpoint took from it. Counters wrap.
	before := l.first - 1
	follows := !l.hasCounter || binary.BigEndian.Uint32(header[atCounter:])-before <= l.last-before
	// The page that holds SQLite's locks, 1 GiB in, is never written.
	whole := size/l.pageSize+l.added+1 >= l.pages
	return header[atJournal] == 2 && pageSize == l.pageSize && follows && whole
}

// summarizeLog reads a log up to its first invalid frame, as SQLite's recovery does.
func summarizeLog(log io.Reader, fileSize int64) (committed logSummary) {
	const magic, headerSize, frameHeaderSize = 0x377f0682, 32, 24
	be, r := binary.BigEndian, bufio.NewReaderSize(log, 64<<10)
	header := make([]byte, headerSize)
	if _, err := io.ReadFull(r, header); err != nil || be.Uint32(header)&^1 != magic {
		return committed
	}
	l, sum := logSummary{pageSize: int64(be.Uint32(header[8:]))}, logChecksum{bigEndian: header[3]&1 == 1}
	if sum.add(header[:24]); !sum.is(header[24:]) || l.pageSize < 512 || l.pageSize > 1<<16 || l.pageSize%512 != 0 {
		return committed
	}
	frame, added := make([]byte, frameHeaderSize+l.pageSize), map[uint32]struct{}{}
	for {
		if _, err := io.ReadFull(r, frame); err != nil || !bytes.Equal(frame[8:16], header[16:24]) {
			return committed
		}
		number, page := be.Uint32(frame), frame[frameHeaderSize:]
		sum.add(frame[:8])
		if sum.add(page); !sum.is(frame[16:]) {
			return committed
		}
		if number == 1 {
			if l.last = be.Uint32(page[atCounter:]); !l.hasCounter {
				l.first, l.hasCounter = l.last, true
			}
		}
		if int64(number) > fileSize/l.pageSize {
			added[number] = struct{}{}
		}
		if l.pages, l.added = int64(be.Uint32(frame[4:])), int64(len(added)); l.pages > 0 {
			committed = l
		}
	}
}

type logChecksum struct {
	bigEndian bool
	a, b      uint32
}

func (c *logChecksum) add(data []byte) {
	a, b := c.a, c.b
	for ; len(data) >= 8; data = data[8:] {
		x, y := binary.LittleEndian.Uint32(data), binary.LittleEndian.Uint32(data[4:])
		if c.bigEndian {
			x, y = binary.BigEndian.Uint32(data), binary.BigEndian.Uint32(data[4:])
		}
		a += x + b
		b += y + a
	}
	c.a, c.b = a, b
}

func (c *logChecksum) is(stored []byte) bool {
	return binary.BigEndian.Uint32(stored) == c.a && binary.BigEndian.Uint32(stored[4:]) == c.b
}

// pairState changes when a checkpoint changes what [logSummary.fits] is given, or the log starts afresh.
type pairState struct {
	header    [100]byte
	size      int64
	logHeader [32]byte
}

func readPair(file sqliteconn.File, log *os.File) (p pairState, ok bool) {
	if _, err := log.ReadAt(p.logHeader[:], 0); err != nil {
		return p, false
	}
	var err error
	p.header, p.size, err = file.Header()
	return p, err == nil && bytes.HasPrefix(p.header[:], []byte("SQLite format 3\x00"))
}

// hasForeignLog leaves a file that cannot be read, or is no database, for SQLite to refuse.
func hasForeignLog(file sqliteconn.File, path string) bool {
	log, err := os.Open(path + "-wal") // SQLite keeps no lock on this one.
	if err != nil {
		return false
	}
	defer log.Close()
	before, ok := readPair(file, log)
	if !ok {
		return false
	}
	if l := summarizeLog(io.NewSectionReader(log, 0, math.MaxInt64), before.size); l.pages == 0 || l.fits(before.header[:], before.size) {
		return false
	}
	// Beside a process that is writing, the two may have been read on either side of a checkpoint.
	after, ok := readPair(file, log)
	return ok && after == before
}

// refuseForeignLog comes before a connection's first statement, which would apply the log.
func refuseForeignLog(conn *sqliteconn.Conn, path string) error {
	file, err := conn.File()
	if err != nil {
		return err
	}
	// With this lock, nobody deletes the log, changes the journal mode or restores a backup.
	if err := file.Share(); err != nil {
		return err
	}
	defer file.Unlock() //nolint:errcheck // The next statement meets the same fault.
	if !hasForeignLog(file, path) {
		return nil
	}
	return fmt.Errorf("%s-wal was written for another file, as when a backup is copied over the database after a crash. Neither has been changed. "+
		"To use the file as it is, move %[1]s-wal and %[1]s-shm away; the command durable restore does all of this safely", filepath.Base(path))
}
