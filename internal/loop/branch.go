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

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/internal/runctx"
)

// Branch is a named function whose result goes to a variable of its own type.
type Branch struct {
	Name string
	Run  func(context.Context) (Value, error)
	// Restore sets the variable from a recorded result.
	Restore func(x *runctx.Exec, path string, data []byte) error
}

// Value is a branch's result.
type Value struct {
	// Assign sets the branch's variable.
	Assign func()
	Encode func(*runctx.Env) ([]byte, error)
}

// fan is a set of branches in progress.
type fan struct {
	frame    *runctx.Frame
	branches []Branch

	mu      sync.Mutex
	failed  []Failure
	outside error
}

func openFan(ctx context.Context, name string, branches []Branch) (*fan, error) {
	seen := map[string]bool{}
	for i, b := range branches {
		if b.Run == nil {
			return nil, runctx.Invalid("durable: branch %d of %q has no function; make it with NewBranch", i, name)
		}
		if err := runctx.CheckName("the name of a branch", b.Name); err != nil {
			return nil, err
		}
		if seen[b.Name] {
			return nil, runctx.Invalid("durable: %q has two branches named %q; give each a name of its own", name, b.Name)
		}
		seen[b.Name] = true
	}
	frame, err := runctx.OpenFrame(ctx, name, max(2, len(branches)))
	return &fan{frame: frame, branches: branches}, err
}

// start runs a branch. done gets its result, and its error if that is its own.
func (f *fan) start(ctx context.Context, i int, done func(Value, error)) {
	b := f.branches[i]
	f.frame.Go(func() {
		// Outside a run, nothing else tells the other branches of a panic.
		v, err := Value{}, errPanicked
		defer func() { done(v, err) }()
		inner, _ := f.frame.Enter(ctx, steppath.Text(b.Name))
		if v, err = b.Run(inner); err == nil {
			return
		}
		stopped := stoppedBy(ctx, f.frame, err)
		f.mu.Lock()
		defer f.mu.Unlock()
		if stopped != nil {
			f.outside = stopped
		} else {
			f.failed = append(f.failed, Failure{b.Name, i, err})
		}
	})
}

var errPanicked = errors.New("the branch panicked")

// result waits for the branches and says how they went.
func (f *fan) result(name string, failFast bool) (Result, error) {
	f.frame.Close()
	if halted := f.frame.Halted(); halted != nil {
		return Result{}, halted
	}
	if f.outside != nil && (!failFast || len(f.failed) == 0) {
		return Result{}, cmp.Or(f.frame.Refusal(), f.outside)
	}
	slices.SortFunc(f.failed, func(a, b Failure) int { return a.Index - b.Index })
	return Result{f.frame.Name(name), len(f.branches), f.failed}, nil
}

// Parallel runs every branch at once. Unless keepGoing is set, the first failure
// cancels the rest.
func Parallel(ctx context.Context, name string, branches []Branch, keepGoing bool) (Result, error) {
	f, err := openFan(ctx, name, branches)
	if err != nil {
		return Result{}, err
	}
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	stopper, release := f.frame.StoppedAt(ctx), func() {}
	if slices.ContainsFunc(branches, func(b Branch) bool { return steppath.Text(b.Name) == stopper }) {
		release = f.frame.HoldFor(stopper)
	}
	values := make([]Value, len(branches))
	for i, b := range branches {
		f.start(inner, i, func(v Value, err error) {
			if steppath.Text(b.Name) == stopper {
				defer release()
			}
			if err == nil {
				values[i] = v
			} else if !keepGoing && f.frame.Refusal() == nil {
				cancel()
			}
		})
	}
	res, err := f.result(name, !keepGoing)
	if len(res.Failed) > 0 && f.outside != nil {
		if at := steppath.Text(res.Failed[0].Key); at != stopper {
			f.frame.NoteStop(ctx, at)
		}
	}
	for _, v := range values {
		if v.Assign != nil {
			v.Assign()
		}
	}
	return res, err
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
		return "", Result{}, runctx.Invalid("durable: race %q has no branches; give it at least one", name)
	}
	f, err := openFan(ctx, name, branches)
	if err != nil {
		return "", Result{}, err
	}
	var won victory
	if _, decided := f.frame.Steps(steppath.Race, "").Has(steppath.Number(1)); decided {
		won, err = f.replayRace(ctx)
	} else {
		won, err = f.runRace(ctx)
	}
	res, stopped := f.result(name, false)
	switch {
	case f.frame.Halted() != nil, err == nil && won.Winner == "":
		return "", res, stopped
	case err != nil:
		return "", Result{}, err
	}
	winner := steppath.Unescape(won.Winner)
	if f.frame.Scope == nil {
		return winner, Result{}, nil
	}
	x := f.frame.Scope.Exec()
	i := slices.IndexFunc(branches, func(b Branch) bool { return b.Name == winner })
	if i < 0 {
		return "", Result{}, x.Block(fmt.Errorf("race %q was won by the branch %q, which it no longer has; "+
			"finish the run with the code that recorded it", f.frame.Name(name), winner))
	}
	return winner, Result{}, branches[i].Restore(x, steppath.Text(name), won.Result)
}

// runRace records the first success before the other branches have returned.
func (f *fan) runRace(ctx context.Context) (won victory, err error) {
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	var decided atomic.Bool
	f.frame.TakeTurns()
	for i, b := range f.branches {
		f.start(inner, i, func(v Value, failure error) {
			if failure != nil || decided.Swap(true) {
				return
			}
			cancel()
			if won.Winner = steppath.Text(b.Name); f.frame.Scope == nil {
				v.Assign()
				return
			}
			won, err = f.checkpoint(ctx, func(context.Context) (victory, error) {
				data, err := v.Encode(f.frame.Scope.Env())
				return victory{won.Winner, data}, err
			})
		})
	}
	f.frame.Await(0)
	return won, err
}

// replayRace returns the recorded winner. The branches run too, in order to
// register their undo tasks. The losers' context has ended, so they start nothing.
func (f *fan) replayRace(ctx context.Context) (victory, error) {
	won, err := f.checkpoint(ctx, nil)
	lost, cancel := context.WithCancel(ctx)
	cancel()
	for i, b := range f.branches {
		inner, key := lost, steppath.Text(b.Name)
		if recorded, _ := f.frame.Scopes().Has(key); recorded && key == won.Winner {
			inner = ctx
		}
		f.start(inner, i, func(Value, error) {})
	}
	return won, err
}

func (f *fan) checkpoint(ctx context.Context, fn func(context.Context) (victory, error)) (victory, error) {
	return runctx.Step(ctx, f.frame.Scope, &runctx.Call{Kind: steppath.Race, Key: steppath.Number(1)}, fn)
}
