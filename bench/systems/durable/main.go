// Durable is this library's part in the benchmark. Its variant "normal" is sqlite.SyncNormal,
// and "within" is durable.SyncWithin.
package main

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
	"github.com/durable/durable/bench/internal/trial"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

func main() { trial.Main(open) }

type input struct{ N, Pad int }

var step = durable.NewTask("step", func(_ context.Context, in input) (trial.Item, error) {
	return trial.Step(in.N, in.Pad), nil
})

var workflow = durable.NewWorkflow("job", func(ctx context.Context, job trial.Job) (sum int64, err error) {
	if job.Width == 1 {
		for n := range job.Steps {
			it, err := step.Call(ctx, input{n, job.Pad})
			if err != nil {
				return 0, err
			}
			sum += it.Weight()
		}
		return sum, nil
	}
	if job.Loose {
		return loose(ctx, job)
	}
	inputs := make([]input, job.Steps)
	for n := range inputs {
		inputs[n] = input{n, job.Pad}
	}
	items, err := step.Map(ctx, inputs, durable.Concurrency(job.Width))
	for _, it := range items {
		sum += it.Weight()
	}
	return sum, err
})

func loose(ctx context.Context, job trial.Job) (int64, error) {
	var group errgroup.Group
	var sum atomic.Int64
	for first := range job.Width {
		group.Go(func() error {
			for n := first; n < job.Steps; n += job.Width {
				it, err := step.Call(ctx, input{n, job.Pad})
				if err != nil {
					return err
				}
				sum.Add(it.Weight())
			}
			return nil
		})
	}
	err := group.Wait()
	return sum.Load(), err
}

type system struct {
	spec   trial.Spec
	engine *durable.Engine
	// stop ends the worker, if there is one, and returns its error.
	stop func() error
}

func open(ctx context.Context, spec trial.Spec) (_ trial.System, err error) {
	var s store.Store
	switch {
	case spec.Postgres:
		s, err = postgres.Open(ctx, spec.Database)
	case spec.Variant == "normal":
		s, err = sqlite.Open(spec.Database, sqlite.SyncNormal())
	default:
		s, err = sqlite.Open(spec.Database)
	}
	if err != nil {
		return nil, err
	}
	var within time.Duration
	if spec.Variant == "within" {
		within = 100 * time.Millisecond
	}
	engine, err := durable.New(s, durable.SyncWithin(within))
	return &system{spec: spec, engine: engine, stop: func() error { return nil }}, err
}

func (s *system) Launch(ctx context.Context) error {
	if !s.spec.Queues() {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	served := make(chan error, 1)
	go func() { served <- s.engine.Serve(ctx, workflow) }()
	s.stop = func() error {
		cancel()
		return <-served
	}
	return nil
}

func (s *system) Run(ctx context.Context, id string, job trial.Job) (int64, error) {
	return workflow.Run(ctx, s.engine, job, durable.RunID(id))
}

func (s *system) Resume(ctx context.Context, id string, job trial.Job) (int64, error) {
	return s.Run(ctx, id, job)
}

func (s *system) Start(ctx context.Context, id string, job trial.Job) (func() (int64, error), error) {
	h, err := workflow.Start(ctx, s.engine, job, durable.RunID(id))
	return func() (int64, error) { return h.Wait(ctx) }, err
}

func (s *system) Recorded(ctx context.Context, id string) (n int, _ error) {
	for record, err := range s.engine.Steps(ctx, id) {
		if err != nil {
			return 0, err
		}
		if record.Status == durable.StepStatusCompleted {
			n++
		}
	}
	return n, nil
}

func (s *system) Settings(ctx context.Context) (string, error) {
	db, err := s.engine.DB()
	if err != nil {
		return "", err
	}
	return trial.Settings(ctx, db, s.spec.Postgres)
}

func (s *system) Close() error {
	if err := s.stop(); err != nil {
		return err
	}
	return s.engine.Close()
}
