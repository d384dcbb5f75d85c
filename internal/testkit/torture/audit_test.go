package torture

import (
	"fmt"
	"strconv"
	"strings"
)

// rule is a promise of the library.
type rule string

const (
	neverAgain   rule = "an acknowledged step never runs again"
	undoneOnce   rule = "a finished compensation never repeats"
	ownResult    rule = "a call returns its own result, the same each time"
	stableKey    rule = "a step keeps its idempotency key, and shares it with none"
	oneExecutor  rule = "a run has one executor"
	atMostOnce   rule = "an AtMostOnce step starts at most once"
	exactBudget  rule = "a fault neither spends an attempt nor refills one"
	rollsBack    rule = "a rollback goes backwards, and undoes every step that began"
	rightOutcome rule = "every run reaches the right result"
	noTrouble    rule = "only the fault's own error is seen, and it is never recorded"
	fairBlock    rule = "a run is blocked only after five crashes"
	onDisk       rule = "an acknowledged step is in the database"
	exactRows    rule = "TxStep rows match the checkpoints"
	intact       rule = "the database passes its integrity check"
)

type violation struct {
	rule rule
	// run is the run to look at in the ledger, if there is one.
	run    string
	detail string
}

// findings collects violations.
type findings []violation

func (f *findings) add(r rule, run, format string, args ...any) {
	*f = append(*f, violation{r, run, fmt.Sprintf(format, args...)})
}

func (f findings) rules() []rule {
	rules := make([]rule, len(f))
	for i, v := range f {
		rules[i] = v.rule
	}
	return rules
}

type stepOf struct{ run, step string }

// history is what the ledger has told of a step so far. Positions count from 1.
type history struct {
	key            string
	starts         int
	nonces         map[string]bool
	value          string
	acknowledgedAt int
	// refused is the last attempt that failed as planned, and recorded the last
	// that the engine said it had recorded, at recordedAt.
	refused, recorded, recordedAt int
}

type execution struct{ enteredAt, oustedAt int }

// auditor replays a ledger against the rules.
type auditor struct {
	findings
	// leases allows what no store with leases can prevent: an owner that was
	// stopped after it had called a step may run that one step when it goes on.
	leases bool

	steps  map[stepOf]*history
	keys   map[string]stepOf
	execs  map[string]map[string]*execution
	undoAt map[string]int
	faults int
}

// audit checks the rules that hold at every moment, so it takes any prefix of a ledger.
func audit(entries []entry, leases bool) *auditor {
	a := &auditor{
		leases: leases, steps: map[stepOf]*history{}, keys: map[string]stepOf{},
		execs: map[string]map[string]*execution{}, undoAt: map[string]int{},
	}
	for i, e := range entries {
		a.take(i+1, e)
	}
	return a
}

func (a *auditor) history(run, step string) *history {
	id := stepOf{run, step}
	if a.steps[id] == nil {
		a.steps[id] = &history{nonces: map[string]bool{}}
	}
	return a.steps[id]
}

func (a *auditor) take(at int, e entry) {
	h := a.history(e.Run, e.Step)
	if x := a.execs[e.Run][e.Exec]; x != nil && x.oustedAt != 0 && !a.leases {
		a.add(oneExecutor, e.Run, "entry %d is of an execution that another followed at %d", at, x.oustedAt)
	}
	switch e.Kind {
	case entered:
		if !a.leases {
			a.oust(at, e, at)
		}
		if a.execs[e.Run] == nil {
			a.execs[e.Run] = map[string]*execution{}
		}
		a.execs[e.Run][e.Exec] = &execution{enteredAt: at}
	case began:
		a.begin(at, e, h)
	case produced:
		h.nonces[e.Value] = true
	case refused:
		h.refused = max(h.refused, e.Attempt)
	case retrying:
		if e.Attempt > h.recorded {
			h.recorded, h.recordedAt = e.Attempt, at
		}
	case committed:
		a.oust(at, e, e.Asked)
		a.acknowledge(at, e, h)
	case returned:
		a.acknowledge(at, e, h)
	case fault:
		a.faults++
	case blocked:
		if a.faults < 5 {
			a.add(fairBlock, e.Run, "blocked at %d, after %d faults", at, a.faults)
		}
	case trouble:
		a.add(noTrouble, e.Run, "%s", e.Value)
	default:
	}
}

// oust ends the run's other executions that had started by a position, at which
// e's is known to have been their successor. Under leases only a commit shows
// that, because an execution may be stopped before it has told the ledger of itself.
func (a *auditor) oust(at int, e entry, by int) {
	for id, x := range a.execs[e.Run] {
		if id != e.Exec && x.oustedAt == 0 && x.enteredAt <= by {
			x.oustedAt = at
		}
	}
}

func (a *auditor) begin(at int, e entry, h *history) {
	// before reports whether something at a position should have kept this attempt from starting.
	before := func(position int) bool { return position != 0 && (!a.leases || position <= e.Asked) }
	x := a.execs[e.Run][e.Exec]
	if x != nil && a.leases && before(x.oustedAt) {
		a.add(oneExecutor, e.Run, "step %s began at %d, in an execution that had lost the run by %d", e.Step, at, x.oustedAt)
	}
	undo := strings.HasPrefix(e.Step, "undo-")
	if before(h.acknowledgedAt) {
		broken := neverAgain
		if undo {
			broken = undoneOnce
		}
		a.add(broken, e.Run, "step %s began at %d, and was acknowledged at %d", e.Step, at, h.acknowledgedAt)
	}
	if h.starts++; h.starts > 1 && strings.HasPrefix(e.Step, "once-") {
		a.add(atMostOnce, e.Run, "step %s began again at %d", e.Step, at)
	}
	if e.Attempt > h.refused+1 || e.Attempt <= h.recorded && before(h.recordedAt) {
		a.add(exactBudget, e.Run, "attempt %d of step %s began at %d, when %d had failed and %d were recorded", e.Attempt, e.Step, at, h.refused, h.recorded)
	}

	id := stepOf{e.Run, e.Step}
	if holder, taken := a.keys[e.Key]; e.Key == "" || taken && holder != id || h.key != "" && h.key != e.Key {
		a.add(stableKey, e.Run, "step %s began at %d with the key %q; it had %q, and that key was of %v", e.Step, at, e.Key, h.key, holder)
	}
	h.key, a.keys[e.Key] = e.Key, id

	if undo {
		a.beginUndo(at, e)
	} else if before(a.undoAt[e.Run]) {
		a.add(rollsBack, e.Run, "step %s began at %d, after the rollback had at %d", e.Step, at, a.undoAt[e.Run])
	}
}

func (a *auditor) beginUndo(at int, e entry) {
	if a.undoAt[e.Run] == 0 {
		a.undoAt[e.Run] = at
	}
	i, err := strconv.Atoi(strings.TrimPrefix(e.Step, "undo-"))
	if err != nil {
		return // Bookings side by side have no order.
	}
	if later := fmt.Sprint("book-", i+1); a.standing(e.Run, later) {
		a.add(rollsBack, e.Run, "step %s began at %d, before %s was undone", e.Step, at, later)
	}
}

// standing reports whether a step is a booking that has begun and was not undone.
func (a *auditor) standing(run, step string) bool {
	i, booking := strings.CutPrefix(step, "book-")
	booked, undone := a.steps[stepOf{run, step}], a.steps[stepOf{run, "undo-" + i}]
	return booking && booked != nil && booked.starts > 0 && (undone == nil || len(undone.nonces) == 0)
}

func (a *auditor) acknowledge(at int, e entry, h *history) {
	switch {
	case strings.HasPrefix(e.Value, "#") && !h.nonces[e.Value]:
		a.add(ownResult, e.Run, "step %s returned %s at %d, which none of its attempts produced", e.Step, e.Value, at)
	case h.acknowledgedAt == 0:
		h.acknowledgedAt, h.value = at, e.Value
	case h.value != e.Value:
		a.add(ownResult, e.Run, "step %s returned %s at %d, and %s at %d", e.Step, e.Value, at, h.value, h.acknowledgedAt)
	}
}

// auditEnd is audit for the ledger of jobs that should all have finished.
func auditEnd(entries []entry, jobs []job, leases bool) findings {
	a := audit(entries, leases)
	outcomes := map[string][]string{}
	for _, e := range entries {
		if e.Kind == finished {
			outcomes[e.Run] = append(outcomes[e.Run], e.Value)
		}
	}
	for _, j := range jobs {
		if len(outcomes[j.ID]) == 0 {
			a.add(rightOutcome, j.ID, "it did not finish")
		}
		for _, got := range outcomes[j.ID] {
			if got != j.want() {
				a.add(rightOutcome, j.ID, "its client got %q, not %q", got, j.want())
			}
		}
	}
	for id := range a.steps {
		if a.standing(id.run, id.step) {
			a.add(rollsBack, id.run, "step %s began and was never undone", id.step)
		}
	}
	return a.findings
}
