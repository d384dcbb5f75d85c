package runlog

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"math"
	"strconv"
	"strings"
	"time"
)

var (
	errExists  = errors.New("the object exists")
	errMissing = errors.New("the object is missing")
)

// objects is all that the store asks of a bucket or a directory.
type objects interface {
	// create writes a whole object, durably, or gives errExists. That may be the
	// answer to a repeat of its own request. After any other error the object may
	// or may not appear.
	create(ctx context.Context, key string, data []byte) error
	// read returns up to n bytes of an object that is not empty, or errMissing.
	read(ctx context.Context, key string, offset, n int64) ([]byte, error)
	// size returns the length of an object, or errMissing.
	size(ctx context.Context, key string) (int64, error)
	// list yields a folder's objects in the order of their names.
	list(ctx context.Context, folder string, pageSize int) iter.Seq2[object, error]
	// remove removes an object, if it exists.
	remove(ctx context.Context, key string) error
	close() error
}

type object struct {
	name string // within its folder
	size int64
}

const (
	formatKey   = "durable/format"
	indexFolder = "durable/index/"
	tempFolder  = "durable/tmp/"

	fullPage = 1000
	// parallel bounds the runs, or the objects of a run, that a call works on at once.
	parallel = 32
)

// logID stands for a run ID, which may be too long and too odd for a key.
type logID string

func logOf(runID string) logID { return logID(fmt.Sprintf("%x", sha256.Sum256([]byte(runID)))) }

func (l logID) folder() string { return "durable/runs/" + string(l) + "/" }

func (l logID) key(slot int64) string { return l.folder() + descending(slot) }

// descending writes a number so that higher ones sort first, since buckets list
// in one direction only.
func descending(n int64) string { return fmt.Sprintf("%016x", uint64(n)^math.MaxInt64) }

func parseDescending(s string) (int64, bool) {
	u, err := strconv.ParseUint(s, 16, 64)
	n := int64(u ^ math.MaxInt64)
	return n, err == nil && descending(n) == s
}

// cursor is a run's place in listings, and the name of its index object. No two
// attempts to create a run share one.
type cursor struct {
	created time.Time
	// serial orders the runs that one Store creates in one microsecond.
	serial int64
	log    logID
	// slot is the one that the run's first entry was meant for.
	slot int64
}

func (c cursor) String() string {
	return descending(c.created.UnixMicro()) + "-" + descending(c.serial) + "-" + string(c.log) + "-" + descending(c.slot)
}

func parseCursor(s string) (cursor, bool) {
	parts := strings.Split(s, "-")
	if len(parts) != 4 || len(parts[2]) != 2*sha256.Size || strings.Trim(parts[2], "0123456789abcdef") != "" {
		return cursor{}, false
	}
	created, ok1 := parseDescending(parts[0])
	serial, ok2 := parseDescending(parts[1])
	slot, ok3 := parseDescending(parts[3])
	return cursor{time.UnixMicro(created), serial, logID(parts[2]), slot}, ok1 && ok2 && ok3
}
