package model

import (
	"iter"
	"slices"
)

// Shrink returns a small case that still goes wrong. fails tries one.
func Shrink(c Case, fails func(Case) bool) Case {
	for shrunk := true; shrunk; {
		shrunk = false
		for smaller := range c.smaller() {
			if shrunk = fails(smaller); shrunk {
				c = smaller
				break
			}
		}
	}
	return c
}

func (n *Node) clone() *Node {
	twin := *n
	twin.Kids = cloneAll(n.Kids)
	return &twin
}

func cloneAll(nodes []*Node) (twins []*Node) {
	for _, n := range nodes {
		twins = append(twins, n.clone())
	}
	return twins
}

// smaller yields the cases that have one thing less.
func (c Case) smaller() iter.Seq[Case] {
	return func(yield func(Case) bool) {
		for _, h := range c.History.smaller() {
			if !yield(Case{c.Seed, c.Program, h}) {
				return
			}
		}
		for i := 0; i < len(c.Program.Parts) && len(c.Program.Parts) > 1; i++ {
			h := c.History
			h.Phases = slices.Clone(h.Phases)
			for j := range h.Phases {
				h.Phases[j].Part = min(h.Phases[j].Part, len(c.Program.Parts)-2)
			}
			if !yield(Case{c.Seed, Program{slices.Delete(cloneAll(c.Program.Parts), i, i+1)}, h}) {
				return
			}
		}
		var ids []int
		(&Node{Kids: c.Program.Parts}).walk(func(n *Node) { ids = append(ids, n.ID) })
		for _, id := range ids[1:] {
			for _, simplify := range simplifications {
				top, changed := &Node{Kids: cloneAll(c.Program.Parts)}, false
				top.walk(func(n *Node) { changed = changed || n.ID == id && simplify(n) })
				if changed && !yield(Case{c.Seed, Program{top.Kids}, c.History}) {
					return
				}
			}
		}
	}
}

func (h History) smaller() (all []History) {
	with := func(change func(*History)) {
		twin := h
		twin.Phases = slices.Clone(h.Phases)
		for i := range twin.Phases {
			twin.Phases[i].Mishaps = slices.Clone(twin.Phases[i].Mishaps)
		}
		change(&twin)
		all = append(all, twin)
	}
	if len(h.Phases) > 1 {
		with(func(h *History) { h.Phases = h.Phases[:len(h.Phases)-1] })
	}
	for i, phase := range h.Phases {
		for j, m := range phase.Mishaps {
			with(func(h *History) { h.Phases[i].Mishaps = slices.Delete(h.Phases[i].Mishaps, j, j+1) })
			if m.Edit || m.Outage > 0 {
				with(func(h *History) { h.Phases[i].Mishaps[j].Edit, h.Phases[i].Mishaps[j].Outage = false, 0 })
			}
		}
	}
	if h.Worker {
		with(func(h *History) { h.Worker = false })
	}
	return all
}

// waits reports whether a node holds the Hang of a construct around it.
func (n *Node) waits() bool {
	return n.Kind == Hang || (n.Kind == Seq || n.Kind == Child) && slices.ContainsFunc(n.Kids, (*Node).waits)
}

// simplifications each make a node simpler, and report whether they could.
var simplifications = []func(*Node) bool{
	func(n *Node) bool {
		if n.waits() || len(n.Kids) == 0 {
			return false
		}
		*n = Node{ID: n.ID, Kind: Task, Name: n.Name}
		return true
	},
	func(n *Node) bool {
		if !slices.Contains([]Kind{Try, Plain, ForEach, Group, Parallel, Child, Spawn, Race, FailFast, FailFastGroup}, n.Kind) {
			return false
		}
		*n = *n.Kids[0]
		return true
	},
	func(n *Node) bool { return dropKid(n, 0) },
	func(n *Node) bool { return dropKid(n, 1) },
	func(n *Node) bool { return dropKid(n, len(n.Kids)-1) },
	func(n *Node) bool { return lower(&n.Undo, 0) },
	func(n *Node) bool { return lower(&n.Mended, 0) },
	func(n *Node) bool { return n.Kind != Hang && lower(&n.Items, 2) },
	func(n *Node) bool { return lower(&n.Concurrency, 1) },
}

func dropKid(n *Node, i int) bool {
	if n.Kind != Seq || len(n.Kids) < 2 || n.Kids[i].waits() {
		return false
	}
	n.Kids = slices.Delete(n.Kids, i, i+1)
	return true
}

func lower(v *int, to int) bool {
	if *v <= to {
		return false
	}
	*v = to
	return true
}
