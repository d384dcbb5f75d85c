package runctx

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// waitUntil parks until an instant. The zero time has passed.
func (l *Live) waitUntil(ctx context.Context, t time.Time) error {
	for !t.IsZero() && l.x.env.Clock.Now().Before(t) {
		if err := l.Park(ctx, Wait{Until: t}); err != nil {
			return err
		}
	}
	return nil
}

// Waiting reports whether the step was recorded as waiting, so that its
// deadline is the recorded one.
func (l *Live) Waiting() bool { return l.Status == store.StepWaiting || l.Status == store.StepAsking }

// Sleep waits until the instant that the first execution chose. If that is
// further away than the call's timeout, it fails then.
func Sleep(ctx context.Context, s *Scope, c *Call, until time.Time) error {
	_, err := Resolve(ctx, s, c, func(l *Live) (none struct{}, err error) {
		if err := l.Gate(ctx); err != nil {
			return none, l.Stopped(ctx, err)
		}
		race := l.race()
		if !l.Waiting() {
			if l.Detail.Until = record.Instant(until); l.x.env.Clock.Now().Before(until) {
				err = l.Note(store.StepWaiting)
			}
		}
		end, timedOut := l.Detail.Until, false
		if limit := l.started.Add(c.Timeout); c.Timeout > 0 && limit.Before(end) {
			end, timedOut = limit, true
		}
		if err == nil {
			err = l.awaitTurn(ctx, race, end)
		}
		if err == nil {
			err = l.waitUntil(ctx, end)
		}
		switch {
		case err != nil:
			return none, l.Stopped(ctx, err)
		case timedOut:
			return none, l.Fail(Describe(fmt.Sprintf("the sleep is longer than its timeout of %v", c.Timeout), ErrTimeout))
		}
		return none, l.Complete([]byte("{}"))
	})
	return err
}

// Reception is a wait for signals.
type Reception struct {
	// Names are the signals to wait for. A prompt has none.
	Names []string
	// All waits for one of each, rather than for the first of any.
	All bool
	// Fits returns an error if a payload is not one that the workflow can use.
	Fits func(name string, payload []byte) error

	// Question, if set, makes the wait a prompt.
	Question string
	Choices  []string
}

// Receive waits for signals, and returns their payloads by name. Consuming them
// and recording them is one commit.
func Receive(ctx context.Context, s *Scope, c *Call, r Reception) (map[string]json.RawMessage, error) {
	box, err := Need[store.Signaler](s.x.env, "waiting for a signal or an answer")
	if err != nil {
		return nil, err
	}
	return Resolve(ctx, s, c, func(l *Live) (map[string]json.RawMessage, error) {
		x := l.x
		if err := l.Gate(ctx); err != nil {
			return nil, l.Stopped(ctx, err)
		}
		status := l.expect(&r)
		if race := l.race(); race != nil {
			ended, err := l.arrival(box, &r)
			if err == nil {
				err = l.awaitTurn(ctx, race, ended)
			}
			if err != nil {
				return nil, l.Stopped(ctx, err)
			}
		}
		for {
			x.mu.Lock()
			wakes := x.wakes
			x.mu.Unlock()
			// The clock is read first, so that a signal sent in time is never missed.
			late := !l.Detail.Until.IsZero() && !x.env.Clock.Now().Before(l.Detail.Until)
			got, err := l.collect(box, &r, status)
			switch {
			case err != nil || got != nil:
				return got, err
			case late:
				return nil, l.Fail(Describe(fmt.Sprintf("nothing came within %v", l.Detail.Until.Sub(l.started).Round(time.Millisecond)), ErrTimeout))
			case !l.Waiting():
				err = l.Note(status)
			}
			if err == nil {
				err = l.Park(ctx, Wait{Until: l.Detail.Until, mail: true, wakes: wakes})
			}
			if err != nil {
				return nil, l.Stopped(ctx, err)
			}
		}
	})
}

// expect settles what a reception waits for, and returns the status of its record.
func (l *Live) expect(r *Reception) store.StepStatus {
	if !l.Waiting() && l.call.Timeout > 0 {
		l.Detail.Until = record.Instant(l.started.Add(l.call.Timeout))
	}
	if r.Question == "" {
		return store.StepWaiting
	}
	if !l.Waiting() {
		// An answer to an earlier asking, which came too late, is not for this one.
		l.Detail.Mailbox = fmt.Sprintf("$%s.%d", l.Key(), l.started.UnixMicro())
		l.Detail.Question, l.Detail.Choices = r.Question, r.Choices
	}
	r.Names = []string{l.Detail.Mailbox}
	return store.StepAsking
}

// collect completes the step if its signals are there, and otherwise returns nil.
func (l *Live) collect(box store.Signaler, r *Reception, status store.StepStatus) (map[string]json.RawMessage, error) {
	x := l.x
	defer x.lockMailbox()()
	for {
		signals, err := box.Signals(x.keep, store.SignalsRequest{RunID: x.run.ID, Names: r.Names})
		if err != nil {
			return nil, x.StoreFailed(err)
		}
		// The run may be replayed long after the deadline. What came since is for a later wait.
		signals = slices.DeleteFunc(signals, func(s store.Signal) bool { return !l.Detail.Until.IsZero() && s.Sent.After(l.Detail.Until) })
		if !r.All {
			signals = signals[:min(1, len(signals))]
		}
		if skipped, err := l.skipMisfits(signals, r, status); err != nil {
			return nil, err
		} else if skipped {
			continue
		}
		if len(signals) == 0 || r.All && len(signals) < len(r.Names) {
			return nil, nil
		}
		got, ids := map[string]json.RawMessage{}, make([]int64, len(signals))
		for i, s := range signals {
			name := s.Name
			if r.Question != "" {
				name = Answer
			}
			got[name], ids[i] = s.Payload, s.ID
		}
		data, err := json.Marshal(got)
		if err != nil {
			return nil, x.Block(err)
		}
		return got, l.Complete(data, ids...)
	}
}

// Answer is the name under which [Receive] returns the answer to a prompt.
const Answer = "answer"

// skipMisfits consumes the signals that the workflow cannot use, and keeps them
// in the step's record for an operator to see.
func (l *Live) skipMisfits(signals []store.Signal, r *Reception, status store.StepStatus) (bool, error) {
	var ids []int64
	for _, s := range signals {
		err := r.Fits(s.Name, s.Payload)
		if err == nil {
			continue
		}
		ids = append(ids, s.ID)
		l.Detail.Add(record.Attempt{Number: 1, Started: s.Sent.UTC(), Error: fmt.Sprintf("skipped a signal that does not fit: %v; it was %s", err, s.Payload)})
		l.x.env.Log.Warn("durable: a signal does not fit its type and was skipped", "run", l.x.run.ID, "signal", s.Name, "error", err)
	}
	if len(ids) == 0 {
		return false, nil
	}
	return true, l.Note(status, ids...)
}

func (x *Exec) lockMailbox() (unlock func()) {
	x.mu.Lock()
	if x.mailbox == nil {
		x.mailbox = make(chan struct{}, 1)
	}
	x.mu.Unlock()
	x.mailbox <- struct{}{}
	return func() { <-x.mailbox }
}
