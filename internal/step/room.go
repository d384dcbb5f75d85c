package step

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/durable/durable/internal/cache"
	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/limit"
	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/store"
)

// admission is what an attempt has had to get before it starts.
type admission struct {
	turn   limit.Turn
	needs  []limit.Need
	ticket *limit.Ticket
	// flight is set while equal calls wait for this one, and hit is a result from the cache.
	flight *cache.Flight
	hit    []byte
}

// admit is [Live.Gate] for an attempt: it returns nil once the attempt may start, or has a hit.
//
// A short wait for room or for an equal call keeps the run's slot, as a running step does.
// Otherwise a worker would take run after run, only for each to wait. A long one is parked,
// unless its branch has rivals: it has no record, so a replay could not tell how long it took.
func (l *Live) admit(ctx context.Context, cancel context.CancelCauseFunc, a *admission) error {
	for {
		if err := l.gate(ctx, cancel); err != nil {
			return err
		}
		if l.call.Cache != nil && a.flight == nil {
			if waited, err := l.lookUp(ctx, a); err != nil || a.hit != nil {
				return err
			} else if waited {
				continue
			}
		}
		wait, err := l.findRoom(ctx, a)
		if err != nil || wait.Until.IsZero() && wait.Changed == nil {
			return err
		}
		l.Yield = func() { l.release(a) }
		if wait.Until.IsZero() || l.Branch.Rivalled {
			l.Run.Sched.Await(ctx, wait.Changed, wait.Until)
			continue
		}
		l.land(a, nil)
		l.Run.Sched.Land(&l.Step)
		if err := l.Park(ctx, wait); err != nil {
			return err
		}
	}
}

// release gives up an attempt's places, or its place in line, and lets equal calls go on.
func (l *Live) release(a *admission) {
	a.ticket.Leave()
	l.land(a, nil)
}

// findRoom returns what the attempt must wait for, if anything.
func (l *Live) findRoom(ctx context.Context, a *admission) (wait sched.Wait, err error) {
	limits := l.Run.Env.Limits
	if a.ticket == nil {
		if until := limits.Turn(l.call.Task, &a.turn); !until.IsZero() || len(l.call.Through) == 0 {
			return sched.Wait{Until: until, Poll: true}, nil
		}
		if a.needs, err = l.needs(ctx); err != nil {
			return wait, err
		}
		a.ticket = l.call.Through[0].Join(limits, a.needs, holding(ctx, l.Run))
	}
	granted, rest, err := a.ticket.State()
	if _, hopeless := errors.AsType[limit.Refusal](err); err != nil && !hopeless {
		err = l.Run.Sched.StoreFailed(err)
	}
	if granted || err != nil {
		return wait, err
	}
	if !rest.IsZero() && l.Run.Env.Once("rest "+l.call.Task) {
		l.Run.Env.Log.Info("durable: a task waits for its queue, which is paused, throttled or out of its rate",
			"run", l.Run.ID, "task", l.call.Task, "queues", queuesOf(a.needs))
	}
	return sched.Wait{Until: rest, Poll: true, Changed: a.ticket.C}, nil
}

// needs returns what an attempt takes of each of its queues.
func (l *Live) needs(ctx context.Context) ([]limit.Need, error) {
	needs := make([]limit.Need, 0, len(l.call.Through))
	for _, through := range l.call.Through {
		n := limit.Need{Queue: through.Queue.Name, Cost: 1}
		if through.Cost != nil {
			if n.Cost = through.Cost(l.call.Input); n.Cost < 0 {
				return nil, limit.Refuse("its cost in queue %q is %d; return 0 or more from the function of ThroughBy", n.Queue, n.Cost)
			}
		}
		if err := l.Run.Env.Declare(l.Run.Sched.Context(), through.Queue); err != nil {
			return nil, l.Run.Sched.StoreFailed(err)
		}
		n.Holder = holder(ctx, l.Run, n.Queue)
		// A call's option overrides its task's.
		needs = append(slices.DeleteFunc(needs, func(earlier limit.Need) bool { return earlier.Queue == n.Queue }), n)
	}
	order.By(needs, func(a, b limit.Need) int { return strings.Compare(a.Queue, b.Queue) })
	return needs, nil
}

// holder describes what has a place in a queue and cannot end before the run's step has.
func holder(ctx context.Context, r *runctx.Run, queue string) string {
	for each := r; each != nil; each = each.Parent {
		if each.Record.Run.Queue == queue {
			return fmt.Sprintf("run %q", each.ID)
		}
	}
	for a := runctx.Holding(ctx); a != nil; a = runctx.Holding(a.Context) {
		if a.Run.Env == r.Env && slices.ContainsFunc(a.Needs, func(n limit.Need) bool { return n.Queue == queue }) {
			return fmt.Sprintf("a step of run %q", a.Run.ID)
		}
	}
	return ""
}

// holding reports whether anything that may have a place in some queue waits for the run's step.
func holding(ctx context.Context, r *runctx.Run) bool {
	for each := r; each != nil; each = each.Parent {
		if each.Record.Run.Queue != "" {
			return true
		}
	}
	return runctx.Holding(ctx) != nil
}

// inTheWay reports whether an equal call might be waiting for a place that waits for this one.
func (l *Live) inTheWay(ctx context.Context) bool {
	return holding(ctx, l.Run) && slices.ContainsFunc(l.call.Through, func(t env.Through) bool {
		return (t.Queue.Concurrency > 0 || t.Queue.Limits == store.Limits{}) && holder(ctx, l.Run, t.Queue.Name) != ""
	})
}

func queuesOf(needs []limit.Need) (names []string) {
	for _, n := range needs {
		names = append(names, n.Queue)
	}
	return names
}

// A call that has been refused this often, over this long, spends its attempts from then on.
const (
	patientRefusals = 10
	patientFor      = 24 * time.Hour
)

// throttled holds back the task and its queues after a refusal, and reports whether the call
// is to try again without having spent an attempt.
func (l *Live) throttled(a *attempt, advice *fault.Advice) bool {
	e, d := l.Run.Env, &l.Detail
	now := e.Clock.Now()
	until := record.Instant(now.Add(advice.Delay))
	if e.Limits.Throttle(l.call.Task, a.needs, store.Throttle{From: now, Until: until}) {
		e.Log.Warn("durable: a task was throttled, and its calls are held back",
			"run", l.Run.ID, "task", l.call.Task, "for", advice.Delay, "error", advice.Err)
	}
	if d.Refusals++; d.Refused.IsZero() {
		d.Refused = record.Instant(now)
	}
	return !advice.Permanent && (d.Refusals <= patientRefusals || now.Sub(d.Refused) < patientFor)
}

// throttleAgain holds back the task of a resumed step that was waiting after a refusal.
func (l *Live) throttleAgain() {
	if d := &l.Detail; d.Refusals > 0 && len(d.Attempts) > 0 && !d.Until.IsZero() {
		last := d.Attempts[len(d.Attempts)-1]
		l.Run.Env.Limits.Throttle(l.call.Task, nil, store.Throttle{From: last.Started.Add(last.Duration), Until: d.Until})
	}
}
