package execution

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/lifecycle"
	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/value/errrec"
	"github.com/durable/durable/store"
)

// shown is how many undos an error names.
const shown = 3

// compensate runs the undos, newest first. The cause is recorded before the first
// of them: from then on the run never goes forward. It returns nil if it halts.
func (x *Execution) compensate(ctx context.Context, root *runctx.Scope, undos []runctx.Undo, cause error) *lifecycle.End {
	if x.accountFor(len(undos), cause) != nil {
		return nil
	}
	rec := errrec.Capture(cause)
	x.Record.Change(func(d *record.Run) { d.Cause, d.Undos = cmp.Or(d.Cause, rec), len(undos) })
	if x.Record.Flush() != nil {
		return nil
	}

	var failed []error
	s := *root
	s.Undoing = true
	for _, undo := range inOrder(undos) {
		err := undo.Call(s.Into(ctx), &s)
		if x.Sched.Halted() != nil {
			return nil
		}
		if err != nil {
			failed = append(failed, err)
		}
	}
	if len(failed) == 0 {
		return &lifecycle.End{Move: lifecycle.FinishUndos, Err: cause}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "%v; then %d of %d undo tasks failed", cause, len(failed), len(undos))
	for _, err := range failed[:min(len(failed), shown)] {
		fmt.Fprintf(&text, "; %v", err)
	}
	return &lifecycle.End{Move: lifecycle.FailUndos, Err: fault.Describe(text.String(), append([]error{cause}, failed...)...)}
}

// inOrder returns undos in the order in which they run. A replay may register those
// of concurrent branches in another order than the one in which their steps ran.
func inOrder(undos []runctx.Undo) []runctx.Undo {
	slices.Reverse(undos)
	if slices.ContainsFunc(undos, func(u runctx.Undo) bool { return !u.Ordered }) {
		// An undo's record moves to the end when it starts.
		place := func(u runctx.Undo) (int, int64) {
			if u.Started {
				return 0, u.Seq
			}
			return 1, -u.Seq
		}
		order.By(undos, func(a, b runctx.Undo) int {
			aGroup, aSeq := place(a)
			bGroup, bSeq := place(b)
			return cmp.Or(aGroup-bGroup, cmp.Compare(aSeq, bSeq))
		})
	}
	return undos
}

// mayOwe reports whether a run of format 1, which kept no record of its undos, may
// have registered some beyond the point where this replay ended.
func (x *Execution) mayOwe(d *record.Run) bool {
	if !d.Legacy() || !d.Saga || d.Cause != nil {
		return false
	}
	stray, _ := x.History.Stray()
	return stray > 0
}

// accountFor blocks the run unless it has registered every undo that it owes, or
// someone has decided to go on without them.
func (x *Execution) accountFor(registered int, cause error) error {
	d, missing := x.Record.Detail(), x.History.Missing()
	var problem string
	switch {
	case len(missing) > 0:
		names, err := x.names(missing)
		if err != nil {
			return err
		}
		problem = fmt.Sprintf("it owes undo tasks that the workflow did not register this time: %s", names)
	case d.Legacy() && registered < d.Undos:
		problem = fmt.Sprintf("compensation began with %d undo tasks and the workflow now registers %d", d.Undos, registered)
	case x.mayOwe(&d):
		_, first := x.History.Stray()
		names, err := x.names([]int64{first})
		if err != nil {
			return err
		}
		problem = fmt.Sprintf("the workflow did not get as far as step %s this time, so undo tasks may be missing", names)
	default:
		return nil
	}
	if !d.SkipUndos {
		return x.Sched.Block(fmt.Errorf("it is to be compensated, because of: %s; but %s; %s", record.Clip(fault.Text(cause), 1000), problem, fault.WithoutUndos))
	}
	x.Env.Log.Warn("durable: a run is compensated without some of its undo tasks, as was decided", "run", x.ID, "problem", problem)
	for _, seq := range missing {
		step, err := x.History.Loaded(x.Sched.Context(), seq)
		if err != nil {
			return x.Sched.StoreFailed(err)
		}
		if step.Status != store.StepCompleted {
			step.Status = store.StepStopped
			x.Record.Defer(step)
		}
	}
	return nil
}

// names lists the first few of some steps.
func (x *Execution) names(seqs []int64) (string, error) {
	var names []string
	for _, seq := range seqs[:min(len(seqs), shown)] {
		step, err := history.Read(x.Sched.Context(), x.Env.Store, x.ID, seq)
		if err != nil {
			return "", x.Sched.StoreFailed(err)
		}
		names = append(names, fmt.Sprintf("%q", steppath.Parse(step.Path).Name))
	}
	if len(seqs) > shown {
		names = append(names, fmt.Sprintf("and %d more", len(seqs)-shown))
	}
	return strings.Join(names, ", "), nil
}
