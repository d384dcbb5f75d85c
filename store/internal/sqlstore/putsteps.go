package sqlstore

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"sync"

	"github.com/durable/durable/store"
)

const (
	insertStep  = `INSERT INTO @steps (run, seq, status, size, started, duration, fingerprint, path, output, detail, needs) `
	stepWidth   = 11
	replaceStep = ` ON CONFLICT (run, seq) DO UPDATE SET status = excluded.status, size = excluded.size,
  started = excluded.started, duration = excluded.duration, fingerprint = excluded.fingerprint,
  path = excluded.path, output = excluded.output, detail = excluded.detail, needs = excluded.needs`
)

// runStep is a step that waits to be inserted.
type runStep struct {
	run int64
	*store.Step
}

func appendStep(args []Value, run Value, step *store.Step) []Value {
	return append(args, run, Int(step.Seq), Text(step.Status), Int(len(step.Output)), instant(step.Started),
		Int(step.Duration.Microseconds()), blob(step.Fingerprint), Text(step.Path), inline(step.Output), jsonText(step.Detail), needsValue(step.Needs))
}

func isLoneStep(req *store.CommitRequest) bool {
	return len(req.Steps) == 1 && len(req.Steps[0].Output) <= maxInline &&
		req.DropFrom <= 0 && len(req.Drop) == 0 && len(req.Cache) == 0 && req.Spec == nil && req.State == nil &&
		len(req.Consume) == 0 && !req.DropSignals && !req.DropCancel && req.Suspend == nil && !req.Release && !req.UnlessCancelled
}

// commitLoneStep checks the claim and writes the step in one statement. If the
// claim is stale, the run is locked or the step may replace a large one, it
// leaves the step to a batch.
func (s *Store) commitLoneStep(req *store.CommitRequest, lazy bool) (done bool, err error) {
	// A server's lazy commits must be counted, and checked by the next.
	if s.config.Log == nil {
		if _, unsynced := s.claims.lastLazy(req.Claim); lazy || unsynced {
			return false, nil
		}
	}
	args := appendStep(make([]Value, 0, stepWidth+1), raw(key(req.Claim.RunID)), &req.Steps[0])
	changed, err := s.backend.Exec(lazy, insertStep+`SELECT num, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11 FROM @runs
WHERE id = $1 AND epoch = $12 AND owner IS NOT NULL AND last_large < $2 {skip}`+replaceStep,
		append(args, Int(req.Claim.Epoch))...)
	if err == nil && lazy && changed > 0 {
		s.claims.noteLazy(req.Claim, s.config.Log.Written())
	}
	return changed > 0, err
}

// fenceLoneStep makes the statement of commitLoneStep do nothing from now on.
// Arriving late, it would overwrite what the step has become since.
func (b *batch) fenceLoneStep(req *store.CommitRequest) {
	h := b.heads[req.Claim.RunID]
	h.lastLarge = max(h.lastLarge, req.Steps[0].Seq)
	b.saveLastLarge(h)
}

func (b *batch) dropSteps(h *head, req *store.CommitRequest) {
	if req.DropFrom <= 0 && len(req.Drop) == 0 {
		return
	}
	b.insertSteps()
	if req.DropFrom > 0 {
		b.tx.Exec(`DELETE FROM @steps WHERE run = $1 AND seq >= $2`, Int(h.num), Int(req.DropFrom))
		if h.lastLarge >= req.DropFrom {
			h.lastLarge = req.DropFrom - 1
			b.tx.Exec(`DELETE FROM @large WHERE run = $1 AND seq >= $2`, Int(h.num), Int(req.DropFrom))
			b.saveLastLarge(h)
		}
	}
	for _, seq := range req.Drop {
		b.tx.Exec(`DELETE FROM @steps WHERE run = $1 AND seq = $2`, Int(h.num), Int(seq))
		putLarge(b.tx, h.num, seq, nil, seq > 0 && seq <= h.lastLarge)
	}
}

func (b *batch) putSteps(h *head, steps []store.Step) {
	before := h.lastLarge
	for i := range steps {
		step := &steps[i]
		b.steps = append(b.steps, runStep{h.num, step})
		putLarge(b.tx, h.num, step.Seq, step.Output, step.Seq <= h.lastLarge)
		if len(step.Output) > maxInline {
			h.lastLarge = max(h.lastLarge, step.Seq)
		}
	}
	if h.lastLarge != before {
		b.saveLastLarge(h)
	}
}

func (b *batch) saveLastLarge(h *head) {
	b.tx.Exec(`UPDATE @runs SET last_large = $2 WHERE num = $1`, Int(h.num), Int(h.lastLarge))
}

// insertSteps writes the waiting steps, many to a statement.
func (b *batch) insertSteps() {
	if len(b.steps) == 0 {
		return
	}
	// PostgreSQL refuses a statement that writes a row twice, so the last write
	// of each step is kept. In order, they also fill SQLite's pages better.
	slices.Reverse(b.steps)
	slices.SortStableFunc(b.steps, compareSteps)
	steps := slices.CompactFunc(b.steps, func(x, y runStep) bool { return compareSteps(x, y) == 0 })
	b.steps = nil

	statements := insertStatements()
	room := arguments.Get().(*[stepWidth << 5]Value)
	args, used := room[:0], stepWidth*min(len(steps), 1<<5)
	defer func() {
		clear(room[:used])
		arguments.Put(room)
	}()
	for len(steps) > 0 {
		size := min(bits.Len(uint(len(steps))), len(statements)) - 1
		args = args[:0]
		for _, step := range steps[:1<<size] {
			args = appendStep(args, Int(step.run), step.Step)
		}
		b.tx.Exec(statements[size], args...)
		steps = steps[1<<size:]
	}
}

// arguments holds room for those of the longest of insertStatements.
var arguments = sync.Pool{New: func() any { return new([stepWidth << 5]Value) }}

func compareSteps(x, y runStep) int {
	switch {
	case x.run == y.run && x.Seq == y.Seq:
		return 0
	case x.run < y.run || x.run == y.run && x.Seq < y.Seq:
		return -1
	default:
		return 1
	}
}

// insertStatements returns the statements that insert 1, 2, 4 ... 32 steps.
var insertStatements = sync.OnceValue(func() (statements [6]string) {
	for size := range statements {
		rows := make([]string, 1<<size)
		for i := range rows {
			rows[i] = placeholders(i*stepWidth+1, stepWidth)
		}
		statements[size] = insertStep + "VALUES " + strings.Join(rows, ", ") + replaceStep
	}
	return statements
})

// placeholders returns n arguments in parentheses, starting with $first.
func placeholders(first, n int) string {
	list := make([]string, n)
	for i := range list {
		list[i] = fmt.Sprint("$", first+i)
	}
	return "(" + strings.Join(list, ", ") + ")"
}
