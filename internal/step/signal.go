package step

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/sched"
	"github.com/durable/durable/internal/value/codec"
	"github.com/durable/durable/store"
)

// Reception is a wait for signals.
type Reception struct {
	// Names are the signals to wait for. A prompt has none.
	Names []string
	// All waits for one of each, rather than for the first of any.
	All bool
	// Fits returns an error if a payload is not one that the workflow can use.
	Fits func(name string, payload []byte) error
	// Question, if set, makes the wait a prompt.
	Question *Question
}

// receiver is a reception under way.
type receiver struct {
	*Live
	Reception
	box store.Signaler
	// status is that of the step's record while it waits.
	status store.StepStatus
}

// Receive waits for signals, and returns their payloads by name. Consuming them
// and recording them is one commit.
func Receive(ctx context.Context, s *runctx.Scope, c *Call, what Reception) (map[string]json.RawMessage, error) {
	box, err := env.Need[store.Signaler](s.Run.Env, "waiting for a signal or an answer")
	if err != nil {
		return nil, err
	}
	if q := what.Question; q != nil {
		c.question, c.Whole, q.again = q, true, s.Run.History.CountPrompt(c.Task)
	}
	return Resolve(ctx, s, c, func(ctx context.Context, l *Live) (map[string]json.RawMessage, error) {
		if err := l.Gate(ctx); err != nil {
			return nil, l.Stopped(ctx, err)
		}
		r := &receiver{Live: l, Reception: what, box: box, status: store.StepWaiting}
		if !l.Waiting() {
			if l.Detail.Lag = l.Branch.Contest.Lag(); c.Timeout > 0 {
				l.Detail.Until = record.Instant(l.started.Add(c.Timeout))
			}
		}
		if what.Question != nil {
			if err := r.ask(); err != nil {
				return nil, err
			}
		}
		return r.receive(ctx)
	})
}

func (r *receiver) receive(ctx context.Context) (map[string]json.RawMessage, error) {
	for until := r.Detail.Until; ; {
		wakes := r.Run.Sched.Wakes()
		// The clock is read first, so that a signal sent in time is never missed.
		late := !until.IsZero() && !r.Run.Env.Clock.Now().Before(until)
		if err := r.awaitTurn(ctx, late); err != nil {
			return nil, r.Stopped(ctx, err)
		}
		got, err := r.collect()
		switch {
		case err != nil || got != nil:
			return got, err
		case late:
			return nil, r.Fail(fault.Describe(fmt.Sprintf("nothing came within %v", until.Sub(r.started).Round(time.Millisecond)), fault.ErrTimeout))
		case !r.Waiting():
			err = r.Note(r.status)
		}
		if err == nil {
			err = r.Park(ctx, sched.Wait{Until: until, Signals: r.Names, Wakes: wakes})
		}
		if err != nil {
			return nil, r.Stopped(ctx, err)
		}
	}
}

// awaitTurn is [Live.Turn] for a reception that is over.
func (r *receiver) awaitTurn(ctx context.Context, late bool) error {
	if r.Branch.Contest == nil {
		return nil
	}
	switch signals, err := r.peek(); {
	case err != nil:
		return err
	case r.enough(signals):
		return r.Turn(ctx, signals[len(signals)-1].Sent)
	case late:
		return r.Turn(ctx, r.Detail.Until)
	default:
		return nil
	}
}

// peek returns the signals that the step would take, oldest first.
func (r *receiver) peek() ([]store.Signal, error) {
	signals, err := r.box.Signals(r.Run.Record.Keep, store.SignalsRequest{RunID: r.Run.ID, Names: r.Names})
	if err != nil {
		return nil, r.Run.Sched.StoreFailed(err)
	}
	// The run may be replayed long after the deadline. What came since is for a later wait.
	signals = slices.DeleteFunc(signals, func(s store.Signal) bool { return !r.Detail.Until.IsZero() && s.Sent.After(r.Detail.Until) })
	if !r.All {
		signals = signals[:min(1, len(signals))]
	}
	return signals, nil
}

func (r *receiver) enough(signals []store.Signal) bool {
	return len(signals) > 0 && (!r.All || len(signals) == len(r.Names))
}

// collect completes the step if its signals are there, and otherwise returns nil.
func (r *receiver) collect() (map[string]json.RawMessage, error) {
	r.Run.Mailbox <- struct{}{}
	defer func() { <-r.Run.Mailbox }()
	for {
		signals, err := r.peek()
		if err != nil {
			return nil, err
		}
		if skipped, err := r.skipMisfits(signals); err != nil {
			return nil, err
		} else if skipped {
			continue
		}
		if !r.enough(signals) {
			return nil, nil
		}
		got, ids := map[string]json.RawMessage{}, make([]int64, len(signals))
		for i, s := range signals {
			name := s.Name
			if r.Question != nil {
				name = Answer
			}
			got[name], ids[i] = s.Payload, s.ID
		}
		data, err := codec.Encode(got)
		if err == nil {
			got, err = codec.Decode[map[string]json.RawMessage](data)
		}
		if err != nil {
			return nil, r.Run.Sched.Block(err)
		}
		return got, r.Complete(data, ids...)
	}
}

// skipMisfits consumes the signals that the workflow cannot use, and keeps them
// in the step's record for an operator to see.
func (r *receiver) skipMisfits(signals []store.Signal) (bool, error) {
	var ids []int64
	for _, s := range signals {
		err := r.Fits(s.Name, s.Payload)
		if err == nil {
			continue
		}
		ids = append(ids, s.ID)
		r.Detail.Add(record.Attempt{Number: 1, Started: s.Sent.UTC(), Error: fmt.Sprintf("skipped a signal that does not fit: %v; it was %s", err, s.Payload)})
		r.Run.Env.Log.Warn("durable: a signal does not fit its type and was skipped", "run", r.Run.ID, "signal", s.Name, "error", err)
	}
	if len(ids) == 0 {
		return false, nil
	}
	return true, r.Note(r.status, ids...)
}
