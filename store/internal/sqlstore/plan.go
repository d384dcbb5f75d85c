package sqlstore

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/store"
)

// plan chooses the runs of one Take.
//
// The ready runs are indexed by workflow, queue and lane, and within a lane in
// the order in which they are to be taken. So a plan looks at the first few runs
// of each lane, and never at the backlog of a queue that is closed. All runs
// start in lane 0. When many in a row are held back by their key, that key's
// runs move to a lane of their own.
type plan struct {
	s   *Store
	tx  Tx
	req *store.TakeRequest
	now int64
	// writing is set in a write transaction. Outside one, a plan stops and sets
	// wantsWrite when it meets something that must be tidied first.
	writing, wantsWrite bool

	lanes  []lane
	gates  map[string]*gate
	chosen []candidate
	// suspects counts the chosen runs that are suspects.
	suspects int
	// seen holds the runs that were chosen or that another process is taking.
	seen map[int64]bool
	// lost is set if the request's claim is stale.
	lost  bool
	taken store.Taken
}

// lane is a stretch of durable_runs_ready, with the run at its front.
type lane struct {
	workflow string
	id       int64
	first    candidate
}

type candidate struct {
	num, priority, created, due, crashes int64
	queue, key                           string
	// last marks the last run read from a lane that has more.
	last bool
	lane *lane
}

const candidateColumns = `r.num, r.priority, r.created, r.due, r.crashes, r.queue, r.queue_key`

func scanCandidate(r Row) candidate {
	return candidate{
		num: r.Int(0), priority: r.Int(1), created: r.Int(2), due: r.Int(3), crashes: r.Int(4),
		queue: stringAt(r, 5), key: stringAt(r, 6),
	}
}

// crowded is how many runs of a lane a plan reads before it moves keys aside.
const crowded = 128

func (p *plan) make() error {
	p.now = p.req.Now.UnixMicro()
	p.gates, p.seen = map[string]*gate{}, map[int64]bool{}
	if err := p.tidy(); err != nil || p.wantsWrite {
		return err
	}
	if p.req.RunID != "" {
		return p.chooseOne()
	}
	for depth := min(p.req.Limit, 1024) + 1; ; {
		if err := p.findLanes(); err != nil {
			return err
		}
		candidates, err := p.readLanes(depth)
		if err != nil {
			return err
		}
		before := len(p.chosen)
		blocked, short := p.choose(candidates)
		missed, err := p.lock(before)
		if err != nil || !short && !missed {
			return cmp.Or(err, p.tx.Flush())
		}
		if depth >= crowded && 2*len(blocked) >= depth {
			if p.wantsWrite = !p.writing; p.wantsWrite {
				return nil
			}
			p.moveAside(blocked)
		}
		if short {
			depth *= 2
		}
	}
}

// tidy frees the runs of dead owners, and makes ready the sleepers whose time
// has come.
func (p *plan) tidy() error {
	owners := map[int64]bool{}
	queryOwners(p.tx, owners)
	if p.wantsWrite = !p.writing && len(p.s.claims.listDropped()) > 0; p.wantsWrite {
		return p.tx.Flush()
	}
	if err := p.tx.Flush(); err != nil {
		return err
	}
	for _, owner := range slices.Sorted(maps.Keys(owners)) {
		alive, err := (&liveness{s: p.s}).alive(owner, owners[owner])
		if err != nil {
			return err
		}
		if alive {
			continue
		}
		if p.wantsWrite = !p.writing; p.wantsWrite {
			return nil
		}
		if dead, err := p.s.backend.Bury(p.tx, owner); err != nil {
			return err
		} else if dead {
			p.tx.Exec(abandon+`num IN (SELECT num FROM @runs {by runs_owned} WHERE owner = $1 {skip})`, Int(owner))
			p.tx.Announce()
		} else {
			p.later(p.now + lockedRetry)
		}
	}
	if p.req.RunID != "" {
		return nil
	}
	for _, workflow := range p.req.Workflows {
		if p.writing {
			p.tx.Exec(`UPDATE @runs SET phase = 2 WHERE num IN
  (SELECT num FROM @runs {by runs_asleep} WHERE phase = 1 AND workflow = $1 AND due <= $2 {skip})`, Text(workflow), Int(p.now))
		}
		p.tx.Query(`SELECT due FROM @runs {by runs_asleep} WHERE phase = 1 AND workflow = $1 ORDER BY due LIMIT 1`, func(r Row) {
			switch due := r.Int(0); {
			case due > p.now:
				p.later(due)
			case p.writing:
				p.later(p.now + lockedRetry)
			default:
				p.wantsWrite = true
			}
		}, Text(workflow))
	}
	if p.writing {
		return nil
	}
	return p.tx.Flush()
}

// later notes a time at which to look again.
func (p *plan) later(at int64) {
	if t := fromMicro(at); p.taken.Next.IsZero() || t.Before(p.taken.Next) {
		p.taken.Next = t
	}
}

// selectLanes hops from the front of each of a workflow's lanes to the next.
const selectLanes = `WITH RECURSIVE g (num) AS (
  SELECT (SELECT num FROM @runs {by runs_ready} WHERE phase = 2 AND workflow = $1
    ORDER BY queue, lane, priority DESC, created, num LIMIT 1)
  UNION
  SELECT (SELECT n.num FROM @runs n {by runs_ready}
    WHERE n.phase = 2 AND n.workflow = $1 AND (n.queue, n.lane) >= (r.queue || '', r.lane + 1)
    ORDER BY n.queue, n.lane, n.priority DESC, n.created, n.num LIMIT 1)
  FROM g CROSS JOIN @runs r WHERE r.num = g.num)
SELECT ` + candidateColumns + `, r.lane FROM g CROSS JOIN @runs r WHERE r.num = g.num`

func (p *plan) findLanes() error {
	p.lanes = nil
	for _, workflow := range p.req.Workflows {
		p.tx.Query(selectLanes, func(r Row) { p.lanes = append(p.lanes, lane{workflow, r.Int(7), scanCandidate(r)}) }, Text(workflow))
	}
	if err := p.tx.Flush(); err != nil {
		return err
	}
	queues := make([]string, len(p.lanes))
	for i := range p.lanes {
		queues[i] = p.lanes[i].first.queue
	}
	return p.openGates(queues)
}

// openGates reads the queues that are new to the plan. A writer first locks
// those with limits, which makes the limits exact across processes.
func (p *plan) openGates(queues []string) error {
	slices.Sort(queues)
	var gates []*gate
	for _, name := range queues {
		if p.gates[name] != nil {
			continue
		}
		g := &gate{}
		p.gates[name], gates = g, append(gates, g)
		if p.writing && !p.s.config.OneWriter {
			p.tx.Exec(selectQueue+`WHERE name = $1 AND paused = 0 AND concurrency + per_key + rate + in_order > 0 {lock}`, Text(name))
		}
		g.read(p.tx, name)
	}
	if err := p.tx.Flush(); err != nil {
		return err
	}
	for _, g := range gates {
		if !g.Paused {
			g.measure(p.tx, p.now)
		}
	}
	if err := p.tx.Flush(); err != nil {
		return err
	}
	for _, g := range gates {
		attempts, err := p.s.livePlaces(g.shares)
		if err != nil {
			return err
		}
		if g.running += attempts; p.writing {
			g.catchUp(p.tx, p.now)
		}
		p.wantsWrite = p.wantsWrite || g.setBack(p.now)
	}
	return nil
}

// readLanes returns the first runs of the lanes that are open, best first.
func (p *plan) readLanes(depth int) ([]candidate, error) {
	var candidates []candidate
	for i := range p.lanes {
		l := &p.lanes[i]
		if p.gates[l.first.queue].Paused {
			continue
		}
		if p.closed(l) && l.first.due <= p.now && !p.seen[l.first.num] {
			p.taken.Held = p.taken.Held || !p.stalled(l.first)
			continue
		}
		var n int
		p.tx.Query(`SELECT `+candidateColumns+` FROM @runs r {by runs_ready}
WHERE phase = 2 AND workflow = $1 AND queue = $2 AND lane = $3 ORDER BY priority DESC, created, num LIMIT $4`, func(r Row) {
			c := scanCandidate(r)
			n++
			c.lane, c.last = l, n == depth
			candidates = append(candidates, c)
		}, Text(l.workflow), Text(l.first.queue), Int(l.id), Int(depth))
	}
	err := p.tx.Flush()
	order.By(candidates, func(x, y candidate) int {
		return cmp.Or(cmp.Compare(y.priority, x.priority), cmp.Compare(x.created, y.created), cmp.Compare(x.num, y.num))
	})
	return candidates, err
}

// closed reports whether a limit holds back a whole lane.
func (p *plan) closed(l *lane) bool {
	g := p.gates[l.first.queue]
	return p.shut(g) || l.id != 0 && p.keyClosed(l.first)
}

// keyClosed reports whether no more runs with a candidate's key can be chosen.
func (p *plan) keyClosed(c candidate) bool {
	g := p.gates[c.queue]
	return g.keyFull(c.key) || g.InOrder && !slices.ContainsFunc(g.front(p.tx, c.key), func(f front) bool {
		return f.ready && !p.seen[f.num] && slices.Contains(p.req.Workflows, f.workflow)
	})
}

// stalled reports whether a candidate's key waits for an earlier run that is not being executed.
func (p *plan) stalled(c candidate) bool {
	g := p.gates[c.queue]
	return !p.shut(g) && !g.keyFull(c.key) && p.keyClosed(c)
}

func (p *plan) shut(g *gate) bool {
	if at := g.opens(p.now); at > p.now && p.req.Epoch == 0 {
		p.later(at)
		return true
	}
	if g.wanted(p.now) && p.req.Epoch == 0 {
		p.later(p.now + lockedRetry)
		return true
	}
	return g.full()
}

// choose goes through the candidates until it has enough. It returns those of
// lane 0 that their key held back, and whether it ran out of a lane's runs.
func (p *plan) choose(candidates []candidate) (blocked []candidate, short bool) {
	for _, c := range candidates {
		if len(p.chosen) >= p.req.Limit {
			break
		}
		if !p.seen[c.num] && !p.consider(c) && c.lane.id == 0 && p.keyClosed(c) {
			blocked = append(blocked, c)
		}
		if c.last && len(p.chosen) < p.req.Limit {
			if !p.closed(c.lane) {
				return blocked, true
			}
			p.taken.Held = p.taken.Held || !p.stalled(c)
		}
	}
	return nil, false
}

// consider chooses a run unless something holds it back.
func (p *plan) consider(c candidate) bool {
	g := p.gates[c.queue]
	switch {
	case g.Paused:
	case c.due > p.now:
		p.later(c.due)
	case p.shut(g) || g.keyFull(c.key) || p.suspect(c) && p.suspects >= p.req.Suspects:
		p.taken.Held = true
	case p.req.Epoch == 0 && g.behind(p.tx, c):
	default:
		g.admit(c.key)
		p.suspects += int(flag(p.suspect(c)).Int)
		p.seen[c.num] = true
		p.chosen = append(p.chosen, c)
		return true
	}
	return false
}

func (p *plan) suspect(c candidate) bool {
	return p.req.SuspectAt > 0 && c.crashes >= int64(p.req.SuspectAt) && p.req.Epoch == 0
}

// lock secures the runs chosen since the given count, and gives up those that
// another process has locked or changed. It reports whether there were any.
func (p *plan) lock(since int) (missed bool, err error) {
	if !p.writing || p.s.config.OneWriter {
		return false, nil
	}
	fresh := slices.Clone(p.chosen[since:])
	got := make([]bool, len(fresh))
	for i, c := range fresh {
		p.tx.Query(`SELECT 1 FROM @runs WHERE num = $1 AND phase > 0 AND due <= $2 AND queue = $3 AND queue_key = $4 AND crashes = $5 {skip}`,
			func(Row) { got[i] = true }, Int(c.num), Int(p.now), Text(c.queue), raw(c.key), Int(c.crashes))
	}
	err = p.tx.Flush()
	p.chosen = p.chosen[:since]
	for i, c := range fresh {
		if got[i] {
			p.chosen = append(p.chosen, c)
			continue
		}
		missed = true
		p.gates[c.queue].giveBack(c.key)
		p.suspects -= int(flag(p.suspect(c)).Int)
		// The lock may be that of a write that leaves the run due and says nothing.
		p.later(p.now + lockedRetry)
	}
	return missed, err
}

// lockedRetry is how many microseconds to wait for a run that was locked.
const lockedRetry = 50_000

// moveAside gives the keys of the blocked runs lanes of their own.
func (p *plan) moveAside(blocked []candidate) {
	type laneKey struct {
		lane *lane
		key  string
	}
	moved := map[laneKey]bool{}
	for _, c := range blocked {
		if k := (laneKey{c.lane, c.key}); !moved[k] {
			moved[k] = true
			sum := sha256.Sum256([]byte(c.key))
			p.tx.Exec(`UPDATE @runs SET lane = $4 WHERE num IN (SELECT num FROM @runs {by runs_ready}
  WHERE phase = 2 AND workflow = $1 AND queue = $2 AND lane = 0 AND queue_key = $3 {skip})`,
				Text(c.lane.workflow), Text(c.queue), raw(c.key), Int(int64(binary.BigEndian.Uint64(sum[:])>>2)+1))
		}
	}
}

// chooseOne plans for a request that names its run.
func (p *plan) chooseOne() error {
	var (
		c                   candidate
		epoch, owner, phase int64
	)
	query := `SELECT ` + candidateColumns + `, epoch, owner, phase FROM @runs r WHERE id = $1`
	if p.writing {
		query += ` {lock}`
	}
	p.tx.Query(query, func(r Row) {
		c, epoch, owner, phase = scanCandidate(r), r.Int(7), r.Int(8), r.Int(9)
	}, raw(key(p.req.RunID)))
	if err := p.tx.Flush(); err != nil {
		return err
	}
	if p.req.Epoch != 0 {
		if p.lost = epoch != p.req.Epoch || owner == 0; p.lost {
			return nil
		}
		c.due = p.now
	} else if phase == phaseNone {
		return nil
	}
	err := p.openGates([]string{c.queue})
	if err != nil {
		return err
	}
	p.consider(c)
	return p.tx.Flush()
}
