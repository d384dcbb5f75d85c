package model

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// Mishap is something that happens to a run while it is under way.
type Mishap struct {
	What What
	// At counts the commits since the last mishap, and After the half ticks from then.
	At, After int
	// Outage is how many ticks pass before the next process starts. Edit changes its code.
	Outage int
	Edit   bool
}

// What is a kind of mishap.
type What string

// The mishaps.
const (
	Crash What = "crash"
	// Lose is a crash that loses the commit.
	Lose      What = "lose"
	Interrupt What = "interrupt"
	Cancel    What = "cancel"
	Prune     What = "prune"
	// Stall keeps the next step busy until the run's timeout.
	Stall What = "stall"
)

// Then is what a person does once a run has finished.
type Then string

// The sequels.
const (
	// Retry mends what can be mended first, and RetryAsItIs does not.
	Retry       Then = "retry"
	RetryAsItIs Then = "retry as it is"
	Rewind      Then = "rewind"
)

// Phase lasts until the run has finished.
type Phase struct {
	Mishaps []Mishap
	Then    Then
	// Part is where a rewind goes to.
	Part int
}

// History is what happens to a program.
type History struct {
	// Worker has a worker execute the run, which suspends it. Timeout gives the run one.
	Worker, Timeout bool
	// Lazy gives the engine SyncWithin, which changes nothing when only processes die.
	Lazy   bool
	Phases []Phase
}

// Case is what a seed stands for.
type Case struct {
	Seed    uint64
	Program Program
	History History
}

// Generate returns a seed's case. With realTime set, nothing in it depends on how long things take.
func Generate(seed uint64, realTime bool) Case {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 1)), realTime: realTime}
	c := Case{Seed: seed, Program: g.program(), History: History{Worker: g.IntN(3) > 0, Timeout: !realTime && g.IntN(5) == 0}}
	for range 1 + g.IntN(3) {
		phase := Phase{Then: pick(g, Retry, Retry, Retry, Retry, RetryAsItIs, Rewind), Part: g.IntN(len(c.Program.Parts))}
		for range g.IntN(4) {
			m := Mishap{What: pick(g, Crash, Crash, Crash, Lose, Lose, Interrupt, Interrupt, Interrupt, Cancel, Prune), At: 1 + g.IntN(g.nodes+2)}
			if m.What != Lose {
				m.After = pick(g, 0, 0, 1, 3)
			}
			if m.Edit = g.IntN(4) == 0; !realTime {
				m.Outage = pick(g, 0, 0, 5, 100_000)
			}
			if c.History.Timeout && g.IntN(3) == 0 {
				m.What = Stall
			}
			phase.Mishaps = append(phase.Mishaps, m)
		}
		c.History.Phases = append(c.History.Phases, phase)
	}
	c.History.Lazy = g.IntN(3) == 0
	return c
}

func (c Case) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "seed %d, worker %t, timeout %t, lazy %t\n%v", c.Seed, c.History.Worker, c.History.Timeout, c.History.Lazy, c.Program)
	for _, phase := range c.History.Phases {
		fmt.Fprintf(&b, "%+v\n", phase)
	}
	return b.String()
}
