// Package step is one call of a step.
//
// A call comes in through [Resolve], which finds its record and either replays it
// or hands it on as a [Live] step (call.go). That records its outcome (step.go). A
// task's attempts are in attempt.go, and waits in wait.go and signal.go.
package step

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/internal/value/fingerprint"
	"github.com/durable/durable/store"
)

// Call is one call of a step.
type Call struct {
	history.Identity
	env.Policy
	// Receipt, if set, lets the call return once its result is written.
	Receipt *Receipt
	// Position is the place, from 1, of the Map's item that the call is.
	Position int
	// Cache is set if results are kept across runs. Exact then fingerprints all that they depend on.
	Cache *Caching
	Exact func() (fingerprint.Sum, error)
	// Input is set if the call has a cost that depends on it.
	Input any
	// question is set for a prompt, whose input it is.
	question *Question
}

func (c *Call) check() error {
	if c.Kind == "" || c.Task != "" {
		if err := fault.CheckName("the name of a step", c.Task); err != nil {
			return err
		}
	}
	if len(c.ID) > fault.MaxID {
		return fault.CheckID(fmt.Sprintf("step %q: the StepID", c.Task), c.ID)
	}
	return nil
}

// Body is what a step does if it has no outcome yet. It must use the context that it
// is given, which has ended if the history says that the caller's had.
type Body[O any] func(context.Context, *Live) (O, error)

// Resolve replays a call's checkpoint or, if it has no outcome yet, leaves it to body.
func Resolve[O any](ctx context.Context, s *runctx.Scope, c *Call, body Body[O]) (out O, err error) {
	r := s.Run
	if err := errors.Join(c.check(), r.Env.OutsideTx(ctx)); err != nil {
		return out, err
	}
	m, err := match(ctx, s, c)
	if err != nil {
		return out, err
	}
	// A contest must learn when each of its steps ended, which only the record says.
	if m.Output != nil && m.Twins == nil && s.Branch.Contest == nil {
		return replay[O](r, c, &m, m.Output)
	}
	return resolve(ctx, newLive(s, c, &m), body)
}

// match finds a call's record, once no identical call is in flight.
func match(ctx context.Context, s *runctx.Scope, c *Call) (history.Match, error) {
	r := s.Run
	for {
		if err := r.Sched.Admit(s.Branch); err != nil {
			return history.Match{}, err
		}
		m, err := r.History.Match(s, &c.Identity, c.OnChange, errors.Is(r.Sched.AsRecorded(ctx).Err(), context.Canceled))
		if err != nil {
			return m, r.Sched.Misfit(err)
		}
		if m.Shared == nil {
			matched(r, &m)
			return m, nil
		}
		select {
		case <-m.Shared:
		case <-ctx.Done():
			if err := r.Sched.Refusal(); err != nil {
				return m, err
			}
			return m, ctx.Err()
		}
	}
}

// matched acts on what a match says about the run.
func matched(r *runctx.Run, m *history.Match) {
	if m.Last {
		r.Sched.Replayed()
	}
	if m.Note != nil {
		r.Record.Defer(*m.Note)
	}
	if m.Repeat {
		warnOnce(r, "durable: a step was called again with the same StepID and gets the recorded result", m.Path)
	}
}

// resolve reads a step's record, and goes on from what that says.
func resolve[O any](ctx context.Context, l *Live, body Body[O]) (out O, err error) {
	r := l.Run
	r.Sched.Enter(&l.Step)
	defer l.close()
	data, err := l.load()
	if err != nil {
		return out, err
	}
	switch l.Status {
	case store.StepCompleted:
		return replay[O](r, l.call, &l.match, data)
	case store.StepFailed:
		return out, l.replayFailure(ctx)
	default:
	}
	if ctx, err = l.replayCut(ctx); err != nil {
		return out, err
	}
	if err := codec.Check[O](); err != nil {
		return out, fmt.Errorf("durable: run %q: step %q was not run, because its result could not be stored: %w", r.ID, l.Name(), err)
	}
	r.Env.WarnDropped(reflect.TypeFor[O](), codec.Dropped[O]())
	return body(ctx, l)
}

func replay[O any](r *runctx.Run, c *Call, m *history.Match, data []byte) (O, error) {
	out, err := Restore[O](r, m.Path, data)
	if err != nil {
		return out, err
	}
	mended := m.Tag.Marks&history.Mended != 0
	if c.Kind == "" && !c.HasInput && !m.Written && m.Stale() {
		noteStale(r, m.Path)
	}
	if r.History.Pass(m, history.Outcome{Mended: mended}); len(r.Env.Observers) > 0 {
		r.Env.Emit(r.Event(env.StepReplayed, m.Path))
	}
	return out, nil
}

// noteStale says that a step was replayed although what it may have used has changed.
func noteStale(r *runctx.Run, path string) {
	const kept = 8
	name := record.Clip(steppath.Parse(path).Name, 256)
	if stale := r.Record.Detail().Stale; len(stale) >= kept || slices.Contains(stale, name) {
		return
	}
	r.Record.Change(func(d *record.Run) { d.Stale = append(slices.Clip(d.Stale), name) })
	r.Env.Log.Warn("durable: a retry changed the results of a loop, and a later step without an input was replayed as it was; "+
		"if it uses those results, give it DependsOn(results) so that it runs again, or Rewind the run to it", "run", r.ID, "step", name)
}

// Restore decodes a checkpoint, and halts the run if it no longer fits its type.
func Restore[O any](r *runctx.Run, path string, data []byte) (O, error) {
	out, lost, err := codec.DecodeStored[O](data)
	if err != nil {
		var zero O
		return zero, r.Sched.Misfit(fmt.Errorf("the checkpoint of step %q does not decode as %v: %w; "+
			"finish the run with the code that recorded it, or rename the step so that it runs again",
			steppath.Parse(path).Name, reflect.TypeFor[O](), err))
	}
	if len(lost) > 0 {
		warnOnce(r, "durable: a checkpoint has fields that the step's result no longer has", path, "fields", lost)
	}
	return out, nil
}

// replayFailure returns a recorded failure.
func (l *Live) replayFailure(ctx context.Context) error {
	r := l.Run
	if l.match.Tag.Marks&history.Loose != 0 {
		r.Sched.AwaitFailure(l.match.Seq)
	}
	if cut := l.Detail.Cut; cut != nil && r.Sched.CanEnd(ctx, cut) {
		r.Sched.Ended(ctx, cut)
	}
	ev := r.Event(env.StepReplayed, l.match.Path)
	ev.Attempt, ev.Err = l.Detail.Spent, l.failure()
	r.Env.Emit(ev)
	return ev.Err
}

// replayCut returns the error of a call that was cut off. Otherwise it returns the
// context with which the step goes on.
func (l *Live) replayCut(ctx context.Context) (context.Context, error) {
	s, cut := l.Run.Sched, l.Detail.Cut
	switch {
	case cut != nil && !s.CanEnd(ctx, cut):
		l.Detail.Cut, l.mending = nil, true
		if l.match.Tag.Marks |= history.Mended; l.Status == store.StepStopped {
			l.Status = store.StepReopened
		}
		return ctx, nil
	case l.Status == store.StepReopened:
		s.Ended(ctx, nil)
		return ctx, nil
	case cut == nil:
		return s.AsRecorded(ctx), nil
	}
	s.AwaitEnd(ctx, cut, l.match.Tag.Marks&history.Loose != 0)
	if err := s.Halted(); err != nil {
		return ctx, err
	}
	// The step was calling off its child, and has yet to see that through.
	if s.Ended(ctx, cut); l.Waiting() {
		return sched.End(ctx, cut), nil
	}
	l.Run.History.Pass(&l.match, history.Outcome{Failed: true})
	return ctx, cut.Err()
}
