package step

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/durable/durable/backoff"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/limit"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched/goroutine"
	"github.com/durable/durable/store"
)

// attempt is one attempt of a step's function.
type attempt struct {
	ctx  runctx.Attempt
	live *Live
	tail
	admission
}

func (a *attempt) Path() string { return a.live.Path }

// Key first syncs what the key is made from. If that fails, the attempt's context has ended.
// A function that goes on all the same is safer with the key than with none.
func (a *attempt) Key() string {
	_ = a.live.Run.Record.SyncSeed()
	return a.live.Key()
}

// Run replays a call, or attempts fn until the call has an outcome.
func Run[O any](ctx context.Context, s *runctx.Scope, c *Call, fn func(context.Context) (O, error)) (O, error) {
	return Resolve(ctx, s, c, func(ctx context.Context, l *Live) (O, error) { return run(ctx, l, fn) })
}

func run[O any](ctx context.Context, l *Live, fn func(context.Context) (O, error)) (out O, err error) {
	var hit *O
	if l.call.Cache != nil {
		hit = new(O)
		if err := useCache(l, hit); err != nil {
			return out, err
		}
	}
	err = l.attempts(ctx, func(a *attempt) error {
		data, v, err := produce(a, fn)
		if err != nil {
			return err
		}
		a.ticket.Leave()
		if err := l.Complete(data); err != nil {
			return err
		}
		out = v
		l.land(&a.admission, data)
		return nil
	})
	if err == nil && l.Detail.Cached {
		out = *hit
	}
	return out, err
}

// crashed marks an error after which nothing is known of the attempt's effect.
func crashed(err error) error {
	return fault.Mark(fault.Advice{Err: err, Permanent: true, Unknown: true})
}

// produce calls a step's function and prepares its result for the record.
func produce[O any](a *attempt, fn func(context.Context) (O, error)) (data []byte, out O, err error) {
	l := a.live
	l.Run.Attempts.Add(1)
	defer func() {
		l.Run.Attempts.Add(-1)
		if p := recover(); p != nil {
			err = crashed(fault.Panicked(p))
		}
	}()
	var v O
	if goroutine.Enter(goroutine.Step, func() { v, err = fn(&a.ctx) }); err != nil {
		return nil, out, err
	}
	if data, out, err = Seal(l.Run.Env, v); err != nil {
		return nil, out, crashed(fmt.Errorf("its result cannot be stored: %w", err))
	}
	if logs := a.take(); len(logs) > 0 || len(l.Detail.Attempts) > 0 {
		l.Detail.Add(a.summary("", logs))
	}
	return data, out, nil
}

func (a *attempt) summary(err string, logs []string) record.Attempt {
	l := a.live
	return record.Attempt{Number: a.ctx.Number, Started: l.began.UTC(), Duration: l.Run.Env.Clock.Now().Sub(l.began), Error: err, Logs: logs}
}

// attempts calls try, which records its own success, until it succeeds or the
// step's policy says to stop.
func (l *Live) attempts(ctx context.Context, try func(*attempt) error) error {
	if l.Status == store.StepStarted {
		// A run that was stopped during the step gives the same error on every replay.
		if err := l.Run.Sched.Refused(context.WithoutCancel(ctx), &l.Step); err != nil {
			return err
		}
		l.Detail.Unknown = true
		return l.Fail(fault.Describe("it was stopped in mid-step and may have had its effect; "+
			"check, then Retry the run with RetryUnknown or AssumeDone", fault.ErrUnknownOutcome))
	}
	l.throttleAgain()
	for {
		if err := l.waitUntil(ctx, l.Detail.Until); err != nil {
			return l.Stopped(ctx, err)
		}
		a := &attempt{live: l}
		a.ctx = runctx.Attempt{Run: l.Run, Number: l.Detail.Spent + 1, Step: a}
		if again, err := l.attempt(ctx, a, try); !again {
			return err
		}
	}
}

// attempt makes one attempt and deals with its outcome. It keeps its places until a
// refusal has taken effect, so that nobody starts in them only to be refused too.
func (l *Live) attempt(ctx context.Context, a *attempt, try func(*attempt) error) (again bool, _ error) {
	defer l.release(&a.admission)
	timedOut, err := l.attemptOnce(ctx, a, try)
	if err == nil {
		return false, nil
	}
	if a.ctx.Context != nil {
		err = l.attemptFailed(ctx, a, err, timedOut)
		return err == nil, err
	}
	if refusal, hopeless := errors.AsType[limit.Refusal](err); hopeless {
		return false, l.fail(refusal.Unwrap(), refusal.Unwrap(), nil)
	}
	return false, l.Stopped(ctx, err)
}

// attemptOnce makes one attempt. If it could not start, a has no context.
func (l *Live) attemptOnce(ctx context.Context, a *attempt, try func(*attempt) error) (timedOut bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer l.Run.Sched.Land(&l.Step)
	if err := l.admit(ctx, cancel, &a.admission); err != nil {
		return false, err
	}
	if a.hit != nil {
		l.Detail.Cached = true
		return false, l.Complete(a.hit)
	}
	if l.call.AtMostOnce {
		if err := l.Note(store.StepStarted); err != nil {
			return false, err
		}
	}
	a.ctx.Context, a.ctx.Needs = l.begin(ctx), a.needs
	if l.call.Timeout > 0 {
		var stop context.CancelFunc
		a.ctx.Context, stop = context.WithTimeout(a.ctx.Context, l.call.Timeout)
		defer stop()
	}
	err = try(a)
	return err != nil && ctx.Err() == nil && a.ctx.Err() != nil, err
}

// attemptFailed deals with an attempt's error. It returns nil if there is to be
// another attempt.
func (l *Live) attemptFailed(ctx context.Context, a *attempt, failure error, timedOut bool) error {
	r := l.Run
	// A socket's deadline can pass a moment before the context that set it ends.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
	stop := r.Sched.Refused(ctx, &l.Step)
	expired := stop == context.DeadlineExceeded //nolint:errorlint // A halt may wrap it, and is not a failure.
	if stop != nil && !expired {
		return l.Stopped(ctx, stop)
	}

	advice := fault.Advise(failure)
	recorded := advice.Err
	switch {
	case timedOut:
		recorded = fault.Describe(fmt.Sprintf("timed out after %v: %v", l.call.Timeout, recorded), recorded, fault.ErrTimeout, context.DeadlineExceeded)
	case expired && !errors.Is(recorded, context.DeadlineExceeded):
		recorded = fmt.Errorf("%w: %w", context.DeadlineExceeded, recorded)
	}
	if l.call.AtMostOnce && (timedOut || expired || advice.Unknown || errors.Is(recorded, fault.ErrUnknownOutcome)) {
		l.Detail.Unknown, advice.Permanent = true, true
		recorded = fault.Describe(fmt.Sprintf("it may have had its effect: %v", recorded), recorded, fault.ErrUnknownOutcome)
	}
	if !advice.Throttled {
		l.Detail.Refusals, l.Detail.Refused = 0, time.Time{}
	}
	free := advice.Throttled && l.throttled(a, &advice) && !expired
	if a.ticket.Leave(); !free {
		l.Detail.Spent++
	}
	l.Detail.Add(a.summary(fmt.Sprint(recorded), a.take()))
	if expired {
		return l.fail(recorded, advice.Err, CutOf(ctx, r))
	}

	delay := advice.Delay
	if !free {
		delay = delayAfter(&l.call.Policy, a.ctx.Number, advice)
	}
	if delay == backoff.Stop {
		return l.fail(recorded, advice.Err, nil)
	}
	progressed(r)
	l.Detail.Until = record.Instant(r.Env.Clock.Now().Add(delay))
	if err := l.Note(store.StepRetrying); err != nil {
		return err
	}
	if !free {
		r.Env.Log.Warn("durable: a step failed and will be retried",
			"run", r.ID, "step", l.Name(), "attempt", a.ctx.Number, "delay", delay, "error", advice.Err)
	}
	l.end(env.StepRetrying, advice.Err, delay)
	return nil
}

// delayAfter returns the wait after a failed attempt, or backoff.Stop.
func delayAfter(p *env.Policy, attempt int, a fault.Advice) time.Duration {
	retries := p.Retries
	if p.AtMostOnce && !p.RetriesChosen {
		retries = 0
	}
	switch {
	case a.Permanent, attempt > retries, p.RetryIf != nil && !p.RetryIf(a.Err):
		return backoff.Stop
	case a.Delayed:
		return a.Delay
	}
	d := p.Backoff.Delay(attempt)
	if d == backoff.Stop {
		return d
	}
	return max(d, 0)
}
