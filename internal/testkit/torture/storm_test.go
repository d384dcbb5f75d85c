//go:build unix

package torture

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// tally counts what a test did, for its log.
type tally map[string]int

func (c tally) String() string {
	var lines []string
	for _, name := range slices.Sorted(maps.Keys(c)) {
		lines = append(lines, fmt.Sprintf("%7d %s", c[name], name))
	}
	return "\n" + strings.Join(lines, "\n")
}

// count adds what a finished site's ledger tells.
func (c tally) count(s *site) {
	c["databases"]++
	c["jobs"] += len(s.orders.Jobs)
	c["executions"] += len(s.ledger.all(entered))
	c["executions and calls halted by a fault"] += len(s.ledger.all(halted))
	c["runs blocked by five kills in a row, and retried"] += len(s.ledger.all(blocked))
	started := map[entry]bool{}
	for _, e := range s.ledger.all(began) {
		attempt := entry{Run: e.Run, Step: e.Step, Attempt: e.Attempt}
		if c["attempts"]++; started[attempt] {
			c["attempts that were in flight and ran again"]++
		}
		started[attempt] = true
	}
	for _, h := range audit(s.ledger.read(), true).steps {
		if h.value == "unknown" {
			c["AtMostOnce steps with an unknown outcome"]++
		}
	}
}

// storm keeps a site's processes at work and strikes them at random.
type storm struct {
	*site
	rng   *rand.Rand
	tally tally
	// crew has the latest process of each place.
	crew []*process
	// longFreeze outlasts the store's timeouts or its lease. The longer, the rarer.
	longFreeze time.Duration
	// restart, if set, crashes the server and starts it again.
	restart func()
}

// rage strikes until the jobs have finished or kills reach the quota, lets the
// crew finish, and checks every rule. The rules that always hold are checked
// after each fault.
func (s *storm) rage(crew []mode, quota int) {
	for _, how := range crew {
		s.crew = append(s.crew, s.start(how))
	}
	// The first kill often meets the first open, and a server restarts at least once.
	for n := 0; s.tally["kills"] < quota && !s.finished(); n++ {
		i := s.rng.IntN(len(s.crew))
		switch dice := s.rng.IntN(20); {
		case s.restart != nil && (n == 1 || dice == 16):
			s.progress(i)
			s.ledger.note(entry{Kind: fault, Value: "server restart"})
			s.restart()
			s.tally["server restarts"]++
		case n == 0 && dice < 14, dice < 2:
			s.killEarly(i, opening, 30*time.Millisecond)
		case dice < 5:
			s.killEarly(i, opened, 15*time.Millisecond)
		case dice < 15:
			s.progress(i)
			s.kill(s.crew[i])
		case dice < 16:
			s.progress(i)
			s.shutDown(s.crew[i])
		default:
			s.progress(i)
			s.freeze(s.crew[i])
		}
		s.check()
		s.refill()
	}
	for _, p := range s.crew {
		p.wait()
	}
	if s.restart != nil && !s.finished() {
		s.start(crew[0]).wait() // The last ones may have found the server down.
	}
	s.judge()
	s.tally.count(s.site)
}

// refill replaces the processes that have ended.
func (s *storm) refill() {
	for i, p := range s.crew {
		if p.gone() {
			p.wait()
			s.crew[i] = s.start(p.orders.Mode)
		}
	}
}

// progress waits until a process is at work and the ledger has grown. Faults that
// follow progress rather than the clock fall alike on a fast machine and a slow one.
func (s *storm) progress(i int) {
	p, more, jitter := s.crew[i], 1+s.rng.IntN(120), s.within(2*time.Millisecond)
	s.await("a process to open the database", func() bool { return p.told(opened) || p.gone() })
	target := s.ledger.size() + more
	s.await("progress", func() bool { return s.ledger.size() >= target || p.gone() })
	time.Sleep(jitter)
}

// within returns a time up to the limit, mostly a small part of it.
func (s *storm) within(limit time.Duration) time.Duration {
	return time.Duration(s.rng.Float64() * s.rng.Float64() * float64(limit))
}

// killEarly kills a new process soon after it starts to open the database, or to
// recover runs. One that is past that makes room first.
func (s *storm) killEarly(i int, point kind, limit time.Duration) {
	delay := s.within(limit)
	if s.crew[i].told(point) {
		s.kill(s.crew[i])
		s.check()
		s.refill()
	}
	p := s.crew[i]
	s.await("a process to start", func() bool { return p.told(point) || p.gone() })
	time.Sleep(delay)
	s.kill(p)
}

func (s *storm) kill(p *process) {
	s.ledger.note(entry{Kind: fault, Run: p.id, Value: "SIGKILL"})
	p.signal(syscall.SIGKILL)
	if !p.wait() {
		return // It had run out of work.
	}
	s.tally["kills"]++
	switch {
	case p.told(opened) || !p.told(opening):
	case len(s.ledger.all(opened)) == 0:
		s.tally["kills during the first open"]++
	default:
		s.tally["kills during a later open"]++
	}
}

func (s *storm) shutDown(p *process) {
	s.ledger.note(entry{Kind: fault, Run: p.id, Value: "shutdown"})
	_ = p.input.Close() // It fails if the process has ended.
	require.False(s.t, p.wait())
	s.tally["shutdowns"]++
}

func (s *storm) freeze(p *process) {
	d := s.within(300 * time.Millisecond)
	if s.rng.IntN(int(1+2*s.longFreeze.Seconds())) == 0 {
		d += s.longFreeze
	}
	s.ledger.note(entry{Kind: fault, Run: p.id, Value: fmt.Sprint("SIGSTOP for ", d)})
	p.signal(syscall.SIGSTOP)
	time.Sleep(d)
	p.signal(syscall.SIGCONT)
	s.tally["freezes"]++
}

// rounds calls fn with one database after another until the kills reach the quota.
func rounds(t *testing.T, quota int, fn func(t *testing.T, round int, sum tally)) {
	sum, start := tally{}, time.Now()
	for round := 0; sum["kills"] < quota; round++ {
		before := sum["databases"]
		// A round that -run passes over does not end the search for the one it names.
		if !t.Run(fmt.Sprint(round), func(t *testing.T) { fn(t, round, sum) }) || sum["databases"] == before && round > quota {
			break
		}
	}
	t.Logf("in %v:%v", time.Since(start).Round(time.Second), sum)
}
