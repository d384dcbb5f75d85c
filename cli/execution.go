package cli

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/internal/addon/view"
)

// execution accompanies a run that this process executes, and tells a person what
// it waits for, how it ended and what to do next.
type execution struct {
	p     *program
	quiet bool
	// started is the run's ID once it is being executed here.
	started  atomic.Pointer[string]
	replayed atomic.Bool
}

// ours marks the context of the run, among any others that the program starts.
type ours struct{}

func (p *program) newExecution(quiet bool) *execution { return &execution{p: p, quiet: quiet} }

func (x *execution) option() durable.Option {
	return durable.Options(
		x.p.reporting(x.quiet, !x.quiet),
		durable.Trace(func(ctx context.Context, start durable.Event) (context.Context, func(durable.Event)) {
			if start.Kind == durable.RunStarted && ctx.Value(ours{}) != nil {
				x.started.CompareAndSwap(nil, new(start.RunID))
			}
			return ctx, nil
		}),
		durable.Observe(func(ev durable.Event) {
			if ev.Kind == durable.RunReplayed && x.started.Load() == nil {
				x.replayed.Store(true)
			}
		}))
}

func (x *execution) run(ctx context.Context, e *durable.Engine, c call) error {
	var watcher sync.WaitGroup
	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	watcher.Go(func() { x.watch(watching, e, ctx.Done()) })
	id, output, err := c.workflow.RunJSON(context.WithValue(ctx, ours{}, true), e, c.input, c.opts...)
	stop()
	watcher.Wait()

	// The outcome is reported even after Ctrl-C.
	after, cancel := context.WithTimeout(context.WithoutCancel(ctx), lookAround)
	defer cancel()
	switch {
	case err == nil:
		return x.completed(after, e, id, output, x.replayed.Load())
	case id == "":
		return err
	}
	run, readErr := e.Get(after, id)
	switch {
	case readErr == nil && isOutcome(run, err):
		return x.failed(after, e, run)
	case errors.Is(err, durable.ErrInterrupted) && !errors.Is(readErr, durable.ErrNotFound):
		return x.interrupted(ctx, id, run, err)
	default:
		return explainRefusal(err)
	}
}

// isOutcome tells the error that a run ended with from a refusal to execute it.
func isOutcome(run durable.Run, err error) bool {
	if run.Err == nil || !run.Status.Finished() && run.Status != durable.StatusBlocked {
		return false
	}
	if run.Status == durable.StatusBlocked {
		return errors.Is(err, durable.ErrBlocked)
	}
	return !slices.ContainsFunc([]error{durable.ErrInputChanged, durable.ErrInvalid, durable.ErrInterrupted}, func(refusal error) bool {
		return errors.Is(err, refusal) && !errors.Is(run.Err, refusal)
	})
}

func (x *execution) completed(ctx context.Context, e *durable.Engine, id string, output json.RawMessage, earlier bool) error {
	p := x.p
	run, err := e.Get(ctx, id)
	if err != nil {
		// It may have been pruned already. The output is what matters.
		run = durable.Run{ID: id, Status: durable.StatusCompleted}
	}
	if run.Output = output; p.json {
		err = p.printJSON(view.OfRun(run))
	} else {
		err = p.printJSON(output)
	}
	switch {
	case run.FailedItems > 0:
		p.notef("Run %s completed with %s. To see why:\n  %s", spell(id), plural(run.FailedItems, "failed item"), p.suggestOn("show", id))
	case x.quiet:
	case earlier:
		p.notef("Run %s completed at %s, so nothing ran. To start it afresh, use run with --restart.", spell(id), moment(run.Finished))
	default:
		p.notef("Run %s completed.", spell(id))
	}
	return err
}

func (x *execution) failed(ctx context.Context, e *durable.Engine, run durable.Run) error {
	p, code := x.p, exitFailed
	if run.Status == durable.StatusBlocked {
		code = exitBlocked
	}
	if p.json {
		if err := p.printJSON(view.OfRun(run)); err != nil {
			return err
		}
	}
	next := []advice{{"For its steps, attempts and logs", p.suggestOn("show", run.ID)}}
	if r, err := survey(ctx, e, run, 0); err == nil {
		next = append(next, p.advise(r)...)
	}
	p.notef("Run %s %s:\n%s\n%s", spell(run.ID), ending(run.Status), indented(ownFrames(runError(run.ID, run.Err)), "  "), adviceText(next))
	return exit{code, errReported}
}

func ending(s durable.Status) string {
	switch s {
	case durable.StatusFailed:
		return "failed"
	case durable.StatusCompensated:
		return "did not complete, and was undone"
	case durable.StatusCompensationFailed:
		return "did not complete, and could not be undone"
	default:
		return "is " + string(s)
	}
}

func (x *execution) interrupted(ctx context.Context, id string, run durable.Run, cause error) error {
	p, code := x.p, interruptCode(ctx)
	if ctx.Err() == nil {
		code = exitError
		p.notef("Error: %s", message(cause))
	}
	if p.json && run.ID != "" {
		if err := p.printJSON(view.OfRun(run)); err != nil {
			return err
		}
	}
	p.notef("Stopped. The finished steps of run %s are kept. %s", spell(id), x.howToResume(id))
	return exit{code, errReported}
}

func (x *execution) howToResume(id string) string {
	how := "To resume"
	switch a := x.p.address(); {
	case !x.p.dbGiven || !a.hasPassword():
	case a.isPostgres():
		how += " (with the password in PGPASSWORD)"
	default:
		how += " (with the credentials in place of xxxxx)"
	}
	return how + ":\n  " + x.p.suggestOn("resume", id)
}

// watch speaks up when the run would otherwise seem to hang.
func (x *execution) watch(ctx context.Context, e *durable.Engine, interrupt <-chan struct{}) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var said []string
	for {
		select {
		case <-ctx.Done():
			return
		case <-interrupt:
			x.sayIfSlowToStop(ctx)
			return
		case <-ticker.C:
		}
		if x.quiet {
			continue
		}
		waits := x.waits(ctx, e)
		for _, text := range waits {
			if !slices.Contains(said, text) {
				x.p.console.say(text)
			}
		}
		said = waits
	}
}

func (x *execution) sayIfSlowToStop(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(500 * time.Millisecond):
		text := "Waiting for the steps in flight. Ctrl-C again quits at once, and they will run again."
		if id := x.started.Load(); id != nil {
			text += " " + x.howToResume(*id)
		}
		x.p.console.say(text)
	}
}

// waits describes what the run needs from outside, and its long sleeps.
func (x *execution) waits(ctx context.Context, e *durable.Engine) []string {
	id := x.started.Load()
	if id == nil {
		return []string{"Waiting for the run: another process is executing it, or it is not due yet."}
	}
	// An error leaves less to say. The run itself reports a store that fails.
	r := &report{Run: durable.Run{ID: *id}}
	r.prompts, _ = collect(e.Prompts(ctx, *id), shownInFull)
	steps, _ := collect(e.FindSteps(ctx, *id, durable.StepFilter{Statuses: []durable.StepStatus{durable.StepStatusWaiting}}), shownInFull)
	var waits []string
	for _, s := range steps {
		if s.Kind == "sleep" && s.Until.Sub(s.Started) >= time.Minute {
			waits = append(waits, "Sleeping until "+clockTime(s.Until)+".")
		} else if s.Kind == "signal" {
			r.open.records = append(r.open.records, s)
		}
	}
	for _, a := range x.p.adviseOnWaits(r) {
		waits = append(waits, "Waiting. "+adviceText([]advice{a}))
	}
	return waits
}
