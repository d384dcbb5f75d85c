package runctx

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/value/errrec"
	"github.com/durable/durable/store"
)

// undo is a registered compensation.
type undo struct {
	names *names
	call  func(context.Context, *Scope) error
}

// Compensate registers a call to make if the run fails.
func (s *Scope) Compensate(call func(context.Context, *Scope) error) {
	own := s.own()
	s.x.mu.Lock()
	defer s.x.mu.Unlock()
	s.x.looseUndos = s.x.looseUndos || !own
	s.x.undos = append(s.x.undos, undo{s.names, call})
}

// compensate makes the registered calls, newest first. The cause is recorded
// before the first of them: from then on the run never goes forward.
func (x *Exec) compensate(ctx context.Context, root *Scope, cause error) Outcome {
	rec := errrec.Capture(cause)
	x.mu.Lock()
	undos := slices.Clone(x.undos)
	if x.detail.Cause == nil {
		x.detail.Cause, x.detail.Undos = rec, len(undos)
		x.dirty.Store(true)
	} else {
		cause = x.detail.Cause.Err()
	}
	if want := x.detail.Undos; len(undos) < want {
		_ = x.blockLocked(fmt.Errorf("compensation began with %d undo tasks and the workflow now registers %d; "+
			"finish the run with the code that started it", want, len(undos)))
	}
	x.mu.Unlock()
	if x.Halted() != nil || x.flush() != nil {
		return Outcome{}
	}

	var failed []error
	for _, u := range slices.Backward(undos) {
		s := &Scope{x: x, names: u.names, branch: root.branch, item: root.item, undoing: true}
		err := u.call(s.Into(ctx), s)
		if x.Halted() != nil {
			return Outcome{}
		}
		if err != nil {
			failed = append(failed, err)
		}
	}
	if len(failed) == 0 {
		return Outcome{Status: store.Compensated, Err: cause}
	}
	const shown = 3
	var text strings.Builder
	fmt.Fprintf(&text, "%v; then %d of %d undo tasks failed", cause, len(failed), len(undos))
	for _, err := range failed[:min(len(failed), shown)] {
		fmt.Fprintf(&text, "; %v", err)
	}
	return Outcome{Status: store.CompensationFailed, Err: Describe(text.String(), append([]error{cause}, failed...)...)}
}

// blame adds to tasks those of this run whose failures err wraps.
func (x *Exec) blame(err error, tasks []string) []string {
	Walk(err, func(link error) bool {
		f, ok := x.env.AsFailure(link)
		if !ok {
			return true
		}
		if task := steppath.Text(f.Task); f.RunID == x.run.ID && !slices.Contains(tasks, task) {
			tasks = append(tasks, task)
		}
		return false
	})
	return tasks
}
