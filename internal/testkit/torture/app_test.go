package torture

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/backoff"
	"github.com/durable/durable/store"
)

// errPlanned is the only error that a step returns of its own accord.
var errPlanned = errors.New("a planned failure")

// app is the program under test: an engine, and workflows that tell the ledger
// all that they do.
type app struct {
	ledger *ledger
	engine *durable.Engine
	// explains reports whether the test's fault accounts for an error. nil accounts for none.
	explains func(error) bool
	// at, if set, is called at the points where a test may stop the process.
	at func(point string)
	// linger keeps the worker going after the jobs, until its context ends.
	linger bool

	flows map[string]*durable.Workflow[job, int]
	queue *durable.Queue
}

// open gives the app an engine on s, which it then owns.
func (a *app) open(s store.Store) (err error) {
	a.define()
	a.engine, err = durable.New(s, durable.Logger(nil), durable.Trace(a.trace), durable.Observe(a.observe),
		durable.TaskDefaults(durable.Retries(0), durable.Backoff(backoff.Constant(2*time.Millisecond))))
	return err
}

// The table of TxStep has no key, so that a repeat shows.
const createPostings = `CREATE TABLE IF NOT EXISTS postings (nonce TEXT NOT NULL, padding TEXT NOT NULL)`

func (a *app) migrate(ctx context.Context) error {
	db, err := a.engine.DB()
	if err == nil {
		_, err = db.ExecContext(ctx, createPostings)
	}
	return err
}

// complain notes an error that no workflow planned, and reports whether the
// fault explains it.
func (a *app) complain(run, what string, err error) bool {
	e := entry{Kind: trouble, Run: run, Value: fmt.Sprintf("%s: %v", what, err)}
	_, recorded := errors.AsType[*durable.StepError](err)
	if !recorded && a.explains != nil && a.explains(err) {
		e.Kind = halted
	}
	a.ledger.note(e)
	return e.Kind == halted
}

type (
	execKey    struct{}
	attemptKey struct{}
)

// trace names each execution, and notes each commit that the engine reports.
// That covers undo tasks and the items of a Map, whose calls are the engine's.
func (a *app) trace(ctx context.Context, start durable.Event) (context.Context, func(durable.Event)) {
	if start.Kind == durable.RunStarted {
		exec := rand.Text()[:8]
		a.ledger.note(entry{Kind: entered, Run: start.RunID, Exec: exec})
		return context.WithValue(ctx, execKey{}, exec), nil
	}
	last := new(entry)
	return context.WithValue(ctx, attemptKey{}, last), func(end durable.Event) {
		switch {
		case last.Step == "" || end.Kind == durable.StepStopped:
			return
		case end.Kind == durable.StepRetrying:
			last.Kind = retrying
		default:
			last.Kind = committed
		}
		a.ledger.note(*last)
	}
}

// observe notes the failures and halts that no client may get to see.
func (a *app) observe(ev durable.Event) {
	switch {
	case ev.Kind == durable.RunFailed && ev.Status == durable.StatusBlocked && strings.Contains(ev.Err.Error(), "crashed"):
		a.ledger.note(entry{Kind: blocked, Run: ev.RunID, Value: ev.Err.Error()})
	case ev.Kind == durable.RunFailed, ev.Kind == durable.StepFailed, ev.Kind == durable.StepRetrying:
		if !intended(ev.Err) {
			a.ledger.note(entry{Kind: trouble, Run: ev.RunID, Step: ev.Step, Value: fmt.Sprintf("recorded as a failure (%s): %v", ev.Kind, ev.Err)})
		}
	case ev.Kind == durable.RunStopped && ev.Status == durable.StatusInterrupted:
		if !errors.Is(ev.Err, context.Canceled) && !errors.Is(ev.Err, durable.ErrClosed) {
			a.complain(ev.RunID, "an execution halted", ev.Err)
		}
	}
}

// intended reports whether a step or a run may fail with err.
func intended(err error) bool {
	return errors.Is(err, errPlanned) || errors.Is(err, durable.ErrCancelled) || errors.Is(err, durable.ErrUnknownOutcome) ||
		errors.Is(err, durable.ErrTimeout) || errors.Is(err, durable.ErrBlocked) && strings.Contains(err.Error(), "crashed")
}

func (a *app) stopAt(point string) {
	if a.at != nil {
		a.at(point)
	}
}

// plan is what a step does.
type plan struct {
	// Name is unique within a run.
	Name string
	N    int
	// Failures is how many attempts fail.
	Failures int
}

// result is a step's output.
type result struct {
	N     int
	Nonce string
	// Posted marks the result of a TxStep, whose row has the nonce too.
	Posted bool
}

// about starts an entry about a step of the execution that ctx belongs to.
func about(ctx context.Context, k kind, step string) entry {
	exec, _ := ctx.Value(execKey{}).(string)
	return entry{Kind: k, Run: durable.Info(ctx).RunID, Exec: exec, Step: step}
}

// attempt is the function of every step. effect, if set, is its work.
func (a *app) attempt(ctx context.Context, p plan, asked int, effect func(nonce string) error) (result, error) {
	e, info := about(ctx, began, p.Name), durable.Info(ctx)
	e.Attempt, e.Key, e.Asked = info.Attempt, info.IdempotencyKey, asked
	a.ledger.note(e)
	a.stopAt("in " + p.Name)

	r := result{N: p.N, Nonce: "#" + rand.Text()[:12], Posted: effect != nil}
	var err error
	if effect != nil {
		err = effect(r.Nonce)
	} else {
		err = nap(ctx, time.Duration(p.N%4)*500*time.Microsecond)
	}
	if err != nil {
		return result{}, err
	}
	if e.Kind, e.Value = produced, r.Nonce; info.Attempt <= p.Failures {
		e.Kind, e.Value, err = refused, "failed", errPlanned
	}
	a.ledger.note(e)
	*ctx.Value(attemptKey{}).(*entry) = e
	return r, err
}

// acknowledge notes what a call returned to the workflow.
func (a *app) acknowledge(ctx context.Context, p plan, r result, err error) (int, error) {
	e := about(ctx, returned, p.Name)
	_, recorded := errors.AsType[*durable.StepError](err)
	switch {
	case err == nil:
		e.Value = r.Nonce
	case !recorded:
		return 0, err
	case errors.Is(err, durable.ErrUnknownOutcome):
		e.Value = "unknown"
	default:
		e.Value = "failed"
	}
	a.ledger.note(e)
	a.stopAt("after " + p.Name)
	return r.N, err
}

// decided notes something else that must be the same on every replay.
func (a *app) decided(ctx context.Context, name string, value any) {
	e := about(ctx, returned, name)
	e.Value = fmt.Sprint(value)
	a.ledger.note(e)
}

// task returns a task for calls that are about to be made.
func (a *app) task(name string) *durable.Task[plan, result] {
	asked := a.ledger.size()
	return durable.NewTask(name, func(ctx context.Context, p plan) (result, error) { return a.attempt(ctx, p, asked, nil) })
}

// step makes a call, identified in one of the three ways: by input, by StepID
// or by number.
func (a *app) step(ctx context.Context, p plan, opts ...durable.CallOption) (int, error) {
	var r result
	var err error
	switch task, _, _ := strings.Cut(p.Name, "-"); p.N % 3 {
	case 0:
		r, err = a.task(task).Call(ctx, p, opts...)
	case 1:
		r, err = a.task(task+" by id").Call(ctx, p, append(opts, durable.StepID(p.Name))...)
	default:
		asked := a.ledger.size()
		r, err = durable.Step(ctx, task+" by number", func(ctx context.Context) (result, error) { return a.attempt(ctx, p, asked, nil) }, opts...)
	}
	return a.acknowledge(ctx, p, r, err)
}

// post is a TxStep that inserts a row of the given size in each attempt. It has
// no attempt to spare, so one that a fault uses up fails the run.
func (a *app) post(ctx context.Context, p plan, size int) (int, error) {
	asked := a.ledger.size()
	r, err := durable.TxStep(ctx, "post", func(ctx context.Context, tx *sql.Tx) (result, error) {
		return a.attempt(ctx, p, asked, func(nonce string) error {
			_, err := tx.ExecContext(ctx, `INSERT INTO postings VALUES ($1, $2)`, nonce, strings.Repeat("x", size))
			a.stopAt("posted " + p.Name)
			return err
		})
	}, durable.Retries(p.Failures))
	return a.acknowledge(ctx, p, r, err)
}
