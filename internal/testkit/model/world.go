package model

import (
	"context"
	"fmt"
	"time"

	"github.com/durable/durable"
)

// trace tells the ledger of each call that begins, and has the world answer its waits.
func (t *trial) trace(ctx context.Context, ev durable.Event) (context.Context, func(durable.Event)) {
	c, _ := ctx.Value(calledKey{}).(*called)
	if ev.Kind == durable.RunStarted {
		// A child's calls are not those of the step that executes it.
		return context.WithValue(ctx, calledKey{}, nil), nil
	}
	if c == nil {
		return ctx, nil
	}
	t.ledger.began(c.id, c.node, ev.RunID, ev.Step, c.at)
	switch n := c.node; {
	case n.Kind == Hang:
		t.ledger.raise("reached " + c.gate)
		if !n.is(InStep | InTimer) {
			t.soon(1, func() error { return t.send(c, ev.RunID, t.ledger.await(t.ctx, "released "+c.gate)) })
		}
	case n.Kind == Signal && !c.fails:
		t.ledger.mu.Lock()
		mishaps := t.ledger.mishaps
		t.ledger.mu.Unlock()
		t.soon(n.Ticks, func() error {
			if mishaps > 0 && t.forgotten(ev, mishaps) {
				return nil // It begins again, and is answered then.
			}
			return t.send(c, ev.RunID, nil)
		})
	case n.Kind == Prompt:
		t.soon(n.Ticks, func() error { return t.answer(c, ev.RunID) })
	}
	return ctx, nil
}

// forgotten reports whether a wait's process has ended without recording it. A race that is
// behind its time could not tell that a signal was the answer to such a wait.
func (t *trial) forgotten(wait durable.Event, mishaps int) bool {
	ending, ended := true, false
	// A process that is ending may yet record it.
	for pause := time.Duration(0); ending && durable.Sleep(t.ctx, pause) == nil; pause = 2*pause + t.Tick/8 {
		t.ledger.mu.Lock()
		ending, ended = t.ledger.ending, t.ledger.mishaps > mishaps
		t.ledger.mu.Unlock()
	}
	if !ended {
		return false
	}
	for step, err := range t.outside.FindSteps(t.ctx, wait.RunID, durable.StepFilter{Statuses: []durable.StepStatus{durable.StepStatusWaiting}}) {
		if err != nil || step.Name == wait.Step {
			return false
		}
	}
	return true
}

// soon has the world do something after some ticks. The run may have ended by then, so errors say nothing.
func (t *trial) soon(ticks int, do func() error) {
	t.world.Go(func() {
		if durable.Sleep(t.ctx, t.ticks(ticks)) == nil {
			_ = do()
		}
	})
}

func (t *trial) send(c *called, runID string, refusal error) error {
	if refusal != nil {
		return refusal
	}
	t.ledger.mu.Lock()
	key := fmt.Sprint(c.id, t.ledger.calls[c.id].restarts)
	t.ledger.mu.Unlock()
	return durable.NewSignal[string](c.lane).Send(t.ctx, t.outside, runID, c.id, durable.DedupKey(key))
}

// answer answers the prompt that shows a call's question, once that is open.
func (t *trial) answer(c *called, runID string) error {
	for wait := t.Tick / 8; wait < t.Patience; wait *= 2 {
		for p, err := range t.outside.Prompts(t.ctx, runID) {
			if err != nil {
				return err
			}
			if p.Question == c.id {
				return t.outside.Answer(t.ctx, runID, p.Step, p.Question)
			}
		}
		if err := durable.Sleep(t.ctx, wait); err != nil {
			return err
		}
	}
	return nil
}

// childBegins notices a child that was compensated, and has been started over.
func (t *trial) childBegins(ctx context.Context, id string) (life string, _ error) {
	// A step that has been dropped with the rest has a new key.
	key, err := durable.Step(ctx, "life", func(ctx context.Context) (string, error) { return durable.Info(ctx).IdempotencyKey, nil })
	if err != nil {
		return "", err
	}
	t.mu.Lock()
	before := t.lives[id]
	if t.lives == nil {
		t.lives = map[string]string{}
	}
	t.lives[id] = key
	t.mu.Unlock()
	if before != "" && before != key {
		t.ledger.restart(id, durable.Info(ctx).RunID)
	}
	return key, nil
}
