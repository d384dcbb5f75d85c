package history

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// Decision is what a person has decided about a run's failures.
type Decision struct {
	// Handled retries the failures that the workflow dealt with, too.
	Handled bool
	// Unknown retries the steps whose outcome is unknown.
	Unknown bool
	// Done gives such steps results instead, by name.
	Done map[string][]byte
	// SkipUndos compensates without the undos that the workflow no longer registers.
	SkipUndos bool

	// Collected is the engine's own decision: it holds failures that a retry left
	// alone and that the run then ended with. All such failures of their tasks are reopened.
	Collected []int64
}

// Made reports whether anything was decided.
func (d *Decision) Made() bool { return d.Handled || d.Unknown || len(d.Done) > 0 || d.SkipUndos }

// Reopened is the result of [Reopen].
type Reopened struct {
	// Commit holds the changes that are not yet written.
	Commit store.CommitRequest
	// Steps counts the steps that have been given another go, or a result.
	Steps int
	// LastSeq is the run's highest Seq.
	LastSeq int64
}

// reopening is one call of Reopen.
type reopening struct {
	Reopened
	Decision
	store  store.Store
	run    *store.Run
	detail *record.Run

	blame record.Blame
	// tasks holds the names of the tasks of the Collected failures.
	tasks map[string]bool
	// lastStart is the Seq under which the run's last step started.
	lastStart int64
	// stops holds the notes of the loops that a context stopped, by their scopes.
	stops map[string]Stopped
	// opened holds the Seqs of the failures that get another go, and entered the
	// scopes of the stops that have one inside.
	opened  map[int64]bool
	entered map[string]bool
}

// Reopen gives another go to the failures that an owned run ended with, and to
// what they cut off. It can be repeated after a crash.
func Reopen(ctx context.Context, s store.Store, run *store.Run, detail *record.Run, d Decision) (Reopened, error) {
	r := &reopening{
		Decision: d, store: s, run: run, detail: detail, Reopened: Reopened{Commit: store.CommitRequest{Claim: run.Claim()}},
		tasks: map[string]bool{}, stops: map[string]Stopped{}, opened: map[int64]bool{}, entered: map[string]bool{},
	}
	blameSeq, err := r.readNotes(ctx)
	if err == nil {
		err = r.survey(ctx, blameSeq == 0)
	}
	if err == nil {
		err = r.each(ctx, r.failure, store.StepFailed, store.StepStarted, store.StepReopened)
	}
	if err == nil && detail.Cause == nil {
		err = r.each(ctx, r.cutOff, store.StepStopped, store.StepStarted, store.StepWaiting)
		for scope, stop := range r.stops {
			if r.entered[scope] || r.lifts(stop.Cut, stop.Seq) {
				r.Commit.Drop = append(r.Commit.Drop, stop.Seq)
			}
		}
	}
	if blameSeq != 0 {
		r.Commit.Drop = append(r.Commit.Drop, blameSeq)
	}
	return r.Reopened, err
}

// each writes back the steps that change has changed.
func (r *reopening) each(ctx context.Context, change func(*Detailed) bool, statuses ...store.StepStatus) error {
	const batch = 1000
	return WithStatus(ctx, r.store, r.run.ID, func(step Detailed) error {
		// A step that the first pass has changed is as it should be.
		if r.opened[step.Seq] || !change(&step) {
			return nil
		}
		step.Detail, step.Needs = record.Encode(&step.Decoded), string(step.Decoded.Run)
		if r.Commit.Steps = append(r.Commit.Steps, *step.Step); len(r.Commit.Steps) < batch {
			return nil
		}
		err := r.store.Commit(ctx, r.Commit)
		r.Commit.Steps = nil
		return err
	}, statuses...)
}

func (r *reopening) readNotes(ctx context.Context) (blameSeq int64, _ error) {
	const anySize = 1<<31 - 1
	for step, err := range Steps(ctx, r.store, store.StepsRequest{RunID: r.run.ID, Statuses: []store.StepStatus{store.StepNote}, MaxOutput: anySize}) {
		if err != nil {
			return 0, err
		}
		switch scope, name, _ := steppath.Split(step.Path); name {
		case blameName:
			blameSeq, err = step.Seq, json.Unmarshal(step.Output, &r.blame)
		case stopName:
			stop := Stopped{Seq: step.Seq}
			if err = json.Unmarshal(step.Output, &stop.Stop); stop.Cut != nil {
				r.stops[scope] = stop
			}
		}
		if err != nil {
			return 0, fmt.Errorf("durable: run %q: the note %q is damaged: %w", r.run.ID, step.Path, err)
		}
	}
	return blameSeq, nil
}

// survey finds the run's last step, and checks that each decision names exactly one.
// With guess set, it works out the blame from what format 1 kept.
func (r *reopening) survey(ctx context.Context, guess bool) error {
	for _, query := range []struct {
		into     *int64
		statuses []store.StepStatus
	}{
		{&r.LastSeq, nil},
		{&r.lastStart, []store.StepStatus{store.StepCompleted, store.StepRetrying, store.StepWaiting, store.StepAsking, store.StepStarted}},
	} {
		last, err := r.store.Steps(ctx, store.StepsRequest{RunID: r.run.ID, Reverse: true, Limit: 1, Brief: true, Statuses: query.statuses})
		if err != nil {
			return err
		}
		if len(last) > 0 {
			*query.into = last[0].Seq
		}
	}
	blamed := func(steppath.Step) bool { return false }
	if guess {
		blamed = r.guess()
	}
	named := map[string]int{}
	err := WithStatus(ctx, r.store, r.run.ID, func(step Detailed) error {
		name := steppath.Parse(step.Path)
		if r.lastStart = max(r.lastStart, step.Decoded.Begun); unknown(&step) {
			named[name.Name]++
		}
		if blamed(name) {
			r.blame.Seqs = append(r.blame.Seqs, step.Seq)
		}
		if _, collected := slices.BinarySearch(r.Collected, step.Seq); collected {
			r.tasks[name.Label()] = true
		}
		return nil
	}, store.StepFailed, store.StepStarted, store.StepReopened)
	for name := range r.Done {
		if err == nil && named[name] != 1 {
			err = fault.Describe(fmt.Sprintf("durable: run %q has %d steps named %q with an unknown outcome, where one is needed; "+
				"those with one are %q", r.run.ID, named[name], name, slices.Sorted(maps.Keys(named))), store.ErrNotFound)
		}
	}
	return err
}

// guess is the blame of a run that has no note of it. Format 1 kept the names of
// the tasks, and the error's text names the steps.
func (r *reopening) guess() func(steppath.Step) bool {
	failed, tasks := r.run.Status == store.Failed && r.Collected == nil, r.detail.Blamed
	var text string
	if failed {
		text = fault.Text(record.ErrorOf(r.run))
	}
	steps, loops := quotes(r.run.ID, text)
	timedOut := strings.HasPrefix(text, fmt.Sprintf("durable: run %q did not finish within its timeout", r.run.ID))
	r.blame.Last = failed && !timedOut
	r.blame.All = r.blame.Last && len(tasks) == 0 && len(steps) == 0
	return func(s steppath.Step) bool {
		inLoop := s.InLoop && slices.Contains(tasks, steppath.Text(s.Label()))
		return slices.Contains(steps, s.Name) || inLoop && (r.run.Status == store.Completed || len(loops) > 0)
	}
}

func unknown(step *Detailed) bool { return step.Decoded.Unknown || step.Status == store.StepStarted }

// failure reopens a failure if the run ended with it, or someone has decided so.
func (r *reopening) failure(step *Detailed) (changed bool) {
	name := steppath.Parse(step.Path)
	output, done := r.Done[name.Name]
	switch unknown := unknown(step); {
	case step.Status == store.StepReopened:
		r.count(step)
		return false
	case r.detail.Cause != nil && name.Kind != steppath.Undo:
		return false
	case unknown && done:
		mend(step, store.StepCompleted)
		step.Output = output
	case unknown && r.Unknown, !unknown && r.unhandled(step.Seq, name):
		mend(step, store.StepReopened)
	default:
		return false
	}
	r.count(step)
	return true
}

func (r *reopening) unhandled(seq int64, name steppath.Step) bool {
	_, blamed := slices.BinarySearch(r.blame.Seqs, seq)
	return blamed || r.Handled || r.blame.All || r.blame.Last && seq > r.lastStart ||
		r.tasks[name.Label()] && seq <= r.detail.RetriedAt || r.run.Status == store.CompensationFailed
}

// count notes a step that has another go.
func (r *reopening) count(step *Detailed) {
	r.Steps++
	r.opened[step.Seq] = true
	scope, _, _ := steppath.Split(step.Path)
	for end := len(scope); len(r.stops) > 0 && end > 0; end = strings.LastIndexByte(scope[:end-1], '/') + 1 {
		if _, ok := r.stops[scope[:end]]; ok {
			r.entered[scope[:end]] = true
		}
	}
}

// mend clears a step's failure.
func mend(step *Detailed, status store.StepStatus) {
	// Nothing can have gone on from an attempt that a crash cut short.
	if step.Status != store.StepStarted || step.Decoded.Cut != nil {
		sum, tag := DecodeTag(step.Fingerprint)
		tag.Marks |= Mended
		step.Fingerprint = tag.Encode(sum[:])
	}
	d := &step.Decoded
	step.Status, d.Spent, d.Error, d.Unknown, d.Cut = status, 0, nil, false, nil
}

// cutOff lets a call that was cut off go on, if what cut it off has another go.
func (r *reopening) cutOff(step *Detailed) (changed bool) {
	if step.Decoded.Cut == nil || !r.lifts(step.Decoded.Cut, step.Seq) {
		return false
	}
	status := step.Status
	if status == store.StepStopped {
		status = store.StepReopened
	}
	mend(step, status)
	r.count(step)
	return true
}

// lifts reports whether the end of a context, recorded at seq, no longer holds.
func (r *reopening) lifts(cut *record.Cut, seq int64) bool {
	if len(cut.By) > 0 {
		return slices.ContainsFunc(cut.By, func(by int64) bool { return r.opened[by] })
	}
	return r.Handled || r.blame.All || r.blame.Last && seq > r.lastStart
}
