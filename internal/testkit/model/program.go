// Package model tests the engine with random programs.
//
// A seed makes a program (generate.go) and a history of what happens to it
// (history.go). The program is performed through the public API (perform.go), and
// every effect goes to a ledger outside the store (ledger.go). A plain interpreter
// that shares no code with the engine says what is right (interpret.go). A trial
// that goes wrong is shrunk (shrink.go).
//
// Each call has an identity made from its place in the program, and returns that,
// so a call that gets another's checkpoint shows at once.
package model

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Kind is what a node of a program does.
type Kind string

// The calls.
const (
	Task   Kind = "task"  // known by its input
	Step   Kind = "step"  // numbered
	Keyed  Kind = "keyed" // with a StepID
	Blank  Kind = "blank" // a task whose input says nothing
	Once   Kind = "once"  // AtMostOnce
	Tx     Kind = "tx"    // TxStep
	Sleep  Kind = "sleep"
	Signal Kind = "signal" // its failure is a timeout
	Prompt Kind = "prompt"
	Child  Kind = "child" // Kids[0] is its body
	Spawn  Kind = "spawn" // spawns Kids[0], and waits for it
	// Edit is a step that a change of the code adds or removes.
	Edit Kind = "edit"
	// Starts is a StartAll of two runs that nobody executes.
	Starts Kind = "starts"
	// Check is the workflow's own code, which fails with an error of its own.
	Check Kind = "check"
)

// The constructs.
const (
	Seq Kind = "seq"
	// Shuffle makes its calls, which succeed, in another order in each execution.
	Shuffle Kind = "shuffle"
	// Try goes on with Kids[1] if Kids[0] fails.
	Try Kind = "try"
	// Plain is a for loop that goes on to the next item when Kids[0] fails.
	Plain Kind = "plain"
	// Map is over the call Kids[0], and ForEach over any node.
	Map     Kind = "map"
	ForEach Kind = "foreach"
	// Group and Parallel run all of their kids to the end, in an errgroup or with KeepGoing.
	Group    Kind = "errgroup"
	Parallel Kind = "parallel"

	// In the next three, Kids[0] decides once each other kid has reached its Hang.
	// They are called off if it wins the Race, or fails in the other two.
	Race          Kind = "race"
	FailFast      Kind = "failfast"
	FailFastGroup Kind = "failfastgroup"
	// Deadline runs Kids[0], which ends in a Hang, under context.WithTimeout.
	Deadline Kind = "deadline"
	// Hang waits in the way of its Form, until the construct around it lets it go on.
	Hang Kind = "hang"
)

// Node is a part of a program.
type Node struct {
	ID   int
	Kind Kind
	// Name is the task's, or the loop's. Nodes may share one.
	Name string
	// Ticks is how long a call takes.
	Ticks int
	// Mended is the number of mends after which the call succeeds. Before that it fails
	// for the items whose bits are set in Bad.
	Mended int
	Bad    uint8
	// Undo is 1 to register an undo before the call, and 2 after it.
	Undo int

	Items, Concurrency int
	// Form chooses among the ways of a kind.
	Form Form
	Kids []*Node
}

// Form is a set of ways.
type Form uint32

// The ways.
const (
	KeepGoing   Form = 1 << iota // a loop
	ByKey                        // a loop has KeyBy
	Streaming                    // a loop is over an iterator
	Scoped                       // a plain loop gives each item a Scope
	FirstOnly                    // a plain loop returns only its first error
	Ignoring                     // a plain loop returns no error
	OwnID                        // a child
	Added                        // an Edit, which is otherwise removed
	Retrying                     // a call's first attempt fails
	InStep                       // a Hang is a step; otherwise it waits for a signal
	InTimer                      // a Hang is a long sleep, which an outage may outlast
	InMap                        // a Hang is the later items of a Map
	Queued                       // a child
	Restarting                   // a child with its own ID has RestartIfDone
	Depending                    // a step has DependsOn
	TimingOut                    // a call fails by its Timeout
	AmongOthers                  // a signal is awaited with WaitAny
	Resetting                    // a call has OnInputChange(Reset)
	UndoFlaky                    // the first attempt of a call's undo fails
	Limited                      // a call goes through a queue that always has room
	Waiting                      // a call goes through a queue of one place
	Refused                      // a call is throttled once
	Cached                       // a call
	GivingUp                     // a loop that keeps going has StopAfter(2)
	Starting                     // a TxStep starts a run
)

var formNames = strings.Fields("keepgoing bykey streaming scoped firstonly ignoring ownid added retrying instep intimer inmap " +
	"queued restarting depending timingout amongothers resetting undoflaky limited waiting refused cached givingup starting")

func (n *Node) is(f Form) bool { return n.Form&f != 0 }

// Program is a workflow. Its parts run in order, each after a step to which the run can be rewound.
type Program struct{ Parts []*Node }

// where is a node's place in one run of a program.
type where struct {
	// path is the identity of what is around the node, and lane the same without the
	// items of plain loops, which take turns.
	path, lane string
	// salt chooses among the bits of Node.Bad.
	salt int
	// gate is the identity of the construct that a Hang belongs to.
	gate string
}

func (w where) id(n *Node) string { return fmt.Sprint(w.path, "/", n.Kind, n.ID) }

func (w where) item(n *Node, i int) where {
	w.path, w.salt = fmt.Sprint(w.id(n), ".", i), (w.salt*3+i)%8
	if n.Kind != Plain {
		w.lane = w.path
	}
	return w
}

func (w where) fails(n *Node, mends int) bool { return mends < n.Mended && n.Bad>>w.salt&1 != 0 }

// walk calls visit for the node and all below it.
func (n *Node) walk(visit func(*Node)) {
	visit(n)
	for _, kid := range n.Kids {
		kid.walk(visit)
	}
}

func (n *Node) has(kinds ...Kind) (found bool) {
	n.walk(func(n *Node) { found = found || slices.Contains(kinds, n.Kind) })
	return found
}

// longest bounds the ticks that a node takes.
func (n *Node) longest() int {
	sum := n.Ticks + 4
	for _, kid := range n.Kids {
		sum += kid.longest()
	}
	if sum *= max(1, n.Items); n.Kind == Deadline {
		return 2*sum + 10
	}
	return sum
}

// limit is the ticks of a Deadline, or of a timer that must lose to the rest of a construct.
func (n *Node) limit() int { return n.longest() - 5 }

func ticks(n int, tick time.Duration) time.Duration { return time.Duration(n) * tick }

func (n *Node) write(b *strings.Builder, depth int) {
	fmt.Fprintf(b, "%s%s%d", strings.Repeat("  ", depth), n.Kind, n.ID)
	for _, field := range []struct {
		name  string
		value int
	}{{"ticks", n.Ticks}, {"mended", n.Mended}, {"bad", int(n.Bad) * min(n.Mended, 1)}, {"undo", n.Undo}, {"items", n.Items}, {"at once", n.Concurrency}} {
		if field.value != 0 {
			fmt.Fprintf(b, " %s=%d", field.name, field.value)
		}
	}
	for i, name := range formNames {
		if n.is(1 << i) {
			b.WriteString(" " + name)
		}
	}
	fmt.Fprintf(b, " %q\n", n.Name)
	for _, kid := range n.Kids {
		kid.write(b, depth+1)
	}
}

func (p Program) String() string {
	var b strings.Builder
	for _, part := range p.Parts {
		part.write(&b, 1)
	}
	return b.String()
}
