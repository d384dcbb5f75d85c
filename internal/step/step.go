package step

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/errrec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Live is a step that has no outcome yet. Every kind of step records its outcome,
// and tells observers of it, through the methods in this file.
type Live struct {
	sched.Step
	Run   *runctx.Run
	item  *runctx.Item
	call  *Call
	match history.Match
	// cached is set if the step's results are kept across runs.
	cached *cached

	// Status is that of the step's record, or empty if it has none.
	Status store.StepStatus
	// Detail is written with each change of Status.
	Detail record.Step
	// Traced is the context given to [Live.Gate], with what tracers added to it.
	Traced context.Context

	// mending means that the step has yet to succeed, after a failure or a cut.
	mending bool
	started time.Time
	// The attempt, or wait, that observers have been told of.
	began time.Time
	span  env.Span
}

func newLive(s *runctx.Scope, c *Call, m *history.Match) *Live {
	l := &Live{Step: sched.Step{Branch: s.Branch, Exempt: s.Undoing, Path: m.Path}, Run: s.Run, item: s.Item, call: c, match: *m}
	// Another input is another request to a service. A child keeps its ID, and is reset itself.
	if m.Replaces != 0 && c.Kind != steppath.Child && c.Kind != steppath.Start {
		l.Detail.Seed = fingerprint.Strings(s.Run.Seed, string(c.Sum[:]), strconv.FormatInt(m.Replaces, 10)).String()
	}
	return l
}

// load reads the step's record, if it has one, and returns its output.
func (l *Live) load() ([]byte, error) {
	r, m := l.Run, &l.match
	if err := r.Sched.Admit(l.Branch); err != nil || !m.Stored {
		return nil, err
	}
	if problem, err := r.History.CheckTwins(r.Sched.Context(), m); err != nil {
		return nil, r.Sched.StoreFailed(err)
	} else if problem != nil {
		return nil, r.Sched.Misfit(problem)
	}
	read := r.History.Loaded
	if m.Written {
		read = r.History.Read
	}
	rec, err := read(r.Sched.Context(), m.Seq)
	if err != nil {
		return nil, r.Sched.StoreFailed(err)
	}
	if l.Detail, err = record.OfStep(&rec); err != nil {
		return nil, r.Sched.Misfit(err)
	}
	// The paths differ if the record was reused for another input. The record's
	// stays, and with it the idempotency key.
	m.Path, l.Path, l.Status = rec.Path, rec.Path, rec.Status
	_, m.Tag = history.DecodeTag(rec.Fingerprint)
	l.mending = m.Tag.Marks&history.Mended != 0
	switch {
	case m.Owed:
		l.startOver()
	case l.Status == store.StepReopened:
		m.Tag.Marks, l.mending = m.Tag.Marks|history.Mended, true
	case l.Waiting():
		l.started = rec.Started
		l.Branch.Contest.Saw(rec.Started, l.Detail.Lag)
	default:
		l.started = rec.Started
		l.Branch.Contest.Saw(rec.Started.Add(rec.Duration), l.Detail.Lag)
	}
	if l.Status == store.StepCompleted {
		return rec.Output, l.checkAnswered()
	}
	return nil, nil
}

// startOver has the step's next record replace the one that it has, in a new place.
func (l *Live) startOver() {
	m := &l.match
	m.Replaces, m.Seq, m.Stored = m.Seq, l.Run.History.NextSeq(), false
	l.Status, l.started = "", time.Time{}
}

// close lets identical calls, and a suspension, go ahead.
func (l *Live) close() {
	r := l.Run
	if !l.call.Receipt.Unsynced() {
		l.end(env.StepStopped, r.Sched.Halted(), 0)
	}
	if l.Status == store.StepReopened {
		l.match.Sum = history.BriefOf(l.call.Sum)
	}
	r.History.Land(&l.match, l.Status == store.StepStopped)
	r.Sched.Leave(&l.Step)
}

// Name returns the step's name as people read it.
func (l *Live) Name() string { return steppath.Parse(l.Path).Name }

// Seq returns the Seq of the step's record.
func (l *Live) Seq() int64 { return l.match.Seq }

// Key returns the step's idempotency key.
func (l *Live) Key() string {
	return fingerprint.Strings("step", cmp.Or(l.Detail.Seed, l.Run.Seed), l.Path).String()
}

// Waiting reports whether the step is recorded as waiting, so that its deadline is
// the recorded one.
func (l *Live) Waiting() bool { return l.Status == store.StepWaiting || l.Status == store.StepAsking }

// Gate returns nil if the step may start, and tells observers that it does.
// An error is for [Live.Stopped].
func (l *Live) Gate(ctx context.Context) error {
	err := l.Ready(ctx)
	if err == nil {
		l.Traced = l.begin(ctx)
	}
	return err
}

// Ready is [Live.Gate] for a step that has started, and is about to do more.
func (l *Live) Ready(ctx context.Context) error { return l.gate(ctx, nil) }

func (l *Live) gate(ctx context.Context, cancel context.CancelCauseFunc) error {
	err := l.Run.Sched.Gate(ctx, &l.Step, cancel)
	if err == nil {
		l.item.Begin()
	}
	return err
}

// begin tells observers that an attempt, or a wait, starts.
func (l *Live) begin(ctx context.Context) context.Context {
	l.began = l.Run.Env.Clock.Now()
	if l.started.IsZero() {
		l.started = l.began
	}
	ev := l.Run.Event(env.StepStarted, l.Path)
	ev.Attempt = l.Detail.Spent + 1
	ctx, l.span = l.Run.Env.Begin(ctx, ev)
	return ctx
}

// end tells observers how what begin announced has ended.
func (l *Live) end(kind string, err error, delay time.Duration) {
	if l.began.IsZero() && kind == env.StepStopped {
		return
	}
	if e := l.Run.Env; len(e.Observers) > 0 || len(l.span) > 0 {
		if kind == env.StepCompleted && l.Detail.Cached {
			kind = env.StepReplayed
		}
		ev := l.Run.Event(kind, l.Path)
		ev.Attempt, ev.Err, ev.Delay = l.Detail.Spent, err, delay
		switch kind {
		case env.StepRetrying:
			ev.Attempt = l.Detail.Attempts[len(l.Detail.Attempts)-1].Number
		case env.StepCompleted, env.StepStopped:
			ev.Attempt++
		}
		if !l.began.IsZero() {
			ev.Duration = e.Clock.Now().Sub(l.began)
		}
		e.End(l.span, ev)
	}
	l.began, l.span = time.Time{}, nil
}

// record returns the step's record with a status.
func (l *Live) record(status store.StepStatus, output []byte) store.Step {
	now, c, d := l.Run.Env.Clock.Now(), l.call, &l.Detail
	if l.started.IsZero() {
		l.started = now
	}
	// A wait keeps the lag with which it began, since its deadline was set by that.
	if status != l.Status || !l.Waiting() {
		d.Lag = l.Branch.Contest.Lag()
	}
	step := store.Step{Seq: l.match.Seq, Path: l.Path, Status: status, Output: output, Started: l.started, Duration: max(0, now.Sub(l.started))}
	var sum []byte
	if c.HasInput && (c.HasID || strings.HasPrefix(c.Key, ":")) || c.Kind == steppath.Sleep && l.match.Tag.After != 0 {
		sum = c.Sum[:] // Other paths hold it themselves.
	}
	if c.AtMostOnce {
		l.match.Tag.Marks |= history.Once
	}
	step.Fingerprint = l.match.Tag.Encode(sum)
	if d.Position = 0; status == store.StepFailed || status == store.StepRetrying {
		d.Position = cmp.Or(c.Position, l.item.Place())
	}
	if status != store.StepCompleted || len(d.Attempts) > 0 || d.Run != nil || d.Question != "" || d.Lag > 0 || d.First != 0 || d.Cached {
		step.Detail = record.Encode(d)
	}
	// A result is kept here, but a handle may be waited for at any time.
	if status != store.StepCompleted || c.Kind == steppath.Start {
		step.Needs = string(d.Run)
	}
	return step
}

// request returns the commit that gives the step's record a status.
func (l *Live) request(status store.StepStatus, output []byte) store.CommitRequest {
	req := store.CommitRequest{Claim: l.Run.Record.Run.Claim(), Steps: []store.Step{l.record(status, output)}}
	if l.match.Replaces != 0 {
		req.Drop = []int64{l.match.Replaces}
	}
	return req
}

func (l *Live) write(status store.StepStatus, output []byte, consume []int64) error {
	req := l.request(status, output)
	if req.Consume = consume; status == store.StepCompleted {
		req.Cache = l.entry(output)
	}
	rec, how := l.Run.Record, l.durability(status, len(output))
	if err := rec.CommitAs(how, req); err != nil {
		return err
	}
	l.wrote(status)
	if kind := l.call.Kind; kind == steppath.Now || kind == steppath.UUID {
		rec.Reseed()
	}
	if how == lifecycle.Written {
		l.call.Receipt.live = l
	}
	return nil
}

// wrote notes that a commit made by request has happened.
func (l *Live) wrote(status store.StepStatus) {
	m := &l.match
	l.Status, m.Stored, m.Sum, m.Replaces = status, true, history.BriefOf(l.call.Sum), 0
}

// Note records that the step is under way.
func (l *Live) Note(status store.StepStatus, consume ...int64) error {
	return l.write(status, nil, consume)
}

// Complete records the step's result, together with the signals that it consumed.
func (l *Live) Complete(output []byte, consume ...int64) error {
	progressed(l.Run)
	if l.settle(); !l.began.IsZero() && l.call.Kind == "" {
		l.Run.Record.Worked(l.Run.Env.Clock.Now().Sub(l.began))
	}
	if err := l.write(store.StepCompleted, output, consume); err != nil {
		return err
	}
	l.completed()
	return nil
}

// settle clears what only a step without a result has.
func (l *Live) settle() {
	d := &l.Detail
	d.Until, d.Error, d.Cut, d.Refusals, d.Refused = time.Time{}, nil, nil, 0, time.Time{}
}

func (l *Live) completed() {
	l.Run.History.Pass(&l.match, history.Outcome{Mended: l.mending, Now: l.mending})
	if !l.call.Receipt.Unsynced() {
		l.end(env.StepCompleted, nil, 0)
	}
}

// progressed forgives past crashes: the run is getting somewhere, and so are the
// parents that execute it.
func progressed(r *runctx.Run) {
	for each := r; each != nil; each = each.Parent {
		if !each.Record.Forgive() {
			continue
		}
		if each != r {
			_ = each.Record.Flush() // A failure halts the parent, and with it this execution.
		}
		if each.Progress != nil {
			each.Progress()
		}
	}
}

// Seal encodes a result and decodes it again. The first execution goes on with
// the decoded value, as a replay does, so that both take the same branches.
func Seal[O any](e *env.Env, v O) (data []byte, out O, err error) {
	if data, err = codec.Encode(v); err == nil {
		err = e.Fits(data)
	}
	if err == nil && codec.Flat[O]() {
		return data, v, nil
	} else if err == nil {
		out, err = codec.Decode[O](data)
	}
	return data, out, err
}

// Fail records the step's last failure, and returns it as a replay will.
func (l *Live) Fail(err error) error {
	l.Detail.Spent++
	return l.fail(err, err, nil)
}

// moveToEnd gives the step's next record a new Seq, so that a higher one means a step
// that started after this one ended.
func (l *Live) moveToEnd() {
	m := &l.match
	if l.Detail.Begun, l.Detail.First = m.Seq, cmp.Or(l.Detail.First, m.Seq); m.Stored {
		m.Replaces = m.Seq
	}
	m.Seq, m.Stored = l.Run.History.NextSeq(), false
}

// fail records one error, and shows observers the original.
func (l *Live) fail(recorded, original error, cut *record.Cut) error {
	progressed(l.Run)
	l.settle()
	l.Detail.Error, l.Detail.Cut = errrec.Capture(recorded), cut
	l.moveToEnd()
	if err := l.Note(store.StepFailed); err != nil {
		return err
	}
	l.end(env.StepFailed, original, 0)
	return l.failure()
}

// failure returns the step's recorded failure, for the workflow to have.
func (l *Live) failure() error {
	r, step := l.Run, steppath.Parse(l.Path)
	r.History.Failed(step.Name, l.match.Seq, l.Detail.Unknown)
	r.History.Pass(&l.match, history.Outcome{Failed: true})
	return r.Env.StepError(&fault.Failure{RunID: r.ID, Step: step.Name, Task: step.Label(), Attempts: l.Detail.Spent, Err: l.Detail.Error.Err()})
}

// CutOf describes the end of a context that the workflow made.
func CutOf(ctx context.Context, r *runctx.Run) *record.Cut {
	if ctx.Err() == context.DeadlineExceeded {
		return &record.Cut{Deadline: true}
	}
	return CutBy(context.Cause(ctx), r)
}

// CutBy describes a cancellation with a cause.
func CutBy(cause error, r *runctx.Run) *record.Cut {
	const kept = 8
	if recorded, ok := cause.(sched.Recorded); ok { //nolint:errorlint // A context returns it as it is.
		return recorded.Cut
	}
	by := r.Blame(cause)
	return &record.Cut{Caused: cause != context.Canceled, By: by[:min(len(by), kept)]} //nolint:errorlint // A plain cancellation has just that.
}

// Stopped ends a step that cannot go on because of err, from [Live.Gate] or
// [Live.Park]. A deadline that the workflow put on the call is the step's failure,
// and a cancellation of its own cuts the call off. Both are recorded. The run's own
// end is recorded once, with the run.
func (l *Live) Stopped(ctx context.Context, err error) error {
	if halted := l.Run.Sched.Halted(); halted != nil {
		return halted
	}
	var unwritten error
	switch ended := ctx.Err(); {
	case err == ended && err == context.DeadlineExceeded: //nolint:errorlint // A refusal may wrap it, and is not a failure.
		return l.fail(err, err, CutOf(ctx, l.Run))
	case err == ended: //nolint:errorlint // As above.
		unwritten = l.cutOff(ctx)
	case l.Waiting() && l.Detail.Cut != nil:
	case l.Waiting() && l.mending:
		l.settle()
		unwritten = l.Note(store.StepReopened)
	case l.Waiting():
		unwritten = l.Run.Record.Commit(store.CommitRequest{Drop: []int64{l.match.Seq}})
		l.Status, l.match.Stored = "", false
	}
	if unwritten != nil {
		return unwritten
	}
	l.end(env.StepStopped, err, 0)
	return err
}

// Intent returns a function that records that the waiting step is being cut off,
// before it calls off what it waits for. Any goroutine may call that, until the
// step is next recorded.
func (l *Live) Intent() func(*record.Cut) error {
	rec, detail := l.record(l.Status, nil), l.Detail
	return func(cut *record.Cut) error {
		detail.Cut = cut
		rec.Detail = record.Encode(&detail)
		return l.Run.Record.CommitAs(lifecycle.Strict, store.CommitRequest{Steps: []store.Step{rec}})
	}
}

// cutOff records that the workflow has cancelled the call's context.
func (l *Live) cutOff(ctx context.Context) error {
	const maxDeferred = 1000
	r, shown := l.Run, l.Waiting()
	cut := cmp.Or(l.Detail.Cut, CutOf(ctx, r))
	l.settle()
	l.Detail.Cut = cut
	r.History.Pass(&l.match, history.Outcome{Failed: true})
	if l.Status == store.StepStarted {
		return l.Note(store.StepStarted) // Its effect may have happened.
	}
	l.moveToEnd()
	deferred := r.Record.Defer(l.record(store.StepStopped, nil), l.match.Replaces)
	if l.wrote(store.StepStopped); shown || deferred >= maxDeferred {
		return r.Record.Flush()
	}
	return nil
}
