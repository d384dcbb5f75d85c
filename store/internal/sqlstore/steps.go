package sqlstore

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

// Steps implements [store.Store].
func (s *Store) Steps(ctx context.Context, req store.StepsRequest) ([]store.Step, error) {
	if err := cmp.Or(s.check(ctx), checkLimit(req.Limit)); err != nil {
		return nil, err
	}
	// Each status has its own stretch of the index, so each gets a query.
	statuses := slices.Compact(slices.Sorted(slices.Values(req.Statuses)))
	var page stepPage
	err := Use(ctx, s, func() error {
		return s.backend.Read(ctx, len(statuses) > 1, func(tx Tx) error {
			page = stepPage{req: &req}
			if len(statuses) == 0 {
				page.query(tx, ``, ``)
			}
			for _, status := range statuses {
				if status == store.StepCompleted {
					page.query(tx, ``, `AND status = 'completed'`)
				} else {
					page.query(tx, `{by steps_open}`, `AND status <> 'completed' AND status = $5`, Text(status))
				}
			}
			return tx.Flush()
		})
	})
	if err != nil {
		return nil, err
	}
	if len(statuses) > 1 {
		order.By(page.steps, func(x, y store.Step) int { return cmp.Compare(x.Seq, y.Seq) })
		if req.Reverse {
			slices.Reverse(page.steps)
		}
	}
	return page.steps[:min(len(page.steps), req.Limit)], nil
}

// stepPage collects steps. Their small values share allocations.
type stepPage struct {
	req   *store.StepsRequest
	steps []store.Step
	arena []byte
}

func (p *stepPage) query(tx Tx, index, filter string, args ...Value) {
	columns := `, started, duration, detail`
	if p.req.Brief {
		columns = ``
	}
	after, order := p.req.After, ` AND seq > $2 ORDER BY seq`
	if p.req.Reverse {
		order = ` AND seq < $2 ORDER BY seq DESC`
		if after == 0 {
			after, order = math.MaxInt64, ` AND seq <= $2 ORDER BY seq DESC`
		}
	}
	tx.Query(`SELECT seq, status, size, fingerprint, path,
  CASE WHEN size <= $3 THEN coalesce(output, (SELECT value FROM @large l WHERE l.run = s.run AND l.seq = s.seq)) END`+columns+`
FROM @steps s `+index+` WHERE run = (SELECT num FROM @runs WHERE id = $1) `+filter+order+` LIMIT $4`,
		p.scan, append([]Value{raw(key(p.req.RunID)), Int(after), Int(p.req.MaxOutput), Int(p.req.Limit)}, args...)...)
}

func (p *stepPage) scan(r Row) {
	step := store.Step{
		Seq: r.Int(0), Status: store.StepCompleted, Size: int(r.Int(2)),
		Fingerprint: p.keep(r.Bytes(3)), Path: stringAt(r, 4), Output: p.keep(r.Bytes(5)),
	}
	if status := r.Bytes(1); string(status) != string(store.StepCompleted) {
		step.Status = store.StepStatus(status)
	}
	if !p.req.Brief {
		step.Started, step.Duration = timeAt(r, 6), time.Duration(r.Int(7))*time.Microsecond
		step.Detail = p.keep(r.Bytes(8))
	}
	if n := len(p.steps); n == cap(p.steps) {
		p.steps = slices.Grow(p.steps, max(4, min(7*n, p.req.Limit-n)))
	}
	p.steps = append(p.steps, step)
}

func (p *stepPage) keep(value []byte) []byte {
	const maxArena = 16 << 10
	if len(value) == 0 || len(value) > maxInline {
		return append([]byte(nil), value...)
	}
	if len(value) > cap(p.arena)-len(p.arena) {
		p.arena = make([]byte, 0, min(2*cap(p.arena)+4*len(value), maxArena))
	}
	start := len(p.arena)
	p.arena = append(p.arena, value...)
	return p.arena[start:len(p.arena):len(p.arena)]
}
