package runctx

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// attempt is the context of a step's function.
type attempt struct {
	context.Context
	live   *Live
	number int
	inTx   atomic.Bool
	logs   tail
}

func (a *attempt) Value(key any) any {
	if key == (contextKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// Step replays a call, or attempts fn until the call has an outcome.
func Step[O any](ctx context.Context, s *Scope, c *Call, fn func(context.Context) (O, error)) (O, error) {
	return Resolve(ctx, s, c, func(l *Live) (out O, err error) {
		err = l.attempts(ctx, func(a *attempt) error {
			data, v, err := produce(a, fn)
			if err == nil {
				err = l.Complete(data)
			}
			if err == nil {
				out = v
			}
			return err
		})
		return out, err
	})
}

// produce calls a step's function and prepares its result for the record.
func produce[O any](a *attempt, fn func(context.Context) (O, error)) (data []byte, out O, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = &advice{err: Panicked(p), permanent: true, unknown: true}
		}
	}()
	v, err := fn(a)
	if err != nil {
		return nil, out, err
	}
	l := a.live
	if data, out, err = Seal(l.x.env, v); err != nil {
		return nil, out, &advice{err: fmt.Errorf("its result cannot be stored: %w", err), permanent: true, unknown: true}
	}
	if logs := a.logs.take(); len(logs) > 0 || len(l.Detail.Attempts) > 0 {
		l.Detail.Add(a.summary("", logs))
	}
	return data, out, nil
}

func (a *attempt) summary(err string, logs []string) record.Attempt {
	l := a.live
	return record.Attempt{Number: a.number, Started: l.began.UTC(), Duration: l.x.env.Clock.Now().Sub(l.began), Error: err, Logs: logs}
}

// attempts calls try, which records its own success, until it succeeds or the
// step's policy says to stop.
func (l *Live) attempts(ctx context.Context, try func(*attempt) error) error {
	if l.Status == store.StepStarted {
		l.Detail.Unknown = true
		return l.Fail(Describe("it was stopped in mid-step and may have had its effect; "+
			"check, then Retry the run with RetryUnknown or AssumeDone", ErrUnknownOutcome))
	}
	for {
		if err := l.waitUntil(ctx, l.Detail.Until); err != nil {
			return l.Stopped(ctx, err)
		}
		a := &attempt{live: l, number: l.Detail.Spent + 1}
		timedOut, err := l.attemptOnce(ctx, a, try)
		switch {
		case err == nil:
			return nil
		case a.Context == nil:
			return l.Stopped(ctx, err)
		}
		if err := l.attemptFailed(ctx, a, err, timedOut); err != nil {
			return err
		}
	}
}

// attemptOnce makes one attempt. If it could not start, a has no context.
func (l *Live) attemptOnce(ctx context.Context, a *attempt, try func(*attempt) error) (timedOut bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer l.land(cancel)
	if err := l.gate(ctx, cancel); err != nil {
		return false, err
	}
	if l.call.AtMostOnce {
		if err := l.Note(store.StepStarted); err != nil {
			return false, err
		}
	}
	a.Context = l.begin(ctx)
	if l.call.Timeout > 0 {
		var stop context.CancelFunc
		a.Context, stop = context.WithTimeout(a.Context, l.call.Timeout)
		defer stop()
	}
	err = try(a)
	return err != nil && ctx.Err() == nil && a.Err() != nil, err
}

// land ends an attempt's context.
func (l *Live) land(cancel context.CancelCauseFunc) {
	l.x.mu.Lock()
	l.cancel = nil
	l.x.mu.Unlock()
	cancel(nil)
}

// attemptFailed deals with an attempt's error. It returns nil if there is to be
// another attempt.
func (l *Live) attemptFailed(ctx context.Context, a *attempt, failure error, timedOut bool) error {
	x := l.x
	// A socket's deadline can pass a moment before the context that set it ends.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
	x.mu.Lock()
	stop := l.refusedLocked(ctx)
	x.mu.Unlock()
	expired := stop == context.DeadlineExceeded //nolint:errorlint // A halt may wrap it, and is not a failure.
	if stop != nil && !expired {
		return l.Stopped(ctx, stop)
	}

	advice := advise(failure)
	recorded := advice.err
	switch {
	case timedOut:
		recorded = Describe(fmt.Sprintf("timed out after %v: %v", l.call.Timeout, recorded), recorded, ErrTimeout, context.DeadlineExceeded)
	case expired && !errors.Is(recorded, context.DeadlineExceeded):
		recorded = fmt.Errorf("%w: %w", context.DeadlineExceeded, recorded)
	}
	if l.call.AtMostOnce && (timedOut || expired || advice.unknown || errors.Is(recorded, ErrUnknownOutcome)) {
		l.Detail.Unknown, advice.permanent = true, true
		recorded = Describe(fmt.Sprintf("it may have had its effect: %v", recorded), recorded, ErrUnknownOutcome)
	}
	l.Detail.Spent++
	l.Detail.Add(a.summary(fmt.Sprint(recorded), a.logs.take()))

	delay := backoff.Stop
	if !expired {
		delay = l.call.delay(a.number, advice)
	}
	if delay == backoff.Stop {
		return l.fail(recorded, advice.err)
	}
	x.progressed()
	l.Detail.Until = record.Instant(x.env.Clock.Now().Add(delay))
	if err := l.Note(store.StepRetrying); err != nil {
		return err
	}
	x.env.Log.Warn("durable: a step failed and will be retried",
		"run", x.run.ID, "step", l.Name(), "attempt", a.number, "delay", delay, "error", advice.err)
	l.end(StepRetrying, advice.err, delay)
	return nil
}

// delay returns the wait after a failed attempt, or backoff.Stop.
func (p *Policy) delay(attempt int, a advice) time.Duration {
	retries := p.Retries
	if p.AtMostOnce && !p.RetriesChosen {
		retries = 0
	}
	switch {
	case a.permanent, attempt > retries, p.RetryIf != nil && !p.RetryIf(a.err):
		return backoff.Stop
	case a.delayed:
		return a.delay
	}
	d := p.Backoff.Delay(attempt)
	if d == backoff.Stop {
		return d
	}
	return max(d, 0)
}
