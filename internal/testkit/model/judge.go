package model

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/durable/durable"
)

// judge is what a trial remembers from one phase to the next.
type judge struct {
	known   map[string]memory
	handled map[string]bool
	// unfollowed holds the failures that no step had followed when the run ended.
	unfollowed map[string]bool
	// lives holds a value for each child that changes when it starts over.
	lives map[string]string
	// unsure means that the phase had a retry of its own, after a timeout or an unknown outcome.
	unsure bool
}

// forget drops what is known of the run's end, after a rewind. The parts that run
// again have new identities.
func (j *judge) forget() {
	delete(j.known, "")
	j.unsure = false
}

// followAdvice does what a run's error says, and reports whether the run is to go on.
func (t *trial) followAdvice(run durable.Run) (again bool, err error) {
	text := fmt.Sprint(run.Err)
	t.ledger.note("the run is %s: %s", run.Status, text)
	timedOut := strings.Contains(text, "did not finish within its timeout")
	switch {
	case run.Status == durable.StatusBlocked && t.edited.Load() && strings.Contains(text, "SkipMissingUndos"):
		// A step that was added is refused in a run that is being ended, which keeps the
		// replay from the undos after it. The old code gets there.
		t.met("missing undos")
		t.edited.Store(false)
		t.mishaps = nil
		return true, t.outside.Retry(t.ctx, rootID)
	case errors.Is(run.Err, durable.ErrUnknownOutcome) && (run.Status == durable.StatusFailed || run.Status == durable.StatusBlocked):
		t.met("unknown outcome")
		t.noteUnfollowed()
		t.noteWrapped(run.Err)
		t.unsure = true
		return true, t.decideUnknown()
	case run.Status == durable.StatusFailed && timedOut:
		t.met("timeout")
		t.unsure, t.cancelled = true, false
		t.ledger.mu.Lock()
		t.ledger.timedOutAt = t.ledger.count
		t.ledger.mu.Unlock()
		return true, t.retry(rootID)
	case run.Status == durable.StatusBlocked:
		t.verdict.Blocked = text
	}
	return false, nil
}

// decideUnknown looks up in the ledger what became of each step whose outcome is unknown.
func (t *trial) decideUnknown() error {
	decided := false
	for run, err := range t.outside.Runs(t.ctx, durable.Filter{Statuses: []durable.Status{durable.StatusFailed, durable.StatusBlocked}}) {
		if err != nil {
			return err
		}
		opts, err := t.decisions(run.ID)
		if err == nil && len(opts) > 0 {
			decided = decided || run.ID == rootID
			t.noteRetriedTwice(run.ID)
			err = t.retry(run.ID, opts...)
		}
		if err != nil {
			return err
		}
	}
	if decided {
		return nil
	}
	return t.retry(rootID)
}

func (t *trial) decisions(runID string) (opts []durable.RetryOption, _ error) {
	for step, err := range t.outside.Steps(t.ctx, runID) {
		if err != nil {
			return nil, err
		}
		if step.Kind != "" || step.Status != durable.StepStatusStarted && !errors.Is(step.Err, durable.ErrUnknownOutcome) {
			continue
		}
		opts = append(opts, durable.RetryUnknown())
		t.ledger.mu.Lock()
		for id, e := range t.ledger.calls {
			if e.run == runID && e.step == step.Name && e.effects > e.restarts {
				output, _ := json.Marshal(id) // A string always encodes.
				opts = append(opts, durable.AssumeDone(step.Name, output))
			}
		}
		t.ledger.mu.Unlock()
	}
	return opts, nil
}

// noteUnfollowed remembers the failures after which no step of their run has started
// that was not cut off. A retry may reopen those.
func (t *trial) noteUnfollowed() {
	t.ledger.mu.Lock()
	defer t.ledger.mu.Unlock()
	if t.unfollowed == nil {
		t.unfollowed = map[string]bool{}
	}
	for id, e := range t.ledger.calls {
		followed := false
		for _, later := range t.ledger.calls {
			followed = followed || later.run == e.run && later.firstAt > e.seenAt && (later.seen == succeeded || later.seen == failed)
		}
		if e.seen == failed && !followed {
			t.unfollowed[id] = true
		}
	}
}

// noteRetriedTwice remembers the failures of a child that is retried by itself and then by
// its parent. If it fails by a check of its own in between, the second retry reopens them all.
func (t *trial) noteRetriedTwice(runID string) {
	t.ledger.mu.Lock()
	defer t.ledger.mu.Unlock()
	for id, e := range t.ledger.calls {
		if runID != rootID && e.run == runID && e.seen == failed && (&Node{Kids: t.program.Parts}).has(Check) {
			t.unfollowed[id] = true
		}
	}
}

// noteWrapped remembers the failures of the tasks that an error names. A retry may reopen those too.
func (t *trial) noteWrapped(err error) {
	switch link := err.(type) { //nolint:errorlint // It unwraps.
	case interface{ Unwrap() []error }:
		for _, inner := range link.Unwrap() {
			t.noteWrapped(inner)
		}
	case interface{ Unwrap() error }:
		t.noteWrapped(link.Unwrap())
	}
	step, ok := errors.AsType[*durable.StepError](err)
	t.ledger.mu.Lock()
	defer t.ledger.mu.Unlock()
	for id, e := range t.ledger.calls {
		if ok && e.seen == failed && e.run == step.RunID && (e.step == step.Step || e.step == "" && e.node.Name == step.Task) {
			t.unfollowed[id] = true
		}
	}
}

// judgePhase compares a run that has finished with what the interpreter says.
func (t *trial) judgePhase(run durable.Run) error {
	t.met(string(run.Status))
	l := t.ledger
	l.mu.Lock()
	if t.known == nil {
		t.known, t.handled = map[string]memory{}, map[string]bool{}
	}
	in := &interpreter{trial: t, known: t.known, due: map[string]bool{}, again: map[string]*runState{}, handled: t.handled}
	output, failure, undos := in.root()
	in.justify(func(id string) bool { return t.unfollowed[id] })
	l.mu.Unlock()

	want := durable.StatusCompleted
	switch {
	case failure != nil && undos:
		want = durable.StatusCompensated
	case failure != nil:
		want = durable.StatusFailed
	}
	// How far a run got before it was stopped is a matter of timing.
	stopped := errors.Is(run.Err, durable.ErrCancelled) && t.cancelled || strings.Contains(fmt.Sprint(run.Err), "did not finish within its timeout")
	switch got := strings.Trim(string(run.Output), `"`); {
	case stopped:
		in.wrongs = nil
	case t.cancelled && run.Status != durable.StatusCompensated:
		in.wrong("Cancel succeeded, and the run is %s", run.Status)
	case run.Status != want:
		in.wrong("the run is %s where it should be %s: %v", run.Status, want, run.Err)
	case want == durable.StatusCompleted && got != output:
		in.wrong("the output is %s where it should be %s", got, output)
	}
	for _, id := range slices.Sorted(maps.Keys(l.calls)) {
		if e := l.calls[id]; !stopped && e.phase == l.phase && !in.due[id] && e.node.Kind != Sleep && t.current(id) && !t.abandoned(id) {
			in.wrong("%s ran, and should not have", id)
		}
	}
	for _, text := range in.wrongs {
		l.wrong("%s", text)
	}
	t.noteUnfollowed()
	return errors.Join(t.judgeUndos(), t.judgeTransactions())
}

// current reports whether a call is of a part that has not been rewound since.
func (t *trial) current(id string) bool {
	for i := range t.rewinds {
		if strings.HasPrefix(id, t.partAt(i).path+"/") {
			return true
		}
	}
	return false
}

// abandoned reports whether a timeout has cut a call short, called off the child that made it,
// or had its run compensated and started over.
func (t *trial) abandoned(id string) bool {
	e := t.ledger.calls[id]
	return t.unsure && (e.restarts > 0 || e.seen == "" || e.run != rootID && e.seenAt < t.ledger.timedOutAt)
}

// judgeUndos checks that a run's effects stand if it has completed, and not if it has otherwise ended.
func (t *trial) judgeUndos() error {
	for id, e := range t.ledger.calls {
		if e.node.Undo == 0 || !t.current(id) {
			continue
		}
		run, err := t.outside.Get(t.ctx, e.run)
		switch {
		case errors.Is(err, durable.ErrNotFound): // It was pruned.
		case err != nil:
			return err
		case run.Status == durable.StatusCompleted && e.undone:
			t.ledger.wrong("%s was undone, and its run has completed", id)
		case run.Status != durable.StatusCompleted && run.Status.Finished() && e.booked:
			t.ledger.wrong("%s was not undone, and its run is %s", id, run.Status)
		}
	}
	return nil
}

// judgeTransactions checks that each TxStep that succeeded has written once.
func (t *trial) judgeTransactions() error {
	db, err := t.outside.DB()
	if err != nil {
		return err
	}
	for id, e := range t.ledger.calls {
		if e.node.Kind != Tx {
			continue
		}
		var rows int
		if err := db.QueryRowContext(t.ctx, `SELECT count(*) FROM effects WHERE id = $1`, id).Scan(&rows); err != nil {
			return err
		}
		if started, err := t.startedIn(id); err != nil {
			return err
		} else if e.node.is(Starting) && started != rows {
			t.ledger.wrong("%s has written %d rows, and started %d runs", id, rows, started)
		}
		if rows > 1+e.restarts || e.seen == succeeded && rows == 0 || e.seen == failed && rows > e.restarts {
			t.ledger.wrong("%s has %s, and has written %d rows", id, e.seen, rows)
		}
	}
	return nil
}
