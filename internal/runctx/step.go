package runctx

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/journal"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/errrec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Live is a step that has no outcome yet. Every kind of step records its
// outcome, and tells observers of it, through the methods in this file.
type Live struct {
	x     *Exec
	scope *Scope
	call  *Call
	path  string
	seq   int64

	// Status is that of the step's record, or empty if it has none.
	Status store.StepStatus
	// Detail is written with each change of Status.
	Detail record.Step
	// Stubborn lets the step go on waiting after the run is cancelled.
	Stubborn bool
	// Traced is the context given to [Live.Gate], with what tracers added to it.
	Traced context.Context

	stored    bool     // a record exists at seq
	written   bool     // and this execution wrote it
	storedSum [16]byte // with this fingerprint
	replaces  landing  // a record made for another input
	reopened  bool     // the record was that of a failure, given fresh attempts
	started   time.Time

	// The attempt, or wait, that observers have been told of.
	began time.Time
	span  span

	// Exec.mu guards the rest.
	cancel context.CancelCauseFunc
	task   *task
	id     journal.Hash
	landed chan struct{}
}

// newLive starts a step whose record, if it has one, is at seq.
func (s *Scope) newLive(c *Call, path string, seq int64) *Live {
	l := &Live{x: s.x, scope: s, call: c, path: path, seq: seq, stored: seq != 0}
	if seq == 0 {
		s.x.lastSeq++
		l.seq = s.x.lastSeq
	}
	s.x.lives[l] = struct{}{}
	return l
}

// Resolve replays a call's checkpoint or, if it has no outcome yet, leaves it to live.
func Resolve[O any](ctx context.Context, s *Scope, c *Call, live func(*Live) (O, error)) (out O, err error) {
	x := s.x
	if err := errors.Join(c.check(), x.env.OutsideTx(ctx)); err != nil {
		return out, err
	}
	m, err := s.match(ctx, c)
	for err == nil && m.shared != nil {
		select {
		case <-m.shared:
			m, err = s.match(ctx, c)
		case <-ctx.Done():
			err = x.haltedOr(ctx.Err())
		}
	}
	if err != nil {
		return out, err
	}
	if m.repeat {
		x.warnOnce("durable: a step was called again with the same StepID and gets the recorded result", m.path)
	}
	if m.result != nil {
		data := x.journal.Output(m.result)
		if data == nil {
			rec, err := x.journal.Loaded(x.ctx, m.result.Seq)
			if err != nil {
				return out, x.StoreFailed(err)
			}
			data = rec.Output
		}
		return replay[O](x, m.path, data)
	}

	l := m.live
	defer l.close()
	data, err := l.load()
	switch {
	case err != nil:
		return out, err
	case l.Status == store.StepCompleted:
		return replay[O](x, l.path, data)
	case l.Status == store.StepFailed:
		ev := x.event(StepReplayed, l.path)
		ev.Attempt, ev.Err = l.Detail.Spent, l.failure()
		x.env.Emit(ev)
		return out, ev.Err
	}
	if err := codec.Check[O](); err != nil {
		return out, fmt.Errorf("durable: run %q: step %q was not run, because its result could not be stored: %w", x.run.ID, l.Name(), err)
	}
	x.env.WarnDropped(reflect.TypeFor[O](), codec.Dropped[O]())
	return live(l)
}

func (x *Exec) haltedOr(err error) error {
	if halted := x.Halted(); halted != nil {
		return halted
	}
	return err
}

func replay[O any](x *Exec, path string, data []byte) (O, error) {
	out, err := Restore[O](x, path, data)
	if err == nil && len(x.env.Observers) > 0 {
		x.env.Emit(x.event(StepReplayed, path))
	}
	return out, err
}

// Restore decodes a checkpoint, and halts the run if it no longer fits its type.
func Restore[O any](x *Exec, path string, data []byte) (O, error) {
	out, lost, err := codec.DecodeStored[O](data)
	if err != nil {
		var zero O
		return zero, x.Block(fmt.Errorf("the checkpoint of step %q does not decode as %v: %w; "+
			"finish the run with the code that recorded it, or rename the step so that it runs again",
			steppath.Parse(path).Name, reflect.TypeFor[O](), err))
	}
	if len(lost) > 0 {
		x.warnOnce("durable: a checkpoint has fields that the step's result no longer has", path, "fields", lost)
	}
	return out, nil
}

// load reads the step's record, if it has one, and returns its output.
func (l *Live) load() ([]byte, error) {
	if !l.stored {
		return nil, nil
	}
	read := l.x.journal.Loaded
	if l.written {
		read = l.x.journal.Read
	}
	rec, err := read(l.x.ctx, l.seq)
	if err != nil {
		return nil, l.x.StoreFailed(err)
	}
	if l.Detail, err = record.OfStep(&rec); err != nil {
		return nil, l.x.Block(err)
	}
	// The paths differ if the record was reused for another input. The record's
	// stays, and with it the idempotency key.
	l.x.mu.Lock()
	l.path = rec.Path
	l.x.mu.Unlock()
	if l.Status, l.reopened = rec.Status, rec.Status == store.StepReopened; !l.reopened {
		l.started = rec.Started
	}
	return rec.Output, nil
}

// close lets identical calls, and a suspension, go ahead.
func (l *Live) close() {
	l.end(StepStopped, l.x.Halted(), 0)
	x := l.x
	x.mu.Lock()
	delete(x.lives, l)
	if t := l.task; t != nil {
		last := l.replaces
		if l.stored {
			last = landing{l.seq, l.storedSum}
		}
		if l.Status == store.StepReopened {
			last.sum = l.call.Sum
		}
		delete(t.flying, l.id)
		put(&t.landed, l.id, last)
		if l.landed != nil {
			close(l.landed)
		}
	}
	if x.quiet != nil && len(x.lives) == 0 {
		close(x.quiet)
		x.quiet = nil
	}
	// No branch of the engine's is awake, so this step was on another goroutine.
	x.detail.Linger = x.detail.Linger || x.awake == 0
	x.settleAndUnlock()
}

// Exec returns the execution that the step belongs to.
func (l *Live) Exec() *Exec { return l.x }

// Path returns the step's path.
func (l *Live) Path() string { return l.path }

// Name returns the step's name as people read it.
func (l *Live) Name() string { return steppath.Parse(l.path).Name }

// Key returns the step's idempotency key.
func (l *Live) Key() string {
	return fingerprint.Strings("step", cmp.Or(l.Detail.Seed, l.x.detail.Seed), l.path).String()
}

// begin tells observers that an attempt, or a wait, starts.
func (l *Live) begin(ctx context.Context) context.Context {
	l.began = l.x.env.Clock.Now()
	if l.started.IsZero() {
		l.started = l.began
	}
	ev := l.x.event(StepStarted, l.path)
	ev.Attempt = l.Detail.Spent + 1
	ctx, l.span = l.x.env.begin(ctx, ev)
	return ctx
}

// end tells observers how what begin announced has ended.
func (l *Live) end(kind string, err error, delay time.Duration) {
	if l.began.IsZero() && kind == StepStopped {
		return
	}
	if env := l.x.env; len(env.Observers) > 0 || len(l.span) > 0 {
		ev := l.x.event(kind, l.path)
		ev.Attempt, ev.Err, ev.Delay = l.Detail.Spent, err, delay
		if kind == StepCompleted || kind == StepStopped {
			ev.Attempt++
		}
		if !l.began.IsZero() {
			ev.Duration = env.Clock.Now().Sub(l.began)
		}
		env.end(l.span, ev)
	}
	l.began, l.span = time.Time{}, nil
}

// request returns the commit that gives the step's record a status.
func (l *Live) request(status store.StepStatus, output []byte) store.CommitRequest {
	now := l.x.env.Clock.Now()
	if l.started.IsZero() {
		l.started = now
	}
	step := store.Step{Seq: l.seq, Path: l.path, Status: status, Output: output, Started: l.started, Duration: max(0, now.Sub(l.started))}
	if l.call.HasInput && (l.call.HasID || strings.HasPrefix(l.call.Key, ":")) {
		step.Fingerprint = l.call.Sum[:] // Other paths hold it themselves.
	}
	if d := &l.Detail; status != store.StepCompleted || len(d.Attempts) > 0 || d.Run != nil || d.Question != "" {
		step.Detail = record.Encode(d)
	}
	req := store.CommitRequest{Claim: l.x.Claim(), Steps: []store.Step{step}}
	if l.replaces.seq != 0 {
		req.Drop = []int64{l.replaces.seq}
	}
	return req
}

// wrote notes that a commit made by request has happened.
func (l *Live) wrote(status store.StepStatus) {
	l.Status, l.stored, l.storedSum, l.replaces = status, true, l.call.Sum, landing{}
}

// Note records that the step is under way.
func (l *Live) Note(status store.StepStatus, consume ...int64) error {
	req := l.request(status, nil)
	req.Consume = consume
	if err := l.x.commit(req); err != nil {
		return err
	}
	l.wrote(status)
	return nil
}

// Complete records the step's result, together with the signals that it consumed.
func (l *Live) Complete(output []byte, consume ...int64) error {
	l.x.progressed()
	l.noteMended()
	l.Detail.Until, l.Detail.Error = time.Time{}, nil
	req := l.request(store.StepCompleted, output)
	req.Consume = consume
	if err := l.x.commit(req); err != nil {
		return err
	}
	l.wrote(store.StepCompleted)
	l.end(StepCompleted, nil, 0)
	return nil
}

// Seal encodes a result and decodes it again. The first execution goes on with
// the decoded value, as a replay does, so that both take the same branches.
func Seal[O any](env *Env, v O) (data []byte, out O, err error) {
	if data, err = codec.Encode(v); err == nil {
		err = env.Fits(data)
	}
	if err == nil {
		out, err = codec.Decode[O](data)
	}
	return data, out, err
}

// Fail records the step's last failure, and returns it as a replay will.
func (l *Live) Fail(err error) error {
	l.Detail.Spent++
	return l.fail(err, err)
}

// fail records one error, and shows observers the original.
func (l *Live) fail(recorded, original error) error {
	x := l.x
	x.progressed()
	l.Detail.Until, l.Detail.Error, l.Detail.Begun = time.Time{}, errrec.Capture(recorded), l.seq
	req := l.request(store.StepFailed, nil)
	if l.stored {
		req.Drop = append(req.Drop, l.seq)
	}
	x.mu.Lock()
	x.lastSeq++
	seq := x.lastSeq
	x.mu.Unlock()
	req.Steps[0].Seq = seq
	if err := x.commit(req); err != nil {
		return err
	}
	l.seq = seq
	l.wrote(store.StepFailed)
	l.end(StepFailed, original, 0)
	return l.failure()
}

func (l *Live) failure() error {
	step := steppath.Parse(l.path)
	return l.x.env.StepError(&Failure{
		RunID: l.x.run.ID, Step: step.Name, Task: step.Label(), Attempts: l.Detail.Spent, Err: l.Detail.Error.Err(),
	})
}

// Stopped ends a step that cannot go on because of err, from [Live.Gate] or
// [Live.Park]. A deadline that the workflow put on the call is the step's
// failure. Nothing else is recorded.
func (l *Live) Stopped(ctx context.Context, err error) error {
	if halted := l.x.Halted(); halted != nil {
		return halted
	}
	if err == context.DeadlineExceeded && ctx.Err() != nil { //nolint:errorlint // A refusal may wrap it, and is not a failure.
		return l.fail(err, err)
	}
	if l.Status == store.StepWaiting || l.Status == store.StepAsking {
		if err := l.x.commit(store.CommitRequest{Drop: []int64{l.seq}}); err != nil {
			return err
		}
		l.Status, l.stored = "", false
	}
	l.end(StepStopped, err, 0)
	return err
}
