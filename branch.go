package durable

import (
	"context"

	"github.com/durable/durable/internal/env"
	"github.com/durable/durable/internal/loop"
	"github.com/durable/durable/internal/runctx"
	"github.com/durable/durable/internal/step"
)

// Branch is a sequence of steps for [Parallel] or [Race].
type Branch struct{ untyped loop.Branch }

// NewBranch returns a branch that runs fn in a scope with the name. Its result is
// stored in *into, unless into is nil, just before Parallel or Race returns. fn is
// workflow code: it runs again on replay, and a panic in it blocks the run.
func NewBranch[O any](name string, into *O, fn func(context.Context) (O, error)) Branch {
	b := loop.Branch{Name: name}
	if fn == nil {
		return Branch{b}
	}
	assign := func(v O) {
		if into != nil {
			*into = v
		}
	}
	b.Run = func(ctx context.Context) (loop.Value, error) {
		v, err := fn(ctx)
		return loop.Value{
			Assign: func() { assign(v) },
			Encode: func(e *env.Env) ([]byte, error) {
				data, _, err := step.Seal(e, v)
				return data, err
			},
		}, err
	}
	b.Restore = func(r *runctx.Run, path string, data []byte) error {
		v, err := step.Restore[O](r, path, data)
		if err == nil {
			assign(v)
		}
		return err
	}
	return Branch{b}
}

// A ParallelOption is a setting of [Parallel]: [KeepGoing].
type ParallelOption interface{ applyParallel(*parallelConfig) }

type parallelConfig struct{ keepGoing bool }

// Parallel runs the branches at once and waits for them all. The first failure
// ends the others' contexts, unless there is [KeepGoing]. The error is then a
// [*LoopError], and the branches that succeeded have stored their results.
func Parallel(ctx context.Context, name string, branches []Branch, opts ...ParallelOption) error {
	var c parallelConfig
	for _, o := range opts {
		if o != nil {
			o.applyParallel(&c)
		}
	}
	res, err := loop.Parallel(ctx, name, untypedBranches(branches), c.keepGoing)
	if err != nil {
		return err
	}
	return loopError(res)
}

// Race runs the branches at once and returns the name of the first to succeed.
// It records that branch and its result, so a replay has the same winner; then it
// ends the others' contexts and waits for them. Only the winner stores its result.
// If every branch fails, the error is a [*LoopError].
//
// A loser's step may finish, and have its effect, at the same moment. To take
// exactly one of several signals, use [WaitAny].
func Race(ctx context.Context, name string, branches []Branch) (winner string, err error) {
	winner, res, err := loop.Race(ctx, name, untypedBranches(branches))
	if err != nil {
		return "", err
	}
	return winner, loopError(res)
}

func untypedBranches(branches []Branch) []loop.Branch {
	all := make([]loop.Branch, len(branches))
	for i, b := range branches {
		all[i] = b.untyped
	}
	return all
}
