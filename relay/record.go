package relay

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/httpwire"
)

// Record is a stored message and what has become of it.
type Record struct {
	ID string
	// Message has its secrets in clear. It lacks the times and the deduplication.
	Message Message
	// Sealed means that no key of the relay opens the message. Its URL is then only
	// the scheme, host and port, and it has no Header.
	Sealed bool

	// Status is that of its run: completed once it is delivered, and failed once it
	// is a dead letter.
	Status    durable.Status
	Published time.Time
	// Due is when its next attempt may start, if it waits for one.
	Due time.Time
	// Attempts is as in [durable.StepRecord].
	Attempts []durable.Attempt
	// Err is why it failed. If the destination answered, [errors.As] finds a
	// [*github.com/durable/durable/httpcall.StatusError] with the status and
	// the first 4 KiB of the body.
	Err error
}

// Get returns one of the relay's messages, or [durable.ErrNotFound].
func (r *Relay) Get(ctx context.Context, messageID string) (Record, error) {
	run, err := r.run(ctx, messageID)
	if err != nil {
		return Record{}, err
	}
	m, sealed, err := r.unpack(run.ID, run.Input)
	if err != nil {
		return Record{}, err
	}
	// These have had their effect, and would put off a copy that is published again.
	m.Delay, m.NotBefore = 0, time.Time{}
	rec := Record{ID: run.ID, Message: m.Message, Sealed: sealed, Status: run.Status, Published: run.Created, Due: run.Due, Err: run.Err}
	for step, err := range r.engine.Steps(ctx, run.ID) {
		if err != nil {
			return Record{}, err
		}
		if step.Task == deliverStep {
			rec.Attempts = append(rec.Attempts, step.Attempts...)
		}
	}
	return rec, nil
}

// unpack returns the message in the input of a run or a schedule, as far as it can be opened.
func (r *Relay) unpack(id string, input []byte) (m *letter, sealed bool, err error) {
	var e envelope
	if err := json.Unmarshal(input, &e); err != nil {
		return nil, false, fmt.Errorf("relay: %q does not hold a message: %w", id, err)
	}
	m, err = r.open(id, e)
	return m, err != nil, nil
}

// DeadLetters yields the messages that have failed, newest first. The loop's body
// may replay them. An error ends the sequence.
func (r *Relay) DeadLetters(ctx context.Context) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		failed := durable.Filter{Workflow: r.workflow.Name(), Statuses: []durable.Status{durable.StatusFailed}}
		for run, err := range r.engine.Runs(ctx, failed) {
			var rec Record
			if err == nil {
				rec, err = r.Get(ctx, run.ID)
			}
			if errors.Is(err, durable.ErrNotFound) || err == nil && rec.Status != durable.StatusFailed {
				continue // It was deleted or replayed since it was listed.
			}
			if !yield(rec, err) || err != nil {
				return
			}
		}
	}
}

// Replay gives a dead letter its attempts afresh, under the same ID. A message
// that was delivered or cancelled gives [durable.ErrFinished].
func (r *Relay) Replay(ctx context.Context, messageID string) error {
	run, err := r.run(ctx, messageID)
	if err != nil {
		return err
	}
	return r.replay(ctx, run)
}

func (r *Relay) replay(ctx context.Context, run durable.Run) error {
	// Its queue may have been deleted since.
	if name, named := strings.CutPrefix(run.Queue, r.stored(queueKind, "")); named && run.Status == durable.StatusFailed {
		if err := r.ensureQueue(ctx, name); err != nil {
			return err
		}
	}
	return r.engine.Retry(ctx, run.ID)
}

func (r *Relay) run(ctx context.Context, id string) (durable.Run, error) {
	run, err := r.engine.Get(ctx, id)
	if err == nil && run.Workflow != r.workflow.Name() {
		err = httpwire.Describe(durable.ErrNotFound, "relay: run %q belongs to workflow %q, and is not a message of %q", id, run.Workflow, r.workflow.Name())
	}
	return run, err
}
