package loop

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/order"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
)

// Branch is a named function whose result goes to a variable of its own type.
type Branch struct {
	Name string
	Run  func(context.Context) (Value, error)
	// Restore sets the variable from a recorded result.
	Restore func(r *runctx.Run, path string, data []byte) error
}

// Value is a branch's result.
type Value struct {
	// Assign sets the branch's variable.
	Assign func()
	Encode func(*env.Env) ([]byte, error)
}

// fan is a set of branches in progress.
type fan struct {
	*frame
	branches []Branch

	// state guards the rest, and the frame's note.
	state   sync.Mutex
	failed  []Failure
	outside error
}

func openFan(ctx context.Context, name string, branches []Branch) (*fan, context.Context, error) {
	seen := map[string]bool{}
	for i, b := range branches {
		if b.Run == nil {
			return nil, ctx, fault.Invalid("durable: branch %d of %q has no function; make it with NewBranch", i, name)
		}
		if err := fault.CheckName("the name of a branch", b.Name); err != nil {
			return nil, ctx, err
		}
		if seen[b.Name] {
			return nil, ctx, fault.Invalid("durable: %q has two branches named %q; give each a name of its own", name, b.Name)
		}
		seen[b.Name] = true
	}
	f, ctx, err := openFrame(ctx, name, max(2, len(branches)))
	return &fan{frame: f, branches: branches}, ctx, err
}

// start runs a branch. done gets its result and its error, and whether that is its own.
func (f *fan) start(ctx context.Context, i int, done func(v Value, err error, own bool)) {
	b, key := f.branches[i], steppath.Text(f.branches[i].Name)
	f.group.Go(func() {
		// Outside a run, nothing else tells the other branches of a panic.
		v, err, own := Value{}, errPanicked, false
		defer func() { done(v, err, own) }()
		inner, _ := f.enter(ctx, key, true, 0)
		if f.shield(func() { v, err = b.Run(inner) }); err == nil {
			return
		}
		stopped := f.stoppedBy(ctx, err)
		if own = stopped == nil; own {
			f.blame(err, false)
		}
		f.state.Lock()
		defer f.state.Unlock()
		if own {
			f.failed = append(f.failed, Failure{b.Name, i, err})
		} else {
			f.outside = stopped
		}
	})
}

var errPanicked = errors.New("the branch panicked")

// result waits for the branches and says how they went.
func (f *fan) result(failFast bool) (Result, error) {
	f.group.Close()
	if halted := f.halted(); halted != nil {
		return Result{}, halted
	}
	f.close(false, f.outside != nil || len(f.failed) > 0)
	if f.outside != nil && (!failFast || len(f.failed) == 0) {
		return Result{}, f.outside
	}
	order.By(f.failed, func(a, b Failure) int { return a.Index - b.Index })
	return Result{Name: f.name, Total: len(f.branches), Failed: f.failed}, nil
}

// Parallel runs every branch at once. Unless keepGoing is set, the first failure
// cancels the rest.
func Parallel(ctx context.Context, name string, branches []Branch, keepGoing bool) (Result, error) {
	f, ctx, err := openFan(ctx, name, branches)
	if err != nil {
		return Result{}, err
	}
	inner, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	others, first := inner, -1
	if !keepGoing {
		f.compete()
		first = f.firstToFail()
	}
	if first >= 0 {
		// The others do nothing new, however quickly they are replayed.
		var stop context.CancelFunc
		others, stop = context.WithCancel(inner)
		defer stop()
		f.run.Sched.Ended(others, cmp.Or(f.stopped.Cut, new(record.Cut)))
	}
	values := make([]Value, len(branches))
	for i := range branches {
		own := others
		if i == first {
			own = inner
		}
		f.start(own, i, func(v Value, err error, own bool) {
			switch {
			case err == nil:
				values[i] = v
			case keepGoing, first < 0 && f.refusal() != nil:
			case own || f.halted() != nil:
				f.callOff(i, err, cancel)
			}
		})
	}
	res, err := f.result(!keepGoing)
	for _, v := range values {
		if v.Assign != nil {
			v.Assign()
		}
	}
	return res, err
}

// firstToFail returns the index of the branch whose failure stopped an earlier
// execution, or -1.
func (f *fan) firstToFail() int {
	// Format 1 kept its note when the failure was retried.
	if f.stopped.Seq == 0 || f.stopped.Cut == nil && (!f.records.Failed() || f.records.Reopened()) {
		return -1
	}
	return slices.IndexFunc(f.branches, func(b Branch) bool { return steppath.Text(b.Name) == f.stopped.Branch })
}

// callOff ends the branches' context because one has failed.
func (f *fan) callOff(i int, err error, cancel context.CancelCauseFunc) {
	f.state.Lock()
	defer f.state.Unlock()
	cause := fault.Describe(fmt.Sprintf("%v: branch %q of %q failed", context.Canceled, f.branches[i].Name, f.name), context.Canceled, err)
	if f.run != nil && f.stopped.Cut == nil {
		f.noteStop(&record.Stop{Branch: steppath.Text(f.branches[i].Name), Cut: step.CutBy(cause, f.run)})
	}
	cancel(cause)
}

// victory is the checkpoint of a race.
type victory struct {
	Winner string          `json:"winner"`
	Result json.RawMessage `json:"result"`
}

// Race runs every branch at once until one succeeds, and returns its name. If
// none does, the result lists them all.
func Race(ctx context.Context, name string, branches []Branch) (string, Result, error) {
	if len(branches) == 0 {
		return "", Result{}, fault.Invalid("durable: race %q has no branches; give it at least one", name)
	}
	f, ctx, err := openFan(ctx, name, branches)
	if err != nil {
		return "", Result{}, err
	}
	var won victory
	if f.run != nil && f.records.Settled(&raceCall().Identity) {
		won, err = f.replayRace(ctx)
	} else {
		won, err = f.runRace(ctx)
	}
	res, stopped := f.result(false)
	switch halted := f.halted(); {
	case halted != nil:
		return "", Result{}, halted
	case err == nil && won.Winner == "":
		return "", res, stopped
	case err != nil:
		return "", Result{}, err
	}
	winner := steppath.Unescape(won.Winner)
	if f.run == nil {
		return winner, Result{}, nil
	}
	i := slices.IndexFunc(branches, func(b Branch) bool { return b.Name == winner })
	if i < 0 {
		return "", Result{}, f.run.Sched.Misfit(fmt.Errorf("race %q was won by the branch %q, which it no longer has; "+
			"finish the run with the code that recorded it", f.name, winner))
	}
	return winner, Result{}, branches[i].Restore(f.run, steppath.Text(name), won.Result)
}

// runRace records the first success before the other branches have returned.
func (f *fan) runRace(ctx context.Context) (won victory, err error) {
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	var decided atomic.Bool
	f.compete()
	for i, b := range f.branches {
		f.start(inner, i, func(v Value, failure error, _ bool) {
			if failure != nil || decided.Swap(true) {
				return
			}
			cancel()
			if won.Winner = steppath.Text(b.Name); f.run == nil {
				v.Assign()
				return
			}
			won, err = step.Run(ctx, f.scope, raceCall(), func(context.Context) (victory, error) {
				data, err := v.Encode(f.run.Env)
				return victory{won.Winner, data}, err
			})
		})
	}
	f.group.Await()
	return won, err
}

// replayRace returns the recorded winner. The branches run too, in order to
// register their undo tasks. The losers' context has ended, so they start nothing.
func (f *fan) replayRace(ctx context.Context) (victory, error) {
	won, err := step.Run[victory](ctx, f.scope, raceCall(), nil)
	lost, cancel := context.WithCancel(ctx)
	cancel()
	for i, b := range f.branches {
		inner, key := lost, steppath.Text(b.Name)
		if key == won.Winner && f.replays(key) {
			inner = ctx
		}
		f.start(inner, i, func(Value, error, bool) {})
	}
	return won, err
}

// replays reports whether a branch has records to replay.
func (f *fan) replays(key string) bool {
	recorded, _ := f.records.Has(key)
	return recorded
}

func raceCall() *step.Call {
	return &step.Call{Identity: history.Identity{Kind: steppath.Race, Key: steppath.Number(1)}}
}
