// Goworkflows is the part of go-workflows in the benchmark, on SQLite.
package main

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/cschleiden/go-workflows/backend"
	"github.com/cschleiden/go-workflows/backend/history"
	"github.com/cschleiden/go-workflows/backend/monoprocess"
	"github.com/cschleiden/go-workflows/backend/sqlite"
	"github.com/cschleiden/go-workflows/client"
	"github.com/cschleiden/go-workflows/core"
	"github.com/cschleiden/go-workflows/worker"
	"github.com/cschleiden/go-workflows/workflow"

	"github.com/durable/durable/bench/internal/trial"
)

func main() { trial.Main(open) }

func step(_ context.Context, n, pad int) (trial.Item, error) { return trial.Step(n, pad), nil }

func job(ctx workflow.Context, job trial.Job) (int64, error) {
	return trial.Window(job, func(n int) func() (trial.Item, error) {
		future := workflow.ExecuteActivity[trial.Item](ctx, workflow.DefaultActivityOptions, step, n, job.Pad)
		return func() (trial.Item, error) { return future.Get(ctx) }
	})
}

// run is a workflow instance that this process created.
type run struct {
	instance *workflow.Instance
	finished chan struct{}
}

// watched tells of a run's end at once. The client alone would poll for it, and add
// up to a second to the time.
type watched struct {
	backend.Backend
	mu   sync.Mutex
	runs map[string]*run
}

func (b *watched) run(id string) *run {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.runs[id] == nil {
		b.runs[id] = &run{finished: make(chan struct{})}
	}
	return b.runs[id]
}

func (b *watched) CompleteWorkflowTask(ctx context.Context, task *backend.WorkflowTask, state core.WorkflowInstanceState,
	executed, activities, timers []*history.Event, events []*history.WorkflowEvent,
) error {
	err := b.Backend.CompleteWorkflowTask(ctx, task, state, executed, activities, timers, events)
	if err == nil && state == core.WorkflowInstanceStateFinished {
		close(b.run(task.WorkflowInstance.InstanceID).finished)
	}
	return err
}

type system struct {
	address string
	backend *watched
	client  *client.Client
	worker  *worker.Worker
	stop    context.CancelFunc
}

func open(_ context.Context, spec trial.Spec) (trial.System, error) {
	// The backend puts the path in a URI, and by itself leaves SQLite at FULL.
	address := spec.Database + "?_pragma=synchronous(NORMAL)&_pragma=busy_timeout(5000)"
	b := &watched{runs: map[string]*run{}, Backend: monoprocess.NewMonoprocessBackend(sqlite.NewSqliteBackend(address,
		sqlite.WithApplyMigrations(!spec.Existing),
		sqlite.WithBackendOptions(backend.WithLogger(slog.New(slog.DiscardHandler)), backend.WithMaxHistorySize(math.MaxInt64))))}

	options := worker.DefaultOptions
	// A second poller only competes for the backend's one connection.
	options.WorkflowPollers, options.ActivityPollers = 1, 1
	options.WorkflowExecutorCacheSize = max(spec.Runs, options.WorkflowExecutorCacheSize)
	s := &system{address: address, backend: b, client: client.New(b), worker: worker.New(b, &options), stop: func() {}}
	return s, errors.Join(s.worker.RegisterWorkflow(job), s.worker.RegisterActivity(step))
}

func (s *system) Launch(ctx context.Context) error {
	ctx, s.stop = context.WithCancel(ctx)
	return s.worker.Start(ctx)
}

// Run goes through the worker, as every run of go-workflows does.
func (s *system) Run(ctx context.Context, id string, in trial.Job) (int64, error) {
	wait, err := s.Start(ctx, id, in)
	if err != nil {
		return 0, err
	}
	return wait()
}

func (s *system) Start(ctx context.Context, id string, in trial.Job) (_ func() (int64, error), err error) {
	r := s.backend.run(id)
	r.instance, err = s.client.CreateWorkflowInstance(ctx, client.WorkflowInstanceOptions{InstanceID: id}, job, in)
	return func() (int64, error) {
		<-r.finished
		return client.GetWorkflowResult[int64](ctx, s.client, r.instance, time.Minute)
	}, err
}

func (s *system) Recorded(ctx context.Context, id string) (n int, _ error) {
	events, err := s.backend.GetWorkflowInstanceHistory(ctx, s.backend.run(id).instance, nil)
	for _, event := range events {
		if event.Type == history.EventType_ActivityCompleted {
			n++
		}
	}
	return n, err
}

// Settings opens the backend's address again, because its connection is private.
func (s *system) Settings(ctx context.Context) (string, error) {
	db, err := sql.Open("sqlite", "file:"+s.address)
	if err != nil {
		return "", err
	}
	defer db.Close()
	return trial.Settings(ctx, db, false)
}

func (s *system) Close() error {
	s.stop()
	return errors.Join(s.worker.WaitForCompletion(), s.backend.Close())
}
