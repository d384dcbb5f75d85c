// Package durable makes ordinary functions survive a crash. It checkpoints each
// step in one SQLite file, and replays the checkpoints when the program runs again.
//
//	var fetch = durable.NewTask("fetch", fetchPage, durable.Retries(5))
//
//	var crawl = durable.NewWorkflow("crawl", func(ctx context.Context, s Site) (int, error) {
//		pages, err := fetch.Map(ctx, s.URLs, durable.Concurrency(8))
//		return len(pages), err
//	}, durable.ID("crawl-{Name}"))
//
//	engine, err := durable.Open("jobs.db")
//	...
//	defer engine.Close()
//	n, err := crawl.Run(ctx, engine, site) // kill it, run it again: it goes on where it was
//
// # Steps and runs
//
// A [Workflow] is a function, and a run is one use of it with one input, under an
// ID. A step is a call of a [Task], or of [Step] or [Do], from that function. When
// a step's call returns, its outcome is on disk.
//
// To resume a run, the engine calls the function again from its start. Steps that
// have an outcome return it at once, and the rest run. That asks two things of you:
//
//   - Put side effects, and anything that can differ between executions, in steps.
//     [Now] and [UUID] are ready-made ones.
//   - Make a step safe to repeat, because the one in flight at a crash runs again.
//     [CallInfo.IdempotencyKey] lets a service recognise the repeat. [TxStep] and
//     [AtMostOnce] promise more.
//
// A step is identified by its scope, its task's name, and its [StepID] or else its
// input; never by its position among other tasks. So steps can be added, removed
// and reordered while runs are under way, and called from any goroutine. Where the
// engine cannot tell which checkpoint belongs to a call, it stops and says so.
//
// # Going further
//
//	many items            Task.Map, ForEach, and their streaming forms
//	branches              Parallel, Race
//	undoing               Compensate
//	waiting               Sleep, Signal, Ask, Approve
//	in the background     Workflow.Start, Engine.Serve, Queue, Workflow.Schedule
//	child runs            Workflow.Call, Workflow.Spawn
//	looking and steering  Engine.Runs, Engine.Steps, Engine.Retry, Engine.Cancel
//	events and logs       Observe, Log, ShowProgress
//
// Package durabletest crashes a workflow at every checkpoint in a test. Packages
// cli and admin are a command line and a dashboard. Package postgres is a store for
// more than one machine.
//
// # Errors
//
// Return a step's error from the workflow, wrapped with %w if at all: that is how
// running a failed run again knows which steps to retry.
//
//	Situation                                      Error              The run is then
//	a step has used up its attempts                *StepError         failed, if the workflow returns it
//	items or branches failed                       *LoopError         the same
//	a wait or an attempt timed out                 ErrTimeout         the same
//	an AtMostOnce step was cut off                 ErrUnknownOutcome  the same
//	the run's own Timeout passed                   ErrTimeout         failed
//	Engine.Cancel                                  ErrCancelled       cancelled
//	the context ended, or the engine closed        ErrInterrupted     interrupted
//	the store failed                               ErrInterrupted     interrupted
//	a checkpoint does not fit, or a panic outside  ErrBlocked         blocked
//	an undo task that is owed is not registered    ErrBlocked         blocked
//	a step or a loop has another input             ErrInputChanged    blocked
//	the run's ID has another input                 ErrInputChanged    untouched
//
// A run that fails or is cancelled with undo tasks registered ends compensated or
// compensation_failed instead. After an interruption or a block, every further call
// returns the same error without running, and what the workflow returns is ignored.
package durable
