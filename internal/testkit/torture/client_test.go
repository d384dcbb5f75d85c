package torture

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/durable/durable"
)

// mode is how a process gets its jobs executed.
type mode string

const (
	underRun   mode = "Run"
	underServe mode = "Serve"
)

var modes = []mode{underRun, underServe}

// work brings to their end the jobs that no process has finished, width at a
// time. All that it does can be repeated, by any number of processes at once.
func (a *app) work(ctx context.Context, how mode, jobs []job, width int) {
	if how == underServe {
		defer a.serve(ctx)()
	}
	var clients errgroup.Group
	clients.SetLimit(width)
	for _, j := range jobs {
		clients.Go(func() error {
			a.finish(ctx, how, j)
			return nil
		})
	}
	_ = clients.Wait()
	if a.linger {
		<-ctx.Done()
	}
}

func (a *app) serve(ctx context.Context) (stop func()) {
	opts := []durable.ServeOption{a.queue}
	for _, flow := range a.flows {
		opts = append(opts, flow)
	}
	ctx, cancel := context.WithCancel(ctx)
	var worker sync.WaitGroup
	worker.Go(func() {
		if err := a.engine.Serve(ctx, opts...); err != nil {
			a.complain("", "Serve", err)
		}
	})
	return func() {
		cancel()
		worker.Wait()
	}
}

// finish tries a job until it has an outcome, or an error that nothing explains.
func (a *app) finish(ctx context.Context, how mode, j job) {
	for ctx.Err() == nil && !a.ledger.has(finished, j.ID, "") {
		outcome, err := a.try(ctx, how, j)
		if errors.Is(err, durable.ErrBlocked) && intended(err) {
			// Five kills in a row are bad luck here, and an operator would do the same.
			if err = a.engine.Retry(ctx, j.ID); err == nil || errors.Is(err, durable.ErrRunning) || errors.Is(err, durable.ErrFinished) {
				continue
			}
		}
		switch {
		case ctx.Err() != nil:
		case err == nil:
			a.ledger.note(entry{Kind: finished, Run: j.ID, Value: outcome})
			return
		case a.complain(j.ID, "the client got", err):
			_ = nap(ctx, 20*time.Millisecond)
		default:
			return
		}
	}
}

// try plays the client's part of a job once.
func (a *app) try(ctx context.Context, how mode, j job) (string, error) {
	if j.Flow == "listener" {
		if err := a.send(ctx, j, 1, durable.KeepIfMissing()); err != nil {
			return "", err
		}
	}
	var outcome string
	group, inner := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		outcome, err = a.outcome(inner, how, j)
		return err
	})
	switch j.Flow {
	case "listener":
		group.Go(func() error { return a.dictate(inner, j) })
	case "trip":
		group.Go(func() error { return a.cancel(inner, j) })
	}
	err := group.Wait()
	if err == nil && j.Flow == "trip" {
		err = a.cancelBlocked(ctx, how, j.child("leg", "trip"))
	}
	return outcome, err
}

// outcome executes a run or waits for it, and describes its end as [job.want] does.
func (a *app) outcome(ctx context.Context, how mode, j job) (string, error) {
	var n int
	var err error
	if flow := a.flows[j.Flow]; how == underRun {
		n, err = flow.Run(ctx, a.engine, j, durable.RunID(j.ID))
	} else if _, err = flow.Start(ctx, a.engine, j, durable.RunID(j.ID)); err == nil {
		n, err = flow.Handle(a.engine, j.ID).Wait(ctx)
	}
	if err == nil {
		return fmt.Sprint("completed: ", n), nil
	}
	if !errors.Is(err, errPlanned) && !errors.Is(err, durable.ErrCancelled) {
		return "", err
	}
	run, err := a.engine.Get(ctx, j.ID)
	return describe(run), err
}

func describe(run durable.Run) string {
	switch {
	case run.Status == durable.StatusCompleted:
		return "completed: " + string(run.Output)
	case errors.Is(run.Err, durable.ErrCancelled) && (run.Status == durable.StatusCompensated || run.Status == durable.StatusCancelled):
		return "undone: cancellation" // The ledger shows whether there was anything to undo.
	case errors.Is(run.Err, errPlanned):
		return string(run.Status) + ": failure"
	default:
		return fmt.Sprintf("%s: %v", run.Status, run.Err)
	}
}

// send sends a digit twice, under one key.
func (a *app) send(ctx context.Context, j job, d int, opts ...durable.SendOption) error {
	opts = append(opts, durable.DedupKey(fmt.Sprint(d)))
	if err := digit.Send(ctx, a.engine, j.ID, d, opts...); err != nil {
		return err
	}
	return digit.Send(ctx, a.engine, j.ID, d, opts...)
}

// dictate sends the second digit when the run asks for it, and the rest ahead of it.
func (a *app) dictate(ctx context.Context, j job) error {
	err := poll(ctx, func() bool { return a.ledger.has(reached, j.ID, "digit-2") })
	for d := 2; err == nil && d <= j.Size; d++ {
		err = a.send(ctx, j, d)
	}
	return err
}

// cancel cancels a trip while it or its child books, or once both wait.
func (a *app) cancel(ctx context.Context, j job) error {
	leg := j.child("leg", "trip").ID
	run, point := []string{j.ID, j.ID, leg, leg}[j.Salt%4], []string{"book-0", "book-1", "book-1", "wait"}[j.Salt%4]
	err := poll(ctx, func() bool { return a.ledger.has(reached, run, point) || a.ledger.has(reached, j.ID, "wait") })
	if err == nil {
		err = a.engine.Cancel(ctx, j.ID, "the client gave up")
	}
	if errors.Is(err, durable.ErrFinished) {
		return nil
	}
	return err
}

// cancelBlocked ends a child that its parent left behind because it was blocked.
func (a *app) cancelBlocked(ctx context.Context, how mode, j job) error {
	run, err := a.engine.Get(ctx, j.ID)
	switch {
	case errors.Is(err, durable.ErrNotFound):
		return nil
	case err != nil:
		return err
	case run.Status == durable.StatusBlocked:
		a.ledger.note(entry{Kind: reached, Run: j.ID, Step: "blocked"})
	case !a.ledger.has(reached, j.ID, "blocked"):
		return nil
	}
	if err := a.engine.Cancel(ctx, j.ID, "its parent has ended"); err != nil && !errors.Is(err, durable.ErrFinished) {
		return err
	}
	_, err = a.outcome(ctx, how, j)
	return err
}
