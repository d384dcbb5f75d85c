package model

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// This file says what a program should do. It knows nothing of checkpoints: it walks
// the program in order, and remembers each call by its identity. Where the manual
// leaves the engine a choice, it looks up in the ledger what was chosen, and checks that.

// fault is an error of the program's.
type fault struct {
	// calls holds the failed calls that it wraps.
	calls []string
	// cut means that a context was cancelled.
	cut bool
}

func join(a, b *fault) *fault {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return &fault{slices.Concat(a.calls, b.calls), a.cut && b.cut}
}

// memory is what the interpreter remembers of a call, or of a run.
type memory struct {
	outcome outcome
	value   string
	// ended is the error that a run ended with, and compensated that it cannot go forward again.
	ended       *fault
	compensated bool
}

// interpreter is one walk through the program.
type interpreter struct {
	*trial
	known map[string]memory
	// due holds the calls that may have begun in this phase.
	due map[string]bool
	// again holds the failures that were tried again, with their runs, and handled those
	// that the workflow dealt with in the last phase or deals with now.
	again   map[string]*runState
	handled map[string]bool
	wrongs  []string
}

// runState is a run during a walk.
type runState struct {
	// before is the error that it last ended with.
	before *fault
	undos  bool
}

// walk is where the interpreter is.
type walk struct {
	where
	run *runState
	// ends is how a Hang ends, if it does not go on.
	ends outcome
}

func (w walk) item(n *Node, i int) walk {
	w.where = w.where.item(n, i)
	return w
}

func (in *interpreter) wrong(format string, args ...any) {
	in.wrongs = append(in.wrongs, fmt.Sprintf(format, args...))
}

func (in *interpreter) began(id string) bool {
	e := in.ledger.calls[id]
	return e != nil && e.phase == in.ledger.phase
}

// root returns what the run comes to.
func (in *interpreter) root() (output string, err *fault, undos bool) {
	run := &runState{before: in.known[""].ended}
	for i := 0; i < len(in.program.Parts) && err == nil; i++ {
		var out string
		out, err = in.node(in.program.Parts[i], walk{where: in.partAt(i), run: run})
		output += out
	}
	in.ended("", run, err)
	return output, err, run.undos
}

// ended checks and remembers the error that a run ends with.
func (in *interpreter) ended(id string, run *runState, err *fault) {
	if err != nil && run.before != nil {
		for _, call := range err.calls {
			if e := in.ledger.calls[call]; !in.began(call) && (e == nil || e.node.Kind != Hang) {
				in.wrong("the retry ends with the failure of %s, which it did not try", call)
			}
		}
	}
	m := in.known[id]
	m.ended, m.compensated = err, err != nil && run.undos
	in.known[id] = m
}

// call returns a call's outcome: the one that it has, or what try gives if it is to run.
func (in *interpreter) call(n *Node, w walk, try func() (outcome, string)) (string, *fault) {
	id := w.id(n)
	m := in.known[id]
	w.run.undos = w.run.undos || n.Undo == 1
	blamed := w.run.before != nil && slices.Contains(w.run.before.calls, id)
	switch {
	case m.outcome == succeeded:
	case m.outcome == failed && !in.began(id):
		if blamed {
			in.wrong("%s failed the run, and was not retried", id)
		}
	default:
		if e := in.ledger.calls[id]; m.outcome == failed || e != nil && e.before == failed {
			in.again[id] = w.run
		}
		o, value := try()
		m = in.known[id]
		m.outcome, m.value, in.due[id] = o, value, true
		if in.known[id] = m; o == succeeded && (in.ledger.calls[id] == nil || in.ledger.calls[id].first.IsZero()) {
			in.wrong("%s did not run", id)
		}
	}
	switch m.outcome {
	case succeeded:
		w.run.undos = w.run.undos || n.Undo == 2
		return fmt.Sprint(n.ID, "(", m.value, ")"), nil
	case failed:
		return "", &fault{calls: []string{id}}
	default:
		return "", &fault{cut: true}
	}
}

func (in *interpreter) child(n *Node, w walk) (outcome, string) {
	id := w.id(n)
	m := in.known[id]
	if w.ends != "" && in.ledger.startedOver[id] == in.ledger.phase {
		m.ended, m.compensated = &fault{cut: true}, true
		in.known[id] = m
	}
	switch calledOff := m.ended != nil && m.ended.cut; {
	case calledOff && m.compensated:
		maps.DeleteFunc(in.known, func(key string, _ memory) bool { return strings.HasPrefix(key, id+"/") })
		if e := in.ledger.calls[id]; w.ends != "" && (e == nil || e.seen != succeeded) {
			// If it was started over and did not get to its end, it may have been called off anywhere.
			for key := range in.ledger.calls {
				in.due[key] = in.due[key] || strings.HasPrefix(key, id+"/")
			}
			return w.ends, ""
		}
	case m.compensated:
		return failed, ""
	}
	run := new(runState)
	if m.ended != nil && !m.ended.cut {
		run.before = m.ended
	}
	inner := walk{where{id, id, w.salt, w.gate}, run, ""}
	if w.ends != "" {
		inner.ends = cutOff
	}
	out, err := in.node(n.Kids[0], inner)
	switch in.ended(id, run, err); {
	case err == nil:
		return succeeded, out
	case err.cut:
		return w.ends, ""
	default:
		return failed, ""
	}
}

func (in *interpreter) handle(err *fault) {
	for _, id := range err.calls {
		in.handled[id] = true
	}
}

func (in *interpreter) node(n *Node, w walk) (out string, err *fault) {
	switch n.Kind {
	case Seq, Shuffle:
		for i := 0; i < len(n.Kids) && err == nil; i++ {
			var more string
			more, err = in.node(n.Kids[i], w)
			out += more
		}
		return out, err
	case Try:
		if out, err = in.node(n.Kids[0], w); err == nil {
			return out, nil
		}
		in.handle(err)
		out, err = in.node(n.Kids[1], w)
		return "!" + out, err
	case Check:
		if w.fails(n, in.mends()) {
			return "", new(fault)
		}
		return "", nil
	case Edit, Starts:
		in.due[w.id(n)] = true
		return "", nil
	case Plain:
		return in.plain(n, w)
	case Map, ForEach:
		return in.loop(n, w)
	case Group, Parallel:
		outs := make([]string, len(n.Kids))
		for i, kid := range n.Kids {
			var failure *fault
			outs[i], failure = in.node(kid, w.item(n, i))
			err = join(err, failure)
		}
		return strings.Join(outs, "|"), err
	case Race, FailFast, FailFastGroup:
		return in.contest(n, w)
	case Deadline:
		w.ends = failed
		return in.node(n.Kids[0], w)
	case Hang:
		return "", in.hang(n, w)
	case Child, Spawn:
		return in.call(n, w, func() (outcome, string) { return in.child(n, w) })
	default:
		return in.call(n, w, func() (outcome, string) {
			if w.fails(n, in.mends()) {
				return failed, ""
			}
			return succeeded, ""
		})
	}
}

func (in *interpreter) plain(n *Node, w walk) (all string, errs *fault) {
	for i := range n.Items {
		switch out, err := in.node(n.Kids[0], w.item(n, i)); {
		case err == nil:
			all += out
		case n.is(Ignoring):
			in.handle(err)
			all += "!"
		case errs == nil || !n.is(FirstOnly):
			errs = join(errs, err)
		}
	}
	return all, errs
}

func (in *interpreter) loop(n *Node, w walk) (all string, errs *fault) {
	chosen, marks := in.ledger.decided[w.id(n)], ""
	for i := range n.Items {
		// After a failure, an item goes on only if it had begun, or could have been in flight.
		stopped := errs != nil && !n.is(KeepGoing) || n.is(GivingUp) && strings.Contains(marks, "!!")
		if stopped && (i >= len(chosen) || chosen[i] == '-') {
			marks += "-"
			continue
		}
		out, err := in.node(n.Kids[0], w.item(n, i))
		if n.Kind == ForEach {
			out = "<" + out + ">"
		}
		mark := "+"
		if all += out; err != nil {
			errs, mark = join(errs, err), "!"
		}
		marks += mark
	}
	if marks != chosen {
		in.wrong("%s came to %q, where %q is right", w.id(n), chosen, marks)
	}
	stop := "!"
	if n.is(KeepGoing) {
		stop = "!!"
	}
	_, after, _ := strings.Cut(marks, stop)
	if n.Concurrency == 1 && (!n.is(KeepGoing) || n.is(GivingUp)) && in.ledger.phase == 1 && strings.Trim(after, "-") != "" {
		in.wrong("%s went on after a failure: %q", w.id(n), marks)
	}
	return all, errs
}

func (in *interpreter) contest(n *Node, w walk) (string, *fault) {
	outs := make([]string, len(n.Kids))
	decider := w.item(n, 0)
	decider.ends = ""
	_, _ = in.call(barrier, decider, func() (outcome, string) { return succeeded, "" })
	var err *fault
	outs[0], err = in.node(n.Kids[0], decider)
	for i := 1; i < len(n.Kids); i++ {
		loser := w.item(n, i)
		if loser.ends = ""; n.Kind == Race || err != nil {
			loser.ends = cutOff
		}
		if out, _ := in.node(n.Kids[i], loser); n.Kind != Race {
			outs[i] = out
		}
	}
	return strings.Join(outs, "|"), err
}

func (in *interpreter) hang(n *Node, w walk) (err *fault) {
	ends := func() (outcome, string) {
		if w.ends == "" {
			return succeeded, ""
		}
		return w.ends, ""
	}
	if !n.is(InMap) {
		_, err = in.call(n, w, ends)
		return err
	}
	for i := range n.Items {
		if i < quick {
			_, _ = in.call(n, w.item(n, i), func() (outcome, string) { return succeeded, "" })
		} else if i < quick+n.Concurrency || err == nil {
			_, failure := in.call(n, w.item(n, i), ends)
			err = join(err, failure)
		}
	}
	// A loop that keeps going does not count as failed by its items when its context ends.
	if err != nil && n.is(KeepGoing) {
		in.handle(err)
		err.calls = nil
	}
	return err
}

// justify checks that each failure that was tried again is one that a retry reopens.
func (in *interpreter) justify(last func(id string) bool) {
	for id, run := range in.again {
		e := in.ledger.calls[id]
		if e == nil || !in.handled[id] || last(id) || run.before != nil && (len(run.before.calls) == 0 || slices.Contains(run.before.calls, id)) {
			continue
		}
		collected := false
		for other, otherRun := range in.again {
			collected = collected || otherRun == run && !in.handled[other] && in.ledger.calls[other] != nil && in.ledger.calls[other].node.Name == e.node.Name &&
				(run.before == nil || !slices.Contains(run.before.calls, other))
		}
		if !collected {
			in.wrong("%s had failed and was dealt with, and ran again", id)
		}
	}
}
