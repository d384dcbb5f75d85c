package model

import (
	"math/rand/v2"
	"strings"
)

// generator makes one program.
type generator struct {
	*rand.Rand
	realTime bool
	nodes    int
	// failing lets calls fail, checks lets the workflow's own code, and saga gives calls undos.
	failing, checks, saga bool
}

// limits is what a place in a program rules out.
type limits struct {
	depth int
	// sure means that nothing fails, and cuttable that the calls may be called off.
	sure, cuttable bool
	// shared means that the items of a plain loop make their calls in one scope.
	shared bool
	// loose means that the engine cannot see the goroutine, so no timer may decide a race.
	loose bool
	// inner means that a failure does not simply end the run.
	inner bool
}

func (g *generator) program() Program {
	g.failing, g.saga = g.IntN(5) > 0, g.IntN(3) == 0
	g.checks = g.failing && g.IntN(4) == 0
	var p Program
	for range 1 + g.IntN(3) {
		p.Parts = append(p.Parts, g.node(limits{depth: 1 + g.IntN(3)}))
	}
	return p
}

func (g *generator) new(kind Kind, kids ...*Node) *Node {
	g.nodes++
	return &Node{ID: g.nodes, Kind: kind, Name: nameOf(g.nodes), Kids: kids}
}

// nameOf spells a number in letters, so that no two names begin with the same word.
func nameOf(n int) string {
	var b strings.Builder
	for ; n > 0; n /= 26 {
		b.WriteByte(byte('a' + n%26))
	}
	return b.String()
}

func (g *generator) maybe(f Form, oneIn int) Form {
	if g.IntN(oneIn) == 0 {
		return f
	}
	return 0
}

func pick[T any](g *generator, from ...T) T { return from[g.IntN(len(from))] }

func (g *generator) node(l limits) *Node {
	if l.depth--; l.depth < 0 || g.nodes > 24 {
		return g.leaf(l)
	}
	kind := pick(g, Seq, Seq, Try, Try, Plain, Plain, Map, ForEach, ForEach, Group, Parallel, Race, FailFast, FailFastGroup, Deadline, Child, Spawn, Shuffle, Task)
	switch l.inner = l.inner || kind != Seq && kind != Task; kind {
	case Seq:
		return g.seq(l)
	case Shuffle:
		// A replay that is cut short must come to the same calls and undos, so those keep their order.
		if l.cuttable {
			return g.seq(l)
		}
		return g.new(Shuffle, g.new(Task), g.new(Keyed), g.new(Task))
	case Try:
		return g.try(l)
	case Plain, Map, ForEach:
		return g.loop(kind, l)
	case Group, Parallel:
		l.shared, l.loose = false, l.loose || kind == Group
		return g.new(kind, g.node(l), g.node(l))
	case Race, FailFast, FailFastGroup:
		return g.contest(kind, l)
	case Deadline:
		if g.realTime || l.sure || !g.failing {
			return g.seq(l)
		}
		// What the deadline cuts off is a failure, and one that no mend helps.
		inner := limits{depth: l.depth, sure: true, cuttable: true, shared: l.shared, loose: true}
		return g.new(Try, g.new(Deadline, g.loser(inner, true)), g.leaf(limits{sure: true, cuttable: l.cuttable}))
	case Child, Spawn:
		n := g.new(kind, g.seq(limits{depth: l.depth, sure: l.sure, cuttable: l.cuttable, loose: l.loose, inner: true}))
		n.Form = g.maybe(OwnID|g.maybe(Restarting, 2), 4) | g.maybe(Queued, 4)
		return n
	default:
		return g.leaf(l)
	}
}

func (g *generator) seq(l limits) *Node {
	n := g.new(Seq)
	for range 1 + g.IntN(3) {
		if g.IntN(6) == 0 {
			edit := g.new(Edit)
			edit.Form = g.maybe(Added, 2)
			n.Kids = append(n.Kids, edit)
		}
		n.Kids = append(n.Kids, g.node(l))
	}
	return n
}

func (g *generator) leaf(l limits) *Node {
	kind := pick(g, Task, Task, Task, Step, Step, Step, Keyed, Keyed, Blank, Once, Tx, Sleep, Sleep, Signal, Prompt, Check)
	if !l.cuttable && g.IntN(30) == 0 {
		return g.new(Starts)
	}
	if kind == Once && l.cuttable || kind == Check && (!g.checks || l.sure || l.shared) {
		kind = Task
	}
	return g.call(kind, l)
}

func (g *generator) call(kind Kind, l limits) *Node {
	n := g.new(kind)
	switch kind {
	case Sleep:
		n.Ticks = 1 + n.ID // No two are equally long.
	case Tx, Check:
	default:
		n.Ticks = g.IntN(3)
	}
	if g.failing && !l.sure && kind != Sleep && kind != Prompt && (kind != Signal || !g.realTime) && (kind == Check || g.IntN(3) == 0) {
		n.Mended, n.Bad = pick(g, 1, 1, 1, 2, 9), uint8(g.IntN(256))|uint8(g.IntN(2))
	}
	// The workflow's own code must do the same on every replay, so it is only mended where its failure ends the run.
	if kind == Check && l.inner {
		n.Mended = 9
	}
	if kind == Task || kind == Step || kind == Keyed {
		n.Form = g.maybe(pick(g, Retrying, Depending, TimingOut, Resetting), 3)
		if n.is(TimingOut) && g.realTime {
			n.Form = 0
		}
		// Without failures no call is ever mended, so names may be shared at will.
		if !g.failing && !l.cuttable && !l.loose {
			n.Name = string(kind) + pick(g, "x", "y")
		}
	}
	if kind == Task || kind == Step || kind == Keyed || kind == Tx {
		if n.Form |= g.maybe(Limited, 5); !l.cuttable {
			n.Form |= g.maybe(Waiting, 5) | g.maybe(Refused, 6)
		}
	}
	if kind == Task && !n.is(Depending) {
		n.Form |= g.maybe(Cached, 4)
	}
	if kind == Tx {
		n.Form |= g.maybe(Starting, 3)
	}
	if kind == Signal {
		n.Form = g.maybe(AmongOthers, 3)
	}
	if g.saga && kind != Check && g.IntN(3) == 0 {
		n.Undo, n.Form = 1+g.IntN(2), n.Form|g.maybe(UndoFlaky, 4)
	}
	return n
}

func (g *generator) try(l limits) *Node {
	if !l.sure && !l.shared && g.failing && !g.checks && g.IntN(4) == 0 {
		// One task is the first choice, its fallback, and a later call that may fail.
		first, second, later := g.call(Task, l), g.call(Task, limits{sure: true}), g.call(Task, l)
		first.Mended, first.Bad, second.Name, later.Name = 1, 0xff, first.Name, first.Name
		return g.new(Seq, g.new(Try, first, second), later)
	}
	body := g.node(l)
	// A failure that only some items can meet leaves no sign of where the next item begins.
	l.sure = l.sure || l.shared
	return g.new(Try, body, g.node(l))
}

func (g *generator) loop(kind Kind, l limits) *Node {
	n := g.new(kind)
	n.Items = 2 + g.IntN(3)
	if kind == Plain {
		n.Form = g.maybe(Scoped, 3) | pick(g, 0, 0, FirstOnly, Ignoring)
		l.shared = !n.is(Scoped)
		first := g.call(pick(g, Task, Keyed, Step), l)
		if g.failing && !l.sure {
			first.Mended, first.Bad = 1, uint8(g.IntN(256))
		}
		n.Kids = []*Node{g.new(Seq, first, g.node(l))}
		return n
	}
	n.Concurrency, n.Form = pick(g, 1, 2, 3), g.maybe(KeepGoing|g.maybe(GivingUp, 2), 2)|g.maybe(ByKey, 2)|g.maybe(Streaming, 4)
	if l.shared = false; kind == Map {
		call := g.call(Task, l)
		call.Undo, call.Form, call.Name, n.Kids = 0, call.Form&(Retrying|Limited|Waiting|Refused), n.Name, []*Node{call}
	} else {
		n.Kids = []*Node{g.node(l)}
	}
	return n
}

func (g *generator) contest(kind Kind, l limits) *Node {
	l.shared, l.cuttable, l.loose = false, true, l.loose || kind == FailFastGroup
	losing := l
	losing.sure, l.sure = true, l.sure || kind == Race
	decider := g.node(l)
	if g.failing && !l.sure {
		last := g.call(Task, l)
		last.Mended, last.Bad = pick(g, 1, 1, 9), 0xff
		decider = g.new(Seq, decider, last)
	}
	n := g.new(kind, decider)
	for range 1 + g.IntN(2) {
		n.Kids = append(n.Kids, g.loser(losing, false))
	}
	// A timer must be the engine's to order: nothing that it races may be out of its sight.
	// Nor may that be a signal that the world sends only once a step has ended, after any outage.
	rivals := &Node{Kids: n.Kids}
	n.walk(func(m *Node) {
		if m.Kind == Hang && m.is(InTimer) && (g.realTime || l.loose || rivals.has(Group, FailFast, FailFastGroup, Child, Spawn, Deadline)) {
			m.Form = 0
		}
	})
	return n
}

// loser returns a node that gets as far as a Hang, and has more to do after it.
func (g *generator) loser(l limits, deadline bool) *Node {
	hang := g.new(Hang)
	if hang.Form = pick(g, 0, InStep, InTimer, InMap); deadline && hang.is(InTimer) {
		hang.Form = InStep
	}
	if hang.is(InMap) {
		hang.Items, hang.Concurrency, hang.Form = 5, 1+g.IntN(2), InMap|g.maybe(KeepGoing, 2)
	}
	n := g.new(Seq, hang, g.leaf(l))
	if g.IntN(2) == 0 {
		n.Kids = append([]*Node{g.node(l)}, n.Kids...)
	}
	if g.IntN(4) == 0 {
		n = g.new(Child, n)
	}
	return n
}
