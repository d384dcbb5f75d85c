package sqlstore

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

// Runs implements [store.Store].
func (s *Store) Runs(ctx context.Context, req store.RunsRequest) ([]store.Run, error) {
	if err := cmp.Or(s.check(ctx), checkLimit(req.Limit)); err != nil {
		return nil, err
	}
	start := place{math.MaxInt64, math.MaxInt64}
	if req.After != "" {
		var err error
		if start, err = parsePlace(req.After); err != nil {
			return nil, err
		}
	}
	var l listing
	err := Use(ctx, s, func() error {
		return s.backend.Read(ctx, len(req.IDs) != 1, func(tx Tx) error {
			l = listing{tx: tx, req: &req, owners: liveness{s: s}, below: start, from: math.MinInt64}
			if len(req.IDs) > 0 {
				return l.byID()
			}
			return l.search(ctx)
		})
	})
	if err != nil {
		return nil, err
	}
	return l.runs, nil
}

// listing fills one page of runs. Indexes only propose places: whether a run
// matches is decided in Go, once it is known whether its owner lives.
type listing struct {
	tx     Tx
	req    *store.RunsRequest
	owners liveness
	// The runs still to be looked at lie below this place, and were created at
	// from or later.
	below place
	from  int64
	runs  []store.Run
}

func (l *listing) byID() error {
	var found []record
	for _, id := range slices.Compact(slices.Sorted(slices.Values(l.req.IDs))) {
		findRun(l.tx, id, l.req.Values, func(r record) { found = append(found, r) })
	}
	if err := l.tx.Flush(); err != nil {
		return err
	}
	found = slices.DeleteFunc(found, func(r record) bool { return !r.place().before(l.below) })
	order.By(found, func(x, y record) int { return newestFirst(x.place(), y.place()) })
	return l.admit(found)
}

func (r *record) place() place { return place{r.Created.UnixMicro(), r.num} }

func newestFirst(x, y place) int {
	return cmp.Or(cmp.Compare(y.created, x.created), cmp.Compare(y.num, x.num))
}

func (l *listing) full() bool { return len(l.runs) >= l.req.Limit }

func (l *listing) admit(found []record) error {
	for i := 0; i < len(found) && !l.full(); i++ {
		if err := l.owners.resolve(&found[i]); err != nil {
			return err
		}
		if l.req.Match(&found[i].Run) {
			l.runs = append(l.runs, found[i].Run)
		}
	}
	return nil
}

// source is a stretch of an index. Its condition numbers its arguments from $7.
type source struct {
	index, condition string
	args             []Value
}

// search merges the sources from the newest run down, in growing rounds.
func (l *listing) search(ctx context.Context) error {
	if t := l.req.CreatedFrom; !t.IsZero() {
		l.from = t.UnixMicro()
	}
	if t := l.req.CreatedBefore; !t.IsZero() {
		l.lower(place{ceilMicro(t), 0})
	}
	sources, err := l.sources()
	if err != nil {
		return err
	}
	const maxRound = 1 << 16
	for n := min(l.req.Limit, maxRound); ; n = min(4*n, maxRound) {
		if l.req.IDPrefix != "" {
			// A rare prefix is best found by ID and a common one by age. Trying
			// both with a growing budget costs little more than the better one.
			if rare, err := l.prefixIsRare(8 * n); err != nil {
				return err
			} else if rare {
				sources = []source{{``, `id >= $7 AND id < $8`, l.prefixRange()}}
			}
		}
		found, err := l.propose(sources, n)
		if err == nil {
			err = l.load(found)
		}
		if err = cmp.Or(err, ctx.Err()); err != nil || l.full() || len(found) < n {
			return err
		}
		l.below = found[n-1].place
	}
}

func (l *listing) lower(p place) {
	if p.before(l.below) {
		l.below = p
	}
}

func (l *listing) prefixRange() []Value {
	prefix := l.req.IDPrefix[:min(len(l.req.IDPrefix), maxKey)]
	// No key is long enough to reach this.
	end := prefix + string(slices.Repeat([]byte{0xff}, 2*maxKey))
	return []Value{raw(prefix), raw(end)}
}

func (l *listing) prefixIsRare(budget int) (bool, error) {
	var n int64
	l.tx.Query(`SELECT count(*) FROM (SELECT 1 FROM @runs WHERE id >= $1 AND id < $2 LIMIT $3) AS matches`,
		func(r Row) { n = r.Int(0) }, append(l.prefixRange(), Int(budget))...)
	err := l.tx.Flush()
	return n < int64(budget), err
}

// group is the runs that are next to each other in durable_runs_listed. That one
// index serves every filter, which keeps creating a run cheap.
type group struct {
	status          store.Status
	workflow, queue string
}

func scanGroup(r Row) group { return group{statusAt(r, 0), stringAt(r, 1), stringAt(r, 2)} }

// selectGroups hops from each group to the next. SQLite seeks by a row of values
// only if they are expressions, not columns.
const selectGroups = `WITH RECURSIVE g (num) AS (
  SELECT (SELECT num FROM @runs {by runs_listed} ORDER BY status, workflow, queue, created, num LIMIT 1)
  UNION
  SELECT (SELECT n.num FROM @runs n {by runs_listed}
    WHERE (n.status, n.workflow, n.queue, n.created) > (r.status || '', r.workflow || '', r.queue || '', 9223372036854775807)
    ORDER BY n.status, n.workflow, n.queue, n.created, n.num LIMIT 1)
  FROM g CROSS JOIN @runs r WHERE r.num = g.num)
SELECT r.status, r.workflow, r.queue FROM g CROSS JOIN @runs r WHERE r.num = g.num`

func (l *listing) sources() ([]source, error) {
	req := l.req
	if req.Parent != "" {
		return []source{{`{by runs_children}`, `parent <> '' AND substr(parent, 1, 200) = substr(CAST($7 AS {raw}), 1, 200)`,
			[]Value{raw(req.Parent)}}}, nil
	}
	var sources []source
	if slices.Contains(req.Statuses, store.Interrupted) {
		sources = append(sources, source{`{by runs_owned}`, `owner IS NOT NULL`, nil})
	}
	if !req.FinishedBefore.IsZero() {
		// Runs that finished before a time were created before it, but for these.
		sources = append(sources, source{`{by runs_skewed}`, `finished < created AND finished < $7`,
			[]Value{Int(ceilMicro(req.FinishedBefore))}})
	}
	l.tx.Query(selectGroups, func(r Row) {
		g := scanGroup(r)
		if (req.Workflow == "" || req.Workflow == g.workflow) && (req.Queue == "" || req.Queue == g.queue) &&
			(len(req.Statuses) == 0 || slices.Contains(req.Statuses, g.status)) {
			sources = append(sources, source{listedIndex, `status = $7 AND workflow = $8 AND queue = $9`,
				[]Value{Text(g.status), Text(g.workflow), Text(g.queue)}})
		}
	})
	err := l.tx.Flush()
	return sources, err
}

const listedIndex = `{by runs_listed}`

// proposal is a run that may match. One that cannot is kept to mark the place.
type proposal struct {
	place
	possible bool
}

// propose returns the n newest runs of the sources.
func (l *listing) propose(sources []source, n int) ([]proposal, error) {
	var found []proposal
	scan := func(r Row) { found = append(found, proposal{place{r.Int(0), r.Int(1)}, r.Int(2) != 0}) }
	possible, bounds := `CAST($5 AS {raw}) = $6`, []Value{raw(""), raw("")}
	if l.req.IDPrefix != "" {
		possible, bounds = `id >= $5 AND id < $6`, l.prefixRange()
	}
	from := l.from
	// Once n are found, later sources need only offer newer ones.
	for chunk := range slices.Chunk(sources, 8) {
		for _, src := range chunk {
			below := l.below
			if t := l.req.FinishedBefore; !t.IsZero() && src.index == listedIndex && ceilMicro(t) <= below.created {
				below = place{ceilMicro(t), 0}
			}
			l.tx.Query(`SELECT created, num, `+possible+` FROM @runs `+src.index+` WHERE `+src.condition+`
  AND (created, num) < ($1, $2) AND created >= $3 ORDER BY created DESC, num DESC LIMIT $4`,
				scan, slices.Concat([]Value{Int(below.created), Int(below.num), Int(from), Int(n)}, bounds, src.args)...)
		}
		if err := l.tx.Flush(); err != nil {
			return nil, err
		}
		order.By(found, func(x, y proposal) int { return newestFirst(x.place, y.place) })
		if found = slices.Compact(found); len(found) >= n {
			found, from = found[:n], found[n-1].created
		}
	}
	return found, nil
}

// load reads the proposed runs until the page is full.
func (l *listing) load(proposals []proposal) error {
	var found []record
	for len(proposals) > 0 && !l.full() {
		// With values, no more are read than the page can take.
		wanted := l.req.Limit - len(l.runs)
		if !l.req.Values {
			wanted = max(wanted, 32)
		}
		for found = found[:0]; wanted > 0 && len(proposals) > 0; proposals = proposals[1:] {
			if proposals[0].possible {
				wanted--
				loadRun(l.tx, proposals[0].num, l.req.Values, func(r record) { found = append(found, r) })
			}
		}
		if err := l.tx.Flush(); err != nil {
			return err
		}
		if err := l.admit(found); err != nil {
			return err
		}
	}
	return nil
}
