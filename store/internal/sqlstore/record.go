package sqlstore

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable/store"
)

// record is a run as it is stored.
type record struct {
	store.Run
	num, owner int64
}

const (
	runColumns = `r.num, r.owner, {alive}, coalesce(r.long_id, r.id), r.epoch, r.wakes, r.cancel,
  r.workflow, r.parent, r.queue, r.queue_key, r.priority, r.created, r.fingerprint,
  r.status, r.due, r.finished, r.crashes, r.error, r.detail`
	selectRun = `SELECT ` + runColumns + ` FROM @runs r WHERE `

	selectRunWithValues = `SELECT ` + runColumns + `,
  coalesce(r.input, (SELECT value FROM @large WHERE run = r.num AND seq = -1)),
  coalesce(r.output, (SELECT value FROM @large WHERE run = r.num AND seq = 0)) FROM @runs r WHERE `
)

func scanRun(r Row, values bool) record {
	rec := record{num: r.Int(0), owner: r.Int(1), Run: store.Run{
		ID: stringAt(r, 3), Epoch: r.Int(4), Wakes: r.Int(5), Cancel: stringAt(r, 6),
		Spec: store.Spec{
			Workflow: stringAt(r, 7), Parent: stringAt(r, 8), Queue: stringAt(r, 9), QueueKey: stringAt(r, 10),
			Priority: int(r.Int(11)), Created: fromMicro(r.Int(12)), Fingerprint: bytesAt(r, 13),
		},
		State: store.State{
			Status: statusAt(r, 14), Due: timeAt(r, 15), Finished: timeAt(r, 16), Crashes: int(r.Int(17)),
			Error: bytesAt(r, 18), Detail: bytesAt(r, 19),
		},
	}}
	rec.Owned = rec.owner != 0 && r.Int(2) != 0
	rec.Cursor = place{r.Int(12), rec.num}.String()
	if values {
		rec.Input, rec.Output = bytesAt(r, 20), bytesAt(r, 21)
	}
	return rec
}

// loadRun calls found with the run that has a number, if there is one.
func loadRun(tx Tx, num int64, values bool, found func(record)) {
	query := selectRun + `r.num = $1`
	if values {
		query = selectRunWithValues + `r.num = $1`
	}
	tx.Query(query, func(r Row) { found(scanRun(r, values)) }, Int(num))
}

// findRun is loadRun by ID.
func findRun(tx Tx, id string, values bool, found func(record)) {
	query := selectRun + `r.id = $1`
	if values {
		query = selectRunWithValues + `r.id = $1`
	}
	tx.Query(query, func(r Row) { found(scanRun(r, values)) }, raw(key(id)))
}

func statusAt(r Row, column int) store.Status {
	status := r.Bytes(column)
	if string(status) == string(store.Running) {
		return store.Running // spares the hot path an allocation
	}
	return store.Status(status)
}

// The values of durable_runs.phase, which says which index Take finds a run in.
const (
	phaseNone   = 0
	phaseAsleep = 1 // to be made ready when its due time has come
	phaseReady  = 2
)

func phase(owner int64, status store.Status, created, due time.Time) Value {
	switch {
	case owner != 0 || due.IsZero() || !takeable(status):
		return Int(phaseNone)
	case due.After(created):
		return Int(phaseAsleep)
	default:
		return Int(phaseReady)
	}
}

func takeable(status store.Status) bool {
	return status == store.Pending || status == store.Waiting || status == store.Interrupted
}

func ownerValue(owner int64) Value {
	if owner == 0 {
		return Value{}
	}
	return Int(owner)
}

// place is a run's position in listings.
type place struct{ created, num int64 }

func (p place) String() string {
	text := strconv.AppendInt(make([]byte, 0, 32), p.created, 10)
	return string(strconv.AppendInt(append(text, '_'), p.num, 10))
}

func (p place) before(q place) bool {
	return p.created < q.created || p.created == q.created && p.num < q.num
}

func parsePlace(cursor string) (place, error) {
	first, second, _ := strings.Cut(cursor, "_")
	created, err1 := strconv.ParseInt(first, 10, 64)
	num, err2 := strconv.ParseInt(second, 10, 64)
	if err1 != nil || err2 != nil {
		return place{}, fmt.Errorf("%w: %.60q is not a cursor; use the one of a listed run", store.ErrInvalid, cursor)
	}
	return place{created, num}, nil
}
